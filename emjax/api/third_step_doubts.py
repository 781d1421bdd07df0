"""What a user must be told before using the estimates of `three_step`."""

import numpy as np

from emjax.api.three_step_result import ThreeStep
from emjax.inference.assignment import Solved
from emjax.inference.inverse import Geometry

NO_VARIANCE = {
    "bch": "BCH's weights leave the outcome no positive variance within a class, so none is given. "
    "The means and their errors do not need one.",
    "ml": "A class has collapsed onto one value of the outcome, so these normal estimates are not "
    "the classes' means. Give a family such as Bernoulli() or Poisson(), or use method='bch'.",
}
"""What to say, under each method, if a normal outcome's variance has gone to zero."""

_LEAST_INFORMATION = 1e-9
_MOST_GAIN = 1e-3


def of(result: ThreeStep, solved: Solved, geometry: Geometry, y: np.ndarray) -> list[str]:
    """List the doubts about a third step whose outcomes were `y`, in a sentence or two each."""
    doubts = []
    if diverging := result._gate_without_errors():
        doubts.append(
            f"The data do not determine {', '.join(diverging)}: a class may never occur at some "
            "value of a covariate. Merge rare levels, or leave the covariate out."
        )
    if not _is_maximum(solved, geometry):
        doubts.append("The third step reached no maximum: the classes may overlap too much for it.")
    if (outside := _class_outside_range(result, y)) is not None:
        doubts.append(
            f"The mean of class {outside} lies outside the range of the outcome, as BCH's can "
            "where the truth is near an end. Its error and test hold. To keep within the range, "
            "give a family such as Bernoulli() or Poisson()."
        )
    return doubts


def _is_maximum(solved: Solved, geometry: Geometry) -> bool:
    """Tell whether Newton's step would gain nothing, with the entries on a boundary held."""
    is_free = geometry.is_active()
    information, gradient = solved.information[np.ix_(is_free, is_free)], solved.gradient[is_free]
    if not (np.isfinite(information).all() and np.isfinite(gradient).all()):
        return False
    scale = np.maximum(np.abs(information.diagonal()), _LEAST_INFORMATION) ** -0.5
    strengths, axes = np.linalg.eigh(information * scale * scale[:, None])
    slopes = (gradient * scale) @ axes
    return bool((slopes**2 / np.maximum(np.abs(strengths), _LEAST_INFORMATION)).sum() < _MOST_GAIN)


def _class_outside_range(result: ThreeStep, y: np.ndarray) -> int | None:
    """Find a class whose mean BCH's negative weights have taken beyond every value."""
    means = result.parameters().get("mean")
    if result.method != "bch" or means is None or means.shape[1:] != y.shape[1:]:
        return None
    low, high = np.nanmin(y, 0), np.nanmax(y, 0)
    slack = 1e-9 * (high - low)
    outside = np.flatnonzero(((means < low - slack) | (means > high + slack)).any(1))
    return int(outside[0]) if outside.size else None
