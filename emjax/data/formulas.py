"""Tables to matrices by formulas, through Formulaic (Wilkinson & Rogers 1973)."""

import dataclasses
import re
import warnings
from collections.abc import Mapping
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor

from emjax.data import frames
from emjax.data.coding import Coding
from emjax.runtime.arguments import one_of
from emjax.runtime.refusals import RefusalError

_FROM_R = {
    r"\bI\([^)]*\^": "write a power as x**2, since ^ is Python's exclusive or",
    r"\bcbind\(": "write several responses as 'a + b ~ x', and binomial totals as trials=",
    r"\bSurv\(": "write 'time ~ x', with censored= naming a column that is true where censored",
    r"\b(as\.)?factor\(": "write C(x) for a factor",
    r"\boffset\(": "give the offset as offset=",
    r"(?<!\w)\([^()]*\|[^()]*\)|\|[^()]*$": "give groups=, and random slopes to MixedEffects",
}
"""What R's users write, with what to write instead."""

_COVARIATES = ("offset", "trials")
"""The keywords that, like a covariate, leave out a row in which they are missing."""
_OF_THE_SAMPLE = ("sampling_weights", "strata", "clusters", "lengths")
"""The keywords that say nothing of another table."""


def first_coding(
    formula: str, gate: str | None, frame: Any, keywords: dict[str, Any], context: Mapping[str, Any]
) -> tuple[dict[str, Any], Coding]:
    """Learn from a table how to code it. Return the arguments of `Data`, and that coding."""
    table, keywords = frames.as_pandas(frame), _with_tuples(keywords)
    named = {name for value in keywords.values() for name in _columns_in(value)}
    available = [name for name in table.columns if name not in named]
    whole = _parsed(formula, "formula", available)
    if not hasattr(whole, "lhs") or isinstance(whole.rhs, tuple) or isinstance(whole.lhs, tuple):
        raise RefusalError(f"formula must have the form 'y ~ x' or 'a + b ~ 1', not {formula!r}")
    sides = {"x": whole.rhs}
    if gate is not None:
        others = [name for name in available if name not in _mentioned(whole.lhs, table)]
        sides["gate_x"] = side = _parsed(gate, "gate", others)
        if not isinstance(side, formulaic.SimpleFormula) or "1" not in map(str, side):
            raise RefusalError(
                f"gate must be terms such as 'a + b', with the intercept; not {gate!r}"
            )
    responses = tuple(formulaic.SimpleFormula([term]) for term in whole.lhs)
    has_intercept = "1" in map(str, whole.rhs)
    # Keeping the caller's other variables would keep their memory too.
    words = set(re.findall(r"\w+", f"{formula} {gate}"))
    context = {name: value for name, value in context.items() if name in words}
    coding = Coding(responses, sides, keywords, context, has_intercept, np.ones(0, bool))
    return _applied(coding, table, keywords, is_first=True)


def same_coding(coding: Coding, frame: Any, given: dict[str, Any]) -> tuple[dict[str, Any], Coding]:
    """Code another table as the first was. Keywords that named its columns do so again."""
    table, keywords = frames.as_pandas(frame), {}
    for keyword, value in coding.keywords.items():
        columns = _columns_in(value)
        is_there = bool(columns) and set(columns) <= set(table.columns)
        if keyword in _COVARIATES and (columns or np.ndim(value) == 0):
            keywords[keyword] = value
        elif keyword in _COVARIATES and keyword not in given:
            raise RefusalError(f"{keyword} was given as an array, so give encode the new {keyword}")
        elif (is_there and keyword not in _OF_THE_SAMPLE) or (
            keyword in ("truncated", "errors") and _is_constant(value)
        ):
            keywords[keyword] = value
    return _applied(coding, table, keywords | _with_tuples(given), is_first=False)


def _with_tuples(keywords: dict[str, Any]) -> dict[str, Any]:
    """Make a tuple of each list that names columns, one for each response or each limit."""

    def is_of_columns(keyword: str, value: Any) -> bool:
        is_list = isinstance(value, list) and keyword in ("censored", "truncated", "errors")
        return is_list and (keyword == "truncated" or bool(_columns_in(tuple(value))))

    return {k: tuple(value) if is_of_columns(k, value) else value for k, value in keywords.items()}


