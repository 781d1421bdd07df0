"""Columns of text that Arrow holds, read by the rules of `numerals` without a Python loop."""

import heapq
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow
import pyarrow.compute
from pyarrow import ChunkedArray, Table

from emjax.data.files import numerals
from emjax.data.files.columns import Column, Parsed

pc: Any = pyarrow.compute  # Its functions are made on import, so have no declared types.

_SPACES = "".join(filter(str.isspace, map(chr, range(0x3001))))
"""All that `str.strip` removes."""


class TextColumn(Column):
    """A column of Arrow's strings. A null or empty one is shown as the text `null`."""

    def __init__(self, strings: ChunkedArray, null: str = ""):
        self._strings = stripped(strings)
        super().__init__(len(strings), lambda: (cell or null for cell in self._strings.to_pylist()))
        self._null = null

    def __getitem__(self, row: Any) -> Any:
        if isinstance(row, slice):
            return super().__getitem__(row)
        return self._strings[row].as_py() or self._null

    def is_blank(self) -> bool:
        return not (self._null or pc.max(pc.binary_length(self._strings)).as_py())

    def parse(self, decimal: str, na: tuple[str, ...]) -> Parsed:
        strings = self._strings
        is_missing = ~as_mask(strings.is_valid()) | _is_among(strings, na)
        is_missing |= _is_among(pc.ascii_lower(strings), sorted(numerals.NO_NUMBER))
        is_number = _matches(strings, decimal) & ~is_missing
        plain, values = kept(strings, is_number), np.full(len(strings), np.nan)
        if len(plain):
            # Most columns have none of the marks, and one search is quicker than each in turn.
            text = b"".join(chunk.buffers()[2] for chunk in plain.chunks if len(chunk))
            for old, new in numerals.PLAIN[decimal].items():
                if old.encode() in text:
                    plain = pc.replace_substring(plain, old, new)
            values[is_number] = as_floats(plain.cast(pyarrow.float64()))
        values[np.isinf(values)] = np.nan
        return Parsed(values, np.flatnonzero(np.isnan(values) & ~is_missing))


def stripped(strings: ChunkedArray) -> ChunkedArray:
    """Remove the white space around each string."""
    return pc.utf8_trim(strings, _SPACES)


def has_text(strings: ChunkedArray) -> np.ndarray:
    """Tell which strings hold more than white space."""
    return as_mask(pc.binary_length(stripped(strings)).cast(pyarrow.bool_()))


def marked_numerals(
    columns: Sequence[ChunkedArray], lines: np.ndarray
) -> Iterator[tuple[int, str]]:
    """Yield the cells that bear on the decimal mark, row by row, each with its line."""

    def of_column(position: int, strings: ChunkedArray) -> Iterator[tuple[int, int, str]]:
        has = {mark: as_mask(pc.match_substring(strings, mark)) for mark in ".,"}
        if not (is_marked := has["."] | has[","]).any():
            return
        strings = stripped(strings)
        by_point, by_comma = (_matches(strings, mark) & is_marked for mark in ".,")
        matters = by_point ^ by_comma
        for mark in ".,":  # Of the cells that could have either mark, only the first is named.
            matters[np.flatnonzero(by_point & by_comma & has[mark])[:1]] = True
        for row in np.flatnonzero(matters).tolist():
            yield row, position, strings[row].as_py()

    for row, _, cell in heapq.merge(*(of_column(*pair) for pair in enumerate(columns))):
        yield int(lines[row]), cell


# Arrow's own conversions from and to NumPy import pandas, which takes longer than a large file.


def as_floats(column: ChunkedArray) -> np.ndarray:
    """Copy a column of Arrow's float64 to NumPy, with NaN for null."""
    values = _joined(column, np.float64)
    if column.null_count:
        values[as_mask(column.is_null())] = np.nan
    return values


def as_mask(column: ChunkedArray) -> np.ndarray:
    """Copy a column of Arrow's booleans to NumPy, with False for null."""
    if column.null_count:
        column = pc.and_kleene(column, column.is_valid())
    return _joined(column.cast(pyarrow.uint8()), np.uint8).view(bool)


def kept(rows: ChunkedArray | Table, mask: np.ndarray) -> ChunkedArray | Table:
    """Keep those rows of a column or table where `mask` is true."""
    if mask.all():
        return rows
    bits = pyarrow.py_buffer(np.packbits(mask, bitorder="little"))
    return rows.filter(pyarrow.Array.from_buffers(pyarrow.bool_(), len(mask), [None, bits]))


def _joined(column: ChunkedArray, dtype: type) -> np.ndarray:
    chunks, size = filter(len, getattr(column, "chunks", [column])), np.dtype(dtype).itemsize
    parts = (np.frombuffer(c.buffers()[1], dtype, len(c), c.offset * size) for c in chunks)
    return np.concatenate([np.empty(0, dtype), *parts])


def _matches(strings: ChunkedArray, decimal: str) -> np.ndarray:
    return as_mask(pc.match_substring_regex(strings, f"^(?:{numerals.PATTERNS[decimal].pattern})$"))


def _is_among(strings: ChunkedArray, options: Sequence[str]) -> np.ndarray:
    if not options:
        return np.zeros(len(strings), bool)
    encoded = [option.encode(errors="replace") for option in options]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [None, pyarrow.py_buffer(offsets), pyarrow.py_buffer(b"".join(encoded))]
    listed = pyarrow.Array.from_buffers(pyarrow.string(), len(options), buffers)
    return as_mask(pc.is_in(strings, listed))
