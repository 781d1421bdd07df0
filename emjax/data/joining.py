"""Batches of rows that differ in form, made alike so that they can be joined."""

from functools import reduce
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from emjax.data.data import Data
from emjax.data.inexact import MeasurementErrors, Ranges
from emjax.data.reading import renumbered
from emjax.runtime.trees import concatenated, replace


class Form(NamedTuple):
    """What may differ between batches of the same data, and is part of their compiled code.

    Each of the last three is one row, with the settings that the batches are to have.
    """

    has_weights: bool
    has_missing: bool
    censoring: Ranges | None
    truncation: Ranges | None
    errors: MeasurementErrors | None

    @staticmethod
    def of(data: Data) -> "Form":
        """Describe one batch."""
        inexact = data.censoring, data.truncation, data.errors
        first_rows = jax.tree.map(lambda rows: np.array(rows[:1]), inexact)
        return Form(data.weights is not None, data.has_missing, *first_rows)

    def merged(self, other: "Form") -> "Form":
        """Find the form that can hold batches of both these forms."""
        return Form(
            self.has_weights or other.has_weights,
            self.has_missing or other.has_missing,
            _wider_ranges(self.censoring, other.censoring),
            _wider_ranges(self.truncation, other.truncation),
            _wider_errors(self.errors, other.errors),
        )

    def given_to(self, data: Data) -> Data:
        """Put a batch in this form. What it lacks is filled so that it says nothing."""
        changes: dict[str, object] = {"has_missing": self.has_missing}
        if self.censoring:
            ends = _ends(data.censoring) or _exact(np.asarray(data.y))
            changes["censoring"] = replace(self.censoring, low=ends[0], high=ends[1])
        if self.truncation:
            ends = _ends(data.truncation) or _exact(np.full_like(data.y, np.nan))
            changes["truncation"] = replace(self.truncation, low=ends[0], high=ends[1])
        if self.errors:
            own = np.zeros_like(data.y) if data.errors is None else data.errors.covariance
            if own.ndim < self.errors.covariance.ndim:
                own = own[..., None] * np.eye(data.n_columns, dtype=own.dtype)
            changes["errors"] = replace(self.errors, covariance=own)
        return replace(data.weighted() if self.has_weights else data, **changes)


def joined(batches: list[Data]) -> Data:
    """Concatenate batches, which may differ in form. The groups of each stay apart."""
    if len(batches) == 1:
        return batches[0]
    form = reduce(Form.merged, map(Form.of, batches))
    whole = concatenated(list(map(form.given_to, batches)))
    if whole.groups is None:
        return whole
    owners = np.repeat(np.arange(len(batches)), [batch.n_rows for batch in batches])
    return replace(whole, groups=renumbered(owners * 2**31 + np.asarray(whole.groups)))


def _ends(ranges: Ranges | None) -> tuple[Array, Array] | None:
    return None if ranges is None else (ranges.low, ranges.high)


def _exact(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the ends of ranges that hold just these values; for NaN, any value."""
    return np.where(np.isnan(y), -np.inf, y), np.where(np.isnan(y), np.inf, y)


def _wider_ranges(one: Ranges | None, other: Ranges | None) -> Ranges | None:
    if one is None or other is None:
        return (own := one or other) and replace(own, is_common=False)
    have_same_ends = np.array_equal(np.array(_ends(one)), np.array(_ends(other)))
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
