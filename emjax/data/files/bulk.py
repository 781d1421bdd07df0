"""A long delimited file: its two ends show the layout, and Arrow parses the rows between.

Whatever Arrow might split otherwise than `delimited.split` does raises `IrregularError`, and the
caller then reads the file row by row. So both ways give the same table, or the same message.
"""

import codecs
import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial

import numpy as np
import pyarrow
import pyarrow.csv

from emjax.data.files import arrow_text, layout
from emjax.data.files.cells import Hints, RawTable, Row, usual_width
from emjax.data.files.columns import Column, Parsed, ParsedColumn
from emjax.data.files.delimited import Text, split
from emjax.data.files.layout import Body, Layout
from emjax.data.files.numerals import NO_NUMBER, find_decimal, is_no_number, to_number

_SPARE_ROWS = 100
"""How many rows at either end may be empty."""
_BYTES_AT_ONCE = 2**18
_LF, _CR, _QUOTE = b'\n\r"'
_NULLS = sorted({form for s in NO_NUMBER for form in (s, s.upper(), s.title())} | {"NaN"})


class IrregularError(Exception):
    """The file is not plain enough for Arrow to be trusted with it."""


def read_body(text: Text, hints: Hints) -> Body | None:
    """Read a long file's table, or return None if it must be read row by row."""
    with suppress(IrregularError):
        return _read(_Records(text), hints)
    return None


class _Records:
    """Where each row of a text begins, and the line on which it ends."""

    def __init__(self, text: Text):
        self.text, content = text, text.content
        _require(text.delimiter.isascii() and text.delimiter not in '"\r\n\0')
        codes = np.frombuffer(content, np.uint8)
        ends = _find(codes, _LF)
        if b"\r" in content:  # On its own it would end a line too.
            _require(len(_find(codes, _CR)) == np.count_nonzero(codes[ends[ends > 0] - 1] == _CR))
        if not content.endswith(b"\n"):
            ends = np.append(ends, len(content) - 1)
        self.lines = np.arange(1, len(ends) + 1) + text.skipped
        self.spans_lines = False
        if b'"' in content:
            quotes = _find(codes, _QUOTE)
            _require(_are_regular(quotes, codes, ord(text.delimiter)))
            is_outside = np.searchsorted(quotes, ends, "right") % 2 == 0
            ends, self.lines = ends[is_outside], self.lines[is_outside]
            self.spans_lines = not is_outside.all()
        self.starts = np.append(0, ends + 1)

    def rows(self, first: int, stop: int) -> list[Row]:
        """Split some of the rows in Python."""
        content = self.text.content[self.starts[first] : self.starts[stop]]
        before = int(self.lines[first - 1]) if first else self.text.skipped
        return split(content, self.text.delimiter, before)


