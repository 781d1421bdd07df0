"""What each column of a table is for, and its numbers. Nothing here imports JAX."""

from argparse import Namespace
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from emjax.data import spellings
from emjax.data.files.cells import default_names
from emjax.data.files.table import Table
from emjax.data.files.writing import unescaped
from emjax.runtime.refusals import RefusalError

if TYPE_CHECKING:
    from emjax.models.model import Model

MAX_LEVELS = 200

_TEXT_FAMILIES = ("categorical", "location-model", "bernoulli")
_TEXT_RESPONSES = ("binomial", "multinomial", "ordinal")

_DESIGNS = ("x", "gate_x", "initial_x")  # As in `data/levels.py`, which imports JAX.
_OF_THE_MODEL = ("trials", "offset")
_WEIGHTS = ("weights", "sampling_weights")
_NAMES_OF_ROWS = ("groups", "strata", "clusters")
SINGLES = (*_OF_THE_MODEL, *_WEIGHTS, *_NAMES_OF_ROWS, "sequence", "time")
"""The uses that take one column. Each has a flag of its name."""

_OF_THE_SAMPLE = (*_WEIGHTS, "strata", "clusters")
"""The uses that only a fit needs."""
_LIMITS = ("truncated_below", "truncated_above")


class Numbers(NamedTuple):
    """The columns of a table that have a use, with text coded and NaN for a missing cell."""

    table: Table
    uses: "ColumnUses"
    y: np.ndarray
    extras: dict[str, np.ndarray]
    """The arguments of `Data` besides `y`."""
    names: dict[str, tuple[str, ...]]
    """Those of the covariates' columns."""


