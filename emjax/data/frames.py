"""Data frames and series of any library, read through Narwhals."""

import importlib
from collections import Counter
from collections.abc import Hashable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from emjax.data.files.folders import index_columns
from emjax.runtime import precision
from emjax.runtime.aliases import UserData
from emjax.runtime.refusals import RefusalError

if TYPE_CHECKING:
    import pyarrow
    from narwhals.stable.v2 import DataFrame, Series


_WITHOUT_FRAMES = frozenset({"builtins", "numpy", "scipy", "jax", "jaxlib", "emjax"})
"""Telling these libraries' objects by name spares a plain script the import of Narwhals."""


class Column(NamedTuple):
    """The cells of a column that may hold text."""

    cells: np.ndarray
    categories: Sequence[str] = ()
    """Its levels in their order, if its type gives one."""


def wrap(value: UserData, name: str) -> UserData:
    """Wrap a frame or a series, collecting a lazy one. Return None for anything else."""
    if type(value).__module__.partition(".")[0] in _WITHOUT_FRAMES:
        return None
    narwhals = _narwhals()
    try:
        wrapped = narwhals.from_native(value, allow_series=True, pass_through=True)
        if isinstance(wrapped, narwhals.LazyFrame):
            return wrapped.collect()
        if isinstance(wrapped, narwhals.DataFrame | narwhals.Series):
            return wrapped
        if type(value).__module__.startswith("pyarrow") and hasattr(value, "null_count"):
            chunks = importlib.import_module("pyarrow").chunked_array([value])  # It had none.
            return narwhals.from_native(chunks, series_only=True)
        if hasattr(value, "__arrow_c_stream__"):
            return narwhals.from_arrow(value, backend="pyarrow")
    except narwhals.exceptions.DuplicateError:
        repeated = Counter(getattr(value, "column_names", value.columns)).most_common(1)[0][0]
        raise RefusalError(f"{name} has more than one column named {repeated!r}") from None
    return None


def is_series(value: UserData) -> bool:
    """Tell whether something is one column of any library's frame."""
    if type(value).__module__.partition(".")[0] in _WITHOUT_FRAMES:
        return False
    return _narwhals().dependencies.is_into_series(value)


def read(value: UserData, name: str) -> tuple[UserData, tuple[str, ...] | None]:
    """Convert a frame, a series or an array to floats. Also return any names of its columns."""
    if (wrapped := wrap(value, name)) is None:
        return precision.as_floats(value, name), _as_names([getattr(value, "name", None)])
    if not _is_frame(wrapped):
        return _floats(wrapped, name), _as_names([wrapped.name])
    return _matrix(wrapped, _keys(wrapped, None), name)


def read_columns(value: UserData, wanted: Sequence[str], name: str) -> np.ndarray | None:
    """Convert the named columns of a frame, whose others may hold text.

    Return None if `value` is no frame, or has no names.
    """
    wrapped = wrap(value, name)
    if wrapped is None or not _is_frame(wrapped) or not _as_names(wrapped.columns):
        return None
    return _matrix(wrapped, _keys(wrapped, wanted), name)[0]


def as_columns(
    value: UserData, wanted: Sequence[str] | None
) -> tuple[tuple[str, ...] | None, list[Column]]:
    """Split a table into its columns, or the wanted ones. Return any names, and the columns."""
    if (wrapped := wrap(value, "y")) is None:
        cells = np.array(value, object)
        if isinstance(value, np.ma.MaskedArray):
            cells[np.ma.getmaskarray(value)] = None
        categories = [str(level) for level in getattr(value, "categories", ())]
        columns = cells.reshape(len(cells), -1).T if cells.ndim in (1, 2) else ()
        return None, [Column(column, categories) for column in columns]
    if not _is_frame(wrapped):
        return _as_names([wrapped.name]), [_column(wrapped, "y")]
    keys = _keys(wrapped, wanted)
    return _as_names(keys), [_column(wrapped.get_column(k), f"column {k!r} of y") for k in keys]


def as_floats(value: UserData, name: str) -> UserData:
    """Convert a series, a frame or an array to floats, with NaN for any kind of null."""
    return read(value, name)[0]


def as_objects(value: UserData, name: str) -> np.ndarray:
    """Convert a series or an array of any type to NumPy, with None for any kind of null."""
    if (series := wrap(value, name)) is None or _is_frame(series):
        return np.asarray(value)
    series = _decoded(series)
    if not (is_null := series.is_null().to_numpy()).any():
        return series.to_numpy()
    # Beside a null, a library would turn whole numbers into floats, which may round them.
    values, cells = series.drop_nulls().to_numpy(), np.full(len(series), None)
    cells[~is_null] = list(values) if values.dtype.kind in "mM" else values
    return cells


def column_names(frame: "DataFrame") -> dict[str, str]:
    """Map the name of each column of a wrapped frame to its key, which need not be text."""
    return {str(key): key for key in _keys(frame, None)}


