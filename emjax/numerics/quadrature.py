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
from functools import cache, partial
from typing import NamedTuple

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

_CELLS_AT_ONCE = 2**16
"""How many pairs of a node and a cell are evaluated side by side."""
_MOST_STEPS = 200
_NEGLIGIBLE_SQUARE = 50.0
"""A standard normal in three dimensions has 1e-10 of its mass beyond this squared radius."""
_STRETCH = 3.0


class Rule(NamedTuple):
    """Nodes and weights for an expectation over standard normal variables."""

    nodes: Float[np.ndarray, "nodes dimensions"]
    log_weights: Float[np.ndarray, " nodes"]


@cache
def gauss_hermite(count: int, dimensions: int) -> Rule:
    """Make the product of rules of `count` nodes, without the corners that carry no weight."""
    line, weights = scipy.special.roots_hermitenorm(count)
    line, weights = line[weights > 0], weights[weights > 0] / weights.sum()
    places = np.indices((len(line),) * dimensions).reshape(dimensions, -1).T
    is_kept = (line[places] ** 2).sum(1) <= max(_NEGLIGIBLE_SQUARE, 1.01 * line[0] ** 2)
    return Rule(line[places[is_kept]], np.log(weights)[places[is_kept]].sum(1))


@cache
def lattice(spacing: float, reach: float) -> Rule:
    """Make the trapezoid rule in one dimension, with nodes that spread out in the tails.

    It converges geometrically for any smooth integrand that is wider than its spacing, wherever
    the peak lies (Trefethen & Weideman 2014). So all the units can share its nodes.
    """
    end = math.asinh(reach / _STRETCH)
    steps = np.linspace(-end, end, 8 * math.ceil(end * _STRETCH / spacing / 4))
    nodes = _STRETCH * np.sinh(steps)
    log_weights = np.log(np.cosh(steps)) - nodes**2 / 2
    return Rule(nodes[:, None], scipy.special.log_softmax(log_weights))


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

    def shift(self, latent: Latent) -> ByCell:
        """Give what some values of the latent variables add to each cell's predictor."""
        return _inner(self.loadings, latent)


class _Local(NamedTuple):
    """The log of each unit's integrand near a point."""

    point: Latent
    value: ByUnit
    slope: Latent
    root: Float[Array, "dimensions dimensions *#cells"]
    """The lower Cholesky factor of the inverse of the curvature."""

    def newton(self, slope: Latent) -> Latent:
        """Divide a slope by the curvature."""
        return _times(self.root, _times(small.transposed(self.root), slope))


def _inner(a: Latent, b: Latent) -> Array:
    return sum((a[i] * b[i] for i in range(1, len(a))), a[0] * b[0])


def _times(matrices: Array, vectors: Latent) -> Latent:
    return jnp.stack([_inner(row, vectors) for row in matrices])


def _local(integrand: Integrand, point: Latent) -> _Local:
    def with_slope(shift: ByCell) -> tuple[ByCell, ByCell]:
        return jax.jvp(integrand.log_densities, (shift,), (jnp.ones_like(shift),))

    shift, loadings, size = integrand.shift(point), integrand.loadings, len(point)
    (value, slope), (_, bend) = jax.jvp(with_slope, (shift,), (jnp.ones_like(shift),))
    bend = jnp.where(bend < 0, -bend, 0)  # Only rounding could give it the other sign.
    bends = [loadings[i] * loadings[j] * bend for i in range(size) for j in range(size)]
    sums = integrand.totals(jnp.stack([value, *(loadings * slope), *bends]))
    curvature = sums[1 + size :].reshape(size, *point.shape)
    root = _root_of_inverse(curvature + small.identity_like(curvature))
    return _Local(point, sums[0] - _inner(point, point) / 2, sums[1 : 1 + size] - point, root)


def _root_of_inverse(matrices: Array) -> Array:
    """Make the axes orthonormal in each matrix's metric, from the last one back."""
    columns: list[Array] = []
    for axis in reversed(small.identity_like(matrices)):
        column = axis - sum(own * _inner(own, _times(matrices, axis)) for own in columns)
        columns.insert(0, column * jax.lax.rsqrt(_inner(column, _times(matrices, column))))
    return jnp.stack(columns, 1)


