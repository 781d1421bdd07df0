"""A table from a file, read as it was meant or not at all."""

import importlib
import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType

import numpy as np

from emjax.data.files import layout, npy
from emjax.data.files.cells import Hints, RawTable
from emjax.data.files.columns import Column, Parsed
from emjax.data.files.delimited import read_text
from emjax.data.files.layout import Body
from emjax.data.files.numerals import is_absent
from emjax.data.files.writing import unescaped
from emjax.runtime.arguments import one_of
from emjax.runtime.refusals import RefusalError

_NAMELESS = re.compile(r"|Unnamed: \d+|\.\.\.\d+")
_COUNTERS = frozenset({"index", "id", "x", "row", "rownames", "row.names", "no", "nr", "#", "obs"})
_LEAST_FOR_ARROW = 2**19
"""In bytes. Python splits a smaller file in less time than Arrow takes to import."""


@dataclass(frozen=True)
class Table:
    """The cells of a file by column, and the line that each row stands on."""

    cells: dict[str, Column]
    lines: np.ndarray
    decimal: str
    na: tuple[str, ...]
    row_labels: tuple[str, ...]
    notes: list[str]
    faults: dict[str, str]
    """Why a column cannot be used, for those with a cell that has no value of its own."""
    advice: str
    """What to add to a message, in case the wrong part of the file was read."""
    _parsed: dict[str, Parsed] = field(default_factory=dict)

    def _parse(self, name: str) -> Parsed:
        if name not in self._parsed:
            self._parsed[name] = self.cells[name].parse(self.decimal, self.na)
        return self._parsed[name]

    def find(self, name: str) -> str:
        """Return a column's name as the table spells it, or raise if there is no such column."""
        for spelling in name, unescaped(name):
            if spelling in self.cells:
                return spelling
        try:
            return one_of("a column's name", " ".join(name.split()), self.cells)
        except ValueError as error:
            raise RefusalError(f"{error}{self.advice}") from None

    def as_known(self, names: list[str]) -> "Table":
        """Give the table in the form in which a saved fit knows these columns."""
        return self

    def _find_usable(self, name: str) -> str:
        if (name := self.find(name)) in self.faults:
            raise RefusalError(f"in column {name!r}, {self.faults[name]}")
        return name

    def kind(self, name: str) -> str:
        """Classify a column as "numbers", "text", "empty" or "row labels"."""
        values, words = self._parse(name := self.find(name))
        n_numbers = np.count_nonzero(~np.isnan(values))
        if not n_numbers and not len(words) and name not in self.faults:
            return "empty"
        may_count = name.lower() in _COUNTERS and len(self.cells) > 1 and values[0] in (0, 1)
        if name in self.row_labels or (may_count and (np.diff(values) == 1).all()):
            return "row labels"
        return "numbers" if n_numbers >= len(words) else "text"

    def numeric_columns(self) -> list[str]:
        """List the names of the columns of numbers."""
        return [name for name in self.cells if self.kind(name) == "numbers"]

    def numbers(self, name: str) -> np.ndarray:
        """Return a column as numbers, with NaN where a cell is missing. Raise at a word."""
        values, words = self._parse(name := self._find_usable(name))
        if len(words):
            more = f" (and {len(words) - 1:,} more such)" if len(words) > 1 else ""
            line, word = self.lines[words[0]], self.cells[name][int(words[0])][:40]
            raise RefusalError(
                f"line {line}, column {name!r} holds {word!r}{more}, which is not a finite number; "
                f"correct it, or give --na if it means missing{self.advice}"
            )
        return values

    def words(self, name: str) -> list[str | None]:
        """Return a column as text, with None where a cell is missing."""
        cells = self.cells[self._find_usable(name)]
        read = {cell: unescaped(cell) for cell in set(cells) if cell not in self.na}
        known = {cell: w for cell, w in read.items() if not is_absent(w) and w not in self.na}
        return list(map(known.get, cells))


def read_table(path: str | Path, hints: Hints | None = None) -> Table:
    """Read a CSV, Parquet or NumPy file or a workbook, or raise an error that names it."""
    hints, sheet = hints or Hints(), RawTable([], [])
    try:
        if Path(path).is_dir():
            return _named(_reader("parquet_table").read_folder(Path(path), hints), hints, sheet)
        content = Path(path).read_bytes()
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            sheet = _reader("workbooks").read_sheet(content, hints)
            return _named(layout.read_body(sheet, hints), hints, sheet)
        return _named(_read_body(content, hints), hints, sheet)
    except ValueError as error:
        raise RefusalError(f"{path}: {error}{sheet.advice}") from None


def _reader(name: str) -> ModuleType:
    """Import a reader only when a file needs it, since its library takes a while to load."""
    return importlib.import_module(f"emjax.data.files.{name}")


def _read_body(content: bytes, hints: Hints) -> Body:
    """Read any file but a workbook, telling its format from its first bytes."""
    if content.startswith(b"PAR1"):
        return _reader("parquet_table").read_file(content, hints)
    if content.startswith(b"\x93NUMPY"):
        return npy.read_file(content, hints)
    if content.startswith((b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")):
        raise RefusalError("it is compressed; unpack it first")
    text = read_text(content, hints)
    is_long = len(text.content) >= _LEAST_FOR_ARROW
    body = _reader("bulk").read_body(text, hints) if is_long else None
    return body or layout.read_body(text.split(), hints)


def _named(body: Body, hints: Hints, sheet: RawTable) -> Table:
    """Give each column a name of its own, and drop those with neither a name nor a cell."""
    faults, lines = {}, set(body.lines.tolist()) if sheet.faults else ()
    for (line, position), reason in sorted(sheet.faults.items()):
        if line in lines:
            faults.setdefault(position, reason)
    nameless = {i: f"column {i + 1}" for i, n in enumerate(body.names) if _NAMELESS.fullmatch(n)}
    kept = [i for i, own in enumerate(body.columns) if i not in nameless or not own.is_blank()]
    names = {i: nameless.get(i, unescaped(body.names[i])) for i in kept}
    if repeated := [name for name, count in Counter(names.values()).items() if count > 1]:
        raise RefusalError(f"the header names {repeated[0]!r} more than once")
    # A first column without a name holds row names, as R and pandas put them.
    labels = [i for i in kept if i in body.row_labels or (i == kept[0] and i in nameless)]
    return Table(
        {names[i]: body.columns[i] for i in kept},
        body.lines,
        body.decimal,
        hints.na,
        tuple(names[i] for i in labels),
        body.notes,
        {names[i]: faults[i] for i in kept if i in faults},
        sheet.advice,
    )
