"""A mixture within each state, which makes the GMM-HMM."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from emjax.data.blocks import Block
from emjax.data.data import Data, Names
from emjax.data.inexact import INEXACT
from emjax.data.responsibilities import Expectation, Responsibilities
from emjax.families.abilities import Delegating, HasDataFlags, Imputing, imputes_means
from emjax.families.components import Components
from emjax.families.distribution import (
    ByCell,
    HasMarginals,
    HasMeans,
    HasTails,
    Positions,
    marginal_of,
    means_of,
    mixed_means,
    mixed_tails,
    tails_of,
)
from emjax.families.flags import Flag
from emjax.families.kernels import Kernel, kernel_of
from emjax.families.status import Status
from emjax.families.support import HasCells, Support
from emjax.models.mixture import Mixture
from emjax.numerics.gradient_steps import Optax
from emjax.parameters.constraints import Constraint, Interval
from emjax.parameters.parametrised import ComponentAxis, HasParts, Layout, is_complete
from emjax.parameters.prior import has_general_prior, has_prior
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import ByComponent, ByRow, Counts, Free, Scalar
from emjax.runtime.trees import array_module, replace, select, take

_POWER_STEPS = 8


class Nested(
    Components,
    HasParts,
    Imputing,
    HasDataFlags,
    HasCells,
    HasMeans,
    HasTails,
    HasMarginals,
    Delegating,
):
    """A stack of mixtures: each of the mixture's parameters gains a leading axis of states."""

    mixture: Mixture
    k: int = eqx.field(static=True)

    def __init__(self, mixture: Mixture, k: int = 1):
        if has_general_prior(mixture):
            raise TypeError(
                "a mixture within an HMM takes conjugate priors; give the HMM any other"
            )
        if mixture.shared_entries():
            raise TypeError("a mixture within an HMM takes no shared; give that to the HMM")
        leaves = jax.tree.leaves(mixture, is_leaf=lambda node: isinstance(node, Optax))
        if any(isinstance(leaf, Optax) for leaf in leaves):
            raise TypeError("a mixture within an HMM cannot make its M-step by Optax")
        self._set_options()
        self.mixture, self.k = mixture.named(Names()), k

    def _each(self, function: Callable[..., Any], *by_state: Any) -> Any:
        """Map `function` over each state's mixture, and over the leading axis of `by_state`."""

        def apply(values: dict[str, Array], *own: Any) -> Any:
            return function(self.mixture.updated(values), *own)

        return jax.vmap(apply, axis_size=self.k)(self.parameters(), *by_state)

    def _in_state(self, state: int) -> Mixture:
        return self.mixture.updated(take(self.parameters(), state))

    # The parameters

    def parameter_names(self) -> tuple[str, ...]:
        return self.mixture.parameter_names()

    def parameters(self) -> dict[str, Array]:
        return self.mixture.parameters()

    def updated(self, parameters: Mapping[str, Array]) -> Self:
        return replace(self, mixture=self.mixture.updated(parameters))

    def stacked(self, k: int) -> Self:
        return replace(self, k=k)

    def layout(self, header: Header) -> Layout:
        def plain(axis: Any) -> Any:
            if isinstance(axis, ComponentAxis):
                return tuple(f"component {j}" for j in axis)
            return axis

        return {n: tuple(map(plain, axes)) for n, axes in self.mixture.layout(header).items()}

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        first = self._in_state(0).constraints(None)
        each = {} if scales is None else self._each(lambda mixture: mixture.constraints(scales))
        return {name: _InEachState(first[name], each.get(name)) for name in first}

    def members(self) -> Sequence[Mixture]:
        """List each state's mixture, where that matters: each adds its own log-prior."""
        if not is_complete(self) or not has_prior(self.mixture):
            return [self.mixture]
        return [self._in_state(i) for i in range(self.k)]

    # The two steps

    def kernel(self) -> Kernel:
        return _Kernel(self)

    def support(self, block: Block) -> Support:
        log_joint, n_outside = self._each(lambda mixture: mixture.nearest_log_joint(_plain(block)))
        return Support(n_outside, jax.nn.logsumexp(log_joint, 1))

    def maximize(
        self, statistics: Expectation, responsibilities: Responsibilities, fixed: Fixed
    ) -> Self:
        def maximize(mixture: Mixture, state: Array, own: Expectation) -> dict[str, Array]:
            within = _within(mixture, state, responsibilities)._replace(counts=own.counts)
            moved = mixture.maximize_parts(own.statistics, within, fixed)
            return select(own.counts.sum() > 0, moved.parameters(), mixture.parameters())

        return self.updated(self._each(maximize, jnp.arange(self.k), statistics))

    # The distribution of each column

    def cell_means(self, block: Block) -> ByCell:
        rows = _plain(block)
        return self._each(lambda m: mixed_means(m.row_log_weights(rows), means_of(m.stack, rows)))

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        rows = _plain(block)
        return self._each(lambda m: mixed_tails(m.row_log_weights(rows), tails_of(m.stack, rows)))

    def of_columns(self, columns: Positions) -> Self:
        family = marginal_of(self.mixture.components, columns, self.implied_columns())
        return replace(self, mixture=replace(self.mixture, components=family))

    # Starts, samples and flags

    def embed(self, block: Block, scales: Scales) -> Float[Array, "features rows"]:
        return self.mixture.embed(block, scales)

    def start_components(self, block: Block, resp: ByComponent, scales: Scales) -> Self:
        def start(mixture: Mixture, own: ByRow) -> dict[str, Array]:
            points, anchors = mixture.embed(block, scales), mixture.anchors(scales)
            if anchors is None:
                labels = _slices(points, own, mixture.n_components)
            else:
                labels = ((points[:, None] - anchors[..., None]) ** 2).sum(0).argmin(0)
            return mixture.start(replace(_plain(block), weights=own), labels, scales).parameters()

        return self.updated(self._each(start, resp))

    def draw_components(
        self, key: PRNGKeyArray, labels: Int[Array, " n"], block: Block
    ) -> Float[Array, "n columns"]:
        rows = self._each(lambda mixture: mixture.draw_with_labels(key, _plain(block))[0])
        return rows[labels, jnp.arange(len(labels))]

    def impute_components(self, block: Block, resp: ByComponent) -> Float[Array, "d rows"]:
        rows = _plain(block)

        def impute(own: Mixture) -> Float[Array, "d rows"]:
            values = own.impute_components(
                rows, own.row_responsibilities(rows, own.evidence(rows)[0])
            )
            return jnp.broadcast_to(values, rows.y.shape)

        values = self._each(impute)
        if not imputes_means(self.mixture):
            resp = jax.nn.one_hot(resp.argmax(0), self.k, dtype=values.dtype, axis=0)
        return (values * resp[:, None]).sum(0)

    def component_flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        def flags(mixture: Mixture, count: Array) -> list[Flag]:
            m = mixture.n_components
            mixing = jnp.full(m, 1 / m, count.dtype) if mixture.weights is None else mixture.weights
            return mixture.flags(count * mixing, scales, fixed)

        return list(map(_by_state, self._each(flags, counts)))

    def data_flags(self, responsibilities: Responsibilities, fixed: Fixed) -> list[Flag]:
        def flags(mixture: Mixture, state: Array) -> list[Flag]:
            within = _within(mixture, state, responsibilities)
            counts = within.sum(lambda _, resp: resp.sum(-1))
            return mixture.data_flags(within._replace(counts=counts), fixed)

        return list(map(_by_state, self._each(flags, jnp.arange(self.k))))

    def locations(self) -> Float[Array, " k"] | None:
        states = [self._in_state(i) for i in range(self.k)]
        keys: list[Any] = [state.components.locations() for state in states]
        if keys[0] is None:
            return None
        xp = array_module(*keys)
        return xp.stack([xp.average(key, weights=s.weights) for key, s in zip(keys, states)])

    # Meeting the data

    def describe(self) -> str:
        return self.mixture.describe()

    def uses(self) -> set[str]:
        return self.mixture.uses() - {"labels", "groups", *INEXACT}

    def refuse_missing(self, data: Data) -> None:
        self.mixture.refuse_missing(data)

    def bind(self, data: Data) -> Self:
        return replace(self, mixture=self.mixture.bind(replace(data, labels=None)).presented())

    def implied_columns(self, stack_axes: int = 0) -> int:
        return self._in_state(0).implied_columns()

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        self.mixture.check_estimable(data, fixed)


