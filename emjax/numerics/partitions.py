"""First guesses at which rows belong together (McLachlan & Ng 5.3).

Each method reads its randomness from an array of uniform numbers. A generator inside would take
longer to compile than the methods themselves. Labels from k up mark rows that were left out.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from emjax.runtime.aliases import ByRow, Labels, Tree
from emjax.runtime.precision import epsilon
from emjax.runtime.trees import Index, array_module, is_traced

Points = Float[Array, "features rows"]
Centres = Float[Array, "features k"]
Whole = int | Int[Array, ""]
"""A number that is traced under `jit`, and plain on the host."""
Uniforms = Float[Array, " draws"]

_LLOYD_STEPS = 10
_MANY_TERMS = 200
"""With this many numbers in the centres, use a matrix product: it is quicker, but rounds more."""


def n_uniforms(n_rows: int, k: int) -> int:
    """Count the uniform numbers that are enough for any method."""
    return max(n_rows + 1, k * _n_candidates(k))


def nearest(points: Points, centres: Centres) -> Labels:
    """Label each row by its nearest centre."""
    return _squared_distances(points, centres).argmin(0).astype(np.int32)


def random_rows(points: Points, weights: ByRow, k: int, uniforms: Uniforms) -> Labels:
    """Partition the rows around k different ones, drawn at random."""
    return nearest(points, points[:, _weighted_subset(weights, k, uniforms)])


def random_partition(points: Points, weights: ByRow, k: int, uniforms: Uniforms) -> Labels:
    """Label a small subsample at random: in a large one all cells would look alike."""
    xp = array_module(points)
    n, cells = len(weights), xp.asarray(k, weights.dtype)
    rows_per_cell = (len(points) + 1) * (1 + 3 * uniforms[n])
    fraction = xp.minimum(cells * rows_per_cell / (weights > 0).sum(dtype=weights.dtype), 0.7)
    labels = (uniforms[:n] * cells / fraction).astype(np.int32)
    return xp.where(uniforms[:n] < fraction, labels, k)


def kmeans(points: Points, weights: ByRow, k: int, uniforms: Uniforms, steps: Whole) -> Labels:
    """Draw centres far from one another (k-means++), then make `steps` of Lloyd's steps."""
    xp, draws = array_module(points), uniforms[: k * _n_candidates(k)].reshape(k, -1)

    def add_centre(number: Whole, state: tuple[ByRow, Centres]) -> tuple[ByRow, Centres]:
        candidates = points[:, _draw(weights * state[0], draws[number])]
        options = xp.minimum(state[0], _squared_distances(points, candidates))
        best = (options @ weights).argmin()
        return options[best], _set(state[1], np.s_[:, number], candidates[:, best])

    def improve(both: tuple[Labels, Labels]) -> tuple[Labels, Labels]:
        cells = xp.where(both[1] == np.arange(k, dtype=np.int32)[:, None], weights, 0)
        sizes = cells.sum(1)
        return both[1], nearest(points, points @ cells.T / xp.where(sizes > 0, sizes, 1))

    first = points[:, _draw(weights, draws[0, :1])]
    state = _squared_distances(points, first)[0], xp.tile(first, k)
    labels = nearest(points, _repeat(1, k, add_centre, state)[1])
    return _repeat_while(
        lambda both: (both[0] != both[1]).any(), improve, (labels - 1, labels), steps
    )[1]


def _unchanged(points: Points, weights: ByRow, uniforms: Uniforms) -> Points:
    return points


def _whitened(points: Points, weights: ByRow, uniforms: Uniforms) -> Points:
    """Remove the points' correlations, which separates long parallel clusters."""
    xp, fractions = array_module(points), weights / weights.sum()
    centred = points - (points @ fractions)[:, None]
    covariance = (centred * fractions) @ centred.T
    variances, axes = xp.linalg.eigh(covariance)
    ridge = epsilon(points) ** 0.7 * (xp.trace(covariance) + 1)
    return (axes / xp.sqrt(xp.abs(variances) + ridge)).T @ centred


