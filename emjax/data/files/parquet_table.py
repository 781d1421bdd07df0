"""A Parquet file, or a folder of them, as one table."""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet

from emjax.data.files import arrow_text, folders
from emjax.data.files.cells import Hints, as_text, check_width
from emjax.data.files.columns import Column, Parsed, ParsedColumn, of_numbers
from emjax.data.files.layout import Body
from emjax.data.files.numerals import find_decimal, to_number
from emjax.runtime.refusals import RefusalError


def read_file(content: bytes, hints: Hints) -> Body:
    """Read the bytes of one file."""
    with folders.reading("it"):
        table = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content)).read()
    return _body(table, hints, [])


def read_folder(folder: Path, hints: Hints) -> Body:
    """Read every file of a folder. Its lines are counted on from one file to the next."""
    tables, parts = [], folders.find_parts(folder)
    for part in parts:
        with folders.reading(part.path), pyarrow.parquet.ParquetFile(part.path) as file:
            tables.append(part.with_keys(file.read()))
        lacking = set(tables[0].column_names) - set(tables[-1].column_names)
        if lacking := sorted(lacking - set(folders.index_columns(tables[0].schema))):
            raise RefusalError(f"{part.path} has no column {lacking[0]!r}")
    index = [name for table in tables for name in folders.index_columns(table.schema)]
    try:
        table = pyarrow.concat_tables(tables, promote_options="permissive")
    except (pyarrow.ArrowInvalid, pyarrow.ArrowTypeError) as error:
        raise RefusalError(f"its files disagree on a column's type ({error})") from None
    body = _body(table, hints, index)
    for name in _numerals_kept_apart(parts):
        place = table.column_names.index(name)
        body.columns[place] = _of_words(table[name], body.columns[place].__iter__)
    return body._replace(notes=[f"Read {len(parts):,} of the folder's files.", *body.notes])


def _numerals_kept_apart(parts: list[folders.Part]) -> list[str]:
    """Name the keys that are text only because numbers would merge some, such as 007 and 7."""
    texts: dict[str, list[str]] = {}
    for name, key in (item for part in parts for item in part.keys.items()):
        if key.is_valid and _is_text(key.type):
            texts.setdefault(name, []).append(key.as_py())
    numbers = {name: [to_number(text, ".") for text in own] for name, own in texts.items()}
    return [name for name, own in numbers.items() if None not in own]


def _of_words(stored: pyarrow.ChunkedArray, read_cells: Callable[[], Iterable[str]]) -> Column:
    words = np.flatnonzero(arrow_text.as_mask(stored.is_valid()))
    return ParsedColumn(Parsed(np.full(len(stored), np.nan), words), read_cells)


def _body(table: pyarrow.Table, hints: Hints, index: list[str]) -> Body:
    check_width(table.num_columns)
    index = [*index, *folders.index_columns(table.schema)]
    table = table.slice(0, max(len(table) - (hints.skip_last or 0), 0))
    if not len(table) or not table.num_columns:
        raise RefusalError("it has no rows")
    names = ["" if name.startswith("__index_level_") else name for name in table.column_names]
    marked = tuple(i for i, name in enumerate(table.column_names) if name in index or not names[i])
    notes = [
        f"{names[i]!r} is the index that pandas saved, so it is used only if a flag names it."
        for i in marked
        if names[i]
    ]
    stored, lines = list(map(_decoded, table.columns)), np.arange(1, len(table) + 1)
    texts = [column for column in stored if _is_text(column.type)]
    decimal = hints.decimal or find_decimal(arrow_text.marked_numerals(texts, lines), None)
    return Body(names, [_column(own, hints.na) for own in stored], lines, decimal, notes, marked)


def _decoded(column: pyarrow.ChunkedArray) -> pyarrow.ChunkedArray:
    if pyarrow.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    return column.cast(pyarrow.large_string()) if _is_text(column.type) else column


def _is_text(kind: pyarrow.DataType) -> bool:
    return str(kind) in ("string", "large_string", "string_view")


def _column(stored: pyarrow.ChunkedArray, na: tuple[str, ...]) -> Column:
    def read_cells() -> Iterable[str]:
        return (as_text(value) or "NA" for value in stored.to_pylist())

    kind, types = stored.type, pyarrow.types
    if _is_text(kind):
        return arrow_text.TextColumn(stored, null="NA")
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        # By way of text, a decimal is rounded correctly.
        numbers = stored.cast(pyarrow.string()) if types.is_decimal(kind) else stored
        values = arrow_text.as_floats(numbers.cast(pyarrow.float64(), safe=False))
        values = values.astype(np.float32) if types.is_float32(kind) else values
        return ParsedColumn(of_numbers(values, na).parse(".", na), read_cells)
    if types.is_temporal(kind) or types.is_boolean(kind):
        return _of_words(stored, read_cells)
    return Column(len(stored), read_cells)
