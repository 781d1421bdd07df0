"""Batches of rows that differ in form, made alike so that they can be joined."""

from functools import reduce

import numpy as np

from emjax.data.data import Data
from emjax.data.inexact import MeasurementErrors, Ranges
from emjax.data.reading import renumbered
from emjax.runtime.trees import concatenated, replace


def in_one_form(batches: list[Data]) -> list[Data]:
    """Give batches the form that holds them all. What one lacks is filled so that it says nothing.

    The form is whatever may differ between batches of the same data and is part of their compiled
    code: whether they have weights or missing cells, and which columns are inexact in which way.
    """
    has_weights = any(batch.weights is not None for batch in batches)
    has_missing = any(batch.has_missing for batch in batches)
    censoring = reduce(_wider_ranges, (batch.censoring for batch in batches))
    truncation = reduce(_wider_ranges, (batch.truncation for batch in batches))
    errors = reduce(_wider_errors, (batch.errors for batch in batches))

    def widened(data: Data) -> Data:
        changes: dict[str, object] = {"has_missing": has_missing}
        if censoring:
            changes["censoring"] = _in_form_of(censoring, data.censoring, np.asarray(data.y))
        if truncation:
            blank = np.full_like(data.y, np.nan)
            changes["truncation"] = _in_form_of(truncation, data.truncation, blank)
        if errors:
            own = np.zeros_like(data.y) if data.errors is None else data.errors.covariance
            if own.ndim < errors.covariance.ndim:
                own = own[..., None] * np.eye(data.n_columns, dtype=own.dtype)
            changes["errors"] = replace(errors, covariance=own)
        return replace(data.weighted() if has_weights else data, **changes)

    return list(map(widened, batches))


def joined(batches: list[Data]) -> Data:
    """Concatenate batches, which may differ in form. The groups of each stay apart."""
    if len(batches) == 1:
        return batches[0]
    whole = concatenated(in_one_form(batches))
    if whole.groups is None:
        return whole
    owners = np.repeat(np.arange(len(batches)), [batch.n_rows for batch in batches])
    return replace(whole, groups=renumbered(owners * 2**31 + np.asarray(whole.groups)))


def _in_form_of(form: Ranges, own: Ranges | None, y: np.ndarray) -> Ranges:
    """Give ranges the settings of `form`. Absent ones hold just `y`, or for NaN any value."""
    if own is not None:
        return replace(form, low=own.low, high=own.high)
    is_free = np.isnan(y)
    return replace(form, low=np.where(is_free, -np.inf, y), high=np.where(is_free, np.inf, y))


def _wider_ranges(one: Ranges | None, other: Ranges | None) -> Ranges | None:
    if one is None or other is None:
        return (own := one or other) and replace(own, is_common=False)
    have_same_ends = np.array_equal((one.low[0], one.high[0]), (other.low[0], other.high[0]))
    return replace(
        one,
        columns=_either(one.columns, other.columns),
        is_open_above=one.is_open_above and other.is_open_above,
        is_common=one.is_common and other.is_common and have_same_ends,
    )


def _wider_errors(
    one: MeasurementErrors | None, other: MeasurementErrors | None
) -> MeasurementErrors | None:
    if one is None or other is None:
        return one or other
    wider = max(one, other, key=lambda errors: errors.covariance.ndim)
    return replace(wider, columns=_either(one.columns, other.columns))


def _either(one: tuple[bool, ...], other: tuple[bool, ...]) -> tuple[bool, ...]:
    return tuple(a or b for a, b in zip(one, other))