def _smoothed(points: Points, weights: ByRow, uniforms: Uniforms) -> Points:
    """Take moving averages, which tell apart lasting regimes whose values overlap."""
    xp = array_module(points)
    n = len(weights)
    reach = (1.5 * 8 ** uniforms[n]).astype(np.int32)
    totals = xp.pad(xp.cumsum(xp.vstack([points * weights, weights]), 1), ((0, 0), (1, 0)))
    rows = xp.arange(n, dtype=np.int32)
    sums = totals[:, xp.minimum(rows + reach + 1, n)] - totals[:, xp.maximum(rows - reach, 0)]
    return sums[:-1] / xp.where(sums[-1] > 0, sums[-1], 1)


def hierarchical(points: Points, weights: ByRow, k: int, uniforms: Uniforms) -> Labels:
    """Cluster by Ward's method, on a subsample if the rows are many: it compares all pairs."""
    xp = array_module(points)
    n = len(weights)
    m = min(n, max(256, min(8 * k, 512), 2 * k))
    rows = _weighted_subset(weights, m, uniforms)
    clusters = _ward(points[:, rows], weights[rows], k)
    return _set(xp.full(n, k, np.int32), rows, clusters)


_KMEANS = {
    "kmeans": (_unchanged, _LLOYD_STEPS),
    "kmeans++": (_unchanged, 0),
    "whitened_kmeans": (_whitened, _LLOYD_STEPS),
    "smoothed_kmeans": (_smoothed, _LLOYD_STEPS),
}
_OTHERS = {way.__name__: way for way in (random_rows, random_partition, hierarchical)}
METHODS = (*list(_KMEANS)[:-1], *_OTHERS, "smoothed_kmeans")


def by_method(
    methods: tuple[str, ...],
    choice: Whole,
    points: Points,
    weights: ByRow,
    k: int,
    uniforms: Uniforms,
) -> Labels:
    """Partition the rows by `methods[choice]`. The kinds of k-means share their compiled code."""
    if array_module(points) is np:
        if (name := methods[choice]) in _OTHERS:
            return _OTHERS[name](points, weights, k, uniforms)
        view, steps = _KMEANS[name]
        return kmeans(view(points, weights, uniforms), weights, k, uniforms, steps)
    others = [name for name in methods if name in _OTHERS]
    ways: list[Callable[[], Labels]] = [
        partial(_OTHERS[n], points, weights, k, uniforms) for n in others
    ]

    def by_kmeans() -> Labels:
        views, steps = zip(*(_KMEANS.get(name, _KMEANS["kmeans"]) for name in methods))
        seen = jax.lax.switch(choice, views, points, weights, uniforms)
        return kmeans(seen, weights, k, uniforms, jnp.array(steps, jnp.int32)[choice])

    branches = [others.index(name) if name in others else len(others) for name in methods]
    if len(others) < len(methods):
        ways.append(by_kmeans)
    return jax.lax.switch(jnp.array(branches, jnp.int32)[choice], ways)


def _repeat(first: int, last: Whole, body: Callable[..., Tree], state: Tree) -> Tree:
    """Loop in Python over NumPy arrays, and in compiled code over traced ones."""
    if is_traced(state):
        return jax.lax.fori_loop(jnp.int32(first), jnp.int32(last), body, state)
    for number in range(first, last):
        state = body(number, state)
    return state


def _repeat_while(
    goes_on: Callable[[Tree], Array], body: Callable[[Tree], Tree], state: Tree, most: Whole
) -> Tree:
    """Loop as `_repeat` does, for at most so many turns."""
    if is_traced(state):
        return jax.lax.while_loop(
            lambda pair: (pair[0] < most) & goes_on(pair[1]),
            lambda pair: (pair[0] + 1, body(pair[1])),
            (jnp.int32(0), state),
        )[1]
    for _ in range(most):
        if not goes_on(state):
            break
        state = body(state)
    return state


