"""Free coordinates for a parameter of which some entries are held or tied.

Probabilities move in logs, so that one of them can still go to zero. Most others move in straight
lines, whitened by their own constraint. `engine/m_step.py` makes the family's own M-step with such
a parameter held whole, and then Newton's steps for it alone.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float, Int

from emjax.numerics.linalg import contrasts, diagonal, outer
from emjax.numerics.special import quotient
from emjax.parameters.chosen import BaselineRates
from emjax.parameters.constraints import Constraint, Positive, Probability, Simplex, SumToZero
from emjax.parameters.normalised import Normalised
from emjax.parameters.restrictions import Fixed, Implies, Restriction
from emjax.parameters.semidefinite import SemiDefinite, is_semidefinite
from emjax.parameters.sparse_simplex import SparseSimplex
from emjax.runtime.aliases import Free
from emjax.runtime.trees import take

_SHRINKINGS = np.array([1, 0.75, 0.5, 0.25, 0])


class _Pattern(NamedTuple):
    """What a restriction makes of each entry of a parameter."""

    groups: Int[np.ndarray, "..."]
    """For each entry, the first place among those that must equal it."""
    is_held: Bool[np.ndarray, "..."]
    """Whether it is held, or must equal one that is."""
    is_tied: Bool[np.ndarray, "..."]
    is_own: Bool[np.ndarray, "..."]
    """Whether it is neither held, nor tied, nor zero by construction."""
    votes: Float[np.ndarray, "..."]
    """Its weight in the average that brings its group to one value."""
    leaders: Int[np.ndarray, " groups"]
    """The first place of each group that can move."""


@cache
def _pattern(
    restriction: Restriction, shape: tuple[int, ...], is_symmetric: bool, distinct: bytes
) -> _Pattern:
    places = np.arange(math.prod(shape)).reshape(shape)
    mirrors = np.minimum(places, places.mT) if is_symmetric else places
    exists = np.frombuffer(distinct, bool)[mirrors]
    firsts = np.arange(places.size)
    for tie in restriction.ties:
        joined = np.isin(firsts, firsts[list(tie)])  # Ties may overlap.
        firsts[joined] = firsts[joined].min()
    groups, is_named = firsts[mirrors], np.isin(mirrors, restriction.held + restriction.normalised)
    is_held = np.isin(groups, groups[is_named]) | ~exists
    is_tied = np.isin(groups, [firsts[tie[0]] for tie in restriction.ties]) & ~is_held
    counts = (is_named | ~is_held | ~exists).astype(float)
    votes = counts / np.bincount(groups.ravel(), counts.ravel())[groups]
    leaders = np.unique(groups[~is_held])
    # JAX remembers an array's conversion, so these must have one type in both precisions.
    groups, leaders = groups.astype(np.int32), leaders.astype(np.int32)
    return _Pattern(groups, is_held, is_tied, ~(is_held | is_tied), votes, leaders)


class Restricted(Constraint):
    """The part of another constraint's set in which a restriction holds."""

    base: Constraint
    restriction: Restriction = eqx.field(static=True)

    def pattern(self, shape: tuple[int, ...]) -> _Pattern:
        """Work out what the restriction makes of each entry."""
        distinct = self.base.distinct(shape).tobytes()
        return _pattern(self.restriction, shape, self.base.is_symmetric(), distinct)

    def has_natural_unit(self) -> bool:
        return self.base.has_natural_unit()

    def has_fold(self) -> bool:
        return self.base.has_fold()

    def size(self, shape: tuple[int, ...]) -> int:
        return len(self.pattern(shape).leaders)

    def displace(self, value: Array, free: Free) -> Array:
        if not free.size:
            return value
        return jnp.where(self.pattern(value.shape).is_held, value, self._moved(value, free))

    @abstractmethod
    def _moved(self, value: Array, free: Free) -> Array:
        """Return the point at coordinates `free`. Its held entries may be off by rounding."""

    def imposed(self, value: Array, given: Array) -> Array:
        """Move `value` into the set: tied entries to their mean, and held ones to `given`."""
        pattern = self.pattern(value.shape)
        terms = jnp.where(pattern.is_held, given, value) * pattern.votes.astype(value.dtype)
        totals = jnp.zeros(value.size, value.dtype).at[pattern.groups].add(terms)
        return totals[pattern.groups]