@dataclass
class ColumnUses:
    """What each column is for. A saved fit keeps this, so `predict` reads a file as `fit` did."""

    y: list[str]
    x: list[str] = field(default_factory=list)
    gate_x: list[str] = field(default_factory=list)
    weights: str | None = None
    trials: str | None = None
    offset: str | None = None
    sequence: str | None = None
    levels: list[tuple[str, list[str]]] = field(default_factory=list)
    """Each text column's levels, coded from 0. A covariate's first level is its reference."""
    groups: str | None = None
    sampling_weights: str | None = None
    strata: str | None = None
    clusters: str | None = None
    sources: list[str] = field(default_factory=list)
    """The columns from which a formula made the others. The formula itself is not kept."""
    inexact: dict[str, list[str]] = field(default_factory=dict)
    """The columns of each flag for censoring, truncation or errors. A limit may be a number."""
    time: str | None = None
    initial_x: list[str] = field(default_factory=list)

    @staticmethod
    def chosen(table: Table, options: Namespace) -> "ColumnUses":
        """Assign the table's columns to their uses, as the flags ask."""

        def found(names: list[str] | None) -> list[str]:
            return list(dict.fromkeys(map(table.find, names or [])))

        flags = {use: name for use, name in vars(options).items() if isinstance(name, str)}
        singles: dict[str, Any] = {use: table.find(flags[use]) for use in SINGLES if use in flags}
        named = found(options.columns or ([options.response] if options.response else None))
        gate, initial = found(options.gate), found(options.initial_gate)
        with_text = _TEXT_RESPONSES if options.response else _TEXT_FAMILIES
        takes_text = options.family in with_text
        kinds = ("numbers", "text") if takes_text and not options.response else ("numbers",)
        ranges = _inexact_columns(table, options)
        taken = {*singles.values(), *named, *gate, *initial, *chain(*ranges.values())}
        taken |= set(found([options.pool] if options.pool else None))
        free = [name for name in table.cells if table.kind(name) in kinds and name not in taken]
        if not (y := named or free):
            raise RefusalError(f"{options.file} has no numeric column to fit{table.advice}")
        takes_free = options.response and not (options.lags or options.formula)
        x = found(options.covariates) or (free if takes_free else [])
        if both := [name for name in y if name in (*x, *gate, *initial, *singles.values())]:
            raise RefusalError(f"column {both[0]!r} is both fitted and given another role")
        codable = dict.fromkeys([*y * takes_text, *x, *gate, *initial])
        levels = [(name, _levels(table, name)) for name in codable if table.kind(name) == "text"]
        if options.levels:
            texts = [name for name in y if name in dict(levels)]
            if not texts or (len(y) > 1 and not options.traits):
                raise RefusalError("--levels needs one fitted column of text, or such items")
            levels = [(name, options.levels if name in texts else own) for name, own in levels]
        return ColumnUses(y, x, gate, levels=levels, inexact=ranges, initial_x=initial, **singles)

    @staticmethod
    def implied(model: "Model", table: Table | None) -> "ColumnUses":
        """Infer the uses from the names in a model that was saved from Python."""
        y, x, gate_x = (list(names or ()) for names in model.names[:3])
        y = y or (table.numeric_columns() if table else default_names(model.implied_columns()))
        levels = [(name, list(own)) for name, own in zip(y, model.names.levels or ()) if own]
        return ColumnUses(y, x, gate_x, levels=levels, initial_x=list(model.names.initial_x or ()))

    def for_predicting(self, table: Table) -> "ColumnUses":
        """Drop the uses that only a fit needs, and the inexact ones whose columns a table lacks."""
        available = {
            flag: names
            for flag, names in self.inexact.items()
            if all(name in table.cells or _is_number(name) for name in names)
        }
        return replace(self, inexact=available, **dict.fromkeys(_OF_THE_SAMPLE))

    def used(self) -> list[str]:
        """List the columns that have any use."""
        others = chain(self._named(SINGLES).values(), *self.inexact.values())
        return list(dict.fromkeys([*self.y, *self.designed(), *others, *self.sources]))

    def designed(self) -> list[str]:
        """List the columns that are covariates of any kind."""
        return [*self.x, *self.gate_x, *self.initial_x]

    def _named(self, singles: tuple[str, ...]) -> dict[str, str]:
        """Give the column of each of these uses that has one."""
        return {use: name for use in singles if (name := getattr(self, use))}

    def _codes(self, table: Table, name: str) -> np.ndarray:
        if (levels := dict(self.levels).get(name)) is None:
            return table.numbers(name)
        words = table.words(name)
        texts = [word for word in set(words) if word is not None]
        codes = dict(zip(texts, spellings.codes_among(texts, list(map(unescaped, levels)))))
        for line, word in zip(table.lines, words):
            if word is not None and codes[word] < 0:
                raise RefusalError(
                    f"line {line}, column {name!r} holds {word!r}, which the fit never saw"
                )
        return np.array([np.nan if word is None else codes[word] for word in words], float)

    def _design(self, table: Table, names: list[str]) -> dict[str, np.ndarray]:
        design = {}
        for name in names:
            codes, levels = self._codes(table, name), dict(self.levels).get(name)
            if levels is None:
                design[name] = codes
            for code, level in list(enumerate(levels or ()))[1:]:
                design[f"{name}={level}"] = np.where(np.isnan(codes), np.nan, codes == code)
        return design

    def covariates(self, table: Table) -> tuple[dict[str, np.ndarray], dict[str, tuple[str, ...]]]:
        """Return the arguments of `Data` besides `y` and weights, and their columns' names."""
        designs = {use: self._design(table, getattr(self, use)) for use in _DESIGNS}
        extras = {use: np.column_stack(list(own.values())) for use, own in designs.items() if own}
        extras |= {use: table.numbers(name) for use, name in self._named(_OF_THE_MODEL).items()}
        return extras, {use: tuple(own) for use, own in designs.items() if own}

    def numbers(self, table: Table) -> Numbers:
        """Convert the columns that have a use, or raise at a cell that cannot be converted."""
        y = np.column_stack([self._codes(table, name) for name in self.y])
        extras, names = self.covariates(table)
        for use, name in self._named((*_WEIGHTS, *_NAMES_OF_ROWS)).items():
            extras[use] = table.numbers(name) if use in _WEIGHTS else row_names(table, name)
        extras |= read_steps(table, self.sequence, self.time)
        return Numbers(table, self, y, extras | self._inexact_numbers(table, y), names)

    def _inexact_numbers(self, table: Table, y: np.ndarray) -> dict[str, np.ndarray]:
        """Read each flag's columns as a matrix like `y`, which gains -inf for an open lower end."""

        def column(name: str) -> np.ndarray:
            return table.numbers(name) if name in table.cells else np.full(len(y), float(name))

        found = {}
        for flag, names in self.inexact.items():
            found[flag] = values = np.column_stack(list(map(column, names)))
            if values.shape != y.shape and flag not in _LIMITS:
                is_of_each = flag == "measurement_errors"
                needed = f"{y.shape[1]} columns" if is_of_each else "one fitted column"
                raise RefusalError(f"--{flag.replace('_', '-')} needs {needed}")
            if flag == "upper":
                y[np.isnan(y) & ~np.isnan(values)] = -np.inf
                values[np.isnan(values)] = np.inf
            elif flag not in _LIMITS:
                values[np.isnan(y)] = 0
        return found

    def decoded(self, name: str, codes: np.ndarray) -> list[str | float]:
        """Turn a column's codes back into its texts, if it had any."""
        levels = dict(self.levels).get(name)
        cells = codes.tolist()
        return [c if levels is None or isinstance(c, str) else levels[int(c)] for c in cells]


