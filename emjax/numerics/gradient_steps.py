"""M-steps by an Optax optimiser, for more parameters than Newton's method can take."""

import importlib
import math
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from emjax.numerics.maximizer import Maximizer, Objective, Point
from emjax.runtime.aliases import Free, Scalar
from emjax.runtime.arguments import whole_number
from emjax.runtime.loops import repeat_while
from emjax.runtime.precision import epsilon
from emjax.runtime.trees import replace, select

if TYPE_CHECKING:
    import optax

ByName = dict[str, Array]
_MOST_TRIES = 8
_LEAST_GAIN = 1e-3
"""A gain in log-likelihood that is too small to matter, if an optimiser leaves it."""
_LEAST_SHARE = 1e-3
"""An M-step has stalled if it gains less than this share of what one gradient step would."""


class _Adam:
    """Stands for the default optimiser, so that only those who use Optax wait for its import."""

    def __repr__(self) -> str:
        return "optax.adam(1e-2)"


_DEFAULT: Any = _Adam()


@cache
def _adam() -> "optax.GradientTransformation":
    """Make the default once: optimisers compare by identity, so each new one would compile."""
    return importlib.import_module("optax").adam(1e-2)


class Optax(Maximizer):
    """An M-step made of an Optax optimiser's steps, on all the rows.

    The algorithm is then generalised EM (Dempster, Laird & Rubin 1977). The optimiser's state
    travels with the model, from one M-step to the next. An M-step keeps the best point that it
    passes; if none beats its start, it tries again with shorter steps. If the optimiser makes
    next to no progress where the likelihood still rises, the fit's status is not `CONVERGED`.

    An optimiser that remembers losses or places, such as `lbfgs` or `reduce_on_plateau`, begins
    afresh in each M-step, since that has a new objective. Every optimiser sees a dict with the
    names and shapes of its holder's `parameters()`. A network's weights are there as they are,
    and other parameters as steps from zero, flattened if their entries are not all free.

    Args:
        optimizer: By default `optax.adam(1e-2)`. It minimises minus the mean log-likelihood.
        steps: How many of its steps make one M-step.

    Examples:
        >>> import emjax as em
        >>> import optax
        >>> gate = em.SoftmaxGate(maximizer=em.Optax(optax.sgd(0.1), steps=50))
        >>> gate.maximizer.steps
        50
    """

    optimizer: "optax.GradientTransformation" = eqx.field(static=True, repr=False)
    steps: int = eqx.field(static=True)
    state: PyTree = eqx.field(repr=False)
    pace: Array | None = eqx.field(repr=False)
    is_stalled: Array | None = eqx.field(repr=False)
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True, repr=False)
    """The shapes that the optimiser sees. The engine gives a lone family one more axis."""

    def __init__(self, optimizer: "optax.GradientTransformation" = _DEFAULT, *, steps: int = 20):
        optimizer = _adam() if optimizer is _DEFAULT else optimizer
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise TypeError(f"optimizer must be one such as optax.adam(1e-2), not {optimizer!r}")
        self.optimizer, self.steps = optimizer, whole_number("steps", steps, 1)
        self.state, self.pace, self.is_stalled, self.shapes = None, None, None, ()

    def primed(self, origin: Callable[[], dict[str, Array]]) -> Self:
        values = origin()
        sizes = {name: math.prod(shape) for name, shape in self.shapes}
        if sizes == {name: value.size for name, value in values.items()}:
            return self
        driver = Driver(self.optimizer, values)
        pace = jnp.ones((), next(iter(values.values())).dtype)
        state = None if driver.must_restart() else driver.fresh()
        shapes = tuple((name, value.shape) for name, value in values.items())
        return replace(self, state=state, pace=pace, is_stalled=jnp.array(False), shapes=shapes)

    def has_stalled(self) -> Bool[Array, ""] | None:
        return self.is_stalled

    def reversible(self) -> "Optax":
        """Return this primed maximizer, or plain gradient steps if it has no reverse mode."""
        if self.pace is None:
            return self
        origin = {name: jnp.zeros(shape, self.pace.dtype) for name, shape in self.shapes}
        driver = Driver(self.optimizer, origin)
        return self if driver.has_reverse_mode() else Optax(driver.optax.sgd(0.5), steps=self.steps)

    def ascend(self, start: Point, objective: Objective[Point]) -> Point:
        chart = objective.chart(start, None)
        if chart.size == 0:
            return start
        given = chart.origin_by_name()
        origin = {name: given[name].reshape(shape) for name, shape in self.shapes}
        driver, weight = Driver(self.optimizer, origin), objective.total_weight

        def by_name(free: Array) -> dict[str, Array]:
            pieces = chart.split(free)
            return {n: pieces.get(n, jnp.zeros_like(v)).reshape(v.shape) for n, v in origin.items()}

        def joined(pieces: dict[str, Array]) -> Array:
            free = jnp.concatenate([pieces[name].ravel() for name in chart.sizes])
            return free.astype(chart.dtype)

        def measure(free: Array) -> tuple[Array, Array]:
            return objective.total(
                lambda f: jax.value_and_grad(lambda u: f(chart.at(u)).sum())(free)
            )

        def loss(values: dict[str, Array]) -> Array:
            """Give a line search the loss, with a slope that is not taken across the shards."""
            free = joined(values) - joined(origin)
            reached, slope = measure(here := jax.lax.stop_gradient(free))
            return -(reached + slope @ (free - here)) / weight

        baseline, slope = measure(chart.origin())

        def attempt(last: tuple) -> tuple:
            _, _, state, pace = last

            def step(carry: tuple, _: None) -> tuple[tuple, None]:
                free, reached, slope, state, best = carry
                values = jax.tree.map(jnp.add, origin, by_name(free))
                slopes = by_name(-slope / weight)
                moves, state = driver.update(state, values, -reached / weight, slopes, loss)
                free += pace * joined(moves)
                reached, slope = measure(free)
                best = select(jnp.isfinite(reached) & (reached > best[0]), (reached, free), best)
                return (free, reached, jnp.nan_to_num(slope), state, best), None

            begun = driver.fresh() if state is None else state
            first = chart.origin(), baseline, slope, begun, (baseline, chart.origin())
            *_, ended, (reached, free) = jax.lax.scan(step, first, length=self.steps)[0]
            next_pace = jnp.clip(pace * jnp.where(reached > baseline, 2, 0.25), 1e-6, 1)
            return reached, free, None if state is None else ended, next_pace

        first = baseline, chart.origin(), self.state, self.pace
        last = repeat_while(lambda last: last[0] <= baseline, attempt, first, _MOST_TRIES)
        reached, free, state, pace = last
        is_stalled = _falls_short(chart, objective, baseline, slope, reached - baseline)
        following = replace(self, state=state, pace=pace, is_stalled=is_stalled)
        return replace(chart.at(free), maximizer=following)


