"""What follows from the inverse information: the delta method, and the missing information."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from emjax.families.status import warn
from emjax.inference.estimates import half_width
from emjax.inference.fitted import Fitted
from emjax.inference.information import em_jacobian
from emjax.inference.inverse import InverseInformation, by_parameter
from emjax.models.latent.engine import require_e_step
from emjax.models.model import Model
from emjax.parameters.coordinates import Chart
from emjax.runtime.precision import full_precision, to_host


class Derived(NamedTuple):
    """A function of the model, with its uncertainty by the delta method.

    Attributes:
        estimate: The function's value at the fitted model.
        standard_error: The standard errors, in the shape of `estimate`.
        low: The lower ends of the Wald intervals, in the shape of `estimate`.
        high: The upper ends of the Wald intervals, in the shape of `estimate`.
        covariance: The covariance of the flattened values, of shape `(values, values)`.
    """

    estimate: PyTree
    standard_error: PyTree
    low: PyTree
    high: PyTree
    covariance: np.ndarray


def delta(
    fitted: Fitted, inverse: InverseInformation, function: Callable[[Model], PyTree], level: float
) -> Derived:
    """Carry the covariance of the estimates through a function of the model."""
    z = half_width(level, fitted.df)

    @jax.jit
    def carry(inverse: InverseInformation) -> Derived:
        chart = Chart(fitted.model, fitted.fixed, fitted.scales)
        values, unflatten = ravel_pytree(function(chart.at(chart.origin())))
        slopes = jax.jacfwd(lambda free: ravel_pytree(function(chart.at(free)))[0])
        loadings = inverse.carried(slopes(chart.origin()))
        errors = loadings.errors()
        numbers = values, errors, values - z * errors, values + z * errors
        return Derived(*map(unflatten, numbers), covariance=loadings.covariance())  # pyright: ignore

    with full_precision():
        derived = to_host(carry(inverse))
    if np.isnan(derived.covariance).any():
        warn(
            "Some of the function's values have no standard error: they depend on something that "
            "is on a boundary or not identified, or are not differentiable."
        )
    return derived


class MissingInformation(NamedTuple):
    """How much the missing data would have told.

    Attributes:
        rate: The largest fraction of missing information in any direction. Near the maximum, each
            step of plain EM multiplies its error by this.
        fractions: For each entry, the fraction of its variance that the missing data cause, with
            the keys and shapes of the parameters.
    """

    rate: float
    fractions: dict[str, np.ndarray]


def missing_information(fitted: Fitted) -> MissingInformation:
    """Find the fractions of missing information from the Jacobian of an EM step."""
    require_e_step(fitted.model, "the missing information")
    fitted.refuse_survey("the missing information")
    inverse, loadings, _ = fitted.inverse_information()
    with full_precision():
        fitted.rows()  # The derivative of a step over data in shards would need them all.
        jacobian = np.array(em_jacobian(fitted.model, fitted.placed.blocks, fitted.fixed))
    # Where the observed information is the identity, the fraction is a symmetric matrix.
    root = np.asarray(inverse.scale)[:, None] * np.asarray(inverse.root)
    whitener = np.linalg.pinv(inverse.root) / np.asarray(inverse.scale)
    fraction, factor = whitener @ jacobian @ root, np.asarray(loadings.factor)
    total = (factor**2).sum(1)
    by_entry = (factor @ fraction * factor).sum(1) / np.where(total > 0, total, 1)
    by_entry = np.where(np.isnan(loadings.reach), np.nan, by_entry)
    rate = float(np.abs(np.linalg.eigvals(fraction)).max(initial=0))
    return MissingInformation(rate, by_parameter(by_entry, fitted.model))
