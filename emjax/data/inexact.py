"""What is known of values that were not seen exactly: their ranges, or their errors."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from emjax.runtime.trees import Module, replace

INEXACT = ("censoring", "truncation", "errors")
"""The fields of `Data` and of `Block` that hold these."""


class _OfCells(Module):
    """Arrays with an entry for each cell. In a block they are transposed, as `y` is."""

    columns: tuple[bool, ...] = eqx.field(static=True)
    """Which columns are affected. The others need nothing of their family."""

    def select(self, columns: Sequence[int], is_block: bool) -> Self | None:
        """Keep only these columns; or give None, if none of them is affected."""

        def narrowed(array: Array) -> Array:
            for axis in range(array.ndim - 1):
                array = array.take(np.array(columns), axis=axis if is_block else axis + 1)
            return array

        affected = tuple(self.columns[column] for column in columns)
        return replace(jax.tree.map(narrowed, self), columns=affected) if any(affected) else None


class Ranges(_OfCells):
    """For each cell, the values above `low` and up to `high`. Equal ends are one exact value."""

    low: Float[Array, "rows columns"]
    high: Float[Array, "rows columns"]
    is_open_above: bool = eqx.field(static=True)
    """Whether no range has an upper end, which spares half of the work."""
    is_common: bool = eqx.field(static=True, default=False)
    """Whether all the rows have the same ranges."""

    def count_wide(self) -> int:
        """Count the cells whose range is more than one value."""
        return int(np.count_nonzero(np.asarray(self.low) < np.asarray(self.high)))


class MeasurementErrors(_OfCells):
    """The known covariance of the normal error in each row."""

    covariance: Float[Array, "rows columns"] | Float[Array, "rows columns columns"]
    """A diagonal one is stored as its diagonal."""

    def draw(self, key: PRNGKeyArray) -> Float[Array, "rows columns"]:
        """Draw an error for each row. A covariance may be singular."""
        noise = jax.random.normal(key, self.covariance.shape[:2], self.covariance.dtype)
        if self.covariance.ndim == 2:
            return jnp.sqrt(self.covariance) * noise
        variances, axes = jnp.linalg.eigh(self.covariance)
        return (axes * (jnp.sqrt(jnp.maximum(variances, 0)) * noise)[:, None]).sum(-1)


def of_columns(rows: Module, columns: Sequence[int], is_block: bool) -> dict[str, _OfCells | None]:
    """Narrow to some columns whatever a `Data` or a `Block` knows of inexact values."""
    present = {name: own for name in INEXACT if (own := getattr(rows, name)) is not None}
    return {name: own.select(columns, is_block) for name, own in present.items()}
