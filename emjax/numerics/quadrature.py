"""Integrals over a unit's standard normal latent variables.

A unit, such as a person or a group, has cells, such as answers or rows. Each cell has a linear
predictor, which the latent variables shift. Its log-density is concave in that shift, so the
integrand has one peak. Adaptive Gauss-Hermite quadrature centres the nodes on each unit's peak,
and spreads them by its curvature (Liu & Pierce 1994; Pinheiro & Bates 1995).

The nodes move with the parameters under differentiation too. A gradient is thus that of the
number computed, however coarse the rule, and a line search never disagrees with it.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, PyTree

from emjax.numerics import small_matrices as small
from emjax.runtime.aliases import Tree
from emjax.runtime.loops import add_up
from emjax.runtime.precision import epsilon
from emjax.runtime.trees import Module, select

ByCell = Float[Array, "*cells"]
ByUnit = Float[Array, "*#cells"]
Latent = Float[Array, "dimensions *#cells"]
_Derivatives = tuple[ByCell, ByCell, ByCell]

_CELLS_AT_ONCE = 2**18
"""How many pairs of a node and a cell are evaluated side by side."""
_FEW_NODES = {1: 7, 2: 5, 3: 4}
_MOST_STEPS = 200
_MOST_SHARE = 1e6
_FAR = 7.0
"""A standard normal in three dimensions has 1e-10 of its mass beyond this radius."""
_STRETCH = 3.0


class Rule(NamedTuple):
    """Nodes and weights for an expectation over standard normal variables."""

    nodes: Float[np.ndarray, "nodes dimensions"]
    log_weights: Float[np.ndarray, " nodes"]


@cache
def gauss_hermite(count: int, dimensions: int) -> Rule:
    """Make the product of rules of `count` nodes, without the corners that carry no weight."""
    line, weights = scipy.special.roots_hermitenorm(count)
    line, weights = line[weights > 0], weights[weights > 0]
    return _product(line, np.log(weights), dimensions, max(line[-1], _FAR))


def _product(line: np.ndarray, log_weights: np.ndarray, dimensions: int, radius: float) -> Rule:
    places = np.indices((len(line),) * dimensions).reshape(dimensions, -1).T
    places = places[np.linalg.norm(line[places], axis=1) <= 1.001 * radius]
    return Rule(line[places], scipy.special.log_softmax(log_weights[places].sum(1)))


@cache
def lattice(spacing: float, reach: float, dimensions: int = 1) -> Rule:
    """Make the trapezoid rule within a radius of `reach`, with nodes that spread out in the tails.

    It converges geometrically for any smooth integrand that is wider than its spacing, wherever
    the peak lies (Trefethen & Weideman 2014). So all the units can share its nodes.
    """
    end = math.asinh(reach / _STRETCH)
    steps = np.linspace(-end, end, 2 * math.ceil(end * _STRETCH / spacing))
    nodes = _STRETCH * np.sinh(steps)
    return _product(nodes, np.log(np.cosh(steps)) - nodes**2 / 2, dimensions, reach)


def for_means() -> Rule:
    """Give nodes for a response's mean over a predictor of deviation up to 20, or 5 under a log."""
    return lattice(0.05, 12.0)


class Integrand(Module):
    """The cells of some units, as a function of each unit's latent variables."""

    loadings: Latent
    """What each variable adds to each cell's predictor."""

    @abstractmethod
    def log_densities(self, shift: ByCell) -> ByCell:
        """Give each cell's term of the log-likelihood, with its predictor shifted."""

    @abstractmethod
    def totals(self, values: Float[Array, "*leading cells"]) -> Array:
        """Add up values over each unit's cells, in a shape that broadcasts against the cells."""

    def totals_at(self, shifts: Float[Array, "*cells nodes"]) -> Float[Array, "*#cells nodes"]:
        """Give each unit's log-likelihood under each of several shifts."""
        return jax.vmap(lambda shift: self.totals(self.log_densities(shift)), -1, -1)(shifts)

    def shift(self, latent: Latent) -> ByCell:
        """Give what some values of the latent variables add to each cell's predictor."""
        terms = map(jnp.multiply, self.loadings, latent)
        return reduce(jnp.add, terms)  # XLA fuses a short sum, and runs a reduction on its own.


class _Local(NamedTuple):
    """The log of each unit's integrand near a point."""

    point: Latent
    value: ByUnit
    slope: Latent
    root: Float[Array, "dimensions dimensions *#cells"]
    """The lower Cholesky factor of the inverse of the curvature."""

    def newton(self, slope: Latent) -> Latent:
        """Divide a slope by the curvature."""
        return small.applied(self.root, _inner(self.root, slope[:, None]))


class _Climb(NamedTuple):
    best: _Local
    step: Latent
    gain: ByUnit
    """About twice what the step will gain."""
    cells: _Derivatives
    """At the end of the step. As state they are stored, or XLA would work them out one by one."""
    n_steps: Array
    goes_on: Array


def _inner(a: Latent, b: Latent) -> Array:
    return (a * b).sum(0)


