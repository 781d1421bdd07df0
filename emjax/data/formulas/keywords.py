"""The other arguments of `Data`, each given beside a formula as a column's name or as values."""

import numpy as np

from emjax.data import alignment, frames, reading_inexact, survey
from emjax.data.checks import NOT_BY_ROW
from emjax.data.formulas.storage import Frame
from emjax.data.sequences import read_steps
from emjax.runtime.aliases import UserData
from emjax.runtime.refusals import RefusalError

_COVARIATES = ("offset", "trials")
"""The keywords that, like a covariate, leave out a row in which they are missing."""
_ALWAYS_NEEDED = (*_COVARIATES, "sequence", "time")
"""The keywords that another table needs, if the first had them."""
_OF_THE_SAMPLE = (*survey.ARGUMENTS, "lengths")
"""The keywords that say nothing of another table."""


def with_tuples(keywords: dict[str, UserData]) -> dict[str, UserData]:
    """Drop what is None, and make a tuple of each list that names columns or limits."""

    def is_of_columns(keyword: str, value: UserData) -> bool:
        is_list = isinstance(value, list) and keyword in reading_inexact.ARGUMENTS
        return is_list and (keyword == "truncated" or bool(_columns_in(tuple(value))))

    given = {keyword: value for keyword, value in keywords.items() if value is not None}
    return {k: tuple(value) if is_of_columns(k, value) else value for k, value in given.items()}


def columns_named(keywords: dict[str, UserData]) -> set[str]:
    """Find the columns that the keywords name."""
    return {n for k, own in keywords.items() if k not in NOT_BY_ROW for n in _columns_in(own)}


def for_another(
    first: dict[str, UserData], frame: Frame, given: dict[str, UserData]
) -> dict[str, UserData]:
    """Choose the keywords of another table: those `given`, and the first's that still apply."""
    keywords = {}
    for keyword, value in first.items():
        columns = [] if keyword in NOT_BY_ROW else _columns_in(value)
        is_there = bool(columns) and set(columns) <= set(frame.names)
        is_constant = keyword in ("truncated", "errors") and _is_constant(value)
        if keyword in _ALWAYS_NEEDED and (columns or np.ndim(value) == 0):
            keywords[keyword] = value
        elif keyword in _ALWAYS_NEEDED and keyword not in given:
            raise RefusalError(f"{keyword} was given as an array, so give encode the new {keyword}")
        elif (is_there and keyword not in _OF_THE_SAMPLE) or is_constant:
            keywords[keyword] = value
    return with_tuples(keywords | given)


def looked_up(keywords: dict[str, UserData], frame: Frame) -> dict[str, UserData]:
    """Replace each name of a column by that column, and put other values in the table's order.

    This also tells the frame of any sequences that its rows name.
    """

    def found(value: UserData, keyword: str) -> UserData:
        if isinstance(value, str):
            return frame.column(value, keyword)
        if isinstance(value, tuple):
            return tuple(found(item, keyword) for item in value)
        return alignment.aligned(value, frame.index, keyword, may_be_longer=True)

    values = {k: own if k in NOT_BY_ROW else found(own, k) for k, own in keywords.items()}
    if frame.n_rows:
        frame.steps = read_steps(None, values.get("sequence"), values.get("time"), frame.n_rows)
    return values


def have_covariates(values: dict[str, UserData], n_rows: int) -> np.ndarray:
    """Mark the rows that have any offset and any trials."""
    present = np.ones(n_rows, bool)
    for keyword in _COVARIATES:
        if np.shape(values.get(keyword, 0)) == (n_rows,):
            present &= ~np.isnan(frames.as_floats(values[keyword], keyword))
    return present


def of_rows(values: dict[str, UserData], kept: np.ndarray) -> dict[str, UserData]:
    """Keep the chosen rows, numbered anew so that `Data` matches them by position."""

    def renumbered(value: UserData) -> UserData:
        if type(value) is tuple:
            return tuple(map(renumbered, value))
        return value if alignment.index_of(value) is None else value.reset_index(drop=True)

    by_row = {keyword: own for keyword, own in values.items() if keyword not in NOT_BY_ROW}
    narrowed = survey.with_whole_design(by_row, kept)
    return values | {keyword: renumbered(own) for keyword, own in narrowed.items()}


def _columns_in(value: UserData) -> list[str]:
    items = value if isinstance(value, tuple) else [value]
    return [item for item in items if isinstance(item, str)]


def _is_constant(value: UserData) -> bool:
    items = value if isinstance(value, tuple) else [value]
    return not _columns_in(value) and not any(map(np.ndim, items))
