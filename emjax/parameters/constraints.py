"""Where a parameter may lie, and free coordinates around its current value.

The coordinates are local: zero is the current value, and one unit is about what one observation
can resolve. They do not depend on the units of the data, so neither does anything built on them.

A mean moves in units of its covariance, and a covariance by a triangular factor of itself. Unlike
under one global transform, the information is then well conditioned. So one threshold can tell an
unidentified direction, and an acceleration takes the same path in any units. A probability of zero
stays zero.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from emjax.numerics.linalg import contrasts, factorize, matmul, symmetric, unpacked, with_diagonal
from emjax.numerics.special import quotient
from emjax.runtime.aliases import Free
from emjax.runtime.trees import Module, array_module

Interval = tuple[np.ndarray, np.ndarray]
Mask = tuple[tuple[bool, ...], ...]
"""A mark for each entry of a parameter, in rows along its last axis. It can be hashed."""

_RARE = 1e-4


class Constraint(Module):
    """The set that one parameter array lies in."""

    zeros: Mask | None = eqx.field(default=None, static=True, init=False, repr=False)
    """The entries that the user gave as zero. `free_constraints` takes their coordinates away."""

    def has_natural_unit(self) -> bool:
        """Say whether a coordinate of 1 is a step of known size, whatever the data's units."""
        return True

    def has_fold(self) -> bool:
        """Say whether the coordinates fold back at a boundary, so that no slope shows there."""
        return False

    def size(self, shape: tuple[int, ...]) -> int:
        """Count the free coordinates of a parameter of this shape."""
        return math.prod(shape)

    @abstractmethod
    def displace(self, value: Array, free: Free) -> Array:
        """Return the point at coordinates `free` around `value`."""

    @abstractmethod
    def difference(self, value: Array, other: Array) -> Free:
        """Find the coordinates of `other` around `value`: the inverse of `displace`."""

    def over_information(self, value: Array, slope: Free) -> Free:
        """Divide `slope` by a rough value of the information in one observation."""
        return slope

    def times_information(self, value: Array, step: Free) -> Free:
        """Multiply `step` by a rough value of the information in one observation.

        Next to a boundary, a long step then counts for little.
        """
        return step

    def violation(self, value: np.ndarray) -> str | None:
        """Say what a finite value fails to be, or return None if it lies in the set."""
        return None

    def on_boundary(self, value: Array) -> Bool[Array, "..."]:
        """Mark the entries that lie on the edge of the set."""
        return jnp.zeros(value.shape, bool)

    def active_limits(self, value: Array) -> Free:
        """Mark each coordinate: 1 if it cannot rise, -1 if it cannot fall, and otherwise 0."""
        return jnp.zeros(self.size(value.shape), value.dtype)

    def interval(self, value: np.ndarray, margin: np.ndarray) -> Interval:
        """Form `value ± margin` for each entry, on a scale that keeps it inside the set."""
        return value - margin, value + margin

    def distinct(self, shape: tuple[int, ...]) -> np.ndarray:
        """Mark the entries to report, which leaves out those that mirror another."""
        return np.ones(shape, bool)

    def leaders(self) -> tuple[str, ...]:
        """Name the parameters of the same family whose moves this one follows by its `drift`."""
        return ()

    def drift(self, changes: Mapping[str, Array], is_held: Mapping[str, np.ndarray]) -> Array:
        """Give the move that goes with `changes` in the leaders, before any move of its own.

        An intercept follows the slopes so as to keep the predictor at the centre of the data.
        `is_held` marks the entries of each of the family's parameters that cannot follow.
        """
        raise NotImplementedError

    def shifted(self, value: Array, drift: Array) -> Array:
        """Move a value by its `drift`. The negative of that must move it back."""
        return value + drift

    def rebalanced(self, value: Array, imposed: Array, is_held: np.ndarray) -> Array:
        """Let the free entries make up for a restriction that has taken `value` to `imposed`."""
        return imposed

    def of_one_state(self) -> "Constraint":
        """Return the constraint that this one repeats for each state of an HMM, or else itself."""
        return self

    def is_symmetric(self) -> bool:
        """Say whether the parameter is a symmetric matrix on its last two axes."""
        return isinstance(self.of_one_state(), PositiveDefinite)


