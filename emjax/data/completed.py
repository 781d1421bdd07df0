"""A user's table with its missing cells filled in, as the same kind of object."""

import dataclasses
import importlib
import json
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from emjax.data import frames, levels
from emjax.data.alignment import index_of
from emjax.data.data import Data
from emjax.data.reading import find_columns
from emjax.runtime.aliases import UserData
from emjax.runtime.trees import replace, take

Filled = Float[np.ndarray, "rows columns"]


class Incomplete(NamedTuple):
    """Data that have missing cells: as they were read, and as the user gave them."""

    data: Data
    table: UserData

    @staticmethod
    def of(data: Data, table: UserData) -> "Incomplete":
        """Keep the two, so that rows or columns which the user drops later are still here."""
        return Incomplete(data, table if index_of(table) is None else table.copy(deep=False))

    def filled(self, y: Filled) -> UserData:
        """Give the table with the values of `y`, which has the rows and columns of `data`."""
        if frames.wrap(self.table, "y") is not None:
            return _in_frame(self.table, self.data, y)
        data = replace(self.data, y=y, has_missing=False)
        if isinstance(self.table, Data):
            return _unsorted(data)
        cells = levels.decoded(y, data.names.levels)
        if isinstance(self.table, dict):
            return self.table | dict(zip(data.columns or self.table, cells.T))
        if data.positions is not None and isinstance(self.table, list | tuple):
            return self._sequences(y)
        return cells.reshape(np.shape(self.table)) if cells.size == np.size(self.table) else cells

    def _sequences(self, y: Filled) -> list[UserData]:
        starts = np.flatnonzero(self.data.unit_starts()).tolist()
        spans = map(slice, starts, [*starts[1:], None])
        rows = replace(self.data, positions=None)
        return [Incomplete(take(rows, s), own).filled(y[s]) for s, own in zip(spans, self.table)]


def _unsorted(data: Data) -> Data:
    """Put the rows of a long table back in the user's order."""
    source = data.source
    if source.order is None or len(source.order) != data.n_rows:
        return data
    ranks = np.argsort(source.order).astype(np.int32)
    sequences, times = take((source.sequences, source.times), ranks)
    source = dataclasses.replace(source, order=None, sequences=sequences, times=times)
    return replace(take(data, ranks), ranks=ranks, source=source)


def _in_frame(table: UserData, data: Data, y: Filled) -> UserData:
    wrapped = frames.wrap(table, "y")
    if not hasattr(wrapped, "columns"):
        texts = data.header().levels_of(0)
        return _column(wrapped, np.asarray(data.y[:, 0]), y[:, 0], texts).to_native()
    names, frame = wrapped.columns, wrapped
    places = find_columns(data.columns, tuple(map(str, names)), 0) if data.columns else None
    for column, (before, after) in enumerate(zip(np.asarray(data.y).T, y.T)):
        if np.isnan(before).any():
            series = frame.get_column(names[places[column] if places else column])
            frame = frame.with_columns(
                _column(series, before, after, data.header().levels_of(column))
            )
    retyped = [name for name in names if frame.schema[name] != wrapped.schema[name]]
    return _without_types_of(retyped, frame.to_native())


def _column(series: Any, before: np.ndarray, after: np.ndarray, texts: tuple | None) -> Any:
    """Fill a Narwhals series. It keeps its type, unless that cannot hold the new values."""
    narwhals, gaps = importlib.import_module("narwhals.stable.v2"), np.flatnonzero(np.isnan(before))
    _, firsts, places = np.unique(
        np.r_[before, after[gaps]], return_index=True, return_inverse=True
    )
    sources = np.arange(len(before))
    sources[gaps] = firsts[places[len(before) :]]
    if (
        sources < len(before)
    ).all():  # Each new value is in some other row, in the user's spelling.
        filled = series[sources]
    elif texts is not None:
        cells = [str(texts[int(code)]) for code in after]
        filled = narwhals.new_series(series.name, cells, backend=series.implementation)
    elif series.dtype.is_integer() and not (after % 1).any():
        filled = series.scatter(gaps.tolist(), after[gaps].astype(int).tolist())
    else:
        filled = narwhals.new_series(series.name, after, backend=series.implementation)
        filled = filled.cast(series.dtype) if series.dtype.is_float() else filled
    if (index := index_of(series.to_native())) is None:
        return filled
    return narwhals.from_native(filled.to_native().set_axis(index), series_only=True)


def _without_types_of(names: list[str], table: UserData) -> UserData:
    """Drop these columns from an Arrow table's note of pandas' types, which no longer holds."""
    if not (noted := getattr(getattr(table, "schema", None), "pandas_metadata", None)):
        return table
    noted["columns"] = [own for own in noted["columns"] if own["field_name"] not in names]
    return table.replace_schema_metadata(table.schema.metadata | {b"pandas": json.dumps(noted)})
