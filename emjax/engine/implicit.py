"""Derivatives of a maximum, from the equation that the score there is zero.

No M-step is differentiated, so every model has them, and repeated eigenvalues do no harm.

That equation needs only the likelihood, unlike EM's fixed point, so it serves every algorithm that
ends at a maximum. It is solved by conjugate gradients. Free coordinates are nearly whitened by the
complete information, so the components' counts make a good preconditioner.

For a run that reached no maximum, a fallback differentiates a few EM steps from its end, within a
`cond` that runs only if some run of the batch needs it. Each way lies between masks, so the NaN of
one cannot reach a run that took the other.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from emjax.data.blocks import Blocks
from emjax.engine.algorithms.algorithm import Task
from emjax.engine.gradients import Implicit
from emjax.engine.m_step import m_step
from emjax.families.status import FitWarning
from emjax.models.model import Model
from emjax.numerics.conjugate_gradients import conjugate_gradients
from emjax.numerics.gradient_steps import Optax
from emjax.parameters.coordinates import Chart, imposed
from emjax.parameters.priming import primed
from emjax.parameters.prior import has_prior, log_prior
from emjax.parameters.restrictions import Fixed
from emjax.runtime import hardware
from emjax.runtime.aliases import Counts, Free, Scalar, Tree
from emjax.runtime.precision import epsilon, precise_rule
from emjax.runtime.trees import Module, add, anywhere_in_batch, replace

Parameters = dict[str, Array]
Inputs = tuple[Model, Blocks]
Answer = tuple[Parameters, Scalar]
"""The parameters and the log-likelihood at a run's end."""

_FAR = 1e-4
"""The most that an EM step may gain on each row, if a run that met its own rule is to count."""
_NEAR = 1e-13
"""The most that an EM step may gain on each row, if a run that hit `max_iter` is to count."""
_BRIEF_WORK = 2**20
"""Up to this many cells times components, a second, tuned kernel does not repay its compilation."""


class RunEnd(NamedTuple):
    """Where and how a run ended. None of it has a derivative."""

    parameters: Parameters
    log_likelihood: Scalar
    counts: Counts
    has_converged: Bool[Array, ""]
    is_regular: Bool[Array, ""]


class _Equation(Module):
    """The score, in coordinates around the run's end that stay put while the inputs move."""

    given: Model
    blocks: Blocks
    end: RunEnd
    fixed: Fixed = eqx.field(static=True)
    has_fallback: bool = eqx.field(static=True)

    def chart(self) -> Chart:
        centre = jax.lax.stop_gradient(self.given.updated(self.end.parameters))
        return Chart(centre, self.fixed, self.blocks.scales)

    def holding(self, values: Parameters) -> Model:
        """Give the model with these values, but for what is fixed."""
        moved = self.given.updated({n: v for n, v in values.items() if n not in self.fixed})
        return imposed(moved, self.fixed, self.given)

    def at(self, free: Free) -> Model:
        return self.holding(self.chart().at(free).parameters())

    def is_open(self) -> Free:
        """Give 1 for each coordinate that may move, and 0 for each that a limit holds."""
        chart = self.chart()
        return (chart.active_limits() == 0).astype(chart.dtype)

    def score(self, free: Free) -> tuple[Free, Scalar]:
        """Compute the objective's gradient in the open coordinates, and the log-likelihood."""

        def objective(free: Free) -> tuple[Scalar, Scalar]:
            model = self.at(free)
            log_likelihood = model.log_likelihood(self.blocks)
            return log_likelihood + log_prior(model, free.dtype), log_likelihood

        score, log_likelihood = jax.grad(objective, has_aux=True)(free)
        return score * self.is_open(), log_likelihood


@eqx.filter_custom_jvp
def attach(inputs: Inputs, *, end: RunEnd, task: Task, gradient: Implicit) -> Answer:
    """Return a run's parameters and log-likelihood, differentiable in the model and the data."""
    return end.parameters, end.log_likelihood