class _Entrywise(Restricted):
    """For a constraint with one coordinate to a distinct entry. A group of entries shares one."""

    def _to_entries(self, value: Array, free: Free) -> Free:
        pattern = self.pattern(value.shape)
        by_place = jnp.zeros(value.size, free.dtype).at[pattern.leaders].set(free)
        return by_place[pattern.groups[self.base.distinct(value.shape)]]

    def _to_groups(self, value: Array, by_entry: Free) -> Free:
        ranks = self.base.distinct(value.shape).cumsum(dtype=np.int32) - 1
        return by_entry[ranks[self.pattern(value.shape).leaders]]

    def _moved(self, value: Array, free: Free) -> Array:
        return self.base.displace(value, self._to_entries(value, free))

    def _through(self, method: Callable[[Array, Free], Free], value: Array, free: Free) -> Free:
        return self._to_groups(value, method(value, self._to_entries(value, free)))

    def difference(self, value: Array, other: Array) -> Free:
        return self._to_groups(value, self.base.difference(value, other))

    def active_limits(self, value: Array) -> Free:
        return self._to_groups(value, self.base.active_limits(value))

    def over_information(self, value: Array, slope: Free) -> Free:
        return self._through(self.base.over_information, value, slope)

    def times_information(self, value: Array, step: Free) -> Free:
        return self._through(self.base.times_information, value, step)


class _Flat(Restricted):
    """Straight moves in the allowed directions, made orthonormal in the base's own coordinates.

    A long move can leave a matrix indefinite. Its likelihood is then NaN, so the move is rejected.
    """

    def _directions(self, shape: tuple[int, ...]) -> Float[np.ndarray, "free entries"]:
        pattern = self.pattern(shape)
        directions = (pattern.leaders[:, None] == pattern.groups.ravel()).astype(float)
        if isinstance(self.base.of_one_state(), SumToZero) and len(directions):
            sums = directions.reshape(len(directions), -1, shape[-1]).sum(-1)
            return scipy.linalg.null_space(sums.T).T @ directions
        return directions

    def size(self, shape: tuple[int, ...]) -> int:
        return len(self._directions(shape))

    def _metric(self, value: Array) -> Float[Array, "free free"]:
        """Find the upper triangular matrix that takes amounts of each direction to coordinates."""
        base, value = jax.lax.stop_gradient((self.base, value))

        def slope(direction: Array) -> Free:
            return jax.jvp(lambda other: base.difference(value, other), (value,), (direction,))[1]

        directions = jnp.asarray(self._directions(value.shape), value.dtype)
        factor: Array = jnp.linalg.qr(jax.vmap(slope)(directions.reshape(-1, *value.shape)).T, "r")
        return factor * jnp.sign(jnp.diagonal(factor))[:, None]

    def _moved(self, value: Array, free: Free) -> Array:
        identity = jnp.eye(len(free), dtype=value.dtype)
        amounts = jax.scipy.linalg.solve_triangular(self._metric(value), identity) @ free
        directions = self._directions(value.shape).astype(value.dtype)
        return value + (amounts @ directions).reshape(value.shape)

    def difference(self, value: Array, other: Array) -> Free:
        if not len(directions := self._directions(value.shape)):
            return jnp.zeros(0, value.dtype)
        amounts = (other - value).ravel() @ np.linalg.pinv(directions).astype(value.dtype)
        return self._metric(value) @ amounts

    def imposed(self, value: Array, given: Array) -> Array:
        tied, kind = super().imposed(value, given), self.base.of_one_state()
        is_own = self.pattern(value.shape).is_own
        if isinstance(kind, SumToZero):
            shares = is_own / np.maximum(is_own.sum(-1, keepdims=True), 1)
            return tied - tied.sum(-1, keepdims=True) * shares.astype(value.dtype)
        if not self.base.is_symmetric() or not self.restriction.ties:
            return tied
        # Averaging only some entries can spoil a matrix. The others then go towards their mean too.
        excess = jnp.where(is_own, tied - tied.mean(0), 0)
        tries = jnp.stack([tied - float(1 - share) * excess for share in _SHRINKINGS])
        is_definite = jnp.isfinite(jnp.linalg.cholesky(tries)).reshape(len(tries), -1).all(1)
        return tries[is_definite.argmax()]


