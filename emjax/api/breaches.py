"""The check, at the end of a fit, that what the user asked for still holds."""

from collections.abc import Iterator

import numpy as np

from emjax.models.model import Model
from emjax.parameters.restrictions import Fixed
from emjax.parameters.sparse_simplex import SparseSimplex
from emjax.parameters.zeros import given_zeros
from emjax.runtime.precision import epsilon

_ROUNDING_ERRORS = 1000
"""Tied entries are averaged and probabilities rescaled, so they are equal only to rounding."""


def check_restrictions(fitted: Model, given: Model, fixed: Fixed) -> None:
    """Raise if a fit has moved a given zero or a held entry, or has parted shared ones."""
    for breach in _breaches(fitted, given, fixed):
        raise RuntimeError(
            f"the fit of {given.describe()} {breach}. This is an error in emjax, and not in your "
            "model or data; please report it"
        )


def _breaches(fitted: Model, given: Model, fixed: Fixed) -> Iterator[str]:
    constraints, starts, zeros = given.constraints(None), given.parameters(), given_zeros(given)
    for name, estimate in fitted.parameters().items():
        estimate, constraint = np.asarray(estimate), constraints[name]
        restriction = fixed.restrictions.get(name)
        for tie in restriction.ties if restriction else ():
            if _differ(estimate.flat[list(tie)], estimate.flat[tie[0]], estimate):
                yield f"has parted entries of {name} that are shared"
        if name not in starts:
            continue
        start = np.asarray(starts[name], estimate.dtype)
        is_zero = zeros.get(name, np.zeros(start.shape, bool))
        if isinstance(constraint, SparseSimplex):
            is_zero = is_zero | ~constraint.distinct(start.shape)
        if (abs(estimate - start)[is_zero] > 0).any():
            yield f"has moved an entry of {name} that was given as zero"
        held = np.s_[:] if name in fixed else list(restriction.held if restriction else ())
        if _differ(estimate.ravel()[held], start.ravel()[held], estimate):
            yield f"has moved an entry of {name} that is fixed"


def _differ(found: np.ndarray, wanted: np.ndarray, whole: np.ndarray) -> bool:
    slack = _ROUNDING_ERRORS * epsilon(whole) * np.abs(whole).max(initial=0)
    return bool((np.abs(found - wanted) > slack).any())
