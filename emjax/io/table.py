"""A reader for clean CSV files: UTF-8, commas and a header. It refuses what it might misread."""

import csv
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from emjax.core.arguments import one_of


@dataclass(frozen=True)
class Table:
    """The cells of a file by column, and the line that each row stands on."""

    cells: dict[str, tuple[str, ...]]
    lines: list[int]

    def numeric_columns(self) -> list[str]:
        """The columns in which most filled cells are numbers."""
        return [
            name
            for name, cells in self.cells.items()
            if 2 * sum(_is_number(cell) for cell in cells) > sum(map(_is_filled, cells))
        ]

    def numbers(self, column: str) -> np.ndarray:
        cells = self.cells[one_of("a column's name", column, self.cells)]
        for line, cell in zip(self.lines, cells):
            if not _is_number(cell):
                found = f"holds {cell!r}, not a finite number" if cell else "is empty"
                raise ValueError(f"line {line}, column {column!r} {found}")
        return np.array([float(cell) for cell in cells])


def read_csv(path: str | Path) -> Table:
    try:
        with open(path, newline="", encoding="utf-8-sig") as file:
            reader = csv.reader(file, strict=True)
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not UTF-8 text; save it as CSV in UTF-8") from None
    except csv.Error as error:
        raise ValueError(f"{path} is not valid CSV: {error}") from None
    rows = [(line, row) for line, row in rows if any(row)]
    if len(rows) < 2:
        raise ValueError(f"{path} needs a header and at least one row")
    (_, header), *body = rows
    _check_header(header, path)
    for line, row in body:
        if len(row) != len(header):
            raise ValueError(f"line {line} has {len(row)} cells, but the header has {len(header)}")
    columns = zip(*(row for _, row in body))
    return Table(dict(zip(header, columns)), [line for line, _ in body])


def _check_header(header: list[str], path: str | Path) -> None:
    if len(header) == 1 and set(header[0]) & set(";\t|"):
        raise ValueError(f"{path} is not separated by commas; save it as comma-separated CSV")
    if 2 * sum(map(_is_number, header)) >= len(header):
        raise ValueError(f"the first line of {path} holds numbers; add a header of column names")
    if "" in header:
        raise ValueError(f"column {header.index('') + 1} has no name; name it or remove it")
    if repeated := [name for name in header if header.count(name) > 1]:
        raise ValueError(f"the header names {repeated[0]!r} more than once")


def _is_filled(cell: str) -> bool:
    return cell.upper() not in ("", "NA", "N/A", "NAN", "NULL")


def _is_number(cell: str) -> bool:
    try:
        return "_" not in cell and math.isfinite(float(cell))
    except ValueError:
        return False
