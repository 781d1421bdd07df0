"""Rows in time order: reading several sequences, and noting what each step counts for."""

from datetime import date, timedelta
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from emjax.data import frames, reading
from emjax.data.alignment import Source, n_entries
from emjax.data.reading import ColumnNames
from emjax.data.survey import Design
from emjax.runtime.aliases import UserData
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import array_module, is_traced, take

Positions = Int[Array, " rows"]
"""Each row's place in its sequence, from 0."""


class Steps(NamedTuple):
    """Where each row stands among the sequences. The first three are fields of `Data`."""

    positions: Positions | np.ndarray | None = None
    ranks: Int[np.ndarray, " rows"] | None = None
    elapsed: Float[np.ndarray, " rows"] | None = None
    numbers: Int[Array | np.ndarray, " rows"] | None = None
    """The number of each row's sequence."""
    names: np.ndarray | None = None
    """The id of each sequence, if they have any."""
    times: np.ndarray | None = None

    def source(self) -> Source:
        """Keep what messages need to name a row's sequence and time."""
        numbers = None if self.names is None else np.asarray(self.numbers)
        return Source(unit_names=self.names, sequences=numbers, times=self.times)


def read_steps(lengths: UserData, sequence: UserData, time: UserData, rows: int) -> Steps:
    """Read the arguments of `Data` that divide the rows into sequences, if any is given."""
    if sequence is None and time is None:
        return Steps() if lengths is None else _end_to_end(_read_lengths(lengths, rows), rows)
    if lengths is not None and sequence is not None:
        raise RefusalError("sequence is for one long table; give no lengths or list of sequences")
    if is_traced((sequence, time, lengths)):
        raise TypeError("sequence and time cannot be traced; make the Data outside jit")
    numbers, names = np.zeros(rows, np.int32), None
    if sequence is not None:
        numbers, names = reading.read_ids(sequence, rows, "sequence")
    elif lengths is not None:
        numbers = np.asarray(_end_to_end(_read_lengths(lengths, rows), rows).numbers)
    steps = Steps(numbers=numbers, names=names)
    if time is not None:
        steps = steps._replace(times=_read_times(time, rows, steps.source()))
    times = np.arange(rows) if steps.times is None else since_earliest(steps.times)
    order = np.lexsort((times, numbers))
    positions = _end_to_end(np.bincount(numbers), rows).positions
    elapsed = np.where(positions == 0, 0.0, np.diff(times[order], prepend=0))
    if (repeats := np.flatnonzero((elapsed == 0) & (positions != 0))).size:
        first, second = order[repeats[0] - 1 : repeats[0] + 1]
        raise RefusalError(
            f"time is the same in row {first} and in row {second}"
            f"{steps.source().visit(second, rows)}, which are steps of one sequence"
        )
    ranks = order.argsort().astype(np.int32)
    positions, elapsed = take((positions, None if time is None else elapsed), ranks)
    ranks = ranks if (np.diff(order) < 0).any() else None
    return steps._replace(positions=positions, ranks=ranks, elapsed=elapsed)


def _read_times(time: UserData, rows: int, source: Source) -> np.ndarray:
    times = reading.read_filled(time, rows, "time", where=False)
    if (is_empty := reading.are_missing(times)).any():
        row = int(is_empty.argmax())
        raise RefusalError(f"time has no value in row {row}{source.visit(row, rows)}")
    return times


def since_earliest(times: np.ndarray) -> np.ndarray:
    """Read numbers, dates or durations as the time since the earliest, in days for the last two."""
    if isinstance(times[0], date | timedelta | np.datetime64 | np.timedelta64):
        if times.dtype.kind == "M":  # Months and years have no length, but their first days do.
            times = times.astype(np.promote_types(times.dtype, "M8[D]"))
        since = times - times.min(keepdims=True)
        return (since.astype("m8[us]") if since.dtype == object else since) / np.timedelta64(1, "D")
    if isinstance(times[0], str):
        raise TypeError(f"time must hold numbers or dates, not text such as {str(times[0])!r}")
    # Whole numbers are subtracted as such, since floats would round a count of nanoseconds.
    is_whole = times.dtype.kind in "iu"
    read = times.astype(np.int64) if is_whole else reading.read_vector(times, "time", len(times))
    times = np.asarray(read)
    return np.asarray(times - times.min(), np.float64)


def is_several(table: UserData, vectors_too: bool = False) -> bool:
    """Tell whether `table` holds one entry to a sequence.

    Vectors of one length could as well be the rows of a table, so they count only on request.
    """
    if not isinstance(table, list | tuple):
        return len(getattr(table, "shape", ())) == 3
    if not table or not _count_axes(table[0]):
        return False
    if (axes := set(map(_count_axes, table))) != {1}:
        return 0 not in axes
    are_arrays = not any(isinstance(item, list | tuple) for item in table)
    is_ragged = common_length(table) is None
    return (are_arrays or is_ragged) if vectors_too else (are_arrays and is_ragged)


def are_vectors(table: UserData) -> bool:
    """Tell whether `table` is a list of vectors, each an array, a series or a plain list."""
    is_list = isinstance(table, list | tuple) and len(table) > 0
    return is_list and all(_count_axes(item) == 1 for item in table)


def common_length(vectors: UserData) -> int | None:
    """Return the length that all the vectors share, or None if they differ."""
    lengths = set(map(n_entries, vectors))
    return lengths.pop() if len(lengths) == 1 else None


