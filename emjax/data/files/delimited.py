"""Delimited text: its encoding, its delimiter, and its cells."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from emjax.data.files.cells import Hints, RawTable, Row, check_width, usual_width
from emjax.data.files.numerals import is_no_number, looks_numeric
from emjax.runtime.refusals import RefusalError

_ROWS_TO_JUDGE = 200
_LONGEST_CELL = 2**31 - 1
_DELIMITERS = ("\t", ";", "|", ",", " ")
"""In a tie the earlier wins: a comma may be a decimal mark, and a space part of a name."""
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NO_DELIMITER = "\x1f"
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x1a]")


class Text(NamedTuple):
    """A file's text in UTF-8, without the lines that are to be skipped."""

    content: bytes
    skipped: int
    delimiter: str
    notes: list[str]

    def split(self) -> RawTable:
        """Split all the text into cells."""
        rows = split(self.content, self.delimiter, self.skipped)
        return RawTable(rows, self.notes, self.delimiter)


def read_text(content: bytes, hints: Hints) -> Text:
    """Decode a file and find its delimiter."""
    content, notes = _as_utf8(content, hints.encoding)
    while content.startswith(codecs.BOM_UTF8):
        content = content.removeprefix(codecs.BOM_UTF8)
    content = content.rstrip(b"\x1a\x00")
    # Text may hold a stray NUL. Other formats have it among further control codes.
    if b"\x00" in (head := content[:4096]) and len(_CONTROL.findall(head)) > len(head) / 100:
        raise RefusalError("it is not text, a workbook, Parquet or .npy")
    skipped, delimiter = hints.skip, hints.delimiter
    start = sum(len(line.encode()) for line in itertools.islice(_lines(content), skipped))
    content = content[start:]
    if declared := re.match(r'"?sep=(.)"?\r?\n', content[:16].decode(errors="ignore")):
        content, skipped = content[len(declared[0].encode()) :], skipped + 1
        delimiter = delimiter or declared[1]
    return Text(content, skipped, delimiter or _find_delimiter(content, hints), notes)


def split(content: bytes, delimiter: str, lines_before: int) -> list[Row]:
    """Split UTF-8 text into rows. A row that spans lines gets the number of its last."""
    return _rows(_lines(content), delimiter, lines_before, strict=True)


def _as_utf8(content: bytes, encoding: str | None) -> tuple[bytes, list[str]]:
    marked = (name for mark, name in _MARKS.items() if content.startswith(mark))
    encoding, head = encoding or next(marked, None), content[:2000]
    # In UTF-16 every other byte is zero. NULs that pad a cell fall on both sides.
    if encoding is None and abs(lead := head[1::2].count(0) - head[::2].count(0)) > len(head) / 5:
        encoding = "utf-16-le" if lead > 0 else "utf-16-be"
    if encoding in (None, "utf-8-sig") and content.removeprefix(codecs.BOM_UTF8).isascii():
        return content, []
    try:
        text = content.decode(encoding or "utf-8")
        return (text.encode(errors="replace") if encoding else content), []
    except LookupError:
        raise RefusalError(f"--encoding {encoding} is no known encoding") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise RefusalError(
                f"it is not {encoding} text, at byte {error.start}; give --encoding"
            ) from None
        line = content.count(b"\n", 0, error.start) + 1
    escaped = content.decode(errors="surrogateescape")
    text, n_stray = re.subn("[\udc80-\udcff]", _as_windows, escaped)
    if 2 * n_stray <= len(re.findall(r"[^\x00-\x7f]", text)):
        note = f"It is UTF-8, but stray bytes from line {line} on were read as Windows-1252."
        return text.encode(), [note]
    note = "It is not UTF-8, so it was read as Windows-1252. If names look wrong, give --encoding."
    return content.decode("cp1252", errors="replace").encode(), [note]


def _as_windows(escaped: re.Match[str]) -> str:
    return escaped[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def _lines(content: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="")


def _rows(lines: Iterable[str], delimiter: str, lines_before: int, strict: bool) -> list[Row]:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    rows, limit = [], csv.field_size_limit(_LONGEST_CELL)
    try:
        for cells in reader:
            if strict:
                check_width(len(cells))
            rows.append((lines_before + reader.line_num, [cell.strip() for cell in cells]))
    except csv.Error as error:
        line, opened = lines_before + reader.line_num, rows[-1][0] + 1 if rows else lines_before + 1
        where = f"line {line}" if opened == line else f"the row from line {opened} to {line}"
        raise RefusalError(f"{where} is not valid CSV: {error}") from None
    finally:
        csv.field_size_limit(limit)  # The limit is the whole process's.
    return rows


def _find_delimiter(content: bytes, hints: Hints) -> str:
    lines = list(itertools.islice(filter(str.strip, _lines(content)), _ROWS_TO_JUDGE))

    def judged(delimiter: str) -> list[list[str]]:
        return [cells for _, cells in _rows(lines, delimiter, 0, strict=False) if any(cells)]

    # One column with decimal commas looks like two columns of whole numbers.
    cells = [row[0] for row in judged(_NO_DELIMITER)]
    values = [cell for cell in cells[1:] if not is_no_number(cell)]
    are_numbers = all(re.fullmatch(r"-?\d+(,\d+)?", value) for value in values)
    is_lone = are_numbers and "," not in "".join(cells[:1])
    if is_lone and any("," in value for value in values) and hints.decimal != ".":
        if hints.decimal is None and all("," in value for value in values):
            raise RefusalError(
                f"{values[0]!r} may be one number or two; give --decimal , or --delimiter ,"
            )
        return _NO_DELIMITER

    present = (d for d in _DELIMITERS if d != hints.decimal and any(d in line for line in lines))
    tried = {delimiter: judged(delimiter) for delimiter in present}
    regularity = {delimiter: _regularity(rows) for delimiter, rows in tried.items()}
    least = max(0.5, max(regularity.values(), default=0) - 0.25)
    likely = [delimiter for delimiter in tried if regularity[delimiter] >= least]
    if len(rivals := [delimiter for delimiter in likely if delimiter != " "]) > 1:
        return _best_of({delimiter: tried[delimiter] for delimiter in rivals})
    return likely[0] if likely else _NO_DELIMITER


def _regularity(rows: list[list[str]]) -> float:
    """Return the share of rows that have the usual number of cells, or 0 if that number is 1."""
    width = usual_width(rows)
    return sum(len(row) == width for row in rows) / len(rows) if width > 1 else 0


def _best_of(splits: dict[str, list[list[str]]]) -> str:
    """Choose among delimiters that all split the rows evenly, as a list in a text cell does."""
    in_numbers = {
        delimiter: [sum(len(cell) for cell in row if looks_numeric(cell)) for row in rows]
        for delimiter, rows in splits.items()
    }
    has_numbers = [any(counts) for counts in zip(*in_numbers.values())]
    pairs = enumerate(itertools.pairwise(has_numbers[:50]))
    header = max((place for place, pair in pairs if pair == (False, True)), default=0)

    def merit(delimiter: str) -> tuple[bool, bool, int]:
        rows, characters = splits[delimiter], sum(in_numbers[delimiter])
        is_named = not has_numbers[header] and len(rows[header]) == usual_width(rows)
        return characters > 0, is_named, characters

    return max(splits, key=merit)
