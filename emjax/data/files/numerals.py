"""Numbers and missing values as people write them."""

import math
import re
from collections.abc import Iterable

from emjax.runtime.refusals import RefusalError

_ABSENT = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "<na>"})
_PLACEHOLDERS = frozenset({".", "?", "-", "--", "\u2013", "\u2014"})
NO_NUMBER = _ABSENT | _PLACEHOLDERS | {"n.a.", "#na", "-nan", "none", "missing", "\\n", "'-", "'--"}
"""Spellings of missing among numbers. In text, those beyond `_ABSENT` may be categories."""

_SPACERS = " \u00a0\u202f\u2009'\u2019"


def _pattern(decimal: str) -> re.Pattern[str]:
    groups = _SPACERS + ("," if decimal == "." else ".")
    whole = rf"(\d+|[1-9]\d{{0,2}}([{groups}]\d{{3}})+)"
    mantissa = rf"({whole}([{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile("[-+\u2212]?" + mantissa + r"([eE][-+]?\d+)?", re.ASCII)


PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}
"""A number under each decimal mark, in syntax that Arrow's regular expressions share."""
PLAIN = {
    ".": dict.fromkeys(_SPACERS + ",", "") | {"\u2212": "-"},
    ",": dict.fromkeys(_SPACERS + ".", "") | {"\u2212": "-", ",": "."},
}
"""The replacements, in order, that leave a number as Python writes it."""
_TRANSLATIONS = {decimal: str.maketrans(own) for decimal, own in PLAIN.items()}


def is_absent(cell: str) -> bool:
    """Tell whether a cell means missing, even in a column of text."""
    return cell.lower() in _ABSENT


def is_no_number(cell: str) -> bool:
    """Tell whether a cell means missing in a column of numbers."""
    return cell.lower() in NO_NUMBER


def to_number(cell: str, decimal: str) -> float | None:
    """Read a cell as a finite number with this decimal mark, or return None."""
    if not PATTERNS[decimal].fullmatch(cell):
        return None
    number = float(cell.translate(_TRANSLATIONS[decimal]))
    return number if math.isfinite(number) else None


def looks_numeric(cell: str) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in PATTERNS.values())


def find_decimal(cells: Iterable[tuple[int, str]], delimiter: str | None) -> str:
    """Find the decimal mark that most cells show. A cell such as 1,234 shows neither."""
    votes, ambiguous = {".": 0, ",": 0}, {}
    for line, cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark, pattern in PATTERNS.items() if pattern.fullmatch(cell)]
            if len(marks) == 1:
                votes[marks[0]] += 1
            elif marks:
                ambiguous.setdefault("," if "," in cell else ".", (line, cell))
            if sum(votes.values()) > 1000:
                break
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])
    if found := ambiguous.get(",") or (delimiter == ";" and ambiguous.get(".")):
        raise RefusalError(
            f"line {found[0]} holds {found[1]!r}, which may be a fraction or a thousand times "
            "that; give the decimal mark as --decimal . or --decimal ,"
        )
    return "."