class _Span:
    """Some adjacent rows, all of one width, for Arrow to parse."""

    def __init__(self, records: _Records, first: int, stop: int, width: int):
        self.records, self.first, self.lines = records, first, records.lines[first:stop]
        self.names = list(map(str, range(width)))
        self._bytes = begin, end = int(records.starts[first]), int(records.starts[stop])
        content, delimiter = records.text.content, records.text.delimiter
        _require(not content.startswith(codecs.BOM_UTF8, begin))  # Arrow would drop it.
        _require(delimiter != " " or _has_single_spaces(content[begin:end]))

    def _arguments(self, numeric: Iterable[int] = (), **conversion: object) -> tuple[object, ...]:
        records, (begin, end) = self.records, self._bytes
        types = dict.fromkeys(self.names, pyarrow.string())
        types |= {self.names[position]: pyarrow.float64() for position in numeric}
        longest = int(np.diff(records.starts[self.first :][: len(self.lines) + 1]).max())
        block = min(max(2**20, 2**11 * len(self.names), 2 * longest), 2**30)
        return (
            pyarrow.BufferReader(pyarrow.py_buffer(records.text.content)[begin:end]),
            pyarrow.csv.ReadOptions(column_names=self.names, block_size=block),
            pyarrow.csv.ParseOptions(
                delimiter=records.text.delimiter,
                newlines_in_values=records.spans_lines,
                ignore_empty_lines=False,
            ),
            pyarrow.csv.ConvertOptions(check_utf8=False, column_types=types, **conversion),
        )

    @cached_property
    def strings(self) -> pyarrow.Table:
        """Every cell as it is written."""
        with _regular():
            return self._table()

    def typed(self, numeric: list[int], decimal: str, na: tuple[str, ...]) -> pyarrow.Table | None:
        """Parse the `numeric` columns as floats, or return None if a cell of one is no float."""
        nulls = [*_NULLS, *(cell for cell in na if cell == cell.strip() and cell.isascii())]
        try:
            return self._table(numeric, decimal_point=decimal, null_values=nulls)
        except pyarrow.ArrowInvalid:
            return None

    def _table(self, numeric: Iterable[int] = (), **conversion: object) -> pyarrow.Table:
        table = pyarrow.csv.read_csv(*self._arguments(numeric, **conversion))
        _require(len(table) == len(self.lines))
        return table

    def marked_numerals(self, first: int) -> Iterator[tuple[int, str]]:
        """Yield the cells that bear on the decimal mark, from the text's row `first` on."""
        text, row, least = self.records.text, 0, self.records.lines[first]
        signs = ".,".replace(text.delimiter, '"')  # A cell holds the delimiter only within quotes.
        if all(text.content.find(sign.encode(), *self._bytes) < 0 for sign in signs):
            return
        with _regular(), pyarrow.csv.open_csv(*self._arguments()) as batches:
            for batch in batches:
                cells = arrow_text.marked_numerals(batch.columns, self.lines[row:])
                yield from (cell for cell in cells if cell[0] >= least)
                row += len(batch)


def _read(records: _Records, hints: Hints) -> Body:
    text, count = records.text, len(records.lines)
    needed = layout.ROWS_AT_TOP, layout.ROWS_AT_BOTTOM + (hints.skip_last or 0)
    top, bottom = needed[0] + _SPARE_ROWS, count - needed[1] - _SPARE_ROWS
    _require(top < bottom)
    with _regular():
        ends = records.rows(0, top), records.rows(bottom, count)
    _require(all(sum(any(row) for _, row in rows) >= n for rows, n in zip(ends, needed)))
    raw = RawTable(ends[0] + ends[1], text.notes, text.delimiter)
    width = usual_width(cells for _, cells in layout.filled_rows(raw, hints))
    try:
        found = layout.find_layout(raw, hints)
        _require(found.rows[-1][0] >= records.lines[bottom])
        first, last = np.searchsorted(records.lines, [found.rows[0][0], found.rows[-1][0]])
        span = _Span(records, int(first), int(last) + 1, width)
        early = (row for row in found.rows if row[0] < records.lines[top])
        cells = ((line, cell) for line, row in early for cell in row)
        cells = itertools.chain(cells, span.marked_numerals(top))
        decimal = hints.decimal or find_decimal(cells, text.delimiter)
    except ValueError:
        # The ends speak for the file only if the rows between are as wide, and end as they do.
        between = _Span(records, top, bottom, width).strings
        ends_in_text = any(len(row) == width and row[-1] for _, row in ends[1])
        _require(ends_in_text or not arrow_text.has_text(between[width - 1]).any())
        raise
    return _body(span, found, decimal, hints)


def _body(span: _Span, found: Layout, decimal: str, hints: Hints) -> Body:
    table, numbers = _parse(span, found, decimal, hints.na)
    is_filled = _is_filled(span, table, numbers)
    table = arrow_text.kept(table, is_filled)

    def read_cells(position: int) -> Column:
        return arrow_text.TextColumn(arrow_text.kept(span.strings[position], is_filled))

    def column(position: int) -> Column:
        if (values := numbers.get(position)) is None:
            return arrow_text.TextColumn(table[position])
        parsed = Parsed(values if is_filled.all() else values[is_filled], np.zeros(0, int))
        return ParsedColumn(parsed, partial(read_cells, position))

    columns, count = list(map(column, range(len(span.names)))), len(found.names)
    _require(all(surplus.is_blank() for surplus in columns[count:]))
    if found.has_row_names:
        distinct = np.unique(numbers[0][is_filled]) if 0 in numbers else ()
        _require(len(distinct) == len(table) or len(set(columns[0])) == len(table))
    empty = span.lines[~is_filled].tolist()
    return layout.body_of(found, columns[:count], span.lines[is_filled], empty, decimal)