@attach.def_jvp
@precise_rule
def _attach_jvp(
    primals: tuple[Inputs], tangents: PyTree, *, end: RunEnd, task: Task, gradient: Implicit
) -> PyTree:
    algorithm, fixed, fallback = task.algorithm, task.fixed, gradient.fallback
    if algorithm.noise or not algorithm.maximizes_likelihood:
        raise TypeError(
            f"{type(algorithm).__name__} does not end at a maximum of the likelihood, "
            "so its solution has no gradient"
        )

    def problem(inputs: Inputs) -> _Equation:
        return _Equation(inputs[0], _plain(*inputs), end, fixed, fallback is not None)

    def as_root(inputs: Inputs) -> tuple[Answer, Bool[Array, ""]]:
        free, log_likelihood, is_maximum = _root(equation := problem(inputs))
        return (equation.at(free).parameters(), log_likelihood), is_maximum

    def unrolled(inputs: Inputs) -> Answer:
        equation = problem(inputs)
        start = equation.holding(end.parameters)
        return _after_steps(start, equation.blocks, fixed, fallback.steps if fallback else 0)

    def by_fallback() -> Answer:
        found = eqx.filter_jvp(unrolled, primals, _only_if(~is_maximum, tangents))[1]
        return _only_if(~is_maximum, _with_zeros(found, values))

    values = attach(*primals, end=end, task=task, gradient=gradient)
    (_, is_maximum), (slopes, _) = eqx.filter_jvp(as_root, primals, tangents)
    is_any_short, slopes = anywhere_in_batch(~is_maximum), _with_zeros(slopes, values)
    if fallback is None:
        _warn_if(is_any_short)
        return values, slopes
    others = jax.lax.cond(is_any_short, by_fallback, partial(_with_zeros, None, values))
    return values, add(_only_if(is_maximum, slopes), others)


def _plain(model: Model, blocks: Blocks) -> Blocks:
    """Turn off the shortcuts of a pass whose derivatives would take long to compile."""
    is_brief = blocks.stack.y.size * model.n_latent <= _BRIEF_WORK and blocks.tiling is None
    return replace(blocks, is_brief=is_brief, stack=replace(blocks.stack, is_masked=False))


def _with_zeros(tangents: PyTree, values: Tree) -> Tree:
    """Put zeros where Equinox marks a tangent as None."""

    def filled(tangent: Tree | None, value: Tree) -> Tree:
        return jax.tree.map(jnp.zeros_like, value) if tangent is None else tangent

    return jax.tree.map(filled, tangents, values, is_leaf=lambda node: node is None)


@eqx.filter_custom_jvp
def _root(equation: _Equation) -> tuple[Free, Scalar, Bool[Array, ""]]:
    """Give the coordinates at which the score is zero, and the log-likelihood there.

    The last result says whether the run ended at a maximum. Only derivatives need to know.
    """
    return equation.chart().origin(), equation.end.log_likelihood, equation.end.is_regular


@_root.def_jvp
@precise_rule
def _root_jvp(primals: tuple[_Equation], tangents: tuple[_Equation]) -> PyTree:
    (equation,), (free, log_likelihood, _) = primals, _root(*primals)
    frozen, changes = jax.lax.stop_gradient(equation), tangents[0]
    leaves, structure = jax.tree.flatten(equation)
    places = [i for i, change in enumerate(structure.flatten_up_to(changes)) if change is not None]
    inputs = [leaves[i] for i in places]

    def score_at(free: Free, inputs: list[Array]) -> tuple[Free, Scalar]:
        own = dict(enumerate(leaves)) | dict(zip(places, inputs))
        return structure.unflatten(own.values()).score(free)

    # One linearisation serves the push and the information, so the pass is compiled once.
    (score, _), linear = jax.linearize(score_at, free, inputs)
    is_maximum, is_open = _is_maximum(frozen, jax.lax.stop_gradient(score)), frozen.is_open()
    changes = _only_if(is_maximum, changes) if equation.has_fallback else changes
    push, rise = _restricted(partial(linear, jnp.zeros_like(free)), jax.tree.leaves(changes))
    if not free.size:
        return (free, log_likelihood, is_maximum), (push, rise, None)

    def information(vector: Free) -> Free:
        zeros = jax.tree.map(jnp.zeros_like, inputs)
        return -_restricted(lambda own: linear(own, zeros)[0], vector * is_open)

    def solve(times: Callable[[Free], Free], target: Free) -> PyTree:
        precondition = partial(_em_step_for, frozen)
        turns = hardware.turns_per_test(frozen.blocks.stack.y.size * frozen.end.counts.size)
        own = jnp.where(is_maximum, target * is_open, 0)
        answer, is_solved = conjugate_gradients(times, precondition, own, turns)
        if equation.has_fallback:  # If the information is singular, about one EM step must serve.
            return jnp.where(is_solved, answer, precondition(own))
        # A run whose result is masked out gets no cotangent, and must not spoil the others'.
        return jnp.where(target.any(), jnp.where(is_solved & is_maximum, answer, jnp.nan), 0)

    move = jax.lax.custom_linear_solve(information, push, solve, symmetric=True)
    if has_prior(equation.given):
        score -= jax.grad(lambda free: log_prior(equation.at(free), free.dtype))(free)
    return (free, log_likelihood, is_maximum), (move, rise + (score * move).sum(), None)


