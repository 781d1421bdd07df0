"""The columns of any table in one storage, so that a formula cannot see how they were stored.

A column is floats, whole numbers without gaps, booleans, categories, dates or durations.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from emjax.data import alignment, frames, spellings
from emjax.data.sequences import Steps
from emjax.runtime.aliases import UserData
from emjax.runtime.arguments import one_of
from emjax.runtime.refusals import RefusalError

Rows = dict[str, Any]
"""Columns of one length, numbered from 0. A caller's matrix is a frame among them."""

_NUMBERS = ("floating", "integer", "integer-na", "mixed-integer-float", "decimal", "empty")
_LAG = re.compile(r"lag\((.*), offset=(\d+)\)")
"""The name under which a long table has a lag of one of its columns."""


class Frame:
    """A user's frame or dict, of which a column is converted only if it is used."""

    def __init__(self, given: UserData):
        self.index = alignment.index_of(given)
        self.steps = Steps()
        """Where each row stands in its sequence, once it is known that the table is a long one."""
        self.deepest_lag = 0
        self._converted: dict[str, pd.Series] = {}
        if isinstance(given, Mapping):
            self._columns = {str(key): value for key, value in given.items()}
            series = {n: own for n, own in self._columns.items() if isinstance(own, pd.Series)}
            if series:
                joined = pd.DataFrame(series)
                self.index, self._columns = joined.index, self._columns | dict(joined.items())
            lengths = [n for n in map(alignment.n_entries, self._columns.values()) if n is not None]
            self.n_rows = max(lengths, key=lengths.count, default=0)
            return
        wrapped = frames.wrap(given, "frame")
        if wrapped is None or not hasattr(wrapped, "columns"):
            raise TypeError(f"frame must be a data frame or a dict, not {type(given).__name__}")
        keys = frames.column_names(wrapped)
        self._columns = {name: wrapped.get_column(key).to_native() for name, key in keys.items()}
        self.n_rows = len(wrapped)

    @property
    def names(self) -> list[str]:
        """The names of all the columns."""
        return list(map(str, self._columns))

    def column(self, name: str, user: str = "a name in the formula") -> pd.Series:
        """Convert one column. If there is none, the error says that `user` named it."""
        if self.steps.positions is not None and (lag := _LAG.fullmatch(name)):
            return self._lagged(self.column(lag[1]), int(lag[2]))
        if name not in self._converted:
            cells = self._columns[one_of(user, name, self.names)]
            cells = [cells] * self.n_rows if alignment.n_entries(cells) is None else cells
            self._converted[name] = column = stored(cells, f"column {name!r}")
            if len(column) != self.n_rows:
                raise RefusalError(f"column {name!r} has {len(column)} rows, not {self.n_rows}")
        return self._converted[name]

    def _lagged(self, column: pd.Series, lag: int) -> pd.Series:
        """Give each row the value from so many steps earlier in its own sequence."""
        self.deepest_lag = max(self.deepest_lag, lag)
        ranks = np.arange(self.n_rows) if self.steps.ranks is None else self.steps.ranks
        earlier = column.iloc[np.roll(ranks.argsort(), lag)[ranks]].reset_index(drop=True)
        return earlier.where(np.asarray(self.steps.positions) >= lag)


def stored(cells: UserData, name: str) -> pd.Series:
    """Convert a series of any library, an array or a list. Text becomes categories."""
    if len(getattr(cells, "shape", ())) > 1:
        raise TypeError(f"{name} must hold one value to a row")
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "iuf":
        cells = cells.astype(np.float64 if cells.dtype.kind == "f" else cells.dtype.name)
    series = frames.wrap(cells, name)
    if series is None:
        is_plain = isinstance(cells, list | np.ndarray | pd.Categorical)
        series = frames.wrap(pd.Series(cells if is_plain else np.asarray(cells)), name)
    if series.dtype.is_nested():
        raise TypeError(f"{name} must hold one value to a row, not {series.dtype}")
    if series.dtype.is_float() or series.dtype.is_decimal() or str(series.dtype).endswith("Int128"):
        return pd.Series(frames.as_floats(series.to_native(), name), dtype=np.float64)
    if is_factor(native := series.to_native()):
        return _without_blanks(native.reset_index(drop=True))
    column = pd.Series(frames.as_objects(native, name))
    if levels := frames.categories_of(series):
        categories = pd.CategoricalDtype(levels, frames.is_ordered(series))
        return _without_blanks(column.astype(categories))
    column = _by_content(column, name)
    zone = getattr(series.dtype, "time_zone", None)
    is_in_utc = zone and types.is_datetime64_dtype(column)
    return column.dt.tz_localize("UTC").dt.tz_convert(zone) if is_in_utc else column