def _parse(
    span: _Span, found: Layout, decimal: str, na: tuple[str, ...]
) -> tuple[pyarrow.Table, dict[int, np.ndarray]]:
    """Return the cells, and the numbers of those columns that Arrow could read by itself."""

    def is_plain(cell: str) -> bool:
        if is_no_number(cell) or cell in na:
            return True
        return to_number(cell, decimal) is not None and not cell.strip("0123456789+-eE" + decimal)

    sample = list(zip(*(row for _, row in found.rows[:: max(len(found.rows) // 20, 1)])))
    numeric = [i for i, cells in enumerate(sample) if any(cells) and all(map(is_plain, cells))]
    numeric = [position for position in numeric if position < len(span.names)]
    if not numeric or (table := span.typed(numeric, decimal, na)) is None:
        return span.strings, {}
    numbers = {position: arrow_text.as_floats(table[position]) for position in numeric}
    codes = [code for cell in na if (code := to_number(cell, decimal)) is not None]
    for position, values in numbers.items():
        # Arrow takes "inf" for a number, and misses a code for missing that has a space before it.
        n_finite = np.count_nonzero(np.isfinite(values))
        if n_finite + table[position].null_count < len(values) or np.isin(values, codes).any():
            return span.strings, {}
    return table, numbers


def _is_filled(span: _Span, table: pyarrow.Table, numbers: dict[int, np.ndarray]) -> np.ndarray:
    """Tell which rows have any text."""
    is_filled = np.zeros(len(table), bool)
    for values in numbers.values():
        is_filled |= ~np.isnan(values)
        if is_filled.all():
            return is_filled
    # Among numbers, "NA" and an empty cell have both become null.
    for position in sorted(range(len(span.names)), key=numbers.__contains__):
        strings = (span.strings if position in numbers else table)[position]
        is_filled[~is_filled] = arrow_text.has_text(arrow_text.kept(strings, ~is_filled))
        if is_filled.all():
            break
    return is_filled


def _find(codes: np.ndarray, code: int) -> np.ndarray:
    """Find each place of a byte, in pieces that fit the processor's cache."""
    starts = range(0, len(codes), _BYTES_AT_ONCE)
    found = (np.flatnonzero(codes[i : i + _BYTES_AT_ONCE] == code) + i for i in starts)
    return np.concatenate([np.zeros(0, int), *found])


def _are_regular(quotes: np.ndarray, codes: np.ndarray, delimiter: int) -> bool:
    """Tell whether each quote opens a cell, closes one, or is doubled within one."""
    is_edge = np.isin(np.arange(256), [delimiter, _LF, _CR, _QUOTE])
    # At either end of the text, the quote is taken for its own neighbour.
    before, after = (codes.take(at, mode="clip") for at in (quotes[::2] - 1, quotes[1::2] + 1))
    return len(quotes) % 2 == 0 and bool(is_edge[before].all() and is_edge[after].all())


def _has_single_spaces(content: bytes) -> bool:
    """Tell whether no white space adjoins more. Arrow would see an empty cell there."""
    is_space = np.frombuffer(content.replace(b"\r", b""), np.uint8) <= ord(" ")
    ends_well = not is_space[0] and (content.endswith(b"\n") or not is_space[-1])
    return content.isascii() and ends_well and not (is_space[1:] & is_space[:-1]).any()


def _require(is_regular: object) -> None:
    if not is_regular:
        raise IrregularError


@contextmanager
def _regular() -> Iterator[None]:
    try:
        yield
    except ValueError:  # Arrow's `ArrowInvalid` is one too.
        raise IrregularError from None
