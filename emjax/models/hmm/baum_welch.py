"""What the engine asks of a hidden Markov model (Gupta & Chen 2010, section 4.1)."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from emjax.data.blocks import Block, Blocks
from emjax.data.cutting import cut
from emjax.data.data import Data, Unit
from emjax.data.inexact import INEXACT
from emjax.data.responsibilities import Expectation, Responsibilities
from emjax.data.steps import Lags
from emjax.families.flags import Flag
from emjax.families.kernels import NoStatistics, recentred
from emjax.models.component import ClassShares, Component
from emjax.models.hmm import passes
from emjax.models.hmm.chain import Chain
from emjax.models.hmm.chances import ignores_order
from emjax.models.hmm.exact import Trellis
from emjax.models.hmm.lenient import LenientTrellis
from emjax.models.hmm.smoothed import Smoothed, observed_only
from emjax.models.hmm.transitions import FreeTransitions
from emjax.models.hmm.truncation import WithinLimits
from emjax.models.model import Traits, likelihood_objective
from emjax.models.row_model import RowModel
from emjax.models.ruled_out import Classifying
from emjax.models.switching import Switching
from emjax.numerics.maximizer import Objective
from emjax.numerics.special import ratio, times_log
from emjax.parameters.dirichlet import Dirichlet
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, ByRow, Counts, Free, Scalar, Tree
from emjax.runtime.precision import precise_rule
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced, replace


class BaumWelch(Switching[Chain], Classifying):
    """The E-step, M-step and starts of a hidden Markov model (Baum et al. 1970)."""

    latent_name: ClassVar[str] = "state"

    lags: Lags | None = eqx.field(static=True, repr=False)

    # Rows in their own order

    def _trellis(self, block: Block, evidence: Trellis | None = None) -> Trellis:
        return evidence or Trellis(self.components, self.selector, block)

    def evidence(self, block: Block) -> tuple[Trellis, Bool[Array, " rows"]]:
        trellis = LenientTrellis(self.components, self.selector, block)
        return trellis, trellis.is_ruled_out

    def row_log_prob(self, block: Block) -> ByRow:
        log_prob = self._trellis(block).log_prob()
        return log_prob if block.truncation is None else log_prob - self.row_log_chance_seen(block)

    def row_log_chance_seen(self, block: Block) -> ByRow:
        return self._within_limits()._trellis(replace(block, labels=None)).log_prob()

    def _within_limits(self) -> Self:
        """Make the model whose likelihood is the chance that all steps are within their limits."""
        return replace(self, components=WithinLimits(self.components))

    def row_log_weights(self, block: Block) -> ByComponent:
        trellis = self._trellis(block)
        return self.given_own_label(trellis.by_component(trellis.filter().predicted), block)

    def row_filtered(self, block: Block, evidence: PyTree = None) -> ByComponent:
        """Compute the filtered probabilities of the states for each row."""
        trellis = self._trellis(block, evidence)
        return jnp.exp(trellis.by_component(trellis.filter().updated))

    def row_responsibilities(self, block: Block, evidence: PyTree = None) -> ByComponent:
        return self._trellis(block, evidence).smooth(jnp.ones_like(block.weights)).states

    def row_labels(self, block: Block, evidence: PyTree = None) -> Int[Array, " rows"]:
        return self._trellis(block, evidence).viterbi()[0]

    def row_draws(self, block: Block, keys: Array, evidence: PyTree = None) -> Int[Array, "n rows"]:
        """Draw one path of states for each key, given the data."""
        shape, dtype = (len(block.weights) + 1,), block.weights.dtype
        uniforms = jax.vmap(lambda key: jax.random.uniform(key, shape, dtype), out_axes=1)(keys)
        return self._trellis(block, evidence).draw_paths(uniforms).T

    # The two steps

    def cut(self, data: Data, block_rows: int, n_shares: int = 1) -> Blocks:
        return cut(data, block_rows, n_shares)

    def e_step(self, blocks: Blocks) -> Expectation:
        found = blocks.sum_over_tiles(partial(passes.expect, self.components, self.selector))
        if blocks.stack.truncation is None:
            return found
        log_likelihood = found.log_likelihood - self._log_chance_seen(blocks)
        statistics = NoStatistics(found.counts, is_joint=True)
        return replace(found, statistics=statistics, log_likelihood=log_likelihood)

    def log_likelihood(self, blocks: Blocks) -> Scalar:
        total = blocks.sum_over_tiles(partial(_log_likelihood, self))
        return total if blocks.stack.truncation is None else total - self._log_chance_seen(blocks)

    def _log_chance_seen(self, blocks: Blocks) -> Scalar:
        model = self._within_limits()
        return blocks.labelled(None).sum_over_tiles(partial(_log_likelihood, model))

    def objective(self, expectation: Expectation, blocks: Blocks, fixed: Fixed) -> Objective:
        # The chance of a whole sequence's truncation is no sum over its steps.
        if isinstance(expectation.statistics, NoStatistics):
            return likelihood_objective(blocks, fixed, expectation.counts.dtype)
        return super().objective(expectation, blocks, fixed)

    def expected_score(self, at: Callable, free: Free, blocks: Blocks) -> Free:
        base = Switching if blocks.stack.truncation is None else Component
        return base.expected_score(self, at, free, blocks)

    def smooth(self, tile: Blocks) -> Smoothed:
        """Compute a tile's smoothed probabilities, with a leading axis of blocks."""
        return passes.smooth(self.components, self.selector, tile)

    def responsibilities(
        self, counts: Counts, blocks: Blocks, rereads: bool = False
    ) -> Responsibilities:
        """Make sums over `Smoothed`, which takes a pass and so is stored for many of them."""
        if not (rereads and isinstance(blocks, Blocks)):
            return super().responsibilities(counts, blocks)
        smoothed = blocks.map_over_tiles(self.smooth)
        return Responsibilities(counts, blocks.scales, lambda term: blocks.sum(term, smoothed))

    def sum_with_responsibilities(self, term: Callable, blocks: Blocks) -> Tree:
        return blocks.sum(term, blocks.map_over_tiles(self.smooth))

    def complete_log_likelihood(self, block: Block, resp: PyTree) -> Scalar:
        states = observed_only(resp.states, block)
        emitted = self.components.weighted_log_densities(block, states)
        return self.selector.expected_log_density(block, resp.chain_counts) + emitted.sum()

    def maximize_parts(
        self, statistics: PyTree, responsibilities: Responsibilities, fixed: Fixed
    ) -> Self:
        (emitted, chain_counts), (states, moves) = statistics, _split(responsibilities)
        chain = self.selector.maximize(chain_counts, moves, fixed, self.prior, self.maximizer)
        family = self.components.m_step(emitted, states, fixed)
        return replace(self, selector=chain, components=family)

    def assign(self, blocks: Blocks, key: PRNGKeyArray | None) -> Int[Array, "blocks rows"]:
        def of_tile(tile: Blocks) -> Int[Array, "blocks rows"]:
            block = tile.in_order()
            if key is None:
                path = self.row_labels(block)
            else:
                path = self.row_draws(block, jax.random.fold_in(key, jnp.asarray(tile.share))[None])
            return path.reshape(tile.stack.weights.shape[1], -1).T

        return blocks.map_over_tiles(of_tile)

    def with_default_priors(self, data: Data, scales: Scales, fixed: Fixed) -> Self:
        if self.selector.first.follows_transitions:
            raise TypeError("sample_posterior has no conjugate draw for a stationary start")
        return super().with_default_priors(data, scales, fixed)

    def draw_posterior(
        self, key: PRNGKeyArray, expectation: Expectation, blocks: Blocks, fixed: Fixed
    ) -> Self:
        (first, second), (emitted, chain_counts) = jax.random.split(key), expectation.statistics
        (start, moves), keys = self.selector.members(), jax.random.split(first)
        assert isinstance(moves, FreeTransitions)
        chain = self.selector.with_members(
            start.draw_posterior(keys[0], chain_counts.first_states, fixed),
            moves.drawn(keys[1], moves.with_prior(chain_counts.moves[..., 0], self.prior), fixed),
        )
        family = self.components.draw_stack(second, emitted, expectation.counts, fixed)
        return replace(self, selector=chain, components=family)

    def takes_dirichlet(self, prior: Dirichlet) -> bool:
        return isinstance(self.selector.transitions, FreeTransitions) and prior.fits(
            (self.n_latent,) * 2
        )

    def dirichlet_log_density(self) -> Scalar:
        return self.selector.transitions.log_prior(self.prior)

    def log_certainty(self, blocks: Blocks) -> Scalar:
        def of_tile(tile: Blocks) -> Scalar:
            block = tile.in_order()
            trellis = self._trellis(block)
            loss = trellis.viterbi()[1] - trellis.log_prob()
            return times_log(jnp.asarray(block.unit_weights), loss).sum()

        return blocks.sum_over_tiles(of_tile)

    def recentred_expectation(self, expectation: Expectation, earlier: RowModel) -> Expectation:
        if isinstance(expectation.statistics, NoStatistics):
            return super().recentred_expectation(expectation, earlier)
        emitted, chain_counts = expectation.statistics
        emitted = recentred(self.components, emitted, earlier.stack)
        return replace(expectation, statistics=(emitted, chain_counts))

    @property
    def traits(self) -> Traits:
        held = 4 * self.n_latent * (self.n_latent if self.selector.transitions.varies else 1)
        return super().traits._replace(held_floats=held)

    # Starts and ends

    def embed(self, block: Block, scales: Scales) -> Float[Array, "features rows"]:
        points = super().embed(block, scales)
        if not self.selector.transitions.is_left_to_right() or self.anchors(scales) is not None:
            return points
        time = jnp.asarray(block.positions, points.dtype)
        return jnp.vstack([points, time * (points.var(1).sum() / (time.var() + 1)) ** 0.5])

    def start(self, block: Block, labels: Int[Array, " rows"], scales: Scales) -> Self:
        if self.selector.transitions.is_left_to_right() and not self.is_anchored():
            # The chain passes through its states in order, so the cells must be numbered by time.
            k, dtype = self.n_latent, block.weights.dtype
            cells = jax.nn.one_hot(labels, k, dtype=dtype, axis=0) * block.weights
            times = ratio(cells @ jnp.asarray(block.positions, dtype), cells.sum(1), jnp.inf)
            labels = jnp.where(labels < k, jnp.argsort(jnp.argsort(times))[labels], k)
        return super().start(block, labels, scales)

    def start_selector(self, block: Block, resp: ByComponent) -> Chain:
        return self.selector.start(block, resp, self.in_use())

    def typical_shares(self) -> ClassShares:
        return (
            super().typical_shares()
            if self.selector.transitions.varies
            else self.selector.typical_shares()
        )

    def data_flags(self, responsibilities: Responsibilities, fixed: Fixed) -> list[Flag]:
        if self.prior is not None and not self.prior.is_conjugate:
            return []
        states, moves = _split(responsibilities)
        gating = self.selector.data_flags(moves, fixed)
        return gating + self.components.data_flags(states, fixed)

    def is_exchangeable(self) -> bool:
        k = self.n_latent
        priors = (self.prior, (k, k)), (getattr(self.selector.first, "prior", None), (k,))
        return self.has_alike_components() and all(
            not is_traced(prior) and ignores_order(np.broadcast_to(prior.concentration, shape))
            for prior, shape in priors
            if isinstance(prior, Dirichlet)
        )

    # Meeting the data

    def describe(self) -> str:
        plain = super().describe()
        if self.lags is None:
            return plain
        return f"HMM.autoregressive{plain.removeprefix('HMM')[:-1]}, order={self.lags.order})"

    @property
    def unit(self) -> Unit:
        return "sequence"

    def own_lags(self) -> Lags | None:
        return self.lags

    def uses(self) -> set[str]:
        refused = INEXACT if self.lags else ()  # Lags must be exact.
        return (super().uses() | {"positions", "unit_weights", "gaps"}).difference(refused)

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        if data.n_columns > data.n_rows and np.count_nonzero(data.positions == 0) == 1:
            raise RefusalError(
                f"y is one sequence of {data.n_rows} steps in {data.n_columns} columns; if its "
                "rows are sequences, give it as a list of arrays"
            )
        if not np.any(data.weights):
            raise RefusalError("no step is observed")
        super().check_estimable(data, fixed)


