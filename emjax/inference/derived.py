"""Functions of a fitted model, with their uncertainty by the delta method."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from emjax.families.status import warn
from emjax.inference.estimates import Figures, half_width, interval_headings
from emjax.inference.fitted import Fitted
from emjax.inference.inverse import InverseInformation
from emjax.inference.tables import Reported, Summary, frame, report
from emjax.models.model import Model
from emjax.parameters.coordinates import Chart
from emjax.parameters.entries import labelled
from emjax.runtime.aliases import UserData
from emjax.runtime.arguments import one_of
from emjax.runtime.precision import full_precision, to_host
from emjax.runtime.refusals import RefusalError

_SCALES = {"identity": (-np.inf, np.inf), "log": (0, np.inf), "logit": (0, 1)}
"""The range of the values on each scale."""
_MOST_SHOWN = 60


class _Fields(NamedTuple):
    estimate: PyTree
    standard_error: PyTree
    low: PyTree
    high: PyTree
    covariance: np.ndarray


class Derived(Reported, _Fields):
    """A function of the model, with its uncertainty by the delta method. It prints as a table.

    Attributes:
        estimate: The function's value at the fitted model.
        standard_error: The standard errors, in the shape of `estimate`.
        low: The lower ends of the Wald intervals, in the shape of `estimate`.
        high: The upper ends of the Wald intervals, in the shape of `estimate`.
        covariance: The covariance of the flattened values, of shape `(values, values)`.
    """

    _level: float | None = None
    _scale = "identity"

    def to_frame(self, library: str = "pandas") -> UserData:
        """Tabulate the values.

        Args:
            library: "pandas" or "polars".

        Returns:
            A frame with a row for each value: its "name", which is made of its keys and indices,
            and its "estimate", "standard_error", "low" and "high".
        """
        return frame({"name": self._names()} | dict(zip(self._fields, self._columns())), library)

    def _names(self) -> list[str]:
        return [
            labelled(jax.tree_util.keystr(path, simple=True, separator=".") or "value", place)
            for path, leaf in jax.tree.leaves_with_path(self.estimate)
            for place in (tuple(map(str, index)) for index in np.ndindex(np.shape(leaf)))
        ]

    def _columns(self) -> list[np.ndarray]:
        return [np.concatenate(jax.tree.leaves(own), None) for own in self[:4]]

    def _report(self) -> Summary:
        ends = interval_headings(self._level) if self._level else ["low", "high"]
        names, rows = self._names(), [["", "estimate", "std. error", *ends]]
        for name, *numbers in zip(names[:_MOST_SHOWN], *self._columns()):
            rows.append([name, *Figures(*map(float, numbers)).cells()])
        notes = [f"The intervals are formed on the {self._scale} scale."] * (
            self._scale != "identity"
        )
        if len(names) > _MOST_SHOWN:
            notes.append(f"These are the first {_MOST_SHOWN} of {len(names):,}; see to_frame().")
        return report("", [rows], footnotes=notes)


def delta(
    fitted: Fitted,
    inverse: InverseInformation,
    function: Callable[[Model], PyTree],
    level: float,
    scale: str,
) -> Derived:
    """Carry the covariance of the estimates through a function of the model."""
    z = half_width(level, fitted.df)
    one_of("scale", scale, _SCALES)

    @jax.jit
    def carry(inverse: InverseInformation) -> tuple[PyTree, PyTree, PyTree]:
        chart = Chart(fitted.model, fitted.fixed, fitted.scales)
        values, unflatten = ravel_pytree(function(chart.at(chart.origin())))
        slopes = jax.jacfwd(lambda free: ravel_pytree(function(chart.at(free)))[0])
        loadings = inverse.carried(slopes(chart.origin()))
        return unflatten(values), unflatten(loadings.errors()), loadings.covariance()

    with full_precision():
        values, errors, covariance = to_host(carry(inverse))

    def ends(step: float) -> PyTree:
        return jax.tree.map(lambda value, error: _moved(value, step * error, scale), values, errors)

    derived = Derived(values, errors, ends(-z), ends(z), covariance)
    derived._level, derived._scale = level, scale
    if np.isnan(covariance).any():
        warn(
            "Some of the function's values have no standard error: they depend on something that "
            "is on a boundary or not identified, or are not differentiable."
        )
    return derived


def _moved(values: np.ndarray, step: np.ndarray, scale: str) -> np.ndarray:
    """Move values by a step that is in their own units, in a straight line on some scale."""
    if scale == "identity":
        return np.asarray(values + step, values.dtype)
    low, high = _SCALES[scale]
    if (is_outside := ((values <= low) | (values >= high)) & (abs(step) > 0)).any():
        rule = "above zero" if scale == "log" else "between 0 and 1"
        stray = values[is_outside].flat[0]
        raise RefusalError(f"scale={scale!r} needs values {rule}, but the function gave {stray:g}")
    with np.errstate(all="ignore"):
        if scale == "log":
            ends = values * np.exp(step / values)
        else:
            ends = scipy.special.expit(scipy.special.logit(values) + step / (values * (1 - values)))
    return np.where(step == 0, values, ends).astype(values.dtype)
