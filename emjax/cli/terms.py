"""`--formula`: the terms of a formula, as further columns of the table."""

import re
import warnings
from argparse import Namespace
from dataclasses import dataclass, field, fields, replace

import numpy as np

from emjax.cli.columns import read_steps
from emjax.cli.rows import naming_lines
from emjax.data import spellings
from emjax.data.files.table import Table
from emjax.data.formulas.rows import first_coding, same_coding
from emjax.data.levels import MATRICES
from emjax.runtime.aliases import UserData


@dataclass(frozen=True)
class _WithTerms(Table):
    """A table that also has the columns that a formula computed."""

    terms: dict[str, np.ndarray] = field(default_factory=dict)
    each_spelling: dict[str, np.ndarray] = field(default_factory=dict)
    """The terms with each spelling of a level apart, as a saved fit may know them."""

    def as_known(self, names: list[str]) -> Table:
        lacking = set(names) - {*self.terms, *self.cells}
        is_apart = lacking and lacking <= set(self.each_spelling)
        terms = self.terms | self.each_spelling if is_apart else self.terms
        wanted = list(dict.fromkeys(names))
        found = zip(wanted, spellings.terms_among(wanted, terms))
        return replace(self, terms=terms | {own: terms[t] for own, t in found if t in terms})

    def find(self, name: str) -> str:
        return name if name in self.terms else super().find(name)

    def kind(self, name: str) -> str:
        return "numbers" if name in self.terms else super().kind(name)

    def numbers(self, name: str) -> np.ndarray:
        return self.terms[name] if name in self.terms else super().numbers(name)


def with_terms(
    table: Table, options: Namespace, first: Table | None = None
) -> tuple[Table, list[str]]:
    """Add the formula's terms to a table, coded as for the `first` table if there is one.

    Also return the file's own columns that it read. For a new fit, this sets the flags that the
    formula stands for.
    """
    flags = {"gate": options.gate, "initial": options.initial_gate}
    gates = {part: _joined(pieces) for part, pieces in flags.items() if pieces}
    learnt_from = first or table
    taken = [value for value in vars(options).values() if isinstance(value, str)]
    names = _mentioned(learnt_from, " ".join([options.formula, *gates.values()]), taken)
    texts = {name for name in names if learnt_from.kind(name) == "text"}

    def columns(own: Table) -> dict[str, list[str | None] | np.ndarray]:
        return {n: own.words(n) if n in texts else own.numbers(n) for n in names if n in own.cells}

    steps, sequence = {}, None
    if time := getattr(options, "time", None):  # A term must then not follow the file's order.
        sequence = None if options.sequence is True else options.sequence
        steps = read_steps(table, sequence, time)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        with naming_lines(learnt_from, np.arange(len(learnt_from.lines)), sequence):
            arguments, coding = first_coding(
                options.formula, gates, columns(learnt_from), steps, {}
            )
    table.notes.extend(str(note.message) for note in caught if note.category is UserWarning)
    if first is not None:
        with naming_lines(table, np.arange(len(table.lines))):
            arguments, coding = same_coding(coding, columns(table), {})

    def terms(matrices: dict[str, UserData]) -> dict[str, np.ndarray]:
        found = {}
        for frame in (own for own in map(matrices.get, MATRICES) if own is not None):
            for name in set(frame.columns) - set(table.cells):
                found[name] = np.full(len(table.lines), np.nan)
                found[name][coding.kept] = frame[name]
        return found

    if first is None:
        y, x, gate_x, initial_x = (list(getattr(arguments.get(m), "columns", ())) for m in MATRICES)
        options.columns, options.covariates, options.gate = y, x, gate_x
        options.initial_gate = initial_x or None
        options.response = y[0] if x or options.lags else None
        options.intercept = coding.has_intercept
    own = {attribute.name: getattr(table, attribute.name) for attribute in fields(table)}
    apart = terms(coding.each_spelling[0]) if coding.each_spelling else {}
    return _WithTerms(**own, terms=terms(arguments), each_spelling=apart), names


def _mentioned(table: Table, text: str, taken: list[str]) -> list[str]:
    """List the columns that the formula may read: those that it mentions, or all for a dot."""
    quoted, rest = re.findall("`(.*?)`", text), re.sub("`.*?`", "_", text)
    has_dot = re.search(r"[~+(\s]\.(?![\w.])", rest)
    return [
        name
        for name in table.cells
        if name in quoted
        or re.search(rf"(?<!\w){re.escape(name)}(?!\w)", rest)
        or (has_dot and name not in taken and table.kind(name) in ("numbers", "text"))
    ]


def _joined(pieces: list[str]) -> str:
    """Make terms of what `--gate` split at commas, which within brackets were no separators."""
    text = pieces[0]
    for piece in pieces[1:]:
        text += (", " if text.count("(") > text.count(")") else " + ") + piece
    return text
