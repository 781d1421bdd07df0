"""What the readers of every format share: the options, and rows of text cells."""

from collections import Counter
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import NamedTuple

from emjax.runtime.refusals import RefusalError

MAX_COLUMNS = 10_000

Row = tuple[int, list[str]]
"""A row's line number in the file, and its cells."""


class Hints(NamedTuple):
    """The options that settle how to read a file that could be read in two ways."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip: int = 0
    skip_last: int | None = None
    sheet: str | None = None
    na: tuple[str, ...] = ()


class RawTable(NamedTuple):
    """A file's rows of text cells, before its header and data have been told apart."""

    rows: list[Row]
    notes: list[str]
    delimiter: str | None = None
    faults: Mapping[tuple[int, int], str] = MappingProxyType({})
    """Why a cell has no value of its own, by its line and the position of its column."""
    advice: str = ""
    """What to add to a message, in case the wrong part of the file was read."""


def usual_width(rows: Iterable[list[str]]) -> int:
    """Return the commonest number of cells in a row, and in a tie the greater."""
    counts = Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width), default=0)


def check_width(count: int) -> None:
    """Raise if a table has more than `MAX_COLUMNS` columns."""
    if count > MAX_COLUMNS:
        raise RefusalError(f"it has {count:,} columns, and the limit is {MAX_COLUMNS:,}")


def as_text(value: object) -> str:
    """Write a typed value as a cell."""
    if not isinstance(value, float):
        return "" if value is None else str(value).strip()
    if value != value:
        return "NA"
    return f"{value:.0f}" if value.is_integer() else repr(value)


def default_names(count: int) -> list[str]:
    """Name the columns of a table without a header V1, V2 and so on."""
    return [f"V{number}" for number in range(1, count + 1)]
