"""Distributions with nothing to estimate, to mix with others."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.reading import name_column
from emjax.families.components import Components
from emjax.families.distribution import ByCell, HasTails, Positions, Row
from emjax.families.support import Support, from_cells
from emjax.numerics.special import safe_log
from emjax.parameters.prior import setting
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByRow, Scalar, Tree, UserData
from emjax.runtime.precision import as_floats
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced, replace


class _Known(Components):
    def guess(self, block: Block, weights: ByRow, scales: Scales) -> dict[str, Array]:
        return {}

    def stacked(self, k: int) -> Self:
        if k > 1:
            raise RefusalError(f"{self.describe()} has no parameters, so it is only one component")
        return self

    def _check_length(self, name: str, data: Data) -> None:
        d = data.n_columns
        if np.shape(getattr(self, name)) not in ((), (d,)):
            raise RefusalError(f"{name} must be one number, or one for each of {d} columns")


class Density(_Known):
    """Any distribution that is known in full (Gupta & Chen 2010, section 3.1).

    Args:
        function: The log-density of one row, which has shape `(columns,)`. It must be JAX code.
        sampler: A function from a random key to one row, if `sample` is wanted.
        prior: Not needed, since there are no parameters.
        maximizer: Not needed, since there is nothing to estimate.

    Examples:
        >>> import emjax as em
        >>> import math
        >>> model = em.Density(lambda y: -abs(y[0]) - math.log(2))  # Laplace's distribution
        >>> round(float(model.log_prob([1.0])[0]), 3)
        -1.693
    """

    function: Callable[[Row], Scalar] = eqx.field(static=True)
    sampler: Callable[[PRNGKeyArray], Row] | None = eqx.field(
        static=True, default=None, kw_only=True
    )

    def __check_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"function must give the log-density of a row, not {self.function!r}")

    def log_density(self, y: Row) -> Scalar:
        return jnp.asarray(self.function(y), y.dtype)

    def simulate(self, key: PRNGKeyArray) -> Row:
        if self.sampler is None:
            raise RefusalError("sampling a Density needs its sampler")
        return self.sampler(key)

    def implied_columns(self, stack_axes: int = 0) -> int:
        return jax.eval_shape(lambda: self.simulate(jax.random.key(0))).size


class _Box(_Known, HasTails):
    takes_missing = True

    @abstractmethod
    def by_cell(self, y: Float[Array, "*rows columns"]) -> Float[Array, "*rows columns"]:
        """Return the log-density of each cell, with 0 for a missing one."""

    def log_density(self, y: Row) -> Scalar:
        return self.by_cell(y).sum()

    def support(self, block: Block) -> Support:
        return from_cells(self.by_cell(block.y.T).T[None])


def _of_columns(setting: Array, columns: Positions) -> Array:
    """Index a setting that is one number, or one to a column."""
    return setting[np.array(columns)] if setting.ndim else setting + np.zeros(len(columns), "f4")


def _read_point(value: UserData) -> Array:
    value = as_floats(value, "value")
    if not is_traced(value) and np.isnan(value).any():
        raise RefusalError("value must be finite, or infinite; not NaN")
    return value


class Uniform(_Box):
    """The uniform distribution on a box: a noise component, to absorb outliers.

    It is a known component (Gupta & Chen 2010, section 3.1): its bounds are not parameters.
    Beside other families, a bound that is left out sets the noise's density but does not end it,
    so a new row far beyond the data is noise. Beyond a bound that is given, the density is zero.

    Args:
        low: The lower bound: one number, or shape `(columns,)`. By default the data's minimum.
        high: The upper bound: one number, or shape `(columns,)`. By default the data's maximum.
        prior: Not needed, since there are no parameters.
        maximizer: Not needed, since there is nothing to estimate.

    Examples:
        >>> import emjax as em
        >>> model = em.Uniform(0.0, 4.0)
        >>> round(float(model.log_prob([1.0])[0]), 3)
        -1.386
    """

    low: Float[Array, "..."] = setting("low", default=None, kw_only=False)
    high: Float[Array, "..."] = setting("high", default=None, kw_only=False)
    _open_ends: tuple[str, ...] = eqx.field(
        static=True, default_factory=tuple, init=False, repr=False
    )
    """The bounds, by name, beyond which the density goes on."""

    def by_cell(self, y: Array) -> Array:
        is_below = (y < self.low) & ("low" not in self._open_ends)
        outside = is_below | (y > self.high) & ("high" not in self._open_ends)
        by_cell = jnp.where(outside, -jnp.inf, -jnp.log(self.high - self.low))
        return jnp.where(jnp.isnan(y), 0, by_cell)

    def simulate_row(self, key: PRNGKeyArray, row: Block) -> Row:
        return jax.random.uniform(key, row.y.shape, row.y.dtype, self.low, self.high)

    def cell_means(self, block: Block) -> ByCell:
        return jnp.reshape((self.low + self.high) / 2, (1, -1, 1))

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        low, high = (jnp.reshape(end, (1, -1, 1)) for end in (self.low, self.high))
        y = jnp.clip(block.y, low, high)
        return safe_log((y - low) / (high - low)), safe_log((high - y) / (high - low))

    def of_columns(self, columns: Positions) -> Self:
        low, high = (_of_columns(end, columns) for end in (self.low, self.high))
        return replace(self, low=low, high=high)

    def implied_columns(self, stack_axes: int = 0) -> int:
        return max(np.size(self.low), np.size(self.high))

    def bind(self, data: Data) -> Self:
        if (self.low is None or self.high is None) and data.unseen_columns():
            raise RefusalError("Uniform needs low and high for a column without values")
        xp = jnp if is_traced(data) else np
        y, low, high = data.y, self.low, self.high
        if data.weights is not None and (low is None or high is None):
            y = xp.where(data.weights[:, None] > 0, y, np.nan)
        low = xp.nanmin(y, axis=0) if low is None else low
        high = xp.nanmax(y, axis=0) if high is None else high
        box = replace(self, low=low, high=high)
        box._check_length("low", data)
        box._check_length("high", data)
        if not is_traced(box) and (flat := np.flatnonzero(np.asarray(high) <= low)).size:
            raise RefusalError(f"Uniform has no width in {name_column(data.columns, int(flat[0]))}")
        return box


def as_noise(family: Tree) -> Tree:
    """Let the density of any `Uniform` within a family go on beyond the bounds that it lacks."""

    def opened(node: object) -> object:
        if not isinstance(node, Uniform):
            return node
        lacked = {name for name in ("low", "high") if getattr(node, name) is None}
        return replace(node, _open_ends=tuple(sorted(lacked.union(node._open_ends))))

    return jax.tree.map(opened, family, is_leaf=lambda node: isinstance(node, Uniform))


class PointMass(_Box):
    """All probability on one row. Mixed with counts, it inflates zeros (Lambert 1992).

    At infinity, and mixed with censored lifetimes, it is the cured (Berkson & Gage 1952).

    Args:
        value: That row: one number for every column, or shape `(columns,)`. By default 0.
        prior: Not needed, since there are no parameters.
        maximizer: Not needed, since there is nothing to estimate.

    Examples:
        >>> import emjax as em
        >>> em.PointMass().log_prob([0, 1]).tolist()
        [0.0, -inf]
    """

    value: Float[Array, "..."] = eqx.field(default=0, converter=_read_point)

    def by_cell(self, y: Array) -> Array:
        return jnp.where((y == self.value) | jnp.isnan(y), jnp.zeros_like(y), -jnp.inf)

    def simulate_row(self, key: PRNGKeyArray, row: Block) -> Row:
        return self.value + jnp.zeros_like(row.y)

    def cell_means(self, block: Block) -> ByCell:
        return jnp.reshape(self.value, (1, -1, 1))

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        is_reached, zero = block.y >= self.cell_means(block), jnp.zeros_like(block.y)
        return jnp.where(is_reached, zero, -jnp.inf), jnp.where(is_reached, -jnp.inf, zero)

    def of_columns(self, columns: Positions) -> Self:
        return replace(self, value=_of_columns(self.value, columns))

    def implied_columns(self, stack_axes: int = 0) -> int:
        return self.value.size

    def bind(self, data: Data) -> Self:
        self._check_length("value", data)
        return self
