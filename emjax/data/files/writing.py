"""Tables as CSV that a spreadsheet cannot take for formulas."""

import csv
import io
from collections.abc import Mapping, Sequence

from emjax.data.files.numerals import to_number

_FORMULA = ("=", "+", "-", "@", "\t", "\r", "\n")


def as_csv(columns: Mapping[str, Sequence[str | float | None]]) -> str:
    """Format columns as CSV, with an apostrophe before text that looks like a formula."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(map(_cell, columns))
    writer.writerows(map(_cell, row) for row in zip(*columns.values()))
    return text.getvalue()


def unescaped(text: str) -> str:
    """Remove the apostrophe that `as_csv` puts before text that looks like a formula."""
    return text[1:] if text.startswith("'") and text[1:].startswith(_FORMULA) else text


def _cell(value: str | float | None) -> str:
    if isinstance(value, str):
        value = value.replace("\r", "\n")
        is_risky = value.startswith(_FORMULA) and to_number(value, ".") is None
        return "'" + value if is_risky else value
    if value is None or value != value:
        return ""
    is_whole = float(value).is_integer() and abs(value) < 1e15
    return str(int(value)) if is_whole else repr(float(value))