def _falls_short(
    chart: Any, objective: Objective, baseline: Scalar, slope: Free, gain: Scalar
) -> Bool[Array, ""]:
    """Say whether some step along the gradient would far outdo an optimiser's `gain`."""
    weight = objective.total_weight
    least = _LEAST_GAIN * objective.row_weight + 64 * epsilon(gain) * (abs(baseline) + weight)
    wanted = jnp.maximum(least, gain / _LEAST_SHARE)

    def shorten(last: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
        model = chart.at(last[0] * slope)
        return last[0] / 8, objective.total(lambda f: f(model).sum()) > baseline + wanted

    def goes_on(last: tuple[Scalar, Array]) -> Array:
        promised = last[0] * (slope @ slope)
        return ~last[1] & (promised > wanted) & jnp.isfinite(promised)

    # A step of one over the weight suits natural units. Without progress, allow for other units.
    length = jnp.where(gain < _LEAST_SHARE * least, 8.0**8, 1).astype(slope.dtype) / weight
    first = jax.lax.stop_gradient(length), jnp.array(False)
    return jax.lax.while_loop(goes_on, shorten, first)[1]


class Driver:
    """Calls any of Optax's optimisers in one way, and keeps its state as plain arrays.

    The engine copies a model to the host and casts its floats, which random keys and the fixed
    types of some states would not survive.
    """

    def __init__(self, optimizer: Any, origin: ByName):
        self.optax = importlib.import_module("optax")
        self.optimizer, self.origin = self.optax.with_extra_args_support(optimizer), origin
        self.first = self.optimizer.init(origin)
        self.looks_ahead = isinstance(self.first, self.optax.LookaheadState)

    def fresh(self) -> PyTree:
        """Make the state before any step."""
        lag = jax.tree.map(jnp.zeros_like, self.origin)
        return _plain((self.first, lag) if self.looks_ahead else self.first)

    def update(
        self, state: PyTree, values: ByName, loss: Scalar, slopes: ByName, function: Callable
    ) -> tuple[ByName, PyTree]:
        """Give the next move and state. `function` is the loss, for a line search."""
        own, lag = state if self.looks_ahead else (state, None)
        own = jax.tree.map(_restored, own, self.first)
        if lag is not None:
            values = self.optax.LookaheadParams(values, jax.tree.map(jnp.add, values, lag))

        def value_fn(values: ByName, obj_fn: object = None) -> Scalar:
            """A line search refuses any keyword that its function does not take."""
            return function(values)

        extras = {"value": loss, "grad": slopes, "value_fn": value_fn, "obj_fn": function}
        moves, own = self.optimizer.update(slopes, own, values, **extras)
        if lag is not None:
            own = own, jax.tree.map(lambda old, f, s: old + s - f, lag, moves.fast, moves.slow)
            moves = moves.fast
        return moves, jax.tree.map(lambda new, old: new.astype(old.dtype), _plain(own), state)

    def must_restart(self) -> bool:
        """Say whether the state holds losses or places, which mean nothing in the next M-step."""

        def update(loss: Scalar, unit: Scalar) -> PyTree:
            def function(values: ByName) -> Scalar:
                return unit * sum(value.sum() for value in values.values())

            return self.update(self.fresh(), self.origin, loss, self.origin, function)

        zero = jnp.zeros((), next(iter(self.origin.values())).dtype)
        return _reads(self.optimizer.init, self.origin) or _reads(update, zero, zero)

    def has_reverse_mode(self) -> bool:
        """Say whether JAX can differentiate an update backwards, as it cannot a line search."""

        def moved(slopes: ByName) -> Scalar:
            def function(values: ByName) -> Scalar:
                return sum((values[name] * slopes[name]).sum() for name in slopes)  # pyright: ignore

            loss = function(self.origin)
            return function(self.update(self.fresh(), self.origin, loss, slopes, function)[0])

        try:
            jax.eval_shape(jax.grad(moved), self.origin)
        except ValueError:
            return False
        return True


def _reads(function: Callable, *arguments: PyTree) -> bool:
    """Say whether a function uses the values of its arguments, and not only their shapes."""
    graph = jax.make_jaxpr(function)(*arguments).jaxpr
    used = {id(value) for step in graph.eqns for value in step.invars} | set(map(id, graph.outvars))
    return any(id(value) in used for value in graph.invars)


def _is_key(leaf: Array) -> bool:
    return jnp.issubdtype(jnp.asarray(leaf).dtype, jax.dtypes.prng_key)


def _plain(state: PyTree) -> PyTree:
    def plain(leaf: Array) -> Array:
        if _is_key(leaf):
            return jax.random.key_data(leaf)
        return jnp.array(leaf, jnp.result_type(leaf))

    return jax.tree.map(plain, state)


def _restored(leaf: Array, like: Array) -> Array:
    if _is_key(like):
        return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like))
    return jnp.asarray(leaf, jnp.result_type(like))