def row_names(table: Table, name: str) -> np.ndarray:
    """Read the name of each row's sequence, group, stratum or cluster. None may be missing."""
    if None in (words := table.words(name)):
        raise RefusalError(f"line {table.lines[words.index(None)]} has nothing in column {name!r}")
    standard = {word: spellings.standard(word or "") for word in set(words)}
    return np.array([standard[word] for word in words])


def read_steps(table: Table, sequence: str | None, time: str | None) -> dict[str, np.ndarray]:
    """Read those arguments of `Data` from these columns. Sequences keep the file's order."""
    steps = {"time": _times(table, time)} if time else {}
    if sequence:
        names = row_names(table, sequence)
        _, firsts, numbers = np.unique(names, return_index=True, return_inverse=True)
        steps["sequence"] = firsts[numbers]
    return steps


def _times(table: Table, name: str) -> np.ndarray:
    words = row_names(table, name).tolist()
    if table.kind(name) != "text":
        return table.numbers(name)
    times = []
    for line, word in zip(table.lines, words):
        try:
            time = datetime.fromisoformat(word)
        except ValueError:
            raise RefusalError(
                f"line {line}, column {name!r} holds {word!r}; "
                "a time must be a number, or a date such as 2024-01-31 or 2024-01-31 09:30"
            ) from None
        times.append(time if time.tzinfo else time.replace(tzinfo=UTC))
    return np.array(times)


def _inexact_columns(table: Table, options: Namespace) -> dict[str, list[str]]:
    """Find the columns that the flags for censoring, truncation and measurement errors name."""
    found = {}
    for flag in "censored", "upper", *_LIMITS, "measurement_errors":
        if given := getattr(options, flag):
            is_constant = flag in _LIMITS and given not in table.cells and _is_number(given)
            names = given if isinstance(given, list) else [given]
            found[flag] = names if is_constant else list(map(table.find, names))
    return found


def _is_number(text: str) -> bool:
    try:
        return not np.isnan(float(text))
    except ValueError:
        return False


def _levels(table: Table, name: str) -> list[str]:
    levels = spellings.unified(sorted({word for word in table.words(name) if word is not None}))
    if not 2 <= len(levels) <= MAX_LEVELS:
        raise RefusalError(
            f"column {name!r} has {len(levels):,} different texts, and needs from 2 to {MAX_LEVELS}"
        )
    table.notes.extend(filter(None, [spellings.describe_lookalikes(levels, f"column {name!r}")]))
    return list(levels)