def _is_constant(value: Any) -> bool:
    items = value if isinstance(value, tuple) else [value]
    return not _columns_in(value) and not any(map(np.ndim, items))


def _applied(
    coding: Coding, table: pd.DataFrame, keywords: dict[str, Any], is_first: bool
) -> tuple[dict[str, Any], Coding]:
    values = {keyword: _looked_up(value, table, keyword) for keyword, value in keywords.items()}
    needed = [name for side in coding.sides.values() for name in _variables(side, table)]
    kept = np.array(table[needed].notna().all(axis=1))
    for keyword in _COVARIATES:
        if np.shape(values.get(keyword, 0)) == kept.shape:
            kept &= ~np.isnan(frames.as_floats(values[keyword], keyword))
    if not kept.any():
        raise RefusalError("every row lacks a covariate" if len(kept) else "the table has no rows")
    if "lengths" in values and not kept.all():
        raise RefusalError(f"row {kept.argmin()} lacks a covariate, and is a step of a sequence")

    y, responses = {}, []
    for spec in coding.responses:
        name, y[name], spec = _response(spec, table, coding, is_first)
        responses.append(spec)
    responses_given = pd.DataFrame(y)
    if is_first and needed and "lengths" not in values and len(y) == 1 and _has_terms(coding):
        kept &= responses_given.notna().any(axis=1).to_numpy()  # A regression needs its response.

    arguments = {k: v if k == "lengths" else _only(v, kept) for k, v in values.items()}
    arguments["y"], sides = responses_given[kept], {}
    for matrix, side in coding.sides.items():
        rows = _with_used_levels(table.loc[kept, _variables(side, table)])
        terms, sides[matrix] = _evaluated(side, rows, coding)
        terms = terms.drop(columns="Intercept", errors="ignore")
        arguments[matrix] = terms.astype(float) if terms.shape[1] else None
    if is_first:
        coding = dataclasses.replace(coding, responses=tuple(responses), sides=sides)
    return arguments, dataclasses.replace(coding, kept=kept)


def _has_terms(coding: Coding) -> bool:
    return any(str(term) != "1" for term in coding.sides["x"])


def _parsed(text: Any, name: str, columns: list[str]) -> Any:
    if not isinstance(text, str):
        raise TypeError(f"{name} must be text, not {type(text).__name__}")
    for pattern, advice in _FROM_R.items():
        if re.search(pattern, re.sub("`.*?`", "name", text)):
            raise RefusalError(f"in {name} {text!r}: {advice}")
    try:
        context = {"__formulaic_variables_available__": columns}
        return formulaic.Formula(text, _context=context)  # pyright: ignore[reportAbstractUsage]
    except (FormulaicError, SyntaxError) as error:
        raise RefusalError(f"cannot read {name} {text!r}: {str(error).splitlines()[0]}") from None


def _formula(side: Any) -> Any:
    return side.formula if isinstance(side, formulaic.ModelSpec) else side


def _variables(side: Any, table: pd.DataFrame) -> list[str]:
    """List the columns that one side of a formula reads. Raise if the table lacks a bare one."""
    for factor in _factors(side):
        if factor.eval_method == Factor.EvalMethod.LOOKUP:
            one_of("a name in the formula", factor.expr, list(table.columns))
    return _mentioned(side, table)


def _factors(side: Any) -> list[Factor]:
    return [factor for term in _formula(side) for factor in term.factors]


def _mentioned(side: Any, table: pd.DataFrame) -> list[str]:
    """Find the columns that a formula names, bare or within code. Their names may hold dots."""

    def is_in(factor: Factor, name: str) -> bool:
        if factor.eval_method != Factor.EvalMethod.PYTHON:
            return factor.expr == name
        # Neither a function that is called, nor a keyword such as the df of a spline.
        return bool(re.search(rf"(?<![\w.]){re.escape(name)}(?![\w(]|=[^=])", factor.expr))

    return [name for name in table.columns if any(is_in(own, name) for own in _factors(side))]