def _set(array: Array, index: Index, values: ArrayLike) -> Array:
    """Set some entries of an array: in place, if it is NumPy's."""
    if isinstance(array, jax.Array):
        return array.at[index].set(values)
    array[index] = values
    return array


def _ward(points: Points, weights: ByRow, k: int) -> Labels:
    """Build Ward's tree, and cut it into `k` cells.

    Two clusters that are each other's nearest stay so whatever else merges (Murtagh 1983). So all
    such pairs merge at once, and a few rounds make the tree that single merges would.
    """
    xp, m = array_module(points), len(weights)
    index = xp.arange(m, dtype=np.int32)

    def merge(state: tuple[Array, ...]) -> tuple[Array, ...]:
        centres, sizes, parents, heights = state
        live = np.flatnonzero(sizes) if xp is np else index  # Compiled code keeps its shapes.
        own, size, places = centres[:, live], sizes[live], index[: len(live)]
        # Equal rows must pair off, and not all wait for the first of them.
        distances = _squared_distances(own, own) + 1e-15 * (places[:, None] ^ places).astype(
            size.dtype
        )
        costs = xp.maximum(distances, distances.T) * (size[:, None] * size)
        is_pair = (size[:, None] * size > 0) & (places[:, None] != places)
        costs = xp.where(is_pair, costs / xp.where(is_pair, size[:, None] + size, 1), np.inf)
        least = costs.min(1)  # XLA finds a minimum many times more quickly than its place.
        other = xp.where(costs == least[:, None], places, 0).max(1)
        is_mutual = (other[other] == places) & (least < np.inf)
        ends = is_mutual & (other < places)
        gained = xp.where(is_mutual, size[other], 0)
        own += (own[:, other] - own) * (gained / xp.where(is_mutual, size + gained, 1))
        return (
            _set(centres, np.s_[:, live], own),
            _set(sizes, live, xp.where(ends, 0, size + gained)),
            _set(parents, live, xp.where(ends, live[other], parents[live]).astype(np.int32)),
            _set(heights, live, xp.where(ends, least, heights[live])),
        )

    # Weightless rows get a trace of weight, so they merge first and at no cost.
    sizes = xp.maximum(weights / weights.max(), 1e-12)
    first = points.copy(), sizes, index.copy(), xp.full_like(sizes, np.inf)
    *_, parents, heights = _repeat_while(lambda state: (state[1] > 0).sum() > 1, merge, first, m)
    is_root = xp.argsort(xp.argsort(-heights, stable=True)) < k
    owners = xp.where(is_root, index, parents)
    owners = _repeat(0, m.bit_length(), lambda _, owners: owners[owners], owners)
    return xp.cumsum(is_root, dtype=np.int32)[owners] - 1


def _n_candidates(k: int) -> int:
    return 2 + int(math.log(k))


def _squared_distances(points: Points, centres: Centres) -> Float[Array, "k rows"]:
    xp = array_module(points)
    if centres.size < _MANY_TERMS:
        return ((points[:, None, :] - centres[:, :, None]) ** 2).sum(0)
    lengths = (points**2).sum(0) + (centres**2).sum(0)[:, None]
    return xp.maximum(lengths - 2 * centres.T @ points, 0)


def _draw(odds: ByRow, uniforms: Uniforms) -> Int[Array, " draws"]:
    xp = array_module(odds)
    totals = xp.cumsum(odds)
    return xp.minimum((totals <= uniforms[:, None] * totals[-1]).sum(1), len(odds) - 1)


def _weighted_subset(weights: ByRow, size: int, uniforms: Uniforms) -> Int[Array, " size"]:
    """Draw rows by weight, without replacement (Efraimidis & Spirakis 2006)."""
    xp, has_weight = array_module(weights, uniforms), weights > 0
    keys = -xp.log1p(-uniforms[: len(weights)]) / xp.where(has_weight, weights, 1)
    return xp.resize(xp.argsort(xp.where(has_weight, keys, np.inf))[:size], (size,))
