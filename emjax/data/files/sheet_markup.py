"""What a sheet's XML shows and Calamine does not: errors, formulas never calculated, and size."""

import posixpath
import re
from dataclasses import dataclass, field
from xml.etree import ElementTree
from zipfile import ZipFile

from emjax.data.files.cells import check_width
from emjax.runtime.refusals import RefusalError

Cell = tuple[int, int]
"""A row and a column, both from 0."""

_MOST_CELLS = 10**8


@dataclass
class Markup:
    """The cells of a sheet that Calamine would report as empty, or as 0."""

    errors: dict[Cell, str] = field(default_factory=dict)
    uncalculated: list[Cell] = field(default_factory=list)
    merged: list[tuple[Cell, Cell]] = field(default_factory=list)
    """The first and last cell of each range."""


def name_cell(cell: Cell) -> str:
    """Name a cell as a spreadsheet does, such as B7."""
    letters, number = "", cell[1] + 1
    while number:
        number, digit = divmod(number - 1, 26)
        letters = chr(ord("A") + digit) + letters
    return f"{letters}{cell[0] + 1}"


def of_xlsx(archive: ZipFile, sheet: str) -> Markup:
    """Scan one sheet of an .xlsx workbook."""
    path = _targets(archive, "")["officeDocument"]
    book = ElementTree.fromstring(archive.read(path))
    entry = next(own for own in book.iterfind(".//{*}sheet") if own.get("name") == sheet)
    markup, zeros, has_results = Markup(), [], False
    row, height, width = -1, 0, 0
    with archive.open(_targets(archive, path)[_attributes(entry)["id"]]) as file:
        for _, element in ElementTree.iterparse(file):
            if not element.tag.endswith("}row"):
                continue
            row, column = int(element.get("r", row + 2)) - 1, -1
            space = element.tag.removesuffix("row")
            for cell in element:
                column = _column_of(name) if (name := cell.get("r")) else column + 1
                if not len(cell):
                    continue
                height, width = max(height, row + 1), max(width, column + 1)
                kind, value = cell.get("t"), cell.findtext(space + "v")
                if kind == "e" and value:
                    markup.errors[row, column] = value
                elif cell.find(space + "f") is None or kind == "inlineStr":
                    continue
                elif value is None or (not value and kind != "str"):
                    markup.uncalculated.append((row, column))
                elif value == "0":
                    zeros.append((row, column))
                else:
                    has_results = True
            element.clear()
    # A program that cannot calculate may store 0 for every formula, and ask its reader to do so.
    asks = any(own.get("fullCalcOnLoad") in ("1", "true") for own in book.iterfind("{*}calcPr"))
    if asks and not has_results:
        markup.uncalculated += zeros
    _check_size(height, width)
    return markup


def of_ods(archive: ZipFile) -> dict[str, Markup]:
    """Scan every sheet of an OpenDocument workbook."""
    sheets, markup = {}, Markup()
    row = height = width = 0
    with archive.open("content.xml") as file:
        for _, element in ElementTree.iterparse(file):
            if element.tag.endswith("}table-row"):
                rows = range(row, row + int(_attributes(element).get("number-rows-repeated", 1)))
                if used := _scan_ods_row(element, rows, markup):
                    height, width = rows.stop, max(width, used)
                    _check_size(height, width)
                row = rows.stop
                element.clear()
            elif element.tag.endswith("}table"):
                sheets[_attributes(element).get("name", "")], markup = markup, Markup()
                row = height = width = 0
    return sheets


def _scan_ods_row(element: ElementTree.Element, rows: range, markup: Markup) -> int:
    """Add a row's cells to `markup`, and return the width up to its last value."""
    column = used = 0
    for cell in element:
        own = _attributes(cell)
        columns = range(column, column + int(own.get("number-columns-repeated", 1)))
        if "value-type" in own or "formula" in own:
            _check_size(rows.stop, used := columns.stop)
            cells = ((i, j) for i in rows for j in columns)
            if "value-type" not in own and not len(cell):
                markup.uncalculated += cells
            elif "error" in cell.attrib.values() and own.get("string-value") != "error":
                markup.errors |= dict.fromkeys(cells, "".join(cell.itertext()).strip())
        down, across = (int(own.get(f"number-{way}-spanned", 1)) for way in ("rows", "columns"))
        if down * across > 1:
            markup.merged.append(((rows[0], column), (rows[0] + down - 1, column + across - 1)))
        column = columns.stop
    return used


def _check_size(height: int, width: int) -> None:
    """Raise if a sheet is too large. Calamine holds its empty cells too, or ends the process."""
    check_width(width)
    if height * width > _MOST_CELLS:
        raise RefusalError(
            f"a sheet reaches to cell {name_cell((height - 1, width - 1))}, and the limit is "
            f"{_MOST_CELLS:,} cells; delete any stray cells, or save it as CSV"
        )


def _targets(archive: ZipFile, part: str) -> dict[str, str]:
    """Find the members that a part refers to, by each reference's name and by its type."""
    folder, name = posixpath.split(part)
    members = {own.lower().replace("\\", "/"): own for own in archive.namelist()}
    listing = members[posixpath.join(folder, "_rels", f"{name}.rels").lower().replace("\\", "/")]
    targets = {}
    for own in ElementTree.fromstring(archive.read(listing)):
        path = posixpath.normpath(posixpath.join("/", folder, own.attrib["Target"]))[1:]
        kind = posixpath.basename(own.attrib["Type"])
        targets[own.attrib["Id"]] = targets[kind] = members.get(path.lower(), path)
    return targets


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {name.rpartition("}")[2]: value for name, value in element.attrib.items()}


def _column_of(name: str) -> int:
    number = 0
    for letter in re.sub(r"[\d$]", "", name).upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1