def _response(spec: Any, table: pd.DataFrame, coding: Coding, is_first: bool) -> tuple:
    """Evaluate one term of the left side. A bare column stays as it is, with its text and gaps."""
    factors = _formula(spec)[0].factors
    name = ":".join(factor.expr for factor in factors)
    if not is_first and not _mentioned(spec, table):
        return name, np.full(len(table), np.nan), spec
    if name in table.columns:
        return name, table[name], spec
    columns = _variables(spec, table)
    rows = table.loc[table[columns].notna().all(axis=1), columns]
    if rows.empty and not is_first:
        return name, np.full(len(table), np.nan), spec
    values, spec = _evaluated(spec, rows, coding)
    if values.shape[1] != 1:
        raise RefusalError(f"{name} makes {values.shape[1]} columns; name a text column as it is")
    return name, values.iloc[:, 0].astype(float).reindex(table.index), spec


def _evaluated(side: Any, rows: pd.DataFrame, coding: Coding) -> tuple[pd.DataFrame, Any]:
    """Compute the columns of one side, and the specification that would compute them again."""
    is_learnt = isinstance(side, formulaic.ModelSpec)
    options: dict[str, Any] = {} if is_learnt else {"na_action": "ignore"}
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = side.get_model_matrix(rows, context=coding.context, **options)
    except (FormulaicError, DataMismatchWarning) as error:
        _refuse_unseen_levels(side, rows)
        odd = [
            name for name in rows.columns if not name.isidentifier() and "NameError" in str(error)
        ]
        advice = f"; within a call, write `{odd[0]}` in backticks" if odd else ""
        raise RefusalError(f"cannot evaluate {_formula(side)}: {error}{advice}") from None
    values = pd.DataFrame(np.asarray(matrix, float), rows.index, list(matrix.columns))
    if not np.isfinite(values.to_numpy()).all():
        row, column = np.argwhere(~np.isfinite(values.to_numpy()))[0]
        raise RefusalError(f"{values.columns[column]} is not finite in row {rows.index[row]}")
    return values, matrix.model_spec


def _refuse_unseen_levels(side: Any, rows: pd.DataFrame) -> None:
    for factor, (_, state) in getattr(side, "encoder_state", {}).items():
        column = factor if factor in rows else re.sub(r"^C\(`?(.*?)`?(,.*)?\)$", r"\1", factor)
        if column in rows and (known := list(state.get("categories", ()))):
            unseen = rows[column][~rows[column].isin(known)]
            for row, level in zip(unseen.index[:1], unseen.tolist()):
                raise RefusalError(
                    f"column {column!r} holds {level!r} in row {row}, a level that the first table "
                    f"did not have; it had {', '.join(map(repr, known[:12]))}"
                )


def _with_used_levels(rows: pd.DataFrame) -> pd.DataFrame:
    """Give categories only the levels that occur, since any other would make a column of zeros."""
    for name, column in rows.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            rows = rows.assign(**{str(name): column.cat.remove_unused_categories()})
    return rows


def _columns_in(value: Any) -> list[str]:
    items = value if isinstance(value, tuple) else [value]
    return [item for item in items if isinstance(item, str)]


def _looked_up(value: Any, table: pd.DataFrame, keyword: str) -> Any:
    """Replace the name of a column by that column, also within a tuple."""
    if isinstance(value, str):
        return table[one_of(keyword, value, list(table.columns))]
    if isinstance(value, tuple):
        return tuple(_looked_up(item, table, keyword) for item in value)
    return value


def _only(value: Any, kept: np.ndarray) -> Any:
    """Keep the chosen rows of whatever has an entry to a row."""
    if isinstance(value, tuple):
        return tuple(_only(item, kept) for item in value)
    if kept.all() or np.shape(value)[:1] != kept.shape:
        return value
    return frames.as_objects(value, "a keyword")[kept]
