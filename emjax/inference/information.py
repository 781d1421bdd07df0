"""Information matrices in free coordinates, by automatic differentiation.

Louis's identity needs the variance of the complete-data score. That equals the derivative of the
score's expectation by the parameters that the expectation is taken under (Oakes 1999), which is how
it is found wherever there is an E-step, for an HMM too.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from emjax.data.blocks import Block, Blocks
from emjax.data.cutting import map_rows
from emjax.data.data import Data
from emjax.data.survey import Design
from emjax.engine.m_step import m_step
from emjax.inference.by_component import COMMON, information_by_component, owners_of
from emjax.models.latent.sampling import Sampler
from emjax.models.model import Model, block_rows_for, most_copies
from emjax.parameters.coordinates import Chart
from emjax.parameters.priming import primed
from emjax.parameters.prior import log_prior
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import Free
from emjax.runtime.compiling import compiled
from emjax.runtime.trees import replace

Square = Float[Array, "free free"]

DIRECTIONS_PER_PASS = 32

_BRIEF_WORK = 3e7
_MANY_COORDINATES = 400


@compiled("fixed", "by_louis")
def observed_information(
    model: Model, blocks: Blocks, fixed: Fixed, by_louis: bool = False
) -> Square:
    """Compute minus the Hessian of the log-likelihood. It adds over shares of the rows."""
    chart = Chart(model, fixed, blocks.scales)
    needs_draws = not model.traits.has_likelihood or (by_louis and not model.traits.has_e_step)
    if needs_draws and chart.size:
        drawn = Sampler(model, blocks, fixed).averaged_information(jax.random.key(0))
        return drawn - prior_information(model, blocks.scales, fixed)

    def of_shard(shard: Blocks) -> Square:
        owners = owners_of(chart, shard.stack, fixed)
        if by_louis or model.n_latent < 2 or np.count_nonzero(owners != COMMON) < _MANY_COORDINATES:
            return _sized(shard, chart).sum_differentiably(of_blocks)
        return information_by_component(chart, shard, owners)

    def of_blocks(blocks: Blocks) -> Square:
        def expected_score(free: Free) -> Free:
            """Give the expected complete-data score. Louis's (1982) identity is its slope."""
            return chart.at(free).expected_score(chart.at, free, blocks)

        score = jax.grad(lambda free: chart.at(free).log_likelihood(blocks))
        return -jacobian_of(expected_score if by_louis else score, chart, blocks.tile_rows)

    return blocks.total(of_shard)


@compiled("fixed")
def em_jacobian(model: Model, blocks: Blocks, fixed: Fixed) -> Square:
    """Differentiate an EM step. At a maximum, this is the fraction of missing information."""
    chart = Chart(primed(model), fixed, blocks.scales)
    blocks = _sized(blocks, chart)

    def step(free: Free) -> Free:
        moved = chart.at(free)
        return chart.locate(m_step(moved, moved.e_step(blocks), blocks, fixed))

    return jacobian_of(step, chart, blocks.tile_rows)


@compiled("fixed")
def score_products(model: Model, blocks: Blocks, fixed: Fixed) -> Square:
    """Add up the outer products of the rows' scores."""
    chart = Chart(model, fixed, blocks.scales)

    def products(block: Block) -> Square:
        each = row_scores(chart, block)
        return each * block.frequencies @ each.T

    return blocks.total(lambda shard: shard.sum_in_order(products))


@compiled("fixed")
def cluster_products(
    model: Model, scales: Scales, data: Data, clusters: Int[Array, " rows"] | Design, fixed: Fixed
) -> Square:
    """Add up the outer products of the scores of clusters of rows."""
    scores, whole = partial(row_scores, Chart(model, fixed, scales)), Block.of(data)
    if model.traits.adds_over_rows:
        each = map_rows(scores, data, block_rows_for(model, data.header(), DIRECTIONS_PER_PASS))
    else:
        each = scores(whole).T
    counts = whole.frequencies
    if isinstance(clusters, Design):
        return design_variance(each * counts[:, None], clusters)
    totals = jax.ops.segment_sum(each * counts[:, None], clusters, data.n_rows)
    if data.positions is None:
        return totals.T @ totals
    # A sequence of weight 3 stands for three clusters, not for one that is three times as large.
    copies = jax.ops.segment_max(counts, clusters, data.n_rows)
    return totals.T / jnp.where(copies > 0, copies, 1) @ totals


def design_variance(terms: Float[Array, "rows free"], design: Design) -> Square:
    """Estimate a total's covariance, from how its clusters vary within strata (Binder 1983).

    A cluster that is alone in its stratum varies about the mean of all the clusters instead.
    """
    add = partial(jax.ops.segment_sum, num_segments=len(terms))
    drawn = design.n_drawn.astype(terms.dtype)[:, None]
    is_alone, ones = drawn == 1, jnp.ones_like(drawn)
    n_clusters = (drawn / add(ones, design.strata)[design.strata]).sum()
    rows_in_cluster = add(ones, design.clusters)[design.clusters]
    centred = terms - terms.sum(0) / n_clusters / rows_in_cluster
    scaled = terms * jnp.sqrt(drawn / jnp.maximum(drawn - 1, 1))
    by_cluster = add(jnp.where(is_alone, centred, scaled), design.clusters)
    by_stratum = add(jnp.where(is_alone, 0, scaled) / jnp.sqrt(drawn), design.strata)
    return by_cluster.T @ by_cluster - by_stratum.T @ by_stratum


def row_scores(chart: Chart, block: Block) -> Float[Array, "free rows"]:
    """Differentiate each row's term of the log-likelihood. A row without weight gets zeros."""
    each = jacobian_of(lambda free: chart.at(free).row_log_prob(block), chart, len(block.weights))
    return jnp.where(block.frequencies > 0, each.T, 0)


@compiled("fixed")
def prior_information(model: Model, scales: Scales, fixed: Fixed) -> Square:
    """Compute minus the Hessian of the log-prior."""
    chart = Chart(model, fixed, scales)
    return -jax.hessian(lambda free: log_prior(chart.at(free), chart.dtype))(chart.origin())


def _sized(blocks: Blocks, chart: Chart) -> Blocks:
    n_rows = blocks.stack.weights.size // (1 if blocks.n_filled is None else 4)
    work = n_rows * blocks.n_shards * chart.size**2
    return replace(blocks, is_brief=work < _BRIEF_WORK)


def jacobian_of(
    function: Callable[[Free], Array], chart: Chart, rows: int
) -> Float[Array, "out free"]:
    """Differentiate `function` at the chart's origin, in as few passes as memory allows."""
    origin = chart.origin()
    if chart.size == 0:
        return jnp.zeros((len(jax.eval_shape(function, origin)), 0), chart.dtype)
    passes = -(-chart.size // most_copies(chart.model, rows, DIRECTIONS_PER_PASS))
    width = -(-chart.size // passes)
    directions = jnp.eye(passes * width, chart.size, dtype=chart.dtype).reshape(passes, width, -1)
    slopes = jax.vmap(lambda direction: jax.jvp(function, (origin,), (direction,))[1])
    return jax.lax.map(slopes, directions).reshape(passes * width, -1)[: chart.size].T
