"""Anderson acceleration, damped and kept monotone, as in DAAREM.

An EM step is a function of the point that it starts from. Recent steps give its secants, and the
leap goes to where they say that it vanishes.

The least squares weigh each coordinate by the complete-data information. Without that, a
probability on its way to zero takes the longest steps of all, and the leaps serve it alone.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from emjax.engine.algorithms.algorithm import Algorithm, Evaluation, Proposal, Task
from emjax.models.model import M
from emjax.numerics.linalg import factorize
from emjax.runtime.aliases import Free, Scalar
from emjax.runtime.precision import epsilon
from emjax.runtime.trees import Module, select

_DEPTH = 8
_MOST_FLOATS = 2**20
_FIRST_EM_STEPS = 3
_LONGEST = 4.0
"""The longest leap in free coordinates. More can bury a probability where EM cannot find it."""


class _Secants(Module):
    """Recent secants, each in the coordinates of its time, which agree once steps are short."""

    step_changes: Float[Array, "depth free"]
    update_changes: Float[Array, "depth free"]
    step: Free
    """The EM step from the current model."""
    fallback: PyTree
    damping: Scalar
    age: Int[Array, ""]


class Anderson(Algorithm):
    """EM that extrapolates from its last eight steps, and keeps a leap only if it ascends.

    It is damped Anderson acceleration, after DAAREM (Henderson & Varadhan 2019). Every pass over
    the data counts as an iteration, so counts compare directly with `EM`'s.

    Examples:
        >>> import emjax as em
        >>> start, counts = em.Linkage(theta=0.5), [125, 18, 20, 34]
        >>> solution = em.solve(start, counts, algorithm=em.Anderson())
        >>> round(float(solution.model.theta), 3)
        0.627
    """

    rows = "padded"

    def first(self, start: M, task: Task, key: PRNGKeyArray) -> Proposal[M]:
        zero = task.chart(start).origin()
        depth = int(np.clip(_MOST_FLOATS // max(len(zero), 1), 2, _DEPTH))
        none = jnp.zeros((depth, len(zero)), zero.dtype)
        damping = jnp.full_like(task.tol, 0.1)
        return Proposal(start, True, _Secants(none, none, zero, start, damping, jnp.int32(0)))

    def next(self, evaluation: Evaluation[M], task: Task) -> Proposal[M]:
        known: _Secants = evaluation.proposal.memory
        kept, was_em_step = evaluation.kept, evaluation.proposal.is_em_step
        stepped = evaluation.em_step(task)
        chart = task.chart(evaluation.proposal.model)
        step = chart.locate(stepped)
        # A leap that was rejected still gives a secant.
        newest = step - known.step, step - known.step - chart.locate(evaluation.previous)
        older = known.step_changes, known.update_changes
        longer = tuple(jnp.vstack([new, old[:-1]]) for new, old in zip(newest, older))
        steps, shifts = select((known.age > 0) & jnp.isfinite(newest[1]).all(), longer, older)
        damping = known.damping * jnp.where(was_em_step, 1, jnp.where(kept, 0.4, 10))
        damping = jnp.clip(damping, epsilon(step) ** 0.5, 1)

        counts, scales = evaluation.expectation.counts, task.blocks.scales

        vectors = jnp.vstack([step, steps])
        weighted = jax.vmap(lambda v: chart.times_complete_information(v, counts, scales))(vectors)
        products = steps @ weighted.T
        extra = -_ridge_solve(products[:, 1:], products[:, 0], damping) @ shifts
        # Near a saddle the secants point downhill, and the way out is the opposite one.
        extra = jnp.where((step + extra) @ weighted[0] < 0, -extra, extra)
        extra = jnp.concatenate([extra[:0], *map(_shortened, chart.split(extra).values())])

        # The stopping rules judge by EM's own steps.
        may_end = ~was_em_step & (evaluation.gain < task.tol * scales.row_weight)
        is_em_step = (known.age < _FIRST_EM_STEPS) | ~kept | may_end | ~jnp.isfinite(extra).all()
        current, fallback = select(kept, (step, stepped), (known.step, known.fallback))
        leap = stepped.updated(chart.at(step + extra).parameters())
        following = _Secants(steps, shifts, current, fallback, damping, known.age + 1)
        return Proposal(select(is_em_step, fallback, leap), is_em_step, following)


def _ridge_solve(matrix: Float[Array, "m m"], vector: Float[Array, " m"], ridge: Scalar) -> Array:
    sizes = jnp.diagonal(matrix)
    scale = jax.lax.rsqrt(jax.lax.select(sizes > 0, sizes, jnp.ones_like(sizes)))
    identity = jnp.eye(len(vector), dtype=vector.dtype)
    _, whitener = factorize(matrix * scale * scale[:, None] + ridge * identity)
    return scale * ((whitener @ (scale * vector)) @ whitener)


def _shortened(step: Free) -> Free:
    return step * (_LONGEST / jnp.abs(step).max(initial=_LONGEST))
