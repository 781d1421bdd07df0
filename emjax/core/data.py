"""Observations and their weights, checked once on the way in."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from emjax.core.precision import as_floats
from emjax.core.trees import is_traced, replace

Names = tuple[str, ...] | None


class Data(eqx.Module):
    """Observations, one to a row.

    Args:
        y: An array, list or data frame of shape `(rows, columns)`. A 1-D array is one column.
        weights: Frequencies, shape `(rows,)`. A weight of 3 counts its row three times.
        columns: Names for the columns of `y`. A data frame brings its own.
    """

    y: Float[Array, "rows columns"]
    weights: Float[Array, " rows"] | None
    columns: Names = eqx.field(static=True)

    def __init__(self, y: Any, *, weights: Any = None, columns: Sequence[str] | None = None):
        self.y, self.columns = read_table(y, "y", columns)
        self.weights = None if weights is None else _read_weights(weights, len(self.y))

    @property
    def n_rows(self) -> int:
        return self.y.shape[0]

    @property
    def n_columns(self) -> int:
        return self.y.shape[1]

    def constant_columns(self) -> list[int]:
        # A column that varies nearly always does so early, which spares a pass over the rest.
        y = np.asarray(self.y)
        suspects = np.flatnonzero((y[:100] == y[0]).all(0))
        return [int(column) for column in suspects if (y[:, column] == y[0, column]).all()]

    def take(self, rows: Any) -> "Data":
        return jax.tree.map(lambda leaf: leaf[rows], self)

    def unnamed(self) -> "Data":
        """Without names, which would otherwise be part of every compiled function's key."""
        return replace(self, columns=None)


def as_data(data: Any, columns: Names = None) -> Data:
    """Wrap bare observations. If they and a model both have names, match them by name."""
    if isinstance(data, Data):
        if columns is None or data.columns in (None, columns):
            return data
        return replace(data, y=data.y[:, _positions(columns, data.columns)], columns=columns)
    names = _frame_names(data)
    if columns is not None and names is not None and hasattr(data, "columns"):
        data = data[[data.columns[position] for position in _positions(columns, names)]]
    return Data(data) if columns is None else as_data(Data(data), columns)


def column_label(columns: Names, position: int) -> str:
    return f"column {position}" if columns is None else f"column {columns[position]!r}"


def read_table(table: Any, name: str, columns: Sequence[str] | None) -> tuple[Array, Names]:
    """A finite matrix and its column names."""
    if hasattr(table, "columns") and hasattr(table, "to_numpy") and len(table.columns):
        values = np.stack([_read_column(table, label, name) for label in table.columns], axis=1)
    else:
        values = as_floats(table, name)
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2:
        raise ValueError(f"{name} must have shape (rows, columns) or (rows,), not {values.shape}")
    if 0 in values.shape:
        raise ValueError(f"{name} has no {'columns' if len(values) else 'rows'}")
    names = _frame_names(table) if columns is None else _read_names(columns, values.shape[1])
    if not is_traced(values) and not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(
            f"{name} holds {values[row, column]} in row {row}, {column_label(names, column)}; "
            "every value must be finite"
        )
    return values, names  # pyright: ignore[reportReturnType]


def _read_column(frame: Any, label: Any, name: str) -> np.ndarray:
    values = frame[label].to_numpy()
    if values.ndim > 1:
        raise ValueError(f"{name} has more than one column named {label!r}")
    return as_floats(values, f"column {label!r} of {name}")


def _frame_names(table: Any) -> Names:
    labels = list(table.columns) if hasattr(table, "columns") else [getattr(table, "name", None)]
    if not any(isinstance(label, str) and label for label in labels):
        return None
    return tuple(map(str, labels))


def _read_names(columns: Sequence[str], count: int) -> Names:
    names = (columns,) if isinstance(columns, str) else tuple(map(str, columns))
    if len(names) != count or len(set(names)) != count:
        raise ValueError(f"columns must be {count} different names, not {names}")
    return names


def _positions(wanted: tuple[str, ...], present: Sequence[str] | None) -> list[int]:
    present = list(present or ())
    if missing := [name for name in wanted if name not in present]:
        raise ValueError(f"the model was fitted to columns that the data lack: {missing}")
    return [present.index(name) for name in wanted]


def _read_weights(weights: Any, rows: int) -> Float[Array, " rows"]:
    weights = as_floats(weights, "weights")
    if weights.shape != (rows,):
        raise ValueError(f"weights must have shape ({rows},), one to a row, not {weights.shape}")
    if not is_traced(weights):
        values = np.asarray(weights)
        if (bad := np.flatnonzero(~np.isfinite(values) | (values < 0))).size:
            raise ValueError(
                f"weights must be finite and not negative, but row {bad[0]} has {values[bad[0]]}"
            )
        if not values.any():
            raise ValueError("weights are all zero")
    return weights
