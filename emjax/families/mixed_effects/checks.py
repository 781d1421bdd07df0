"""What a mixed model asks of its arguments and its data."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

from emjax.data.data import Data
from emjax.families.regression import design
from emjax.parameters.restrictions import Fixed
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced

Slopes = tuple[str | int, ...]


def read_slopes(slopes: Any) -> Slopes:
    """Read one column of `x` or several, each by name or position."""
    is_one = isinstance(slopes, str) or not isinstance(slopes, Iterable)
    listed: list = [] if slopes is None else [slopes] if is_one else list(slopes)
    if not all(isinstance(s, str | Integral) and not isinstance(s, bool) for s in listed):
        raise TypeError(f"slopes must be names or positions of columns of x, not {slopes!r}")
    return tuple(str(slope) if isinstance(slope, str) else int(slope) for slope in listed)


def find_slopes(slopes: Slopes, data: Data) -> tuple[int, ...]:
    """Find the position of each slope among the columns of `x`."""
    count, names = len(data.header().x), data.names.x or ()
    known: dict[str | int, int] = {position: position for position in range(count)}
    known |= {name: position for position, name in enumerate(names)}
    if lacking := [slope for slope in slopes if slope not in known]:
        present = f"has {list(names)}" if names else f"has {count} without names, numbered from 0"
        raise RefusalError(f"slopes names {lacking[0]!r}, which is no column of x; x {present}")
    positions = tuple(known[slope] for slope in slopes)
    if len(set(positions)) < len(positions):
        raise RefusalError(f"slopes names a column twice: {list(slopes)}")
    return positions


def require_grouped(data: Data, owner: str) -> None:
    """Raise unless the data are one response in groups. Rows that are yet to be drawn need none."""
    if data.positions is not None:
        raise RefusalError(
            f"{owner} takes groups of rows, and no sequences; it cannot be in an HMM"
        )
    if data.censoring or data.truncation:
        kind = "censored" if data.censoring else "truncated"
        raise TypeError(f"the rows of a group of {owner} are correlated, so cannot be {kind}")
    design.require_one_response(data, owner, "x=..., groups=...")
    if data.coding is not None and not data.coding.has_intercept:
        raise RefusalError(f"{owner} always has an intercept, which the formula leaves out")
    if data.groups is None and not data.unseen_columns():
        raise RefusalError(f"{owner} needs to know each row's group: Data(y, x=..., groups=...)")


def require_estimable(data: Data, fixed: Fixed) -> None:
    """Raise if the design cannot determine the coefficients, or tell the variances apart."""
    if is_traced(data) or data.groups is None:
        return
    seen = ~np.isnan(data.y[:, 0])
    if data.x is not None and "coef" not in fixed:
        design.refuse_collinear(data.x[seen], "x", data.names.x, True)
    if "random_covariance" in fixed:
        return
    sizes = np.bincount(data.groups[seen], None if data.weights is None else data.weights[seen])
    if np.count_nonzero(sizes) < 2:
        raise RefusalError("the data have one group, which shows no variance between groups")
    if sizes.max() <= 1 and "sigma" not in fixed:
        raise RefusalError(
            "no group has more than one row, so its effects cannot be told from the errors; "
            "use GLM('gaussian'), or hold sigma with fixed"
        )


def require_variation_within(data: Data, is_binomial: bool) -> None:
    """Raise if every group's rows are all of one outcome, which an infinite variance explains."""
    if is_traced(data) or data.groups is None:
        return
    y, groups = np.asarray(data.y[:, 0]), np.asarray(data.groups)
    seen = ~np.isnan(y)
    if is_binomial and data.trials is not None:
        seen &= np.asarray(data.trials) > 0
        y = y / np.maximum(data.trials, 1)
    y, groups = y[seen], groups[seen]
    one_of_each = np.zeros(data.n_rows, y.dtype)
    one_of_each[groups] = y
    if (y == one_of_each[groups]).all() and not (is_binomial and (y % 1).any()):
        raise RefusalError(
            "no group has two different outcomes, so random_covariance has no finite estimate; "
            "fit a GLM to one row for each group, or hold random_covariance with fixed"
        )
