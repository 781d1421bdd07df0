"""Squared extrapolation, after Varadhan & Roland (2008)."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from emjax.engine.algorithms.algorithm import Algorithm, Evaluation, Proposal, Task
from emjax.models.model import M
from emjax.runtime.trees import Module, select

_GROWTH = 4.0

# What a pass evaluates. A leap often lands just off a ridge, below the current model, where the EM
# step from it lies well above; so that step is evaluated too before the leap is given up.
_FIRST_STEP, _SECOND_STEP, _LEAP, _STEP_FROM_LEAP = range(4)


class _Cycle(Module):
    phase: Int[Array, ""]
    length: Float[Array, ""]
    limit: Float[Array, ""]
    fallback: PyTree


class SQUAREM(Algorithm):
    """EM that leaps along the path of each two steps, and keeps a leap only if it ascends.

    It is squared extrapolation (Varadhan & Roland 2008). Every pass over the data counts as an
    iteration, so counts compare directly with `EM`'s.

    Examples:
        >>> import emjax as em
        >>> start, counts = em.Linkage(theta=0.5), [125, 18, 20, 34]
        >>> solution = em.solve(start, counts, algorithm=em.SQUAREM())
        >>> round(float(solution.model.theta), 3)
        0.627
    """

    rows = "padded"

    def first(self, start: M, task: Task, key: PRNGKeyArray) -> Proposal[M]:
        one = jnp.ones_like(task.tol)
        cycle = _Cycle(jnp.int32(_FIRST_STEP), one, one * _GROWTH, start)
        return Proposal(start, jnp.array(True), cycle)

    def next(self, evaluation: Evaluation[M], task: Task) -> Proposal[M]:
        cycle: _Cycle = evaluation.proposal.memory
        kept, previous, stepped = evaluation.kept, evaluation.previous, evaluation.em_step(task)
        chart = task.chart(evaluation.proposal.model)
        behind, ahead = chart.locate(previous), chart.locate(stepped)
        bend = ahead + behind
        length = jnp.nan_to_num(jnp.linalg.norm(behind) / jnp.linalg.norm(bend), nan=1)
        length = jnp.clip(length, 1, cycle.limit)
        leap = chart.at((1 - 2 * length) * behind + length**2 * bend)

        leaping, retrying = cycle.phase == _SECOND_STEP, (cycle.phase == _LEAP) & ~kept
        judged = (cycle.phase >= _LEAP) & ~retrying
        resized = jnp.maximum(cycle.limit * jnp.where(kept, _GROWTH, 1 / _GROWTH), 1)
        resumed = jnp.where(kept & (cycle.phase == _STEP_FROM_LEAP), _SECOND_STEP, _FIRST_STEP)
        following = _Cycle(
            phase=jnp.where(judged, resumed, cycle.phase + 1),
            length=jnp.where(leaping, length, cycle.length),
            limit=jnp.where(judged & (cycle.length == cycle.limit), resized, cycle.limit),
            fallback=select(leaping, stepped, cycle.fallback),
        )
        model: M = select(leaping, leap, select(kept | retrying, stepped, cycle.fallback))
        return Proposal(model, following.phase < _LEAP, following)
