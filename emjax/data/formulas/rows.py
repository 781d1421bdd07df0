"""From a table and a formula to the arguments of `Data`, less the rows that lack a covariate."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd

from emjax.data import spellings
from emjax.data.formulas import keywords, sides, storage
from emjax.data.formulas.parsing import Code, parsed
from emjax.data.formulas.sides import Side, variables_in
from emjax.data.formulas.storage import Frame, Rows
from emjax.data.formulas.variables import Variable
from emjax.runtime.aliases import UserData
from emjax.runtime.refusals import RefusalError


class FirstRows(NamedTuple):
    """The columns that a formula read, kept if some were the caller's variables."""

    row_index: pd.Index | None
    columns: Rows
    outside: tuple[str, ...]
    """The names of those that were not the table's."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Coding:
    """How a table became matrices. Only `Data` holds one, so no model or file holds a formula."""

    responses: tuple[Side, ...]
    """The `Side` that makes each column of `y`."""
    sides: dict[str, Side]
    """Those that make "x", and any "gate_x" or "initial_x"."""
    left: dict[str, Variable]
    """Each `Variable` of the responses, by name."""
    right: dict[str, Variable]
    """Each of the covariates."""
    keywords: dict[str, UserData]
    first: FirstRows | None
    has_intercept: bool
    kept: np.ndarray
    """Which rows of the table were kept."""
    each_spelling: "tuple[dict[str, pd.DataFrame], Coding] | None" = None
    """If spellings of a level were merged: the covariates with them apart, and their coding."""

    def __eq__(self, other: object) -> bool:
        """Tables that were coded alike have one form, so can be batches of a stream."""
        return isinstance(other, Coding) and self.sides is other.sides

    def __hash__(self) -> int:
        return id(self.sides)


Coded = tuple[dict[str, UserData], Coding]
"""The arguments of `Data`, and the coding that made them."""


def first_coding(
    formula: str,
    gates: Mapping[str, str | None],
    table: UserData,
    given: dict[str, UserData],
    context: Mapping[str, object],
) -> Coded:
    """Learn from a table how to code it. `gates` has the terms of any "gate" and "initial"."""
    frame, given = Frame(table), keywords.with_tuples(given)
    named, values = keywords.columns_named(given), keywords.looked_up(given, frame)
    available = [name for name in frame.names if name not in named]
    whole = parsed(formula, "formula", available)
    if not hasattr(whole, "lhs") or isinstance(whole.rhs, tuple) or isinstance(whole.lhs, tuple):
        raise RefusalError(f"formula must have the form 'y ~ x' or 'a + b ~ 1', not {formula!r}")
    left = {name: Code(own, frame, context) for name, own in variables_in(whole.lhs).items()}
    terms = {"x": whole.rhs}
    responses = {name for code in left.values() for name in code.columns.values()}
    for part, gate in gates.items():
        if gate is None:
            continue
        terms[f"{part}_x"] = own = parsed(gate, part, [n for n in available if n not in responses])
        if not isinstance(own, formulaic.SimpleFormula) or "1" not in map(str, own):
            raise RefusalError(
                f"{part} must be terms such as 'a + b', with the intercept; not {gate!r}"
            )
    factors = variables_in([term for own in terms.values() for term in own])
    right = {name: Code(own, frame, context) for name, own in factors.items()}
    codes = [*left.values(), *right.values()]
    outside = {name: column for code in codes for name, column in code.outside.items()}
    read = dict.fromkeys(name for code in codes for name in code.columns.values())
    columns = {name: outside[name] if name in outside else frame.column(name) for name in read}
    spelt = {n: own.dtype if isinstance(own, pd.Series) else None for n, own in columns.items()}

    def coded(dtypes: dict[str, Any]) -> Coded:
        coding = Coding(
            responses=tuple(Side.of([term]) for term in whole.lhs),
            sides={matrix: Side.of(own) for matrix, own in terms.items()},
            left={name: _variable(name, code, dtypes, frame) for name, code in left.items()},
            right={name: _variable(name, code, dtypes, frame) for name, code in right.items()},
            keywords=given,
            first=FirstRows(frame.index, columns, tuple(outside)) if outside else None,
            has_intercept="1" in map(str, whole.rhs),
            kept=np.ones(frame.n_rows, bool),
        )
        return _applied(coding, frame, columns, values, is_first=True)

    unified = {name: storage.with_unified_levels(dtype) for name, dtype in spelt.items()}
    arguments, coding = coded(unified)
    covariates = {name for code in right.values() for name in code.columns.values()}
    for name in covariates:
        if storage.text_levels(spelt[name]):
            seen = sorted(columns[name].loc[coding.kept].unique())
            spellings.warn_of_lookalikes(spellings.unified(seen), f"column {name!r}")
    if any(storage.text_levels(unified[n]) != storage.text_levels(spelt[n]) for n in covariates):
        coding = _with_each_spelling(coding, lambda: coded(spelt))
    return arguments, coding


def same_coding(coding: Coding, table: UserData, given: dict[str, UserData]) -> Coded:
    """Code another table as the first was. Keywords that named its columns do so again."""
    frame = Frame(table)
    values = keywords.looked_up(keywords.for_another(coding.keywords, frame, given), frame)
    columns = _of_the_caller(coding, frame)
    wanted = [name for name in _read_by(coding.left.values()) if name in frame.names]
    wanted += [name for name in _read_by(coding.right.values()) if name not in columns]
    columns |= {name: frame.column(name) for name in wanted}
    arguments, own = _applied(coding, frame, columns, values, is_first=False)
    if coding.each_spelling is not None:
        apart = coding.each_spelling[1]
        own = _with_each_spelling(own, lambda: _applied(apart, frame, columns, values, False))
    return arguments, own


def _with_each_spelling(coding: Coding, code_apart: Callable[[], Coded]) -> Coding:
    """Add the terms that a saved model needs if it knows two spellings as two levels."""
    with suppress(RefusalError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        arguments, apart = code_apart()
        if np.array_equal(apart.kept, coding.kept):
            matrices = {name: arguments[name] for name in coding.sides}
            return dataclasses.replace(coding, each_spelling=(matrices, apart))
    return dataclasses.replace(coding, each_spelling=None)


def _variable(name: str, code: Code, dtypes: dict[str, Any], frame: Frame) -> Variable:
    odd = [own for own in frame.names if own in name and not own.isidentifier()]
    advice = f"; within a call, write `{odd[0]}` in backticks" if odd else ""
    own = {column: dtypes[column] for column in code.columns.values()}
    return Variable(name, code.text(dtypes), code.columns, code.constants, own, advice)


def _read_by(variables: Iterable[Variable]) -> dict[str, Any]:
    """Give the type in the first table of each column that some variables read."""
    return {name: dtype for variable in variables for name, dtype in variable.dtypes.items()}


def _conformed(columns: Rows, variables: Iterable[Variable]) -> Rows:
    return {n: storage.conformed(columns[n], own, n) for n, own in _read_by(variables).items()}


def _of_the_caller(coding: Coding, frame: Frame) -> Rows:
    """Find the caller's variables that the table lacks, if its rows are the first table's."""
    if coding.first is None:
        return {}
    index, columns, outside = coding.first
    lacking = {name: columns[name] for name in outside if name not in frame.names}
    n_first = len(columns[outside[0]])
    places = np.arange(frame.n_rows)
    if index is not None and frame.index is not None and index.is_unique:
        places = index.get_indexer(frame.index)
    if ((places >= 0) & (places < n_first)).all():
        own = storage.taken({n: c for n, c in columns.items() if n not in outside}, places)
        are_same = [n in frame.names and _are_equal(c, frame.column(n)) for n, c in own.items()]
        # The whole table may have had a column changed, to see what the model then predicts.
        if any(are_same) and (all(are_same) or frame.n_rows == n_first):
            return storage.taken(lacking, places)
    for name in lacking.keys() & _read_by(coding.right.values()):
        raise RefusalError(
            f"{name} has a value for each row of the first table, and these are other rows; "
            f"give this table a column {name!r}"
        )
    return {}


def _are_equal(first: pd.Series, second: pd.Series) -> bool:
    one, other = (own.to_numpy(object, na_value=None) for own in (first, second))
    return bool((one == other).all())


def _applied(
    coding: Coding, frame: Frame, columns: Rows, values: dict[str, UserData], is_first: bool
) -> Coded:
    table = _conformed(columns, coding.right.values())
    kept = storage.are_complete(table, frame.n_rows)
    kept &= keywords.have_covariates(values, frame.n_rows)
    # The rows that must be kept, since they are the steps of sequences.
    steps = np.full(frame.n_rows, "lengths" in values)
    if frame.steps.positions is not None:  # A sequence's first rows may only serve as lags.
        kept &= (steps := np.asarray(frame.steps.positions) >= frame.deepest_lag)
    _require_rows(kept, steps)
    y, responses, left = {}, [], dict(coding.left)
    for side in coding.responses:
        name = ":".join(side.variables)
        y[name], side = _response(side, left, columns, frame.n_rows, is_first)
        responses.append(side)
    if is_first and not steps.any() and len(y) == 1 and coding.sides["x"].variables:
        kept &= storage.are_complete(y, frame.n_rows)  # A regression needs its response.
        if not kept.any():
            raise RefusalError("every row lacks the response or a covariate")

    right = dict(coding.right)
    found, kept = _computed(right, table, kept, is_first)
    _require_rows(kept, steps)
    for variable in [*left.values(), *right.values()]:
        if variable.depends_on_order and frame.steps.positions is not None:
            raise RefusalError(
                f"{variable.name} depends on the order of the rows, and would not follow each "
                "sequence; write lag(x) or lag(x, 2) of a column, or compute the term as a column"
            )
    arguments, learnt = keywords.of_rows(values, kept), {}
    arguments["y"] = pd.DataFrame(storage.taken(y, kept))
    for matrix, side in coding.sides.items():
        terms, learnt[matrix] = side.matrix(found, np.flatnonzero(kept))
        terms = terms.drop(columns="Intercept", errors="ignore")
        arguments[matrix] = terms if terms.shape[1] else None
    if is_first:
        known = {"responses": tuple(responses), "sides": learnt, "left": left, "right": right}
        coding = dataclasses.replace(coding, **known)
    return arguments, dataclasses.replace(coding, kept=kept)


def _require_rows(kept: np.ndarray, steps: np.ndarray) -> None:
    if not kept.any():
        raise RefusalError("every row lacks a covariate" if len(kept) else "the table has no rows")
    if (lacking := steps & ~kept).any():
        raise RefusalError(f"row {lacking.argmax()} lacks a covariate, and is a step of a sequence")


def _computed(
    variables: dict[str, Variable], table: Rows, kept: np.ndarray, is_first: bool
) -> tuple[dict[str, UserData], np.ndarray]:
    """Compute variables on the kept rows, and keep only those to which every factor gives a level.

    On the first table, each of `variables` is replaced by what it has learnt.
    """
    found = {}

    def compute(names: Iterable[str], chosen: np.ndarray) -> None:
        rows, count = storage.taken(table, chosen), int(chosen.sum())
        for name in names:
            if is_first:
                variables[name], found[name] = variables[name].learnt(rows, count)
            else:
                found[name] = variables[name].applied(rows, count)

    compute(list(variables), kept)
    gapped = {n: own for n, own in found.items() if storage.is_factor(own) and own.isna().any()}
    if not gapped:
        return found, kept
    has_level, fewer = storage.are_complete(gapped, int(kept.sum())), kept.copy()
    fewer[kept] = has_level
    if fewer.any():  # Centres and knots are those of the rows that stay.
        compute([name for name in variables if name not in gapped], fewer)
    for name, own in gapped.items():
        found[name] = sides.changed(own, lambda cells: cells.loc[has_level].reset_index(drop=True))
    return found, fewer


def _response(
    side: Side, variables: dict[str, Variable], columns: Rows, n_rows: int, is_first: bool
) -> tuple[pd.Series, Side]:
    """Compute one term of the left side. A bare column stays as it is, with its text and gaps."""
    own = {name: variables[name] for name in side.variables}
    blank = pd.Series(np.nan, range(n_rows))
    if not own:
        raise RefusalError("the left side of a formula must name columns")
    if not _read_by(own.values()).keys() <= columns.keys():
        return blank, side
    if len(own) == 1 and (variable := own[side.variables[0]]).is_bare:
        return columns[variable.columns[variable.code]], side
    table = _conformed(columns, own.values())
    if not (present := storage.are_complete(table, n_rows)).any():
        if is_first:
            raise RefusalError(f"every row lacks {':'.join(own)}")
        return blank, side
    found, present = _computed(own, table, present, is_first)
    variables |= own
    matrix, side = side.matrix(found, np.flatnonzero(present))
    if matrix.shape[1] != 1:
        raise RefusalError(
            f"{':'.join(own)} makes {matrix.shape[1]} columns; name a text column as it is"
        )
    blank[present] = matrix.to_numpy()[:, 0]
    return blank, side
