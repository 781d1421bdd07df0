"""How a run can end."""

from enum import IntEnum

import jax
import numpy as np

from emjax.runtime.notices import warn_caller


class Status(IntEnum):
    """How a run ended. Under `jit` and `vmap` it is an integer array that compares with these.

    Attributes:
        CONVERGED: The stopping rule was met.
        MAX_ITER: The stopping rule was not met in `max_iter` iterations.
        DROPPED: The run was too far behind the best one to catch up.
        EMPTY: A component has no rows.
        SPURIOUS: A component fits a chance pattern in a few rows.
        COLLAPSED: A component has no variance in some direction, so the likelihood is unbounded.
        DECREASED: An M-step lowered the likelihood.
        NON_FINITE: The likelihood or a parameter was not finite.

    Examples:
        >>> import emjax as em
        >>> print(em.Status.EMPTY)
        empty
        >>> em.Status.EMPTY.advice
        'A component has no rows. Use fewer components or another start.'
    """

    CONVERGED = 0
    MAX_ITER = 1
    DROPPED = 2
    EMPTY = 3
    SPURIOUS = 4
    COLLAPSED = 5
    DECREASED = 6
    NON_FINITE = 7

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """Accept the scalar array that `solve` returns."""
        return cls(value.item()) if isinstance(value, np.ndarray | jax.Array) else None

    def __str__(self) -> str:
        return self.name.lower()

    def __format__(self, specification: str) -> str:
        return format(str(self), specification)

    @property
    def advice(self) -> str:
        """What the status means, and what to do about it."""
        return _ADVICE[self]


RANKS = (0, 0, 0, 1, 1, 2, 3, 4)
"""The rank of each status. Likelihood decides only between runs of equal rank; a lower wins."""

_ADVICE = {
    Status.CONVERGED: "The stopping rule was met.",
    Status.MAX_ITER: "The stopping rule was not met in max_iter iterations. Raise max_iter.",
    Status.DROPPED: "The start was too far behind the best one to catch up.",
    Status.EMPTY: "A component has no rows. Use fewer components or another start.",
    Status.SPURIOUS: (
        "A component fits a chance pattern in a few rows. "
        "Use fewer components, a simpler family or more restarts."
    ),
    Status.COLLAPSED: (
        "A component has no spread, so the likelihood is unbounded and its value means nothing. "
        "Remove redundant columns or outliers, or use fewer components or a simpler family."
    ),
    Status.DECREASED: (
        "An M-step lowered the likelihood, so it does not match its density. "
        "The parameters are those from before that step."
    ),
    Status.NON_FINITE: (
        "The likelihood or a parameter was not finite. "
        "Check the start and the scale of the data, or use float64."
    ),
}


class FitWarning(UserWarning):
    """The warning that a fit, or its standard errors, needs attention before it is used.

    Examples:
        >>> import emjax as em
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", em.FitWarning)  # In this block, they are raised.
        >>> issubclass(em.FitWarning, UserWarning)
        True
    """


def warn(message: str) -> None:
    """Give a `FitWarning` at the user's own line."""
    warn_caller(message, FitWarning)