@jax.custom_jvp
def _log_likelihood(model: BaumWelch, tile: Blocks) -> Scalar:
    return passes.expect(model.components, model.selector, tile).log_likelihood


@_log_likelihood.defjvp
@precise_rule
def _by_fisher(primals: PyTree, tangents: PyTree) -> tuple[Scalar, Scalar]:
    """Differentiate the expected complete-data log-likelihood, and so avoid the recursions.

    This is Fisher's identity. A Hessian then differentiates the recursions once, forwards.
    """
    found = primals[0].smooth(primals[1])

    def weighted(block: Block, own: Smoothed) -> Scalar:
        return times_log(jnp.asarray(block.unit_weights), own.predictive).sum()

    def surrogate(model: BaumWelch, tile: Blocks) -> Scalar:
        return tile.sum(lambda *pair: model.complete_log_likelihood(*pair) + weighted(*pair), found)

    return primals[1].sum(weighted, found), jax.jvp(surrogate, primals, tangents)[1]


def _split(responsibilities: Responsibilities) -> tuple[Responsibilities, Responsibilities]:
    """Split sums over `Smoothed` into the states, for the family, and the moves, for a gate."""

    def states(block: Block, smoothed: PyTree) -> tuple[Block, ByComponent]:
        return block, observed_only(smoothed.states, block)

    def moves(block: Block, smoothed: PyTree) -> tuple[Block, Array]:
        return block, smoothed.chain_counts.moves

    return responsibilities.through(states), responsibilities.through(moves)