class Real(Constraint):
    """The constraint of a parameter that may be any numbers.

    Examples:
        >>> import emjax as em
        >>> import jax
        >>> class Shift(em.LatentModel):
        ...     location: jax.Array = em.parameter(em.Real())
        >>> float(Shift(location=-1.5).location)
        -1.5
    """

    def has_natural_unit(self) -> bool:
        return False

    def displace(self, value: Array, free: Free) -> Array:
        return value + free.reshape(value.shape)

    def difference(self, value: Array, other: Array) -> Free:
        return (other - value).ravel()


class SumToZero(Constraint):
    """The constraint of numbers that sum to zero along the last axis.

    Examples:
        >>> import emjax as em
        >>> import jax
        >>> class Treatments(em.LatentModel):
        ...     effects: jax.Array = em.parameter(em.SumToZero(), 3)
        >>> Treatments(effects=[-2, 0.5, 1.5]).effects.tolist()
        [-2.0, 0.5, 1.5]
    """

    def has_natural_unit(self) -> bool:
        return False

    def size(self, shape: tuple[int, ...]) -> int:
        return math.prod(shape[:-1]) * (shape[-1] - 1)

    def displace(self, value: Array, free: Free) -> Array:
        return value + _to_entries(value, free)

    def difference(self, value: Array, other: Array) -> Free:
        return _to_contrasts(value, other - value)

    def violation(self, value: np.ndarray) -> str | None:
        balanced = (np.abs(value.sum(-1)) <= 1e-4 * np.abs(value).sum(-1)).all()
        return None if balanced else "numbers that sum to 0"


class Location(Constraint):
    """Any vector, in the metric of a covariance with two column axes, one or none."""

    covariance: Any
    """The covariance, or None if the model has none yet. Only `size` and `violation` work then."""
    n_axes: int = eqx.field(static=True)

    def _deviations(self) -> Array:
        return jnp.sqrt(self.covariance if self.n_axes else self.covariance[..., None])

    def displace(self, value: Array, free: Free) -> Array:
        step = free.reshape(value.shape)
        if self.n_axes < 2:
            return value + self._deviations() * step
        return value + (factorize(self.covariance)[0] * step[..., None, :]).sum(-1)

    def difference(self, value: Array, other: Array) -> Free:
        if self.n_axes < 2:
            return ((other - value) / self._deviations()).ravel()
        _, whitener = factorize(self.covariance)
        return (whitener * (other - value)[..., None, :]).sum(-1).ravel()


class Positive(Constraint):
    """The constraint of numbers above zero.

    Args:
        lower: A lower limit. An estimate stops there, and the fit says so.
        upper: An upper limit. An estimate stops there, and the fit says so.
        collapses: Whether the likelihood is unbounded beyond the limits. A start that reaches
            one is then `COLLAPSED`, and loses to any regular start.

    Examples:
        >>> import emjax as em
        >>> import jax
        >>> class Noise(em.LatentModel):
        ...     scale: jax.Array = em.parameter(em.Positive(lower=1e-6, collapses=True))
        >>> float(Noise(scale=2).scale)
        2.0
    """

    lower: ArrayLike | None = eqx.field(default=None, kw_only=True)
    upper: ArrayLike | None = eqx.field(default=None, kw_only=True)
    collapses: bool = eqx.field(default=False, static=True, kw_only=True)

    @property
    def is_limited(self) -> bool:
        """Whether there is a lower or an upper limit."""
        return self.lower is not None or self.upper is not None

    def clip(self, value: Array) -> Array:
        """Move each entry that lies beyond a limit to that limit."""
        # Unlike jnp.clip, this keeps the whole derivative at a limit.
        if self.lower is not None:
            value = jnp.where(value < self.lower, self.lower, value)
        return value if self.upper is None else jnp.where(value > self.upper, self.upper, value)

    def displace(self, value: Array, free: Free) -> Array:
        # A value that was given beyond a limit is not pulled in, which could lower the likelihood.
        lower = None if self.lower is None else jnp.minimum(self.lower, value)
        upper = None if self.upper is None else jnp.maximum(self.upper, value)
        return Positive(lower=lower, upper=upper).clip(value * jnp.exp(free.reshape(value.shape)))

    def difference(self, value: Array, other: Array) -> Free:
        return _log_ratio(other, value).ravel()

    def violation(self, value: np.ndarray) -> str | None:
        return None if (value > 0).all() else "positive"

    def active_limits(self, value: Array) -> Free:
        limits = jnp.zeros_like(value)
        if self.lower is not None:
            limits = jnp.where(value <= self.lower, -1, limits)
        if self.upper is not None:
            limits = jnp.where(value >= self.upper, 1, limits)
        return limits.ravel()

    def on_boundary(self, value: Array) -> Bool[Array, "..."]:
        return (value == 0) | (self.active_limits(value) != 0).reshape(value.shape)

    def interval(self, value: np.ndarray, margin: np.ndarray) -> Interval:
        return value * np.exp(-margin / value), value * np.exp(margin / value)