@jax.jit
def _derivatives(integrand: Integrand, point: Latent) -> _Derivatives:
    """Give each cell's term at a point, and its first two derivatives by the predictor."""

    def with_slope(shift: ByCell) -> tuple[ByCell, ByCell]:
        return jax.jvp(integrand.log_densities, (shift,), (jnp.ones_like(shift),))

    shift = integrand.shift(point)
    (value, slope), (_, bend) = jax.jvp(with_slope, (shift,), (jnp.ones_like(shift),))
    return value, slope, jnp.minimum(bend, 0)  # Only rounding could give it the other sign.


@jax.jit
def _local(integrand: Integrand, point: Latent, cells: _Derivatives | None = None) -> _Local:
    value, slope, bend = cells or _derivatives(integrand, point)
    loadings, size = integrand.loadings, len(point)
    bends = (loadings[:, None] * loadings * bend).reshape(-1, *bend.shape)
    sums = integrand.totals(jnp.concatenate([value[None], loadings * slope, bends]))
    curvature = sums[1 + size :].reshape(size, *point.shape)
    root = _root_of_inverse(small.identity_like(curvature) - curvature)
    return _Local(point, sums[0] - _inner(point, point) / 2, sums[1 : 1 + size] - point, root)


def _root_of_inverse(matrices: Array) -> Array:
    """Make the axes orthonormal in each matrix's metric, from the last one back."""
    axes, columns = small.identity_like(matrices), []
    for last in reversed(range(len(matrices))):
        scale = jax.lax.rsqrt(matrices[last, last])
        columns.insert(0, axes[:, last] * scale)
        overlaps = matrices[last] * scale
        axes, matrices = (
            axes - columns[0][:, None] * overlaps,
            matrices - overlaps[:, None] * overlaps,
        )
    return jnp.stack(columns, 1)


@jax.jit
def _climbed(integrand: Integrand) -> _Local:
    """Climb each unit's integrand by Newton's method, halving any step that overshoots."""
    shape = jax.eval_shape(lambda: integrand.totals(integrand.log_densities(integrand.loadings[0])))
    size, zero = len(integrand.loadings), jnp.zeros(shape.shape, shape.dtype)
    origin, close = jnp.stack([zero] * size), epsilon(zero) ** 0.4

    def climb(state: _Climb) -> _Climb:
        tried = _local(integrand, state.best.point + state.step, state.cells)
        newton = tried.newton(tried.slope)
        gain = _inner(newton, tried.slope)
        # Near the peak the values differ by less than their rounding, but the slopes still tell.
        is_closer = (state.gain < 1) & (gain < state.gain / 2)
        is_better = ((tried.value >= state.best.value) | is_closer) & jnp.isfinite(gain)
        newton /= jnp.maximum(jnp.sqrt(_inner(newton, newton)) / (2 + state.n_steps), 1)
        halved = state.best, state.step / 2, state.gain / 2
        best, step, gain = select(is_better, (tried, newton, gain), halved)
        # A step from close by squares the distance, so it is the last.
        goes_on = (state.gain > close).any() & (state.n_steps < _MOST_STEPS)
        cells = _derivatives(integrand, best.point + step)
        return _Climb(best, step, gain, cells, state.n_steps + 1, goes_on)

    nowhere = _Local(origin, zero - jnp.inf, origin, jnp.stack([origin] * size))
    cells = _derivatives(integrand, origin)
    first = _Climb(nowhere, origin, zero + 1, cells, jnp.int32(0), jnp.array(True))
    return jax.lax.while_loop(lambda state: state.goes_on, climb, first).best


def peak_of(integrand: Integrand) -> _Local:
    """Find each unit's peak, and the curvature there."""
    return _following(integrand, _climbed(jax.lax.stop_gradient(integrand)))


@eqx.filter_custom_jvp
def _following(integrand: Integrand, peak: _Local) -> _Local:
    return peak


@_following.def_jvp
def _following_jvp(primals: tuple[Integrand, _Local], tangents: tuple) -> tuple[_Local, _Local]:
    """Move the peak so that the slope there stays zero: the implicit function theorem."""
    integrand, change, peak = primals[0], tangents[0], _following(*primals)
    slope = eqx.filter_jvp(lambda own: _local(own, peak.point).slope, (integrand,), (change,))[1]
    step = peak.newton(jnp.zeros_like(peak.point) if slope is None else slope)
    return peak, eqx.filter_jvp(_local, (integrand, peak.point), (change, step))[1]


class _Nodes(NamedTuple):
    points: Float[Array, "dimensions *#cells nodes"]
    shares: Float[Array, "*#cells nodes"]