class _Kernel:
    def __init__(self, stack: Nested):
        self.stack = stack

    def log_densities(self, block: Block) -> ByComponent:
        return self.stack._each(lambda mixture: mixture.row_log_prob(_plain(block)))

    def statistics(self, block: Block, resp: ByComponent) -> PyTree:
        def statistics(mixture: Mixture, own: ByRow) -> PyTree:
            within = mixture.row_responsibilities(_plain(block)) * own
            return kernel_of(mixture.components).statistics(block, within)

        return self.stack._each(statistics, resp)

    def finish(self, sums: PyTree, log_likelihood: Scalar, scales: Scales) -> Expectation:
        each = self.stack._each(
            lambda mixture, own: kernel_of(mixture.components).finish(own, log_likelihood, scales),
            sums,
        )
        return Expectation(each.counts.sum(1), each, log_likelihood, each.cancelled.sum())


class _InEachState(Constraint):
    first: Constraint
    """The first state's constraint, without the data's units, for what all states share."""
    each: Any
    """Every state's constraint in the data's units, stacked; None without scales."""

    def of_one_state(self) -> Constraint:
        return self.first

    def has_natural_unit(self) -> bool:
        return self.first.has_natural_unit()

    def size(self, shape: tuple[int, ...]) -> int:
        return shape[0] * self.first.size(shape[1:])

    def _per_state(self, method: Callable[..., Array], value: Array, free: Free) -> Array:
        """Apply a method of `each` to every state's own value and coordinates."""
        return jax.vmap(method)(self.each, value, free.reshape(len(value), len(free) // len(value)))

    def displace(self, value: Array, free: Free) -> Array:
        return self._per_state(type(self.each).displace, value, free)

    def difference(self, value: Array, other: Array) -> Free:
        return jax.vmap(type(self.each).difference)(self.each, value, other).ravel()

    def over_information(self, value: Array, slope: Free) -> Free:
        return self._per_state(type(self.each).over_information, value, slope).ravel()

    def times_information(self, value: Array, step: Free) -> Free:
        return self._per_state(type(self.each).times_information, value, step).ravel()

    def leaders(self) -> tuple[str, ...]:
        return self.first.leaders()

    def drift(self, changes: Mapping[str, Array], is_held: Mapping[str, np.ndarray]) -> Array:
        return jax.vmap(type(self.each).drift)(self.each, changes, is_held)

    def rebalanced(self, value: Array, imposed: Array, is_held: np.ndarray) -> Array:
        return jax.vmap(type(self.each).rebalanced)(self.each, value, imposed, is_held)

    def on_boundary(self, value: Array) -> Bool[Array, "..."]:
        return jax.vmap(type(self.each).on_boundary)(self.each, value)

    def active_limits(self, value: Array) -> Free:
        return jax.vmap(type(self.each).active_limits)(self.each, value).ravel()

    def violation(self, value: np.ndarray) -> str | None:
        return next(filter(None, map(self.first.violation, value)), None)

    def interval(self, value: np.ndarray, margin: np.ndarray) -> Interval:
        low, high = zip(*map(self.first.interval, value, margin))
        return np.array(low), np.array(high)

    def distinct(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(self.first.distinct(shape[1:]), shape)


def _plain(block: Block) -> Block:
    """Drop the labels, which are of states and say nothing of the components within them."""
    return replace(block, labels=None)


def _within(mixture: Mixture, state: Array, whole: Responsibilities) -> Responsibilities:
    """Divide one state's responsibilities among the components of its mixture."""
    return whole.through(lambda b, resp: (b, mixture.row_responsibilities(_plain(b)) * resp[state]))


def _by_state(flag: Flag) -> Flag:
    message = "part of the mixture has no rows" if flag.status == Status.EMPTY else flag.message
    columns = jax.tree.map(lambda mask: (mask & flag.raised[..., None]).any(1), flag.columns)
    return replace(flag, message=message, raised=flag.raised.any(1), columns=columns)


def _slices(points: Float[Array, "features rows"], weights: ByRow, m: int) -> Int[Array, " rows"]:
    """Cut the points into `m` cells of equal weight, along their first principal component."""
    mass = weights / weights.sum()
    centred = points - (points @ mass)[:, None]

    def sharpen(_: int, projections: ByRow) -> ByRow:
        projections = centred @ (mass * projections) @ centred
        return projections / jnp.maximum(jnp.abs(projections).max(), 1e-30)

    widest = centred[(centred**2 @ mass).argmax()]
    order = jnp.argsort(jax.lax.fori_loop(0, _POWER_STEPS, sharpen, widest))
    cells = (m * (jnp.cumsum(mass[order]) - mass[order] / 2)).astype(jnp.int32)
    return jnp.zeros_like(cells).at[order].set(cells)