class Absorbing(Constraint):
    """A set with bounds that an entry may reach, and that EM then cannot move it from."""

    def gaps(self, value: Array) -> Array:
        """Measure how far each entry is from its nearer bound."""
        return value

    def at_gap(self, value: Array, chosen: ArrayLike, gap: float) -> Array:
        """Put the chosen entries at `gap` from their nearer bound."""
        return array_module(value).where(chosen, gap, value)


class NonNegative(Positive, Absorbing):
    """Numbers from zero up. Zeros stay zero."""

    def violation(self, value: np.ndarray) -> str | None:
        return None if (value >= 0).all() else "zero or more"


class Probability(Absorbing):
    """The constraint of numbers from zero to one. Those at either end stay there.

    Examples:
        >>> import emjax as em
        >>> import jax
        >>> class Coin(em.LatentModel):
        ...     heads: jax.Array = em.parameter(em.Probability())
        >>> float(Coin(heads=0.25).heads)
        0.25
    """

    def displace(self, value: Array, free: Free) -> Array:
        odds = value * jnp.exp(free.reshape(value.shape))
        return odds / (odds + (1 - value))

    def difference(self, value: Array, other: Array) -> Free:
        return (_log_ratio(other, value) - _log_ratio(1 - other, 1 - value)).ravel()

    def over_information(self, value: Array, slope: Free) -> Free:
        return slope / (value * (1 - value) + _RARE).ravel()

    def times_information(self, value: Array, step: Free) -> Free:
        return step * (value * (1 - value)).ravel()

    def violation(self, value: np.ndarray) -> str | None:
        return None if ((value >= 0) & (value <= 1)).all() else "between 0 and 1"

    def on_boundary(self, value: Array) -> Bool[Array, "..."]:
        return (value == 0) | (value == 1)

    def gaps(self, value: Array) -> Array:
        return array_module(value).minimum(value, 1 - value)

    def at_gap(self, value: Array, chosen: ArrayLike, gap: float) -> Array:
        raised = super().at_gap(value, chosen, gap)
        return array_module(value).where(chosen & (value > 0.5), 1 - gap, raised)

    def interval(self, value: np.ndarray, margin: np.ndarray) -> Interval:
        odds = np.exp(margin / (value * (1 - value)))
        return value / (value + (1 - value) * odds), value / (value + (1 - value) / odds)