def _restricted(linear: Callable[[Tree], PyTree], vector: Tree) -> PyTree:
    """Apply a linear map by its own derivative, which skips the work on any zeros that it holds."""
    return jax.jvp(linear, (jax.tree.map(jnp.zeros_like, vector),), (vector,))[1]


@jax.jit
def _em_step_for(equation: _Equation, slope: Free) -> Free:
    """Guess the step that EM would make if the score were `slope`."""
    counts, scales = equation.end.counts, equation.blocks.scales
    return equation.chart().over_complete_information(slope, counts, scales) * equation.is_open()


def _is_maximum(equation: _Equation, score: Free) -> Bool[Array, ""]:
    """Say whether the run ended regular, and so near a root that an EM step would gain little."""
    gain = (score * _em_step_for(equation, score)).sum() / (2 * equation.blocks.scales.total_weight)
    near = max(_NEAR, 1e3 * epsilon(gain) ** 1.5)
    return equation.end.is_regular & (gain < jnp.where(equation.end.has_converged, _FAR, near))


def _warn_if(is_any_short: Bool[Array, ""]) -> None:
    if hardware.can_call_back():
        jax.lax.cond(is_any_short, lambda: jax.debug.callback(_warn), lambda: None)
        return
    message = (
        "If a run of solve does not end at a regular maximum, its gradient is NaN, and no warning "
        f"can say so: that {hardware.NO_CALLBACKS}. Or else check the solution's status."
    )
    warnings.warn(message, FitWarning, stacklevel=1)


def _warn() -> None:
    message = (
        "A run of solve did not end at a regular maximum, so its gradient is NaN. Raise max_iter, "
        "lower tol, mask the run out by its status, or use "
        "gradient=emjax.Implicit(fallback=emjax.Unrolled(3))."
    )
    warnings.warn(message, FitWarning, stacklevel=1)


def _after_steps(start: Model, blocks: Blocks, fixed: Fixed, steps: int) -> Answer:
    """Give the parameters after so many plain EM steps, and their log-likelihood."""

    def advance(carry: tuple, _: None) -> tuple[tuple, None]:
        model = carry[0]
        expectation = model.e_step(blocks)
        following = m_step(model, expectation, blocks, fixed)
        return (following, model.parameters(), expectation.log_likelihood), None

    # One more turn evaluates the last step, so that the code holds a single E-step.
    first = _reversible(start), start.parameters(), jnp.zeros_like(blocks.scales.total_weight)
    turn = jax.checkpoint(advance, prevent_cse=False)
    return jax.lax.scan(turn, first, length=steps + 1)[0][1:]


def _reversible(model: Model) -> Model:
    """Prime a model, with M-steps that can all be differentiated in reverse mode."""

    def is_optax(node: object) -> bool:
        return isinstance(node, Optax)

    model = primed(model)
    made = jax.tree.map(lambda n: n.reversible() if is_optax(n) else n, model, is_leaf=is_optax)
    return primed(made)


def _only_if(is_used: Bool[Array, ""], tangents: Tree) -> Tree:
    """Pass tangents, or in reverse mode cotangents, where they are used and finite. Else give 0.

    Dropping what is not finite is not linear, so JAX could not transpose it. It is therefore
    declared a linear solve of the identity, since JAX does not check that a solver is linear.
    """

    def drop(_: object, leaf: Array) -> Array:
        return jnp.where(is_used & jnp.isfinite(leaf), leaf, 0)

    # Leaf by leaf, since one system cannot mix tangents with the known zeros of fixed parameters.
    return jax.tree.map(
        lambda leaf: jax.lax.custom_linear_solve(lambda x: x, leaf, drop, symmetric=True), tangents
    )