class _Singular(_Flat):
    """For covariances whose maximum may be singular, where straight moves would jam.

    A matrix that all components share moves as one. Otherwise standard deviations move straight.
    """

    base: Any

    def _is_one_matrix(self, shape: tuple[int, ...]) -> bool:
        pattern = self.pattern(shape)
        return bool(pattern.is_tied.all() and len(pattern.leaders) == self.base.size(shape[1:]))

    def _units(self, value: Array) -> Array:
        deviations = jnp.sqrt(diagonal(value + self.base.unit))
        return outer(deviations, deviations).ravel()[self.pattern(value.shape).groups]

    def _rooted(self, value: Array, units: Array) -> Array:
        """Put entries in their units, and take the square roots of the variances."""
        is_variance = np.eye(value.shape[-1], dtype=bool) & (value > 0)
        scaled = value / units
        return jnp.where(is_variance, jnp.where(is_variance, scaled, 1) ** 0.5, scaled)

    def _moved(self, value: Array, free: Free) -> Array:
        if self._is_one_matrix(value.shape):
            return jnp.broadcast_to(take(self.base, 0).displace(value[0], free), value.shape)
        units = self._units(value)
        step = (free @ self._directions(value.shape).astype(value.dtype)).reshape(value.shape)
        squared = step * (2 * self._rooted(value, units) + step)
        moved = value + units * jnp.where(np.eye(value.shape[-1], dtype=bool), squared, step)
        return jnp.where(is_semidefinite(moved)[..., None, None], moved, jnp.nan)

    def difference(self, value: Array, other: Array) -> Free:
        if self._is_one_matrix(value.shape):
            return take(self.base, 0).difference(value[0], other[0])
        units = self._units(value)
        change = self._rooted(other, units) - self._rooted(value, units)
        return change.ravel()[self.pattern(value.shape).leaders]