class Simplex(Absorbing):
    """The constraint of probabilities that sum to one along the last axis. Zeros stay zero.

    Examples:
        >>> import emjax as em
        >>> import jax
        >>> class Alleles(em.LatentModel):
        ...     frequencies: jax.Array = em.parameter(em.Simplex(), 3)
        >>> Alleles(frequencies=[0.5, 0.25, 0.25]).frequencies.tolist()
        [0.5, 0.25, 0.25]
    """

    def size(self, shape: tuple[int, ...]) -> int:
        return math.prod(shape[:-1]) * (shape[-1] - 1)

    def displace(self, value: Array, free: Free) -> Array:
        odds = value * jnp.exp(_to_entries(value, free))
        return odds / odds.sum(-1, keepdims=True)

    def difference(self, value: Array, other: Array) -> Free:
        return _to_contrasts(value, _log_ratio(other, value))

    def over_information(self, value: Array, slope: Free) -> Free:
        return _to_contrasts(value, _to_entries(value, slope) / (value + _RARE))

    def times_information(self, value: Array, step: Free) -> Free:
        moves = value * _to_entries(value, step)
        return _to_contrasts(value, moves - value * moves.sum(-1, keepdims=True))

    def violation(self, value: np.ndarray) -> str | None:
        valid = (value >= 0).all() and np.allclose(value.sum(-1), 1, rtol=0, atol=1e-5)
        return None if valid else "probabilities that sum to 1"

    def on_boundary(self, value: Array) -> Bool[Array, "..."]:
        return Probability().on_boundary(value) & (value.shape[-1] > 1)

    def at_gap(self, value: Array, chosen: ArrayLike, gap: float) -> Array:
        moved = super().at_gap(value, chosen, gap)
        return moved / moved.sum(-1, keepdims=True)

    def interval(self, value: np.ndarray, margin: np.ndarray) -> Interval:
        return Probability().interval(value, margin)


class PositiveDefinite(Constraint):
    """The constraint of symmetric positive definite matrices on the last two axes.

    Examples:
        >>> import emjax as em
        >>> import jax
        >>> class Noise(em.LatentModel):
        ...     covariance: jax.Array = em.parameter(em.PositiveDefinite(), "column", "column")
        >>> Noise(covariance=[[2, 1], [1, 2]]).covariance.shape
        (2, 2)
    """

    def size(self, shape: tuple[int, ...]) -> int:
        return math.prod(shape[:-1]) * (shape[-1] + 1) // 2

    def displace(self, value: Array, free: Free) -> Array:
        step = with_diagonal(jnp.exp, unpacked(free, value.shape))
        factor = matmul(factorize(value)[0], step)
        return symmetric(matmul(factor, factor.mT))

    def difference(self, value: Array, other: Array) -> Free:
        step = with_diagonal(jnp.log, matmul(factorize(value)[1], factorize(other)[0]))
        return step[..., *np.tril_indices(value.shape[-1])].ravel()

    def over_information(self, value: Array, slope: Free) -> Free:
        factors = np.where(np.equal(*np.tril_indices(value.shape[-1])), 0.5, 1).astype(slope.dtype)
        return (slope.reshape(-1, len(factors)) * factors).ravel()

    def violation(self, value: np.ndarray) -> str | None:
        try:
            np.linalg.cholesky(value.astype(np.float64))
        except np.linalg.LinAlgError:
            return "positive definite"
        scale = np.sqrt(np.diagonal(value, axis1=-2, axis2=-1))
        skew = (value - value.mT) / scale[..., None] / scale[..., None, :]
        return "symmetric" if np.abs(skew).max() > 1e-5 else None

    def interval(self, value: np.ndarray, margin: np.ndarray) -> Interval:
        is_variance = np.eye(value.shape[-1], dtype=bool)
        positive, plain = Positive().interval(value, margin), super().interval(value, margin)
        low, high = np.where(is_variance, positive, plain)
        return low, high

    def distinct(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.triu(np.ones(shape, bool))


def _log_ratio(a: Array, b: Array) -> Array:
    """Compute `log(a / b)`, or 0 if either is zero: no finite step meets or leaves a boundary."""
    return jnp.log(quotient(a, b))


def _to_entries(value: Array, free: Free) -> Array:
    """Turn coordinates into an array like `value` that sums to zero along its last axis."""
    basis = contrasts(value.shape[-1]).astype(value.dtype)
    return free.reshape(*value.shape[:-1], len(basis)) @ basis


def _to_contrasts(value: Array, entries: Array) -> Free:
    """Turn an array like `value` into its contrasts along the last axis."""
    return (entries @ contrasts(value.shape[-1]).astype(value.dtype).T).ravel()