def _by_content(column: pd.Series, name: str) -> pd.Series:
    """Choose a column's storage by what its cells are, whatever its type says."""
    has_gaps = column.isna().any()
    content = "empty" if column.isna().all() else types.infer_dtype(column.dropna())
    if content == "boolean":
        return column.astype("boolean")
    if content == "integer" and not has_gaps and np.abs(column.to_numpy(float)).max() < 2.0**63:
        return column.astype(np.int64)
    if content in _NUMBERS or all(map(types.is_number, column.dropna())):
        if types.is_complex_dtype(column):
            raise TypeError(f"{name} must be real, not complex")
        return pd.Series(column.to_numpy(object, na_value=np.nan), dtype=np.float64)
    if content in ("date", "datetime", "datetime64"):
        return pd.to_datetime(column)
    if content in ("timedelta", "timedelta64"):
        return pd.to_timedelta(column)
    if content != "string" and any(map(types.is_list_like, column)):
        raise TypeError(f"{name} must hold one value to a row")
    return _without_blanks(column.astype("category"))


def _without_blanks(column: pd.Series) -> pd.Series:
    levels = column.cat.categories
    filled = [level for level in levels if not isinstance(level, str) or level.strip()]
    return column if len(filled) == len(levels) else column.cat.set_categories(filled)


def is_factor(column: object) -> bool:
    """Tell whether a column holds categories."""
    return isinstance(getattr(column, "dtype", None), pd.CategoricalDtype)


def text_levels(dtype: object) -> list[str]:
    """List the levels of a type of column, if they are all text."""
    levels: list[str] = list(getattr(dtype, "categories", ()))
    return levels if all(isinstance(level, str) for level in levels) else []


def with_unified_levels(dtype: Any) -> Any:
    """Merge the levels of a type of column that differ only in Unicode form or spacing."""
    levels = text_levels(dtype)
    return pd.CategoricalDtype(spellings.unified(levels), dtype.ordered) if levels else dtype


def kind_of(dtype: Any) -> str:
    """Say in a word what a type of column holds."""
    if text_levels(dtype):
        return "text"
    code = dtype.categories.dtype.kind if isinstance(dtype, pd.CategoricalDtype) else dtype.kind
    return {"M": "dates", "m": "durations", "O": "other values"}.get(code, "numbers")


def conformed(column: Any, dtype: Any, name: str) -> Any:
    """Give a column the kind, and any levels, that it had in the first table."""
    if dtype is None or column.isna().all():
        return column
    own, wanted = kind_of(column.dtype), kind_of(dtype)
    if own != wanted and not (dtype == "category" and wanted == "other values"):
        raise TypeError(f"column {name!r} holds {own}, but in the first table it held {wanted}")
    if isinstance(dtype, pd.CategoricalDtype):
        return _with_levels(column.astype("category").cat.remove_unused_categories(), dtype, name)
    if wanted != "numbers":
        return column.astype(dtype)
    return column.astype(np.float64) if is_factor(column) else column


def _with_levels(column: pd.Series, dtype: pd.CategoricalDtype, name: str) -> pd.Series:
    """Recode categories. New levels come last, and are refused only by a term that needs them."""
    levels, own = list(dtype.categories), list(column.cat.categories)
    if text_levels(dtype):
        codes = np.array(spellings.codes_among(own, levels))
    else:
        known = {level: code for code, level in enumerate(levels)}
        codes = np.array([known.get(level, -1) for level in own])
    if new := [level for level, code in zip(own, codes) if code < 0]:
        if dtype.ordered:
            raise unseen_level(f"column {name!r}", new[0], column.tolist().index(new[0]), levels)
        codes[codes < 0] = len(levels) + np.arange(len(new))
        dtype = pd.CategoricalDtype([*levels, *new])
    return pd.Series(pd.Categorical.from_codes(np.append(codes, -1)[column.cat.codes], dtype=dtype))


def unseen_level(holder: str, level: object, row: int, known: list[object]) -> RefusalError:
    """Make the error for a level that the first table lacked."""
    return RefusalError(
        f"{holder} holds {level!r} in row {row}, a level that the first table did not have; "
        f"it had {', '.join(map(repr, known[:12]))}"
    )


def taken(rows: Rows, places: np.ndarray) -> Rows:
    """Keep some rows, by their positions or by a mask."""
    return {name: column.iloc[places].reset_index(drop=True) for name, column in rows.items()}


def are_complete(rows: Rows, n_rows: int) -> np.ndarray:
    """Mark the rows that have a value in every column."""
    present = [own.notna().to_numpy() for own in rows.values() if isinstance(own, pd.Series)]
    return np.all([np.ones(n_rows, bool), *present], axis=0)
