"""Arrays and data frames to checked matrices and vectors."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from emjax.data import frames, spellings, unloaded
from emjax.runtime.aliases import UserData
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced

ColumnNames = tuple[str, ...] | None


def name_column(columns: ColumnNames, position: int) -> str:
    """Refer to a column in a message, by its name if it has one."""
    return f"column {position}" if columns is None else f"column {columns[position]!r}"


def require(valid: ArrayLike, values: UserData, name: str, columns: ColumnNames, rule: str) -> None:
    """Raise an error naming the first cell of `values` that is not `valid`, unless traced."""
    if not is_traced(valid) and not np.all(valid):
        row, *column = np.argwhere(~np.asarray(valid))[0].tolist()
        place = "".join(f", {name_column(columns, position)}" for position in column)
        raise RefusalError(f"{name} holds {values[row, *column]:g} in row {row}{place}; {rule}")


def read_table(table: UserData, name: str, allow_nan: bool = False) -> tuple[Array, ColumnNames]:
    """Read a matrix without infinities, and its column names if it has any.

    A large one that is sparse or mapped keeps its type, until `loaded` converts it.
    """
    if unloaded.is_large(table) and not np.ma.is_masked(table):
        values, names = unloaded.by_rows(table), None
    else:
        values, names = frames.read(unloaded.dense(table), name)
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2:
        raise RefusalError(f"{name} must have shape (rows, columns) or (rows,), not {values.shape}")
    if 0 in values.shape:
        raise RefusalError(f"{name} has no {'columns' if len(values) else 'rows'}")
    if not is_traced(values) and values.dtype.kind == "f":
        _require_finite(values, name, names, allow_nan)
    return values, names  # pyright: ignore[reportReturnType]


def loaded(matrix: UserData) -> Array:
    """Convert a matrix that `read_table` left sparse or mapped to an array of floats."""
    if not unloaded.is_waiting(matrix):
        return matrix
    return frames.as_floats(unloaded.dense(matrix), "the matrix")


def has_nan(matrix: UserData) -> bool:
    """Tell whether a matrix holds NaN, without making an array as large."""
    return matrix.dtype.kind == "f" and bool(np.isnan(unloaded.stored(matrix).min(initial=0)))


def _require_finite(values: UserData, name: str, names: ColumnNames, allow_nan: bool) -> None:
    # The extremes tell whether to look closer, without an array as large as the data.
    cells = unloaded.stored(values)
    ends = (np.fmin, np.fmax) if allow_nan else (np.minimum, np.maximum)
    if np.isfinite([end.reduce(cells, None, initial=0) for end in ends]).all():
        return
    valid, rule = ~np.isinf(cells) if allow_nan else np.isfinite(cells), "values must be finite"
    if unloaded.is_sparse(values):
        first = valid.argmin()
        row, column = (places[first] for places in values.tocoo().coords)
        raise RefusalError(f"{name} holds {cells[first]:g} in row {row}, column {column}; {rule}")
    require(valid, cells, name, names, rule)


def read_vector(
    vector: UserData, name: str, rows: int, least: float = -np.inf
) -> Float[Array, " rows"]:
    """Read one finite number to a row, none of them below `least`."""
    vector = frames.as_floats(vector, name)
    check_length(vector, name, rows)
    if not is_traced(vector):
        require(np.isfinite(vector), vector, name, None, "values must be finite")
        require(vector >= least, vector, name, None, f"values must be at least {least:g}")
    return vector


def read_labels(labels: UserData, rows: int) -> Int[Array, " rows"]:
    """Read each row's component number, with -1 for unknown."""
    labels = frames.as_floats(labels, "labels")
    check_length(labels, "labels", rows)
    if not is_traced(labels):
        labels = np.where(np.isnan(labels), -1, labels)
        valid = (labels == np.floor(labels)) & (labels >= -1) & (labels < 2**31)
        require(valid, labels, "labels", None, "use component numbers, and -1 or NaN for unknown")
    return labels.astype(np.int32)  # pyright: ignore[reportReturnType]


def read_ids(ids: UserData, rows: int, name: str) -> tuple[Int[Array, " rows"], np.ndarray | None]:
    """Number each row's id from 0, in sorted order. Also return the distinct ids.

    Traced ids must already be numbers below `rows`.
    """
    if is_traced(ids):
        check_length(ids, name, rows)
        return ids.astype(np.int32), None
    try:
        distinct, numbers = np.unique(read_filled(ids, rows, name), return_inverse=True)
    except TypeError:
        raise TypeError(f"{name} must hold values of one kind, such as text or numbers") from None
    if len(distinct) and isinstance(distinct[0], str):
        standard = np.array(list(map(spellings.standard, distinct.tolist())), object)
        distinct, merged = np.unique(standard, return_inverse=True)
        numbers = merged[numbers]
    return numbers.astype(np.int32), distinct  # pyright: ignore[reportReturnType]


def read_groups(groups: UserData, rows: int, name: str = "groups") -> Int[Array, " rows"]:
    """Number the groups from 0, as `read_ids` does."""
    return read_ids(groups, rows, name)[0]


def read_filled(values: UserData, rows: int, name: str, where: ArrayLike = True) -> np.ndarray:
    """Read one value of any type to a row. None may be missing in the rows marked by `where`."""
    cells = frames.as_objects(values, name)
    check_length(cells, name, rows)
    if (is_empty := are_missing(cells) & np.asarray(where)).any():
        raise RefusalError(f"{name} has no value in row {is_empty.argmax()}")
    return cells


def are_missing(cells: np.ndarray) -> np.ndarray:
    """Mark the cells that hold None, NaN or NaT."""
    if cells.dtype != object:
        return cells != cells
    return np.array([cell is None or cell != cell for cell in cells], bool)


def renumbered(numbers: Int[Array | np.ndarray, " rows"]) -> Int[Array, " rows"]:
    """Number some units from 0 again, in the same order and without gaps."""
    return np.unique(numbers, return_inverse=True)[1].astype(np.int32)  # pyright: ignore


def check_length(vector: UserData, name: str, rows: int) -> None:
    """Raise unless `vector` has one entry to a row."""
    if vector.shape != (rows,):
        raise RefusalError(f"{name} must have shape ({rows},), one to a row, not {vector.shape}")


def read_names(columns: Sequence[str], count: int) -> ColumnNames:
    """Check that `columns` are `count` different names, and return them as a tuple."""
    names = (columns,) if isinstance(columns, str) else tuple(map(str, columns))
    if len(names) != count or len(set(names)) != count:
        raise RefusalError(f"columns must be {count} different names, not {names}")
    return names


def find_columns(wanted: Sequence[str | int], present: ColumnNames, count: int) -> tuple[int, ...]:
    """Find the positions of columns that are given by name or position."""
    known: dict[str | int, int] = {position: position for position in range(count)}
    known |= {name: position for position, name in enumerate(present or ())}
    if missing := [column for column in wanted if column not in known]:
        raise RefusalError(f"the model needs columns that the data lack: {missing}")
    return tuple(known[column] for column in wanted)
