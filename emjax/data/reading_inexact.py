"""A user's censoring, intervals, truncation and measurement errors, read and checked."""

import numpy as np
from jaxtyping import Array

from emjax.data import frames
from emjax.data.inexact import INEXACT, MeasurementErrors, Ranges
from emjax.data.levels import Names
from emjax.data.reading import ColumnNames, name_column, require
from emjax.runtime.aliases import UserData
from emjax.runtime.precision import epsilon
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import array_module, is_traced

ARGUMENTS = ("censored", "truncated", "errors")
"""Those of `Data` that say how inexact its values are."""


def read(
    given: dict[str, UserData], y: Array, names: Names, has_missing: bool
) -> dict[str, Ranges | MeasurementErrors | None]:
    """Read the arguments of `Data` into its censoring, its truncation and its errors."""
    truncation = read_truncation(given["truncated"], y, names.y)
    censoring = read_censoring(given["censored"], y, names.y, truncation, has_missing)
    found = censoring, truncation, read_errors(given["errors"], y, names.y)
    for column, texts in enumerate(names.levels or ()):
        if texts and any(own and own.columns[column] for own in found):
            place = name_column(names.y, column)
            raise TypeError(f"{place} holds text, so it has no censoring, truncation or errors")
    return dict(zip(INEXACT, found))


def read_truncation(truncated: UserData, like: Array, names: ColumnNames) -> Ranges | None:
    """Read the pair of limits outside which a row would not be in the data."""
    if truncated is None:
        return None
    if not isinstance(truncated, tuple | list) or len(truncated) != 2:
        raise TypeError("truncated must be a pair (low, high), with None or infinity for no limit")
    given = [sign * np.inf if end is None else end for sign, end in zip((-1, 1), truncated)]
    low, high = (_read_cells(end, "truncated", like, names) for end in given)
    is_open_above = np.isscalar(given[1]) and given[1] == np.inf
    require(low < high, low, "truncated", names, "the lower limit must be below the upper")
    is_limited = (low > -np.inf) | (high < np.inf)
    is_common = all(map(np.isscalar, given))
    ranges = Ranges(_affected(is_limited), low, high, bool(is_open_above), is_common)
    return ranges if any(ranges.columns) else None


def read_censoring(
    censored: UserData, y: Array, names: ColumnNames, truncation: Ranges | None, has_missing: bool
) -> Ranges | None:
    """Read the marks of the cells whose true value is above `y`. Check `y` against its limits."""
    if truncation is not None:
        is_outside = (y < truncation.low) | (y > truncation.high)
        require(~is_outside, y, "y", names, "that is outside its truncation")
    if censored is None and not (truncation and has_missing):
        return None
    marks = _read_cells(0 if censored is None else censored, "censored", y, names, by_row=False)
    is_valid = (marks == 0) | (marks == 1) | (y != y)
    require(is_valid, marks, "censored", names, "it must be true or false, as in status == 1")
    xp = array_module(y, marks)
    low, high = xp.where(y != y, -np.inf, y), xp.where((marks == 1) | (y != y), np.inf, y)
    return _censoring(Ranges(_affected(marks == 1), low, high, True), truncation, names)


def read_intervals(
    low: UserData, high: UserData, truncated: UserData
) -> tuple[Array, ColumnNames, Ranges | None, Ranges | None]:
    """Read the ends of intervals. Return a value within each, any names, and both `Ranges`."""
    (low, names), (upper, others) = frames.read(low, "low"), frames.read(high, "high")
    names = names if {*(names or ())} == {*(others or ())} else None
    like = max(low, upper, key=np.ndim)
    if like.ndim not in (1, 2) or 0 in like.shape:
        raise RefusalError(f"low and high must be (rows,) or (rows, columns), not {like.shape}")
    like = like.reshape(len(like), -1)
    low, high = _read_cells(low, "low", like, names), _read_cells(high, "high", like, names)
    is_blank, xp = (low != low) & (high != high), array_module(low, high)
    for name, end, wrong in ("low", low, np.inf), ("high", high, -np.inf):
        require(is_blank | (end == end), end, name, names, "an open end must be infinite")
        require(end != wrong, end, name, names, "no value lies beyond that")
    require(~(low > high), low, "low", names, "that is above high, so the interval is reversed")
    if truncation := read_truncation(truncated, like, names):
        is_outside = (high < truncation.low) | (low > truncation.high)
        require(~is_outside, low, "low", names, "that interval is outside its truncation")
    if not is_traced(is_blank):
        is_blank = is_blank | (xp.isinf(low) & xp.isinf(high))
    ends = xp.where(is_blank, -np.inf, low), xp.where(is_blank, np.inf, high)
    censoring = _censoring(Ranges(_affected(low < high), *ends, False), truncation, names)
    y = low if censoring is None else _value_within(censoring.low, censoring.high)
    return xp.where(is_blank, np.nan, y), names, censoring, truncation


