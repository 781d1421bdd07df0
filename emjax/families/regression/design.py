"""Linear predictors: their coordinates, and covariates that cannot determine them."""

import math
from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float

from emjax.data.data import Data
from emjax.data.reading import ColumnNames, name_column
from emjax.data.responsibilities import Responsibilities
from emjax.parameters.constraints import Constraint
from emjax.parameters.parametrised import LogTermAxis, TermAxis
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, Free
from emjax.runtime.precision import epsilon
from emjax.runtime.refusals import RefusalError

Covariates = Float[Array, "covariates rows"] | None

Terms = Float[Array, "terms rows"]
_MOST_INDEPENDENT_ROWS = 10_000
"""A total weight above this may be that of a few heavy rows, whose rounding does not average."""


class Coefficients(Constraint):
    """Unrestricted coefficients, whose free coordinates are those of standardised covariates."""

    covariates: Scales | None
    has_intercept: bool = eqx.field(static=True, default=True)
    unit: Array | float | None = None
    """The natural unit of the linear predictor, if it has one: `()` or `(k, 1)`."""
    has_reference: bool = eqx.field(static=True, default=False)
    """Whether the first component's coefficients are held, for the others to contrast with."""

    def has_natural_unit(self) -> bool:
        return self.unit is not None

    def size(self, shape: tuple[int, ...]) -> int:
        return math.prod(self._free_shape(shape))

    def _free_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-2], shape[-2] - 1, shape[-1]) if self.has_reference else shape

    def displace(self, value: Array, free: Free) -> Array:
        step = free.reshape(self._free_shape(value.shape))
        step = jnp.pad(step, [(whole - own, 0) for whole, own in zip(value.shape, step.shape)])
        return value + self.unstandardised(step if self.unit is None else step * self.unit)

    def difference(self, value: Array, other: Array) -> Free:
        change = other - value
        step = change * self._centre_and_scale(value.dtype)[1] + self._at_centre(change)
        step = step if self.unit is None else step / self.unit
        return (step[..., 1:, :] if self.has_reference else step).ravel()

    def rebalanced(self, value: Array, imposed: Array, is_held: np.ndarray) -> Array:
        return imposed - jnp.where(is_held, 0, self._at_centre(imposed - value))

    def distinct(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.indices(shape)[-2] > 0 if self.has_reference else np.ones(shape, bool)

    def unstandardised(self, coefficients: Array) -> Array:
        """Convert coefficients of the standardised design to those of the covariates as given."""
        raw = coefficients / self._centre_and_scale(coefficients.dtype)[1]
        return raw - self._at_centre(raw)

    def standardised_design(self, x: Covariates, like: Array) -> Terms:
        """Stack any intercept on the standardised `x`. `like` has one entry to a row."""
        centre, scale = self._centre_and_scale(like.dtype)
        intercept = [jnp.ones_like(like)[None]] if self.has_intercept else []
        terms = jnp.concatenate(intercept if x is None else [*intercept, x])
        return (terms - centre[:, None]) / scale[:, None]

    def _centre_and_scale(self, dtype: DTypeLike) -> tuple[Array, Array]:
        if (x := self.covariates) is None:
            return jnp.zeros(1, dtype), jnp.ones(1, dtype)
        if not self.has_intercept:
            return jnp.zeros_like(x.centre), jnp.hypot(x.centre, x.std)
        return jnp.pad(x.centre, (1, 0)), jnp.pad(x.std, (1, 0), constant_values=1)

    def _at_centre(self, coef: Array) -> Array:
        """Put the slopes' predictor at the centre in the intercept's place, and 0 in the others."""
        predictor = (coef @ self._centre_and_scale(coef.dtype)[0])[..., None]
        return jnp.pad(predictor, [(0, 0)] * (coef.ndim - 1) + [(0, coef.shape[-1] - 1)])


class Slopes(Coefficients):
    """Coefficients whose intercept is another parameter, which follows them."""

    def _centre_and_scale(self, dtype: DTypeLike) -> tuple[Array, Array]:
        if (x := self.covariates) is None:
            return super()._centre_and_scale(dtype)
        return jnp.zeros_like(x.centre), x.std


class Thresholds(Constraint):
    """Ordinal thresholds, which keep their place among the predictors as `coef` moves.

    They rise along the last axis. The coordinates move the first, and the log of each gap.
    """

    covariates: Scales | None = None

    def displace(self, value: Array, free: Free) -> Array:
        step, gaps = free.reshape(value.shape), jnp.diff(value)
        # A gap that rounding closed could never open again.
        least = jnp.minimum(16 * epsilon(value) * (jnp.abs(value[..., 1:]) + 1), gaps)
        growth = gaps * jnp.expm1(step[..., 1:])
        growth = jnp.where(growth < least - gaps, least - gaps, growth)
        return value + jnp.concatenate([step[..., :1], growth], -1).cumsum(-1)

    def difference(self, value: Array, other: Array) -> Free:
        growth = jnp.log(jnp.diff(other) / jnp.diff(value))
        return jnp.concatenate([(other - value)[..., :1], growth], -1).ravel()

    def violation(self, value: np.ndarray) -> str | None:
        return None if (np.diff(value) > 0).all() else "increasing"

    def leaders(self) -> tuple[str, ...]:
        return ("coef",)

    def drift(self, changes: Mapping[str, Array], is_held: Mapping[str, np.ndarray]) -> Array:
        if self.covariates is None:
            return changes["coef"].sum(-1, keepdims=True)  # There is none, so this is zero.
        shift = (changes["coef"] @ self.covariates.centre)[..., None]
        return jnp.where(is_held["thresholds"].any(-1, keepdims=True), 0, shift)


def cancelling(coef: Float[Array, "*k terms"], x: Scales | None, scales: Scales) -> Array:
    """Estimate, for one row, the size of the terms that cancel within a linear predictor.

    Far from their origin, covariates make those terms large. Each row's rounding then has a sign of
    its own, so that a sum over rows errs by the root of their number.
    """
    reach = np.zeros(0, coef.dtype) if x is None else jnp.abs(x.centre) + x.std
    reach = jnp.pad(reach, (coef.shape[-1] - len(reach), 0), constant_values=1)
    n_rows = jnp.minimum(scales.total_weight / scales.row_weight, _MOST_INDEPENDENT_ROWS)
    return 2 * jnp.abs(coef) @ reach / jnp.sqrt(n_rows)


def linear_predictor(coef: Float[Array, "*k terms"], x: Covariates, has_intercept: bool) -> Array:
    """Multiply the covariates by the coefficients, and add any intercept."""
    if x is None:
        return coef
    return coef[..., :1] + coef[..., 1:] @ x if has_intercept else coef @ x


def term_names(
    covariates: tuple[str, ...], has_intercept: bool, link: str = "identity"
) -> TermAxis:
    """Name the terms of a linear predictor: any intercept, and then the covariates."""
    named = tuple(f"x{name}" if name.isdecimal() else name for name in covariates)
    kind = LogTermAxis if link in ("log", "logit", "cloglog") else TermAxis
    return kind(("intercept", *named) if has_intercept else named)


def weighted_gram(design: Terms, resp: ByComponent) -> Array:
    """Return the design's matrix of cross-products, with the rows weighted by `resp`."""
    return (design * resp[..., None, :]) @ design.T


def is_separated(
    gram: Float[Array, "k terms terms"], responsibilities: Responsibilities
) -> Bool[Array, " k"]:
    """Say whether some direction of the coefficients moves only rows of certain outcome."""
    eigenvalues = jnp.linalg.eigvalsh(gram)
    least = max(1e-5, 1e4 * epsilon(gram)) * responsibilities.scales.row_weight
    return eigenvalues[..., 0] < least + 10 * epsilon(gram) * eigenvalues[..., -1]


def refuse_collinear(x: ArrayLike, name: str, columns: ColumnNames, has_intercept: bool) -> None:
    """Raise if a column of `x` is a linear combination of earlier ones and any intercept."""
    centred = np.asarray(x, np.float64)
    if has_intercept:
        centred = centred - centred[0]  # This leaves a constant column exactly zero.
        centred -= centred.mean(0)
    gram = centred.T @ centred
    tolerance, remainder = max(1e-13, 1e3 * epsilon(x) ** 2), gram.copy()
    for j in range(len(gram)):
        if remainder[j, j] <= tolerance * gram[j, j]:
            earlier = "the intercept and the columns" if has_intercept else "the columns"
            raise RefusalError(
                f"{name_column(columns, j)} of {name} is collinear with {earlier} before it, "
                "so its coefficient is not determined; leave it out"
            )
        remainder -= np.outer(remainder[j], remainder[j]) / remainder[j, j]


def require_one_response(data: Data, owner: str, extras: str = "x=...") -> None:
    """Raise unless `y` has just one column. `extras` are the arguments that `Data` should have."""
    if data.n_columns != 1:
        raise RefusalError(
            f"{owner} needs one response column, not {data.n_columns}; "
            f"give covariates as Data(y, {extras})"
        )
