"""Which families can take censored, truncated or mismeasured values."""

from typing import Any

import numpy as np

from emjax.data.data import Data
from emjax.data.inexact import INEXACT
from emjax.data.reading import name_column, require
from emjax.families.abilities import Deconvolving, Delegating, Imputing
from emjax.families.distribution import HasTails
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced


def bound(family: Any, data: Data) -> Any:
    """Bind a family to data, once it is known to take any inexact values that they have."""
    if isinstance(family, Delegating):
        return family.bind(data)
    ranges = "censored" if data.censoring else "truncated" if data.truncation else None
    if data.errors and ranges:
        raise RefusalError(f"a column with measurement errors cannot also be {ranges}")
    if data.errors and not isinstance(family, Deconvolving):
        raise TypeError(f"{family.describe()} takes no measurement errors; only a Gaussian does")
    if ranges:
        _check_ranges(family, data, ranges)
    return family.bind(data)


def _check_ranges(family: Any, data: Data, kind: str) -> None:
    if not isinstance(family, HasTails):
        raise TypeError(f"{family.describe()} has no distribution function, so cannot be {kind}")
    can_part = isinstance(family, Imputing) and family.has_independent_columns()
    if data.n_columns > 1 and not can_part:
        raise TypeError(
            f"the columns of {family.describe()} are correlated, so cannot be {kind}; use "
            "Gaussian('diag'), or give such a column a family of its own within Independent"
        )
    if data.truncation and family.has_whole_values() and not is_traced(data):
        is_at_limit = np.asarray(data.y == data.truncation.low)
        if data.censoring:
            is_at_limit = is_at_limit & np.asarray(data.censoring.low == data.censoring.high)
        rule = "that is outside its truncation, since a count must lie above the lower limit"
        require(~is_at_limit, np.asarray(data.y), "y", data.columns, rule)


def refuse_errors_across(groups: tuple[tuple[int, ...], ...], data: Data) -> None:
    """Raise if measurement errors are correlated between groups of columns that are independent."""
    if data.errors is None or data.errors.covariance.ndim == 2:
        return
    if is_traced(data.errors):
        raise RefusalError("under jit, Independent takes errors only as standard deviations")
    is_related: Any = np.asarray(data.errors.covariance).any(0)
    for group in groups:
        is_related[np.ix_(group, group)] = False
    for pair in np.argwhere(is_related)[:1].tolist():
        first, second = (name_column(data.columns, column) for column in pair)
        raise RefusalError(
            f"the errors of {first} and {second} are correlated, "
            "but those are in different parts of Independent"
        )


def refuse_one_sided(data: Data) -> None:
    """Raise if all of a column is censored on one side, where the likelihood rises for ever."""
    if data.censoring is None:
        return
    for side, ends in ("right", data.censoring.high), ("left", data.censoring.low):
        for column in np.flatnonzero(np.isinf(ends).all(0))[:1].tolist():
            raise RefusalError(
                f"every value of {name_column(data.columns, column)} is censored on the {side}, "
                "so the likelihood has no maximum"
            )


def refuse_posterior(data: Data) -> None:
    """Raise if any values are inexact, since no prior is then conjugate."""
    for name in INEXACT:
        if getattr(data, name) is not None:
            raise TypeError(f"sample_posterior has no conjugate draw for data with {name}")
