"""Rows in time order: reading several sequences, and noting what each step counts for."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from emjax.data import frames, reading
from emjax.data.reading import ColumnNames
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import array_module, is_traced

Positions = Int[Array, " rows"]
"""Each row's place in its sequence, from 0."""


def is_several(table: Any, vectors_too: bool = False) -> bool:
    """Tell whether `table` holds one entry to a sequence.

    Vectors of one length could as well be the rows of a table, so they count only on request.
    """
    if not isinstance(table, list | tuple):
        return len(getattr(table, "shape", ())) == 3
    if not table or not all(map(_is_array_or_list, table)):
        return False
    if any(_length(item) and _is_table(item) for item in table):
        return True
    are_arrays = not any(isinstance(item, list | tuple) for item in table)
    is_ragged = len(set(map(_length, table))) > 1
    return (are_arrays or is_ragged) if vectors_too else (are_arrays and is_ragged)


def are_vectors(table: Any) -> bool:
    """Tell whether `table` is a list of vectors, each an array, a series or a plain list."""
    if not isinstance(table, list | tuple) or not table:
        return False
    return all(
        _is_array_or_list(item) and not (_length(item) and _is_table(item)) for item in table
    )


def common_length(vectors: Any) -> int | None:
    """Return the length that all the vectors share, or None if they differ."""
    lengths = set(map(_length, vectors))
    return lengths.pop() if len(lengths) == 1 else None


def join(tables: Any, name: str, allow_nan: bool = False) -> tuple[Array, ColumnNames, list[int]]:
    """Put sequences end to end, and return them with their column names and lengths."""
    if not isinstance(tables, list | tuple):
        count, length, width = tables.shape
        whole = reading.read_table(tables.reshape(count * length, width), name, allow_nan)
        return *whole, [length] * count
    read = [
        reading.read_table(table, f"sequence {i} of {name}", allow_nan)
        for i, table in enumerate(tables)
    ]
    (first, names), values = read[0], []
    for i, (matrix, own_names) in enumerate(read):
        matrix = reading.loaded(matrix)
        if names and own_names and own_names != names and sorted(own_names) == sorted(names):
            matrix, own_names = matrix[:, list(map(own_names.index, names))], names
        if matrix.shape[1] != first.shape[1] or (matrix.shape[1] > 1 and own_names != names):
            raise RefusalError(f"sequence {i} of {name} does not have the columns of sequence 0")
        values.append(matrix)
    return array_module(*values).concatenate(values), names, list(map(len, values))


def joined_alike(argument: Any, name: str, lengths: list[int]) -> Any:
    """Check an argument given with one entry to a sequence, and join it as `y` was joined."""
    if isinstance(argument, list | tuple):
        if not argument or not _is_array_or_list(argument[0]):
            return argument
        if len(argument) != len(lengths) or list(map(_length, argument)) != lengths:
            if len(argument) == sum(lengths):
                return argument
            raise RefusalError(f"the sequences of {name} do not have the lengths of those of y")
        return argument if name.endswith("x") else _flat(argument, name)
    shape: tuple[int, ...] = tuple(getattr(argument, "shape", []))
    stacked_axes = 3 if name.endswith("x") else 2
    is_stacked = len(shape) == stacked_axes and [shape[1]] * shape[0] == lengths
    return argument.reshape(sum(lengths), *shape[2:]) if is_stacked else argument


def read_lengths(lengths: Any, rows: int) -> Int[Array, " sequences"]:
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


def repeated(values: Any, lengths: Int[Array, " sequences"], rows: int) -> Any:
    """Repeat each sequence's value for every one of its rows."""
    if array_module(values, lengths) is np:
        return np.repeat(values, lengths)
    return jnp.repeat(values, lengths, total_repeat_length=rows)


def positions_from(lengths: Int[Array, " sequences"], rows: int) -> Positions:
    """Return each row's place in its sequence, from 0."""
    firsts = repeated(lengths.cumsum() - lengths, lengths, rows)
    return (np.arange(rows, dtype=np.int32) - firsts).astype(np.int32)


def unit_weights(weights: Any, positions: Positions) -> Any:
    """Return the weight of each row's sequence, and 0 for the weightless rows that end one."""
    heaviest = _sequence_maxima(weights, positions)
    if not is_traced((weights, positions)):
        rule = "a weight counts a whole sequence, so its rows must all have the same one, or 0"
        reading.require((weights == heaviest) | (weights == 0), weights, "weights", None, rule)
    xp = array_module(weights, positions)
    last = _sequence_maxima(xp.where(weights > 0, positions, -1), positions)
    return xp.where(positions <= last, heaviest, 0)


def place(positions: Positions, row: int) -> str:
    """Refer to a row in a message, by its sequence and its position there."""
    number = np.count_nonzero(np.asarray(positions)[: row + 1] == 0) - 1
    return f"sequence {number}, position {positions[row]}"


def _sequence_maxima(values: Any, positions: Positions) -> Any:
    firsts: Bool[Array, " rows"] = positions == 0
    numbers = firsts.cumsum() - 1
    if is_traced((values, positions)):
        return jax.ops.segment_max(values, numbers, len(numbers))[numbers]
    return np.maximum.reduceat(np.asarray(values), np.flatnonzero(firsts))[numbers]


def _flat(vectors: Any, name: str) -> Any:
    vectors = [frames.as_floats(vector, name) for vector in vectors]
    return array_module(*vectors).concatenate(vectors)


def _shape(item: Any) -> tuple[int, ...]:
    if hasattr(item, "shape"):
        return item.shape
    return (len(item),) if frames.is_series(item) else ()


def _length(item: Any) -> int:
    return len(item) if isinstance(item, list | tuple) else _shape(item)[0]


def _is_array_or_list(item: Any) -> bool:
    return isinstance(item, list | tuple) or len(_shape(item)) > 0


def _is_table(item: Any) -> bool:
    return _is_array_or_list(item[0]) if isinstance(item, list | tuple) else len(_shape(item)) > 1
