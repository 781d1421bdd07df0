"""The columns of a file: as text for messages and copies, and as numbers for a fit."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from emjax.data.files.cells import as_text
from emjax.data.files.numerals import is_no_number, to_number


class Parsed(NamedTuple):
    """A column's numbers, with NaN elsewhere, and the rows that hold words."""

    values: np.ndarray
    words: np.ndarray


class Column(Sequence[str]):
    """A column's cells as text. That is slow to make for a large file, so is made on demand."""

    def __init__(self, length: int, read_cells: Callable[[], Iterable[str]]):
        self._length, self._read_cells = length, read_cells

    @staticmethod
    def of(cells: Sequence[str]) -> "Column":
        """Wrap cells that are at hand."""
        return Column(len(cells), lambda: cells)

    @cached_property
    def _cells(self) -> tuple[str, ...]:
        return tuple(self._read_cells())

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[str]:
        return iter(self._cells)

    def __getitem__(self, row: Any) -> Any:
        return self._cells[row]

    def is_blank(self) -> bool:
        """Tell whether every cell is empty."""
        return not any(self)

    def parse(self, decimal: str, na: tuple[str, ...]) -> Parsed:
        """Read the cells as numbers with this decimal mark. Those in `na` are missing."""
        known = {
            cell: np.nan if is_no_number(cell) or cell in na else to_number(cell, decimal)
            for cell in set(self)
        }
        values = [known[cell] for cell in self]
        return Parsed(np.array(values, float), np.flatnonzero([v is None for v in values]))


class ParsedColumn(Column):
    """A column whose numbers are already known."""

    def __init__(self, parsed: Parsed, read_cells: Callable[[], Iterable[str]]):
        super().__init__(len(parsed.values), read_cells)
        self._parsed = parsed

    def is_blank(self) -> bool:
        return bool(np.isnan(self._parsed.values).all()) and super().is_blank()

    def parse(self, decimal: str, na: tuple[str, ...]) -> Parsed:
        return self._parsed


def of_numbers(stored: np.ndarray, na: tuple[str, ...]) -> Column:
    """Make a column of numbers that a file stores as such. An infinite one counts as a word."""
    values = stored.astype(float)
    if codes := [code for cell in na if (code := to_number(cell, ".")) is not None]:
        # A code such as -99.9 was rounded when it was stored.
        rounded = np.array(codes, stored.dtype if stored.dtype.kind == "f" else float)
        values[np.isin(stored, rounded)] = np.nan
    infinite = np.flatnonzero(np.isinf(values))
    words = infinite[[as_text(value) not in na for value in values[infinite].tolist()]]
    values[infinite] = np.nan
    return ParsedColumn(Parsed(values, words), lambda: map(as_text, stored.tolist()))
