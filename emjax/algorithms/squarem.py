"""Squared extrapolation, after Varadhan & Roland (2008)."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from emjax.algorithms.algorithm import Algorithm, M, Proposal
from emjax.core.coordinates import Chart
from emjax.core.model import Fixed, Model
from emjax.core.trees import select

_GROWTH = 4.0


class _Cycle(eqx.Module):
    phase: Int[Array, ""]
    """Passes 0 and 1 score EM steps; pass 2 scores the leap from them."""
    length: Float[Array, ""]
    limit: Float[Array, ""]
    fallback: Model


class SQUAREM(Algorithm):
    """EM that leaps along the path of each two steps, and keeps a leap only if it ascends.

    Every pass over the data counts as an iteration, so counts compare directly with `EM`'s.
    """

    def first(self, start: M) -> Proposal[M]:
        one = jnp.ones((), Chart(start, ()).dtype)
        return Proposal(start, jnp.array(True), _Cycle(jnp.int32(0), one, one * _GROWTH, start))

    def next(
        self, scored: Proposal[M], kept: Bool[Array, ""], previous: M, image: M, fixed: Fixed
    ) -> Proposal[M]:
        cycle: _Cycle = scored.memory
        chart = Chart(scored.model, fixed)
        behind, ahead = chart.locate(previous), chart.locate(image)
        bend = ahead + behind
        length = jnp.nan_to_num(jnp.linalg.norm(behind) / jnp.linalg.norm(bend), nan=1)
        length = jnp.clip(length, 1, cycle.limit)
        leap = chart.at((1 - 2 * length) * behind + length**2 * bend)

        leaping, leapt = cycle.phase == 1, cycle.phase == 2
        grown = jnp.where(cycle.length == cycle.limit, cycle.limit * _GROWTH, cycle.limit)
        shrunk = jnp.maximum(cycle.length / _GROWTH, 1)
        limit = jnp.where(leapt, jnp.where(kept, grown, shrunk), cycle.limit)
        model = select(leaping, leap, select(kept, image, cycle.fallback))
        return Proposal(model, ~leaping, _Cycle((cycle.phase + 1) % 3, length, limit, image))
