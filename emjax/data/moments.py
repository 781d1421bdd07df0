"""The scales of some data: by NumPy where the rows are at hand, so that nothing compiles."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emjax.data.data import Data
from emjax.data.levels import MATRICES
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByRow, Scalar
from emjax.runtime.trees import array_module, is_traced, replace

ByColumn = Float[Array, " columns"]

_CELLS_AT_ONCE = 2**15


class Moments(NamedTuple):
    """The weighted means and squared deviations of a matrix. Those of batches can be merged."""

    total: Scalar
    n_rows: Scalar
    """The number of rows that have weight."""
    seen: ByColumn
    """The weight of the cells that hold a value."""
    mean: ByColumn
    squares: ByColumn

    def merged(self, other: "Moments") -> "Moments":
        """Give the moments of these rows and others together."""
        seen, gap = self.seen + other.seen, other.mean - self.mean
        fraction = other.seen / np.where(seen > 0, seen, 1)
        mean = self.mean + gap * fraction
        squares = self.squares + other.squares + gap**2 * self.seen * fraction
        # The rounding of a constant column's mean must not count as variation.
        squares *= squares > seen * (1e-15 * mean) ** 2
        return Moments(self.total + other.total, self.n_rows + other.n_rows, seen, mean, squares)

    def scales(self) -> Scales:
        """Give the columns' location and units. A constant one takes those of the widest."""
        xp = array_module(self.squares)
        std = xp.sqrt(self.squares / xp.where(self.seen > 0, self.seen, 1))
        std = xp.where(std > 0, std, xp.where(std.any(), std.max(), 1))
        return Scales(self.mean, std, self.total, xp.minimum(self.total / self.n_rows, 1))


def scales_of(data: Data) -> Scales:
    """Find the weighted means and standard deviations of `y` and of any covariates."""
    return scales_from(moments_of(data), data.y.dtype)


def moments_of(data: Data) -> dict[str, Moments]:
    """Measure `y`, and any covariates and intervals of time."""
    data = jax.lax.stop_gradient(data) if is_traced(data) else jax.tree.map(np.asarray, data)
    matrices = {name: getattr(data, name) for name in MATRICES}
    matrices["elapsed"] = None if data.elapsed is None else data.elapsed[:, None]
    return {
        name: _moments(matrix, data.weights, name == "y" and data.has_missing)
        for name, matrix in matrices.items()
        if matrix is not None
    }


def scales_from(moments: dict[str, Moments], dtype: np.dtype) -> Scales:
    """Make the scales of the data whose matrices have these moments."""
    each = {name: own.scales() for name, own in moments.items()}
    gate_x = each.get("gate_x", each.get("x"))
    initial_x = each.get("initial_x", gate_x)
    scales = replace(each["y"], x=each.get("x"), gate_x=gate_x, initial_x=initial_x)
    scales = replace(scales, elapsed=each.get("elapsed"))
    return scales if is_traced(scales) else jax.tree.map(lambda a: np.asarray(a, dtype), scales)


def _moments(matrix: Float[Array, "rows columns"], weights: ByRow | None, has_nan: bool) -> Moments:
    xp = array_module(matrix, weights)
    dtype = matrix.dtype if xp is jnp else np.float64
    step = len(matrix) if xp is jnp else max(_CELLS_AT_ONCE // max(matrix.shape[1], 1), 256)

    def column_sums(function: Callable[[Array], Array]) -> ByColumn:
        """Add up a function of the observed cells, on the host in cache-sized pieces."""
        total = xp.zeros((), dtype)
        for first in range(0, len(matrix), step):
            cells = xp.array(matrix[first : first + step].T, dtype, order="C" if xp is np else "K")
            terms = function(cells)
            terms = xp.where(xp.isnan(cells), 0, terms) if has_nan else terms
            sums = terms.sum(1) if weights is None else terms @ weights[first : first + step]
            total = total + sums
        return total

    total = xp.asarray(len(matrix), dtype) if weights is None else weights.sum(dtype=dtype)
    n_rows = total if weights is None else (weights > 0).sum(dtype=dtype)
    seen = column_sums(xp.ones_like) if has_nan else total
    # About a real row, a constant column has no deviation at all, and no digits are lost.
    origin = xp.nan_to_num(xp.asarray(matrix)[0 if weights is None else weights.argmax()])
    with np.errstate(over="ignore", invalid="ignore"):
        shift = column_sums(lambda cells: cells - origin[:, None]) / xp.where(seen > 0, seen, 1)
        mean = origin + shift
        squares = column_sums(lambda cells: (cells - mean[:, None]) ** 2)
    return Moments(total, n_rows, seen, mean, squares)
