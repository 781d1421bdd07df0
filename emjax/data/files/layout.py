"""Which rows of a file are the title, the header, the data and the notes below."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from emjax.data.files.cells import Hints, RawTable, Row, default_names, usual_width
from emjax.data.files.columns import Column
from emjax.data.files.numerals import find_decimal, is_no_number, looks_numeric
from emjax.runtime.refusals import RefusalError

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_DEEPEST_HEADER, _ROWS_TO_COMPARE = 50, 200

ROWS_AT_TOP, ROWS_AT_BOTTOM = _DEEPEST_HEADER + _ROWS_TO_COMPARE, 500
"""How many rows with text at either end of a file decide its layout."""


class Layout(NamedTuple):
    """The names of a table's columns, its rows, and notes on whatever was skipped."""

    names: list[str]
    rows: list[Row]
    notes: list[str]
    has_row_names: bool
    """Whether the header lacks a cell over the first column, as R writes it."""
    may_end_in_total: bool
    """Whether the user has yet to say that the last row is data."""


class Body(NamedTuple):
    """A table's columns under the names that the file gives them, and the line of each row."""

    names: list[str]
    columns: list[Column]
    lines: np.ndarray
    decimal: str
    notes: list[str]
    row_labels: tuple[int, ...] = ()
    """The positions of the columns that the file itself marks as row labels."""


def describe_lines(lines: Sequence[int]) -> str:
    """Refer to lines of a file in a message, listing at most five."""
    more = f" and {len(lines) - 5:,} more" if len(lines) > 5 else ""
    return f"{'lines' if len(lines) > 1 else 'line'} {', '.join(map(str, lines[:5]))}{more}"


def read_body(raw: RawTable, hints: Hints) -> Body:
    """Find the table among all the rows of a file."""
    found = find_layout(raw, hints)
    lines = [line for line, _ in found.rows]
    cells = ((line, cell) for line, row in found.rows for cell in row)
    decimal = hints.decimal or find_decimal(cells, raw.delimiter)
    columns = [Column.of(own) for own in zip(*(row for _, row in found.rows))][: len(found.names)]
    empty = [line for line, cells in raw.rows if lines[0] < line < lines[-1] and not any(cells)]
    return body_of(found, columns, np.array(lines), empty, decimal)


def find_layout(raw: RawTable, hints: Hints) -> Layout:
    """Tell the header and the rows of data from whatever stands above and below them."""
    rows, notes = filled_rows(raw, hints), list(raw.notes)
    if not rows:
        raise RefusalError("it has no rows")
    width = usual_width(cells for _, cells in rows)
    numeric = _numeric_columns(rows[-ROWS_AT_BOTTOM:], width)
    above, header, body = _top(rows, width, numeric, hints.header)
    if header and len(body) > 1 and _gives_units(body[0][1], numeric):
        notes.append(f"Skipped line {body.pop(0)[0]}, which gives units.")
    below = []
    while len(body) > 1 and _is_remark(body[-1][1], numeric, width):
        below.insert(0, body.pop())
    for place, remarks in ("above", above), ("below", below):
        if remarks:
            notes.append(f"Skipped {describe_lines([r[0] for r in remarks])}, {place} the table.")
    if not body:
        raise RefusalError("it has a header, but no rows")
    if header is None:
        notes.append(
            "There is no header, so the columns are V1, V2 and so on; --header overrides that."
        )
    names = _names(header, body, width)
    for line, cells in body:
        if len(cells) < len(names) or any(cells[len(names) :]):
            if line == body[-1][0] and hints.skip_last is None:  # A row of totals is often short.
                _refuse_total(body[-1], [()] * len(cells))
            raise RefusalError(
                f"line {line} has {len(cells)} cells, but the table has {len(names)} columns"
            )
    has_row_names = header is not None and len(names) > len(header[1])
    return Layout(names, body, notes, has_row_names, hints.skip_last is None)


def body_of(
    found: Layout, columns: list[Column], lines: np.ndarray, empty: list[int], decimal: str
) -> Body:
    """Join a layout and all the columns under it. `empty` lists the blank lines among them."""
    if found.may_end_in_total:
        _refuse_total(found.rows[-1], columns)
    notes = [*found.notes, f"Skipped the empty {describe_lines(empty)}."] if empty else found.notes
    return Body(found.names, columns, lines, decimal, notes)


def filled_rows(raw: RawTable, hints: Hints) -> list[Row]:
    """List the rows that have any text, but for those that are to be skipped at the bottom."""
    rows = [row for row in raw.rows if any(row[1])]
    return rows[: -hints.skip_last] if hints.skip_last else rows


def _numeric_columns(rows: list[Row], width: int) -> list[int]:
    def is_numeric(cells: Sequence[str]) -> bool:
        filled = [cell for cell in cells if not is_no_number(cell)]
        return bool(filled) and 2 * sum(map(looks_numeric, filled)) >= len(filled)

    columns = zip(*(cells for _, cells in rows if len(cells) == width))
    return [position for position, cells in enumerate(columns) if is_numeric(cells)]


