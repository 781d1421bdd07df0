"""Results as aligned text, as HTML and as data frames."""

import html
import importlib
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence

from emjax.runtime.aliases import UserData
from emjax.runtime.arguments import one_of

Lines = Sequence[str]
Rows = Sequence[Sequence[str]]


class Summary(str):
    """Text that shows as itself at a prompt, and as tables in a notebook."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


class Reported:
    """A result that shows as its report, at a prompt and in a notebook."""

    __slots__ = ()

    def _report(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self._report())

    def _repr_html_(self) -> str:
        return self._report()._html


def report(
    title: str, tables: Sequence[Rows], facts: Rows = (), notes: Lines = (), footnotes: Lines = ()
) -> Summary:
    """Lay out, as text and as HTML, any title, facts, notes, tables and footnotes, in order."""
    notes = [f"Note: {note}" for note in notes]
    wrapped = (textwrap.wrap(note, 80) for note in notes)
    paragraphs = [[title], align(facts, 2), *wrapped, *map(align, tables), footnotes]
    markup = [element("h4", title)] if title else []
    markup += [html_table(facts, 2, has_header=False)] if facts else []
    markup += [element("p", note) for note in notes] + [html_table(rows) for rows in tables]
    markup += [element("p", note) for note in footnotes]
    summary = Summary("\n\n".join(filter(None, map("\n".join, paragraphs))))
    summary._html = "\n".join(markup)
    return summary


def align(rows: Rows, n_left: int = 1) -> list[str]:
    """Lay out a table as lines: the first `n_left` columns flush left, the rest flush right."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return [
        "  ".join(
            cell.ljust(width) if position < n_left else cell.rjust(width)
            for position, (cell, width) in enumerate(zip(row, widths))
        ).rstrip()
        for row in rows
    ]


def element(tag: str, text: str, style: str = "") -> str:
    """Wrap text in a tag, escaped so that no user's name can be markup or a formula's `$`."""
    escaped = html.escape(text).replace("$", "<span>$</span>")
    return f'<{tag} style="{style}">{escaped}</{tag}>' if style else f"<{tag}>{escaped}</{tag}>"


def html_table(rows: Rows, n_left: int = 1, has_header: bool = True) -> str:
    """Lay out a table as HTML: the first `n_left` columns flush left, the rest flush right."""

    def line(row: Sequence[str], tag: str) -> str:
        styles = ["text-align:left;white-space:pre"] * n_left + ["text-align:right"] * len(row)
        return f"<tr>{''.join(element(tag, *pair) for pair in zip(row, styles))}</tr>"

    lines = [line(row, "th" if has_header and i == 0 else "td") for i, row in enumerate(rows)]
    return "<table>" + "\n".join(lines) + "</table>"


def frame(columns: Mapping[str, Iterable], library: str) -> UserData:
    """Make a "pandas" or "polars" data frame from named columns."""
    one_of("library", library, ("pandas", "polars"))
    try:
        return importlib.import_module(library).DataFrame(dict(columns))
    except ModuleNotFoundError:
        raise ModuleNotFoundError(f"to_frame needs {library}: pip install {library}") from None


def p_value_text(p_value: float) -> str:
    """Write a p-value to four decimals, or as below the least that those can show."""
    return "<0.0001" if p_value < 1e-4 else f"{p_value:.4f}"


def to_precision_of(error: float, number: float) -> str:
    """Round a number to the third significant digit of its standard error."""
    last_digit = math.floor(math.log10(error)) - 2
    if -8 <= last_digit <= 4 and abs(number) < 1e12:
        return f"{number:.{max(-last_digit, 0)}f}"
    if number == 0 or not math.isfinite(number):
        return f"{number:g}"
    return f"{number:.{min(max(math.floor(math.log10(abs(number))) - last_digit, 0), 15)}e}"