class _Shares(Restricted):
    """For probabilities that add to one. Their logs move, so that each can near zero on its own.

    The tied entries take their part of what the held ones leave, and each row's own share the rest.
    """

    def pattern(self, shape: tuple[int, ...]) -> _Pattern:
        pattern = super().pattern(shape)
        if len(shape) > 1 or not self.restriction.ties:
            return pattern
        return pattern._replace(is_tied=np.zeros(shape, bool))  # Equal weights have no freedom.

    def _directions(self, shape: tuple[int, ...]) -> Float[np.ndarray, "free entries"]:
        """List the changes in the logs, which are orthogonal. Tied entries come first."""
        pattern, size = self.pattern(shape), math.prod(shape)
        arrays = pattern.groups, pattern.is_tied, pattern.is_own
        groups, is_tied, is_own = (array.reshape(-1, shape[-1]) for array in arrays)

        def among(leaders: np.ndarray, can_grow: bool) -> np.ndarray:
            members = (leaders[:, None] == groups.ravel()).astype(float)
            return members if can_grow or not len(leaders) else contrasts(len(leaders)) @ members

        first = range(len(groups) // shape[0])
        # A row's tied entries can change in total if it has others to give, in every component.
        slack = pattern.is_own.any(-1, keepdims=True).all(0).ravel()
        tied = [among(groups[row][is_tied[row]], slack[row]) for row in first]
        own = [among(row[mask], False) for row, mask in zip(groups, is_own)]
        return np.vstack([np.zeros((0, size)), *tied, *own])

    def size(self, shape: tuple[int, ...]) -> int:
        return len(self._directions(shape))

    def _totals(self, value: Array) -> tuple[Array, Array, Array]:
        """Add up each row's tied and own entries, and find what the tied ones could yet take."""
        pattern = self.pattern(value.shape)
        masks = pattern.is_tied, pattern.is_own
        tied, own = (jnp.where(mask, value, 0).sum(-1, keepdims=True) for mask in masks)
        return tied, own, own.min(0, keepdims=True)

    def _moved(self, value: Array, free: Free) -> Array:
        steps = free @ self._directions(value.shape).astype(value.dtype)
        odds = value * jnp.exp(steps.reshape(value.shape))
        (tied, own, slack), (tied_odds, own_odds, _) = self._totals(value), self._totals(odds)
        scale = quotient(tied + slack, tied_odds + slack)
        left = own - slack + slack * scale
        is_tied = self.pattern(value.shape).is_tied
        return odds * jnp.where(is_tied, scale, quotient(left, own_odds))

    def difference(self, value: Array, other: Array) -> Free:
        slack, other_slack = self._totals(value)[2], self._totals(other)[2]
        steps = jnp.log(quotient(other, value))
        steps -= jnp.log(quotient(other_slack, slack)) * self.pattern(value.shape).is_tied
        return steps.ravel() @ np.linalg.pinv(self._directions(value.shape)).astype(value.dtype)

    def _information(self, value: Array) -> Free:
        squares = jnp.asarray(self._directions(value.shape) ** 2, value.dtype)
        return squares @ value.ravel() / squares.sum(1)

    def over_information(self, value: Array, slope: Free) -> Free:
        return slope / (self._information(value) + 1e-4)

    def times_information(self, value: Array, step: Free) -> Free:
        directions = jnp.asarray(self._directions(value.shape), value.dtype)
        return directions @ (value.ravel() * (step @ directions))

    def imposed(self, value: Array, given: Array) -> Array:
        value, pattern = super().imposed(value, given), self.pattern(value.shape)
        tied, own, slack = self._totals(value)
        room = 1 - jnp.where(pattern.is_held, value, 0).sum(-1, keepdims=True)
        scale = quotient(room.min(0, keepdims=True), tied + slack)
        value = jnp.where(pattern.is_tied, value * scale, value)
        return jnp.where(pattern.is_own, value * quotient(room - tied * scale, own), value)


def can_restrict(constraint: Constraint, shape: tuple[int, ...]) -> bool:
    """Say whether only linear rules, which a restriction can join, relate a parameter's entries."""
    is_summed = isinstance(constraint.of_one_state(), Simplex | SumToZero)
    return is_summed or constraint.size(shape) == constraint.distinct(shape).sum()


def restricted(constraint: Constraint, restriction: Restriction) -> Restricted:
    """Make the constraint that adds a restriction to another."""
    kind = constraint.of_one_state()
    if isinstance(kind, Positive | Probability | BaselineRates | Implies):
        return _Entrywise(constraint, restriction)
    if isinstance(constraint, SemiDefinite):
        return _Singular(constraint, restriction)
    return (_Shares if isinstance(kind, Simplex) else _Flat)(constraint, restriction)


def free_constraints(
    constraints: dict[str, Constraint], fixed: Fixed, holds_zeros: bool = True
) -> dict[str, Constraint]:
    """Drop the constraints of fixed parameters, and restrict those of partly fixed ones.

    Unless it `holds_zeros`, given zeros keep coordinates, which cannot move them.
    """
    restrictions, held = fixed.restrictions, fixed.normalised

    def free(name: str, constraint: Constraint) -> Constraint:
        restriction = restrictions.get(name)
        if holds_zeros:
            constraint, restriction = _with_zeros_held(constraint, restriction)
        if restriction:
            return restricted(constraint, restriction)
        return Normalised(constraint, held[name]) if name in held else constraint

    return {name: free(name, own) for name, own in constraints.items() if name not in fixed}


def _with_zeros_held(
    constraint: Constraint, restriction: Restriction | None
) -> tuple[Constraint, Restriction | None]:
    """Express a parameter's given zeros as a sparser simplex, or as further held entries."""
    kind = constraint.of_one_state()
    if kind.zeros is None:
        return constraint, restriction
    zeros = np.array(kind.zeros)
    if isinstance(kind, Simplex):
        return SparseSimplex.over(kind.distinct(zeros.shape) & ~zeros), restriction
    own = restriction or Restriction()
    return constraint, own._replace(held=(*own.held, *np.flatnonzero(zeros).tolist()))


def held_entries(constraint: Constraint, name: str, shape: tuple, fixed: Fixed) -> np.ndarray:
    """Mark the entries of the named parameter that are held at their given values."""
    if (restriction := fixed.restrictions.get(name)) is None:
        places = np.arange(math.prod(shape)).reshape(shape)
        return np.isin(places, fixed.normalised.get(name, ())) | (name in fixed)
    return restricted(constraint, restriction).pattern(shape).is_held


def settled_by_zeros(constraint: Constraint, shape: tuple) -> np.ndarray:
    """Mark the entries that were given as zero, and any probability that those leave at one."""
    kind = constraint.of_one_state()
    zeros = np.resize(kind.zeros or False, shape)
    if kind.zeros and isinstance(kind, Simplex):
        return zeros | ((kind.distinct(shape) & ~zeros).sum(-1, keepdims=True) == 1)
    return zeros


def bound_entries(constraint: Constraint, name: str, shape: tuple, fixed: Fixed) -> np.ndarray:
    """Mark the entries of the named parameter that are held, or are tied to others."""
    if (restriction := fixed.restrictions.get(name)) is None:
        return held_entries(constraint, name, shape, fixed)
    return ~restricted(constraint, restriction).pattern(shape).is_own
