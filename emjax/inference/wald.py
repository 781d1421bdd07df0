"""Wald intervals for the numbers that a model reports."""

from collections.abc import Mapping
from statistics import NormalDist

import numpy as np
import scipy
from jaxtyping import ArrayLike

from emjax.models.model import Model
from emjax.runtime.refusals import RefusalError

Intervals = dict[str, np.ndarray]
"""For each parameter, an array of its shape with a last axis for the two ends."""


def read_level(level: float) -> float:
    """Check that a confidence level lies between 0 and 1."""
    if not 0 < level < 1:
        raise RefusalError(f"level must lie between 0 and 1, not {level}")
    return level


def half_width(level: float, df: int | None = None) -> float:
    """Give an interval's half-width in standard errors: normal, or t on `df` degrees of freedom."""
    tail = (1 + read_level(level)) / 2
    return NormalDist().inv_cdf(tail) if df is None else float(scipy.special.stdtrit(df, tail))


def wald_intervals(
    model: Model, errors: Mapping[str, ArrayLike], level: float, df: int | None = None
) -> Intervals:
    """Form Wald intervals, each on a scale that keeps it within its parameter's constraint."""
    z, constraints, intervals = half_width(level, df), model.constraints(None), {}
    for name, values in model.parameters().items():
        values, margin = np.asarray(values, np.float64), z * np.asarray(errors[name], np.float64)
        with np.errstate(all="ignore"):
            ends = np.where(margin == 0, values, constraints[name].interval(values, margin))
        intervals[name] = np.moveaxis(ends, 0, -1)
    return intervals
