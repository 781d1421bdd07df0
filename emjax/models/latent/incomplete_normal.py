"""A normal sample with missing values, as an exponential family (Díaz Francés, section 3.1)."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray

from emjax.data.data import Data
from emjax.families.elliptical.base import refuse_constant_columns
from emjax.models.latent.model import Estimates, ExponentialFamily
from emjax.parameters.constraints import Positive, Real
from emjax.parameters.parametrised import parameter
from emjax.parameters.restrictions import Fixed

ByColumn = Float[Array, " columns"]
Sums = tuple[ByColumn, ByColumn]
"""Sums of the values and of their squares, about the observed mean so that no digits are lost."""


class IncompleteNormal(ExponentialFamily):
    """Independent normal columns with values missing at random (Little & Rubin 1987).

    NaN marks a missing value. For correlated columns, use `Gaussian`.

    Args:
        mean: The mean of each column, shape `(columns,)`.
        variance: The variance of each column, shape `(columns,)`.
        prior: A function from `parameters()` to a log-prior.
        maximizer: The `Newton` or `Optax` for the M-step under a prior or `fixed`.

    Examples:
        >>> import emjax as em
        >>> start = em.IncompleteNormal(mean=5.0, variance=1.0)
        >>> model, _ = em.step(start, [1.0, float("nan"), 3.0])
        >>> round(float(model.mean[0]), 2)
        3.0
    """

    reads: ClassVar[tuple[str, ...]] = ("missing", "weights")

    mean: ByColumn = parameter(Real(), "column")
    variance: ByColumn = parameter(Positive(), "column")

    def _filled(self, data: Data) -> Float[Array, "rows columns"]:
        return jnp.where(jnp.isnan(data.y), self.mean, data.y)

    def initial(self, key: PRNGKeyArray, data: Data) -> Estimates:
        return {"mean": jnp.nanmedian(data.y, 0), "variance": jnp.nanvar(data.y, 0)}

    def log_density(self, data: Data) -> Float[Array, " rows"]:
        cells = norm.logpdf(self._filled(data), self.mean, jnp.sqrt(self.variance))
        return data.frequencies * jnp.where(jnp.isnan(data.y), 0, cells).sum(1)

    def natural(self, data: Data) -> Sums:
        return (self.mean - _origin(data)) / self.variance, -0.5 / self.variance

    def log_partition(self, data: Data) -> ByColumn:
        each = (self.mean - _origin(data)) ** 2 / self.variance + jnp.log(self.variance)
        return data.frequencies.sum() * each / 2

    def expect(self, data: Data) -> Sums:
        values = self._filled(data) - _origin(data)
        squares = values**2 + jnp.where(jnp.isnan(data.y), self.variance, 0)
        return data.frequencies @ values, data.frequencies @ squares

    def maximize(self, expected: Sums, data: Data) -> Estimates:
        first, second = (total / data.frequencies.sum() for total in expected)
        return {"mean": _origin(data) + first, "variance": second - first**2}

    def simulate(self, key: PRNGKeyArray, data: Data) -> Float[Array, "rows columns"]:
        noise = jax.random.normal(key, data.y.shape, data.y.dtype)
        return self.mean + jnp.sqrt(self.variance) * noise

    def _check_estimable(self, data: Data, fixed: Fixed) -> None:
        if "variance" not in fixed:
            refuse_constant_columns(data)


def _origin(data: Data) -> ByColumn:
    return jax.lax.stop_gradient(jnp.nanmean(data.y, 0))