def categories_of(series: "Series") -> list[str]:
    """List the levels of a wrapped series in their order, if its type gives one."""
    narwhals, kind = _narwhals(), series.dtype
    if (stored := _arrow_dictionary(series)) is not None:
        levels = (level for chunk in stored.chunks for level in chunk.dictionary.to_pylist())
        return [level for level in dict.fromkeys(levels) if level is not None and level == level]
    # Polars gives order to an Enum alone.
    is_plain = kind == narwhals.Categorical and series.implementation.is_polars()
    has_order = kind in (narwhals.Categorical, narwhals.Enum) and not is_plain
    return series.cat.get_categories().to_list() if has_order else []


def is_ordered(series: "Series") -> bool:
    """Tell whether the levels of a wrapped series may be compared, as in "low" < "high"."""
    if (stored := _arrow_dictionary(series)) is not None:
        return stored.type.ordered
    return _narwhals().is_ordered_categorical(series)


def _arrow_dictionary(series: "Series") -> "pyarrow.ChunkedArray | None":
    """Give the Arrow dictionary that holds a series, also within pandas; or else None."""
    if series.dtype != _narwhals().Categorical:
        return None
    native = series.to_native()
    if series.implementation.is_pyarrow():
        return native
    return native.array.__arrow_array__() if hasattr(native.dtype, "pyarrow_dtype") else None


def _decoded(series: "Series") -> "Series":
    """Replace an Arrow dictionary by its values, since its own way to NumPy fills its nulls."""
    if (stored := _arrow_dictionary(series)) is None:
        return series
    return _narwhals().from_native(stored.cast(stored.type.value_type), series_only=True)


def _narwhals() -> ModuleType:
    return importlib.import_module("narwhals.stable.v2")


def _is_frame(wrapped: object) -> bool:
    return isinstance(wrapped, _narwhals().DataFrame)


def _as_names(keys: Sequence[Hashable]) -> tuple[str, ...] | None:
    """Return the keys as text, or None if none of them is text, as with pandas's 0, 1, 2."""
    return tuple(map(str, keys)) if any(isinstance(key, str) and key for key in keys) else None


def _keys(frame: "DataFrame", wanted: Sequence[str] | None) -> list[str]:
    """Find the keys of the wanted columns, or of all."""
    if wanted is None:
        # An Arrow table holds pandas's index as columns, which are no more data than it was.
        schema = getattr(frame.to_native(), "schema", None)
        index = index_columns(schema) if hasattr(schema, "pandas_metadata") else []
        return [key for key in frame.columns if key not in index]
    keys = {str(key): key for key in frame.columns}
    if missing := [column for column in wanted if column not in keys]:
        raise RefusalError(f"the model needs columns that the data lack: {missing}")
    return [keys[column] for column in wanted]


def _column(series: "Series", name: str) -> Column:
    kind = _decoded(series).dtype
    if kind.is_numeric() or kind.is_temporal() or kind == _narwhals().Boolean:
        return Column(_floats(series, name))
    cells = as_objects(series, name)
    return Column(cells.astype(object) if cells.dtype.kind == "U" else cells, categories_of(series))


def _matrix(
    frame: "DataFrame", keys: list[str], name: str
) -> tuple[np.ndarray, tuple[str, ...] | None]:
    columns = [_floats(frame.get_column(key), f"column {key!r} of {name}") for key in keys]
    for key, column in zip(keys, columns):
        if column.ndim > 1:
            raise TypeError(f"column {key!r} of {name} must hold one number to a row")
    return np.stack(columns, axis=1) if keys else np.empty((len(frame), 0)), _as_names(keys)


def _floats(series: "Series", name: str) -> np.ndarray:
    series = _decoded(series)
    narwhals, kind = _narwhals(), series.dtype
    if kind in (narwhals.List, narwhals.Struct):
        raise TypeError(f"{name} must hold one number to a row, not {kind}")
    if kind.is_temporal():
        raise TypeError(f"{name} must be numeric, not {kind}; {precision.HOW_TO_COUNT_TIME}")
    if kind.is_decimal():  # By way of text, a decimal is rounded correctly.
        series = series.cast(narwhals.String)
    # Left to itself, a library may turn small integers with a null into float32, or into objects.
    # Arrow would refuse to cast the largest integers, which round.
    is_wide = kind in (narwhals.Float32, narwhals.Float64, narwhals.Int64, narwhals.UInt64)
    if not is_wide and (kind.is_numeric() or kind == narwhals.Boolean):
        series = series.cast(narwhals.Float64)
    values = series.to_numpy()
    values = as_objects(series, name) if values.dtype == object else values
    values = precision.as_floats(values, name)
    is_untyped = not kind.is_numeric() and np.isnan(values).all()  # A column of nothing but nulls.
    return values.astype(np.float64) if is_untyped else values
