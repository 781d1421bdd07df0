"""The sheet of a workbook that holds its table, as rows of text cells."""

import datetime
import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import python_calamine as calamine

from emjax.data.files import sheet_markup
from emjax.data.files.cells import Hints, RawTable, Row, as_text, check_width
from emjax.data.files.numerals import looks_numeric
from emjax.data.files.sheet_markup import Markup, name_cell
from emjax.runtime.arguments import one_of
from emjax.runtime.refusals import RefusalError

_LARGEST_UNPACKED = 2**31
_UNSEEN_ERRORS = "In this format, an error or a formula without a stored value reads as missing."


def read_sheet(content: bytes, hints: Hints) -> RawTable:
    """Read the sheet that `hints` name, or else the first that is more than a note."""
    with _naming_damage():
        scan, is_ods = _scanner(content), _is_ods(content)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    sheets = [own for own in book.sheets_metadata if own.typ == calamine.SheetTypeEnum.WorkSheet]
    sheets.sort(key=lambda own: own.visible != calamine.SheetVisibleEnum.Visible)
    names = [own.name for own in sheets]
    if not names:
        raise RefusalError("it is damaged, or has no sheet of cells")
    chosen, raw = None, RawTable([], [])
    for name in [one_of("--sheet", hints.sheet, names)] if hints.sheet else names:
        with _naming_damage():
            markup = scan(name) if scan else Markup()
            sheet = book.get_sheet_by_name(name, load_merged_cells=not is_ods)
            merged = markup.merged if is_ods else sheet.merged_cell_ranges
            own = _read(sheet, markup, merged, hints.skip)
        is_table = _is_table(own.rows)
        if is_table or (own.rows and chosen is None):
            chosen, raw = name, own
        if is_table:
            break
    if scan is None and any("" in cells for _, cells in raw.rows):
        raw.notes.append(_UNSEEN_ERRORS)
    if hints.sheet or len(names) < 2 or chosen is None:
        return raw
    others = ", ".join(repr(name) for name in names if name != chosen)
    choice = f"--sheet chooses another: {others}"
    raw.notes.insert(0, f"Read the sheet {chosen!r}, of {len(names)}; {choice}.")
    return raw._replace(advice=f" (this is the sheet {chosen!r}; {choice})")


def _is_ods(content: bytes) -> bool:
    """Tell an open document, whose merged cells only its XML shows."""
    is_zip = content.startswith(b"PK")
    return is_zip and "content.xml" in zipfile.ZipFile(io.BytesIO(content)).namelist()


def _scanner(content: bytes) -> Callable[[str], Markup] | None:
    """Return what scans a sheet's XML, or None for the formats that have none."""
    if not content.startswith(b"PK"):
        return None
    archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(member.file_size for member in archive.infolist()) > _LARGEST_UNPACKED:
        raise RefusalError("it unpacks to more than 2 GB; save it as CSV or Parquet")
    if _is_ods(content):
        return sheet_markup.of_ods(archive).__getitem__
    if "xl/workbook.bin" in archive.namelist():
        return None
    return partial(sheet_markup.of_xlsx, archive)


@contextmanager
def _naming_damage() -> Iterator[None]:
    try:
        yield
    except calamine.PasswordError:
        raise RefusalError("it is locked; save it without a password") from None
    except (RefusalError, MemoryError):
        raise
    except BaseException as error:
        is_panic = type(error).__name__ == "PanicException"  # Rust's, which is no Exception.
        if not (is_panic or isinstance(error, Exception)):
            raise
        raise RefusalError(
            f"it is damaged, or not a readable .xlsx, .xls or .ods workbook ({error})"
        ) from None


def _read(
    sheet: calamine.CalamineSheet, markup: Markup, merged: list | None, skip: int
) -> RawTable:
    grid = [list(map(_as_cell, row)) for row in sheet.to_python(skip_empty_area=False)]
    # A formula is marked as missing, so that a row of them does not pass for empty.
    for (row, column), text in (markup.errors | dict.fromkeys(markup.uncalculated, "NA")).items():
        grid += [[] for _ in range(row + 1 - len(grid))]
        grid[row] += [""] * (column + 1 - len(grid[row]))
        grid[row][column] = text
    rows = list(enumerate(grid, 1))[skip:]
    width = max((i + 1 for _, row in rows for i, cell in enumerate(row) if cell), default=0)
    check_width(width)
    faults = {
        (row + 1, column): f"cell {name_cell((row, column))} holds a formula with no stored value; "
        "open the workbook in a spreadsheet, recalculate it and save it"
        for row, column in markup.uncalculated
    }
    for first, last in merged or ():
        reason = f"the cells {name_cell(first)}:{name_cell(last)} are merged; unmerge and fill them"
        spans = (range(a, min(b + 1, end)) for a, b, end in zip(first, last, (len(grid), width)))
        for row, column in itertools.product(*spans):
            if (row, column) != first and not any(grid[row][column : column + 1]):
                faults[row + 1, column] = reason
    padded = [(line, (row + [""] * width)[:width] if any(row) else []) for line, row in rows]
    return RawTable(padded if width else [], [], faults=faults)


def _as_cell(value: object) -> str:
    if type(value) is datetime.date:
        value = datetime.datetime.combine(value, datetime.time())
    text = as_text(value)
    # A point before exactly three digits could be taken for a thousands mark.
    return text + "0" if isinstance(value, float) and re.search(r"\.\d{3}$", text) else text


def _is_table(rows: list[Row]) -> bool:
    """Tell data from a note: some column is mostly numbers, or repeats a few texts."""
    for column in zip(*itertools.islice((cells for _, cells in rows if cells), 1000)):
        filled = [cell for cell in column if cell]
        is_numeric = 2 * sum(map(looks_numeric, filled)) > len(filled)
        if len(filled) > 3 and (is_numeric or 2 * len(set(filled)) <= len(filled)):
            return True
    return False
