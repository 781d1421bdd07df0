"""A user's table with its missing cells filled in, as the same kind of object."""

import dataclasses
import importlib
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
    is_series = not hasattr(wrapped, "columns")
    frame = wrapped.to_frame() if is_series else wrapped
    places = range(data.n_columns)
    if data.columns and not is_series:
        places = find_columns(data.columns, tuple(map(str, frame.columns)), 0)
    texts = data.names.levels or (None,) * data.n_columns
    for place, before, after, own in zip(places, np.asarray(data.y).T, y.T, texts):
        if np.isnan(before).any():
            frame = frame.with_columns(
                _column(frame.get_column(frame.columns[place]), before, after, own)
            )
    return (
        frame.get_column(frame.columns[0]).alias(wrapped.name) if is_series else frame
    ).to_native()


def _column(series: Any, before: np.ndarray, after: np.ndarray, texts: tuple | None) -> Any:
    """Fill a Narwhals series. It keeps its type, unless that cannot hold the new values."""
    narwhals = importlib.import_module("narwhals.stable.v2")
    _, firsts, places = np.unique(np.r_[before, after], return_index=True, return_inverse=True)
    sources = np.where(np.isnan(before), firsts[places[len(before) :]], np.arange(len(before)))
    if (
        sources < len(before)
    ).all():  # Each new value is in some other row, in the user's spelling.
        return series[sources]
    if texts is None:
        is_kept = series.dtype.is_float() or (series.dtype.is_integer() and not (after % 1).any())
        new = narwhals.new_series(series.name, after, backend=series.implementation)
        return new.cast(series.dtype) if is_kept else new
    cells = series.to_list()
    cells = [cells[s] if s < len(cells) else texts[int(code)] for s, code in zip(sources, after)]
    return narwhals.new_series(series.name, list(map(str, cells)), backend=series.implementation)