def _count(cells: list[str], numeric: list[int]) -> tuple[int, int]:
    """Count the numbers and the words that a row has in the numeric columns."""
    own = [cells[i] for i in numeric if i < len(cells) and not is_no_number(cells[i])]
    numbers = sum(map(looks_numeric, own))
    return numbers, len(own) - numbers


def _gives_units(cells: list[str], numeric: list[int]) -> bool:
    """Tell whether a row has only dashes, or only words over several numeric columns."""
    filled = [position for position, cell in enumerate(cells) if cell not in ("", "-")]
    numbers, words = _count(cells, numeric)
    return not filled or (not numbers and words == len(filled) > 1)


def _is_remark(cells: list[str], numeric: list[int], width: int) -> bool:
    filled = [cell for cell in cells if cell]
    if width == 1 or (len(cells) == width and not cells[0].startswith("#")):
        return len(filled) == 1 and width > 1 and " " in filled[0] and not looks_numeric(filled[0])
    has_few_numbers = _count(cells, numeric)[0] < max(len(numeric) / 2, 1)
    return cells[0].startswith("#") or (has_few_numbers and not any(map(looks_numeric, filled[:1])))


def _top(
    rows: list[Row], width: int, numeric: list[int], has_header: bool | None
) -> tuple[list[Row], Row | None, list[Row]]:
    """Split the rows into those above the table, the header if there is one, and the rest."""
    if has_header is not None:
        return ([], rows[0], rows[1:]) if has_header else ([], None, rows)
    for place, (line, cells) in enumerate(rows[:_DEEPEST_HEADER]):
        numbers, words = _count(cells, numeric)
        filled, fits = sum(map(bool, cells)), width - 1 <= len(cells) and not any(cells[width:])
        later = rows[place + 1] if place + 1 < len(rows) else (0, [])
        later_numbers, later_words = _count(later[1], numeric)
        words_follow = later_words > 0 and not later_numbers
        if len(cells) == width and numbers and not words and not (words_follow and filled < width):
            if _counts_columns(cells, line, rows[place + 1 : place + _ROWS_TO_COMPARE], numeric):
                return rows[:place], rows[place], rows[place + 1 :]
            return rows[:place], None, rows[place:]
        is_sparse = filled < min(2, width) and not (filled == 1 and width == 2 and not words_follow)
        stands_apart = later[0] > line + 1 or filled < sum(map(bool, later[1])) or numbers
        if not fits or is_sparse or (words_follow and stands_apart):
            continue
        if numbers and words:
            skip = f"--skip {line - 1} and " if line > 1 else ""
            raise RefusalError(
                f"line {line} holds both numbers and words, so it may be a header or data; give "
                f"{skip}--header or --no-header"
            )
        if numeric and len(cells) == width and all(is_no_number(cells[i]) for i in numeric):
            return rows[:place], None, rows[place:]
        return rows[:place], rows[place], rows[place + 1 :]
    raise RefusalError("no table was found in it; give --skip, --delimiter or --header")


def _counts_columns(cells: list[str], line: int, later: list[Row], numeric: list[int]) -> bool:
    """Tell whether a row of numbers is a header, such as pandas's 0, 1, 2."""
    own = [cells[i] for i in numeric if cells[i]]
    if not all(cell.isdecimal() for cell in own) or (np.diff(list(map(int, own))) != 1).any():
        return False
    if len(own) == len(cells) - 1 and not cells[0] and int(own[0]) == 0:
        return True
    others = [row[i] for _, row in later for i in numeric if i < len(row)]
    stands_out = int(own[0]) > 1000 or 2 * sum(map(str.isdecimal, others)) < len(others)
    if stands_out and (len(own) > 2 or own[0] == "0"):
        raise RefusalError(
            f"line {line} counts up from {own[0]}, so it may be a header or data; "
            "give --header or --no-header"
        )
    return False


def _names(header: Row | None, body: list[Row], width: int) -> list[str]:
    if header is None:
        return default_names(width)
    names = [" ".join(name.split()) for name in header[1]]
    names[0] = names[0].removeprefix("# ")
    if len(names) == width - 1 and any(cells[-1] for _, cells in body):
        if len({cells[0] for _, cells in body}) < len(body):
            raise RefusalError(
                f"line {header[0]} names {len(names)} columns, but the rows have {width}"
            )
        return ["", *names]  # R writes no name over its row names.
    while len(names) > width and not names[-1]:
        names.pop()
    return names


def _refuse_total(last: Row, columns: Sequence[Sequence[str]]) -> None:
    line, cells = last
    for cell, column in zip(cells, columns):
        if _TOTAL.fullmatch(cell) and cell not in column[:-1]:
            raise RefusalError(
                f"line {line} is marked {cell!r}, so it may not be data; "
                "give --skip-last 1 to leave it out, or --skip-last 0 to keep it"
            )
