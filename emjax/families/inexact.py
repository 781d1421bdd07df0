"""Which families can take missing, censored, truncated or mismeasured values."""

from typing import TYPE_CHECKING, Any

import numpy as np

from emjax.data.data import Data
from emjax.data.inexact import INEXACT, Ranges
from emjax.data.reading import name_column, require
from emjax.families.distribution import HasTails
from emjax.families.elliptical.censored import JointlyElliptical
from emjax.families.kernels import Delegating
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced

if TYPE_CHECKING:
    from emjax.families.components import Components


def require_complete(data: Data, owner: str) -> None:
    """Raise if any cell is missing. `owner` names the family or model that cannot take that."""
    if data.has_missing:
        rule = f"{owner} cannot handle missing cells; drop or fill those rows"
        if is_traced(data):
            raise RefusalError(rule)
        require(~np.isnan(data.y), data.y, "y", data.columns, rule)


def bound(family: "Components", data: Data) -> "Components":
    """Bind a family to data, once it is known to take any inexact values that they have."""
    if isinstance(family, Delegating):
        return family.bind(data)
    ranges = "censored" if data.censoring else "truncated" if data.truncation else None
    if data.errors and ranges:
        raise RefusalError(f"a column with measurement errors cannot also be {ranges}")
    if data.errors and not family.takes_errors:
        raise TypeError(f"{family.describe()} takes no measurement errors; only a Gaussian does")
    if ranges and not isinstance(family, HasTails):
        raise TypeError(f"{family.describe()} has no distribution function, so cannot be {ranges}")
    family = family.bind(data)
    if ranges:
        _check_ranges(family, data, ranges)
    return family


def _check_ranges(family: "Components", data: Data, kind: str) -> None:
    assert isinstance(family, HasTails)
    can_part = family.takes_missing and family.has_independent_columns
    if data.n_columns > 1 and not can_part:
        if not isinstance(family, JointlyElliptical):
            raise TypeError(
                f"the columns of {family.describe()} are correlated, so cannot be {kind}"
            )
        _require_one_range_to_a_row(family, data, data.censoring, "censored")
        _require_one_range_to_a_row(family, data, data.truncation, "truncated")
    if data.truncation and family.is_discrete and not is_traced(data):
        is_at_limit = np.asarray(data.y == data.truncation.low)
        if data.censoring:
            is_at_limit = is_at_limit & np.asarray(data.censoring.low == data.censoring.high)
        rule = "that is outside its truncation, since a count must lie above the lower limit"
        require(~is_at_limit, np.asarray(data.y), "y", data.columns, rule)


def _require_one_range_to_a_row(
    family: "Components", data: Data, ranges: Ranges | None, kind: str
) -> None:
    """Raise if a row needs the joint probability of two ranges, which has no closed form."""
    if ranges is None or sum(ranges.columns) < 2:
        return
    rule = f"the columns of {family.describe()} are correlated, so only one in a row may be {kind}"
    if is_traced(ranges):
        raise TypeError(f"{rule}; under jit, it must be one column, with marks that are not traced")
    low, high = np.asarray(ranges.low), np.asarray(ranges.high)
    has_range = (low < high) & (np.isfinite(low) | np.isfinite(high))
    for row in np.flatnonzero(has_range.sum(1) > 1)[:1].tolist():
        both = (name_column(data.columns, c) for c in np.flatnonzero(has_range[row])[:2].tolist())
        raise TypeError(f"{rule}, but {data.place(row)} has {' and '.join(both)}")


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