def _near_peak(integrand: Integrand) -> _Local:
    """Climb each unit's integrand by Newton's method, halving any step that overshoots."""
    shape = jax.eval_shape(lambda: integrand.totals(integrand.log_densities(integrand.loadings[0])))
    size, zero = len(integrand.loadings), jnp.zeros(shape.shape, shape.dtype)
    origin, close = jnp.stack([zero] * size), epsilon(zero) ** 0.6

    def climb(state: tuple[_Local, Latent, ByUnit, int]) -> tuple[_Local, Latent, ByUnit, int]:
        best, step, gain, count = state
        tried = _local(integrand, best.point + step)
        newton = tried.newton(tried.slope)
        left = _inner(newton, tried.slope)
        # Near the peak the values differ by less than their rounding, but the slopes still tell.
        is_better = ((tried.value >= best.value) | (left < gain / 2)) & jnp.isfinite(left)
        newton /= jnp.maximum(jnp.sqrt(_inner(newton, newton)) / (2 + count), 1)
        best, step = select(is_better, (tried, newton), (best, step / 2))
        return best, step, jnp.where(is_better, left, gain / 4), count + 1

    def is_far(state: tuple[_Local, Latent, ByUnit, int]) -> Array:
        return (state[2] > close).any() & (state[3] < _MOST_STEPS)

    nowhere = _Local(origin, zero - jnp.inf, origin, jnp.stack([origin] * size))
    return jax.lax.while_loop(is_far, climb, (nowhere, origin, zero + 1, 0))[0]


@jax.jit
def peak_of(integrand: Integrand) -> _Local:
    """Find each unit's peak, and the curvature there."""
    near = _near_peak(jax.lax.stop_gradient(integrand))
    # One more step gives the peak its derivative, by the implicit function theorem.
    return _local(integrand, near.point + near.newton(_local(integrand, near.point).slope))


class Posterior:
    """The distribution of each unit's latent variables given its cells, on adapted nodes."""

    def __init__(self, integrand: Integrand, count: int):
        self.integrand, self.peak = integrand, peak_of(integrand)
        self.rule = gauss_hermite(count, len(integrand.loadings))
        self.height = jax.lax.stop_gradient(self.peak.value)

    def _at(self, node: Float[Array, " dimensions"], log_weight: Array) -> tuple[Latent, ByUnit]:
        """Move a node into place, and give its share of the integral over the peak's height."""
        point = self.peak.point + _times(self.peak.root, node)
        value = self.integrand.totals(self.integrand.log_densities(self.integrand.shift(point)))
        value += (_inner(node, node) - _inner(point, point)) / 2
        return point, jnp.exp(value - self.height + log_weight)

    def _sum(self, function: Callable[[Latent, ByUnit], Tree]) -> Tree:
        """Add up a function of each node's place and share, a few nodes at a time."""
        n_cells = jax.eval_shape(self.integrand.shift, self.peak.point).size
        count = len(self.rule.nodes)
        n_chunks = math.ceil(count / max(_CELLS_AT_ONCE // n_cells, 1))
        spare, dtype = -count % n_chunks, self.height.dtype
        nodes = np.pad(self.rule.nodes, ((0, spare), (0, 0)))
        log_weights = np.pad(self.rule.log_weights, (0, spare), constant_values=-np.inf)
        chunks = (a.reshape(n_chunks, -1, *a.shape[1:]).astype(dtype) for a in (nodes, log_weights))

        def of_chunk(chunk: PyTree) -> Tree:
            each = jax.vmap(lambda *node: function(*self._at(*node)))(*chunk)
            return jax.tree.map(lambda terms: terms.sum(0), each)

        return add_up(of_chunk, tuple(map(jnp.asarray, chunks)))

    def log_integral(self) -> ByUnit:
        """Compute the log of each unit's likelihood."""
        volume = math.prod(self.peak.root[i, i] for i in range(len(self.peak.root)))
        return self.height + jnp.log(volume * self._sum(lambda _, share: share))

    def mean(self, function: Callable[[Latent], Tree] = lambda latent: latent) -> Tree:
        """Compute the expected value of a function of the latent variables."""

        def weighted(point: Latent, share: ByUnit) -> tuple[Tree, ByUnit]:
            return jax.tree.map(partial(_weighted, share), function(point)), share

        sums, total = self._sum(weighted)
        return jax.tree.map(lambda own: own / total, sums)

    def draw(self, uniforms: ByUnit) -> Latent:
        """Choose one node for each unit by its share, given a uniform number for the unit."""

        def spend(state: tuple[ByUnit, Latent], node: PyTree) -> tuple[tuple[ByUnit, Latent], None]:
            point, share = self._at(*node)
            return (state[0] - share, jnp.where(state[0] >= 0, point, state[1])), None

        first = uniforms * self._sum(lambda _, share: share), self.peak.point
        nodes = tuple(own.astype(self.height.dtype) for own in self.rule)
        return jax.lax.scan(spend, first, nodes)[0][1]


def _weighted(share: ByUnit, values: Array) -> Array:
    return share * jnp.where(share > 0, values, 0)


@partial(jax.jit, static_argnums=1)  # An iteration calls it several times, and traces it once.
def log_integral(integrand: Integrand, count: int) -> ByUnit:
    """Compute the log of each unit's likelihood, with `count` nodes in each dimension."""
    return Posterior(integrand, count).log_integral()