def _censoring(ranges: Ranges, truncation: Ranges | None, names: ColumnNames) -> Ranges | None:
    """Cut each range down to its truncation, which also bounds a missing cell."""
    if truncation is None:
        return ranges if any(ranges.columns) else None
    xp, is_exact = array_module(ranges.low, truncation.low), ranges.low == ranges.high
    low, high = xp.maximum(ranges.low, truncation.low), xp.minimum(ranges.high, truncation.high)
    require(is_exact | (low < high), low, "y", names, "its range is outside its truncation")
    columns = tuple(own or limited for own, limited in zip(ranges.columns, truncation.columns))
    return Ranges(columns, low, high, ranges.is_open_above and truncation.is_open_above)


def _value_within(low: Array, high: Array) -> Array:
    """Choose a value to stand for each interval in starts: one that its family can produce."""
    xp = array_module(low, high)
    has_low, has_high = xp.isfinite(low), xp.isfinite(high)
    first, last = xp.where(has_low, low, 0), xp.where(has_high, high, 0)
    middle = first + (last - first) / 2
    middle = xp.where(last - first >= 1, xp.minimum(xp.ceil(middle), xp.floor(last)), middle)
    y = xp.where(has_high, xp.where(has_low, middle, last), first)
    # No lifetime is zero, so "above zero" is stood for by the column's least positive value.
    least = xp.where(y > 0, y, np.inf).min(0)
    return xp.where(~has_high & (y == 0), xp.where(least < np.inf, least, 1), y)


def read_errors(errors: UserData, y: Array, names: ColumnNames) -> MeasurementErrors | None:
    """Read each cell's standard deviation, or each row's covariance matrix."""
    if errors is None:
        return None
    if isinstance(errors, tuple) or frames.as_floats(errors, "errors").ndim < 3:
        std = _read_cells(errors, "errors", y, names)
        std = array_module(y, std).where(y != y, 0, std)
        rule = "standard deviations must be finite and not negative"
        require((std >= 0) & (std < np.inf), std, "errors", names, rule)
        return MeasurementErrors(_affected(std > 0), std**2)
    matrices, shape = _in_type_of(y, frames.as_floats(errors, "errors")), (*y.shape, y.shape[1])
    if matrices.shape != shape:
        raise RefusalError(f"errors must have shape {y.shape} or {shape}, not {matrices.shape}")
    is_blank = (y != y)[:, :, None] | (y != y)[:, None]
    matrices = array_module(y, matrices).where(is_blank, 0, matrices)
    if not is_traced(matrices):
        _require_covariances(np.asarray(matrices))
    matrices = (matrices + matrices.swapaxes(1, 2)) / 2
    return MeasurementErrors(_affected(matrices.diagonal(0, 1, 2) > 0), matrices)


def _require_covariances(matrices: np.ndarray) -> None:
    def refuse(is_wrong: np.ndarray, rule: str) -> None:
        if (rows := np.flatnonzero(is_wrong.reshape(len(matrices), -1).any(1))).size:
            raise RefusalError(f"the matrix of errors in row {rows[0]} is not {rule}")

    refuse(~np.isfinite(matrices), "finite")
    std, slack = np.sqrt(np.abs(matrices.diagonal(0, 1, 2))), epsilon(matrices) ** 0.5
    std = np.where(std > 0, std, 1)
    correlations = matrices / std[:, :, None] / std[:, None]
    refuse(np.abs(correlations - correlations.swapaxes(1, 2)) > slack, "symmetric")
    refuse(np.linalg.eigvalsh(correlations) < -slack, "positive semidefinite")


def _read_cells(
    value: UserData, name: str, like: Array, names: ColumnNames, by_row: bool = True
) -> Array:
    """Read one number, one to a row, one to a column or one to a cell, in the shape of `like`."""
    (rows, d), own = like.shape, None
    if isinstance(value, tuple) and len(value) == d and np.ndim(value[0]):  # One to a column.
        columns = [frames.as_floats(column, name) for column in value]
        cells = array_module(*columns).stack(columns, 1)
    else:
        cells, own = frames.read(value, name)
    if names and own and d > 1 and sorted(own) == sorted(names):
        cells = cells[:, np.array([own.index(column) for column in names])]
    if cells.shape == (rows,) and (d == 1 or (by_row and rows != d)):
        cells = cells[:, None]
    elif cells.shape not in ((), (rows, d), (d,) if by_row and rows != d else ()):
        raise RefusalError(f"{name} has shape {cells.shape}; give one entry to a cell, {(rows, d)}")
    return array_module(cells).broadcast_to(_in_type_of(like, cells), (rows, d))


def _in_type_of(like: Array, cells: Array) -> UserData:
    return cells if is_traced(cells) else np.asarray(cells, like.dtype)


def _affected(cells: Array) -> tuple[bool, ...]:
    """Mark the columns that have any marked cell. A lone one is, so that batches are alike."""
    if is_traced(cells) or cells.shape[1] == 1:
        return (True,) * cells.shape[1]
    return tuple(bool(column.any()) for column in np.asarray(cells).T)
