"""The observed information of a large mixture, from as many tangents as one component has.

The Hessian of `log p` is `p'' / p` less the outer product of the score. A row's density `p` is a
sum with a term for each component, so `p''` has no entries between two components' own parameters.
One tangent can therefore move the same coordinate of every component at once. What is dense is the
sum of the scores' outer products, and that is one matrix product.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from emjax.data.blocks import Block, Blocks
from emjax.families.composite.assortment import Assortment
from emjax.families.elliptical.structures import AcrossComponents
from emjax.models.mixture import Mixture
from emjax.parameters.coordinates import Chart
from emjax.parameters.restrictions import Fixed
from emjax.runtime.aliases import ByComponent, Free

COMMON = -1
_TANGENTS_AT_ONCE = 32


def owners_of(chart: Chart, block: Block, fixed: Fixed) -> Int[np.ndarray, " free"]:
    """Give the one component that each coordinate bears on; or `COMMON`, if it may be several."""
    model, owners = chart.model, np.full(chart.size, COMMON)
    is_plain = block.unit == "row" and block.truncation is None and not fixed.restrictions
    if not (is_plain and isinstance(model, Mixture)):
        return owners
    if model.inner or isinstance(model.components, Assortment):
        return owners
    first, own, k = 0, model.components.own_parameters(), model.n_latent
    for name, size in chart.sizes.items():
        constraint, given = chart.constraints[name], model.constraints(None)[name]
        is_even = type(constraint) is type(given) and given.zeros is None and size % k == 0
        if name in own and is_even and not isinstance(constraint, AcrossComponents):
            owners[first : first + size] = np.repeat(np.arange(k), size // k)
        first += size
    return owners


def information_by_component(
    chart: Chart[Any], blocks: Blocks, owners: Int[np.ndarray, " free"]
) -> Float[Array, "free free"]:
    """Compute minus the Hessian of the log-likelihood of some independent rows."""
    is_common, tangents = owners == COMMON, np.zeros(chart.size, int)
    for owner in range(
        COMMON, owners.max() + 1
    ):  # The common ones come first, with a tangent each.
        own = owners == owner
        tangents[own] = np.arange(own.sum()) + (0 if owner == COMMON else is_common.sum())
    count = tangents.max() + 1
    width = -(-count // -(-count // _TANGENTS_AT_ONCE))
    seeds = (np.arange(width * -(-count // width))[:, None] == tangents).astype(chart.dtype)

    def sums(block: Block) -> tuple[Array, Array]:
        log_prob = jax.nn.logsumexp(chart.model.log_joint(block), 0)
        log_prob = jnp.where(block.weights > 0, log_prob, jnp.inf)

        def total(free: Free) -> tuple[Array, ByComponent]:
            shares = jnp.exp(chart.at(free).log_joint(block) - log_prob)
            return shares.sum(0) @ block.weights, shares

        def slopes(seed: Free) -> tuple[Free, ByComponent]:
            return jax.jvp(jax.grad(total, has_aux=True), (chart.origin(),), (seed,))[1]

        found = jax.lax.map(jax.vmap(slopes), jnp.asarray(seeds).reshape(-1, width, chart.size))
        curvature, changes = (a.reshape(-1, *a.shape[2:]) for a in found)
        scores = jnp.where(is_common[:, None], changes.sum(1)[tangents], changes[tangents, owners])
        return curvature, scores * block.weights @ scores.T

    curvature, products = blocks.sum(sums)
    # Row `i` is right for a common coordinate, and else only within its own component.
    rows, own = curvature[tangents], jnp.asarray(owners)
    within = jnp.where(own[:, None] == own, rows, 0)
    return products - jnp.where(is_common[:, None], rows, jnp.where(is_common, rows.T, within))