class Posterior:
    """The distribution of each unit's latent variables given its cells, on adapted nodes."""

    def __init__(self, integrand: Integrand, count: int, peak: _Local | None = None):
        """Place `count` nodes in each dimension about the peak, which may be known already."""
        self.integrand, self.peak = integrand, peak or peak_of(integrand)
        self.rule = gauss_hermite(count, len(integrand.loadings))
        self.height = jax.lax.stop_gradient(self.peak.value)

    def _at(self, nodes: Float[Array, "nodes dimensions"], log_weights: Array) -> _Nodes:
        """Move some nodes into place, and give their shares of the integral over its peak."""
        root, loadings = self.peak.root, self.integrand.loadings

        def along(centre: Array, directions: Array) -> Array:
            return reduce(
                jnp.add, map(jnp.multiply, directions[..., None], nodes.T), centre[..., None]
            )

        points = along(self.peak.point, small.transposed(root))
        shifts = along(self.integrand.shift(self.peak.point), _inner(loadings[:, None], root))
        squares = (nodes**2).sum(1) - reduce(jnp.add, map(jnp.square, points))
        logs = self.integrand.totals_at(shifts) - self.height[..., None] + squares / 2
        return _Nodes(points, jnp.exp(logs + log_weights))

    def _sum(self, function: Callable[[_Nodes], Tree]) -> Tree:
        """Add up a function of the nodes over its last axis, for a few of them at a time."""
        n_cells = jax.eval_shape(self.integrand.shift, self.peak.point).size
        count = len(self.rule.nodes)
        n_chunks = math.ceil(count / max(_CELLS_AT_ONCE // n_cells, 1))
        spare, dtype = -count % n_chunks, self.height.dtype
        nodes = np.pad(self.rule.nodes, ((0, spare), (0, 0)))
        log_weights = np.pad(self.rule.log_weights, (0, spare), constant_values=-np.inf)
        chunks = (a.reshape(n_chunks, -1, *a.shape[1:]).astype(dtype) for a in (nodes, log_weights))

        def of_chunk(chunk: PyTree) -> Tree:
            return jax.tree.map(lambda terms: terms.sum(-1), function(self._at(*chunk)))

        return add_up(of_chunk, tuple(map(jnp.asarray, chunks)))

    def log_integral(self) -> ByUnit:
        """Compute the log of each unit's likelihood."""
        volume = math.prod(self.peak.root[i, i] for i in range(len(self.peak.root)))
        total: Array = self._sum(lambda nodes: nodes.shares)
        # The nodes find far more than the peak only if that was missed. No step may accept that.
        return self.height + jnp.log(volume * total) + jnp.where(total < _MOST_SHARE, 0, jnp.nan)

    def mean(self, function: Callable[[Latent], Tree] = lambda latent: latent) -> Tree:
        """Compute the expected value of a function of the latent variables."""

        def weighted(nodes: _Nodes) -> tuple[Tree, Array]:
            values, shares = jax.vmap(function, -1, -1)(nodes.points), nodes.shares
            return jax.tree.map(lambda own: shares * jnp.where(shares > 0, own, 0), values), shares

        sums, total = self._sum(weighted)
        return jax.tree.map(lambda own: own / total, sums)

    def draw(self, uniforms: ByUnit) -> Latent:
        """Choose one node for each unit by its share, given a uniform number for the unit."""

        def spend(state: tuple[ByUnit, Latent], node: PyTree) -> tuple[tuple[ByUnit, Latent], None]:
            point, share = (own[..., 0] for own in self._at(*node))
            return (state[0] - share, jnp.where(state[0] >= 0, point, state[1])), None

        first = uniforms * self._sum(lambda nodes: nodes.shares), self.peak.point
        nodes = tuple(own.astype(self.height.dtype)[:, None] for own in self.rule)
        return jax.lax.scan(spend, first, nodes)[0][1]


@partial(jax.jit, static_argnums=1)  # An iteration calls it several times, and traces it once.
def log_integral(integrand: Integrand, count: int) -> ByUnit:
    """Compute the log of each unit's likelihood, with `count` nodes in each dimension."""
    return Posterior(integrand, count).log_integral()


def sketched_log_integral(integrand: Integrand, count: int) -> ByUnit:
    """Give `log_integral` and its gradient, with the Hessian of a few nodes that stay put.

    That is close enough for Newton's method, at a fifth of the cost.
    """
    peak, few = _climbed(jax.lax.stop_gradient(integrand)), _FEW_NODES[len(integrand.loadings)]
    return Posterior(integrand, few, peak).log_integral() + _excess(
        integrand, peak, counts=(count, few)
    )


@eqx.filter_custom_jvp
def _excess(integrand: Integrand, peak: _Local, *, counts: tuple[int, int]) -> ByUnit:
    """Subtract the sketch from the whole. The result has no second derivative."""
    return _whole_less_sketch(integrand, peak, counts)


@_excess.def_jvp
def _excess_jvp(
    primals: tuple, tangents: tuple, *, counts: tuple[int, int]
) -> tuple[ByUnit, ByUnit]:
    integrand, peak = jax.lax.stop_gradient(primals)
    return eqx.filter_jvp(
        lambda own: _whole_less_sketch(own, peak, counts), (integrand,), tangents[:1]
    )


def _whole_less_sketch(integrand: Integrand, peak: _Local, counts: tuple[int, int]) -> ByUnit:
    whole = Posterior(integrand, counts[0], _following(integrand, peak))
    return whole.log_integral() - Posterior(integrand, counts[1], peak).log_integral()