def join(
    tables: UserData, name: str, allow_nan: bool = False
) -> tuple[Array, ColumnNames, list[int]]:
    """Put sequences end to end, and return them with their column names and lengths."""
    if not isinstance(tables, list | tuple):
        count, length, width = tables.shape
        whole = reading.read_table(tables.reshape(count * length, width), name, allow_nan)
        return *whole, [length] * count
    names, values = None, []
    for i, table in enumerate(tables):
        matrix, own_names = reading.read_table(table, f"sequence {i} of {name}", allow_nan)
        matrix, names = reading.loaded(matrix), names if values else own_names
        if names and own_names and own_names != names and sorted(own_names) == sorted(names):
            matrix, own_names = matrix[:, list(map(own_names.index, names))], names
        values.append(matrix)
        if matrix.shape[1] != values[0].shape[1] or (matrix.shape[1] > 1 and own_names != names):
            raise RefusalError(f"sequence {i} of {name} does not have the columns of sequence 0")
    return array_module(*values).concatenate(values), names, list(map(len, values))


def joined_alike(argument: UserData, name: str, lengths: list[int]) -> UserData:
    """Check an argument given with one entry to a sequence, and join it as `y` was joined."""
    if isinstance(argument, list | tuple):
        if not argument or not _count_axes(argument[0]):
            return argument
        if list(map(n_entries, argument)) != lengths:
            if len(argument) == sum(lengths):
                return argument
            raise RefusalError(f"the sequences of {name} do not have the lengths of those of y")
        if name.endswith("x"):
            return argument
        is_text = name == "labels" and any(map(_has_text, argument))
        read = frames.as_objects if name == "time" or is_text else frames.as_floats
        vectors = [read(vector, name) for vector in argument]
        return array_module(*vectors).concatenate(vectors)
    shape: tuple[int, ...] = tuple(getattr(argument, "shape", []))
    stacked_axes = 3 if name.endswith("x") else 2
    is_stacked = len(shape) == stacked_axes and [shape[1]] * shape[0] == lengths
    return argument.reshape(sum(lengths), *shape[2:]) if is_stacked else argument


def _has_text(vector: UserData) -> bool:
    return not is_traced(vector) and any(isinstance(cell, str) for cell in np.ravel(vector))


def _read_lengths(lengths: UserData, rows: int) -> Int[Array, " sequences"]:
    """Check that the lengths of the sequences are whole, positive and add up to `rows`."""
    if not is_traced(lengths):
        lengths = np.asarray(frames.as_floats(lengths, "lengths"), np.float64)
    lengths = array_module(*jax.tree.leaves(lengths)).asarray(lengths)
    if lengths.ndim != 1:
        raise RefusalError(f"lengths must have one entry to a sequence, not shape {lengths.shape}")
    if not is_traced(lengths):
        valid = (lengths >= 1) & (lengths == np.floor(lengths))
        reading.require(valid, lengths, "lengths", None, "each must be a whole number from 1 up")
        if lengths.sum() != rows:
            raise RefusalError(f"lengths add up to {lengths.sum():.0f}, but y has {rows} rows")
    return lengths.astype(np.int32)


def for_each_step(values: UserData, name: str, lengths: UserData, rows: int) -> UserData:
    """Repeat an argument for every row of its sequence, if it has one entry to a sequence."""
    if n_entries(values) != len(lengths) or isinstance(values, Design):
        return values
    is_numeric = name.endswith("weights")
    values = frames.as_floats(values, name) if is_numeric else frames.as_objects(values, name)
    return _repeated(values, _read_lengths(lengths, rows), rows) if values.ndim == 1 else values


def for_each_row(matrix: Array, lengths: UserData, rows: int) -> Array:
    """Repeat a matrix's rows for every step of their sequences, if it has one to a sequence."""
    if lengths is None or len(matrix) != len(lengths):
        return matrix
    return _repeated(reading.loaded(matrix), _read_lengths(lengths, rows), rows)


def _repeated(values: UserData, lengths: Array | np.ndarray, rows: int) -> Array:
    if array_module(values, lengths) is np:
        return values.repeat(lengths, 0)
    return jnp.repeat(values, lengths, 0, total_repeat_length=rows)


def _end_to_end(lengths: Int[Array | np.ndarray, " sequences"], rows: int) -> Steps:
    firsts = _repeated(lengths.cumsum() - lengths, lengths, rows)
    positions = (np.arange(rows, dtype=np.int32) - firsts).astype(np.int32)
    return Steps(positions, numbers=(positions == 0).cumsum() - 1)


def unit_weights(weights: Array, positions: Positions) -> Array:
    """Return the weight of each row's sequence, and 0 for the weightless rows that end one."""
    heaviest = maxima(weights, positions)
    if not is_traced((weights, positions)):
        rule = "a weight counts a whole sequence, so its rows must all have the same one, or 0"
        reading.require((weights == heaviest) | (weights == 0), weights, "weights", None, rule)
    xp = array_module(weights, positions)
    last = maxima(xp.where(weights > 0, positions, -1), positions)
    return xp.where(positions <= last, heaviest, 0)


def maxima(values: Array, positions: Positions) -> Array:
    """Give each row the largest of its sequence's values."""
    firsts: Bool[Array, " rows"] = positions == 0
    numbers = firsts.cumsum() - 1
    if is_traced((values, positions)):
        return jax.ops.segment_max(values, numbers, len(numbers))[numbers]
    return np.maximum.reduceat(np.asarray(values), np.flatnonzero(firsts))[numbers]


def _count_axes(item: UserData) -> int:
    """Count the axes of an array, a series or a frame; or of a list, by its first entry."""
    if isinstance(item, list | tuple):
        return 1 + (_count_axes(item[0]) if item else 0)
    return len(item.shape) if hasattr(item, "shape") else int(frames.is_series(item))
