"""Covariances that are held singular: exact rows, a companion form, or a known first state.

The complete data then have no density, and EM cannot move the mean that goes with such a
covariance. The likelihood itself is regular, so Newton's method climbs that.
"""

import jax
import numpy as np
from jaxtyping import Array, Bool

from emjax.data.data import Data
from emjax.models.state_space.system import System
from emjax.numerics.linalg import diagonal, diagonal_matrix
from emjax.parameters.constraints import PositiveDefinite, Real
from emjax.parameters.restricted import held_entries
from emjax.parameters.restrictions import Fixed
from emjax.parameters.semidefinite import root_and_pivots
from emjax.runtime.precision import epsilon
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced

COVARIANCES = ("noise", "transition_noise", "initial_covariance")


def is_known_singular(covariance: Array | np.ndarray | None) -> bool:
    """Say whether a matrix, or its diagonal alone, is given on the host and is singular."""
    if covariance is None or is_traced(covariance) or not np.isfinite(covariance).all():
        return False
    matrix = np.asarray(covariance)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
        return not matrix.all()
    if not (variances := np.abs(np.diagonal(matrix))).all():
        return True
    correlations = matrix / np.sqrt(variances) / np.sqrt(variances)[:, None]
    return bool(np.linalg.eigvalsh(correlations)[0] <= 8 * epsilon(matrix))


def lacks_variance(covariance: Array) -> Bool[Array, " d"]:
    """Mark each variable that has no variance, given those before it."""
    covariance = jax.lax.stop_gradient(covariance)
    if covariance.ndim == 1:
        return covariance == 0
    return root_and_pivots(covariance)[1] <= 8 * epsilon(covariance) * diagonal(covariance)


def with_least_noise(system: System) -> System:
    """Give each exact column a noise too small to show, by which the recursions can divide."""
    transition, spread = system.transition, system.transition_noise
    for _ in range(len(transition).bit_length()):  # Shocks may take some steps to reach a column.
        spread, transition = spread + transition @ spread @ transition.T, transition @ transition
    later = system._replace(transition_noise=spread).deviations(1)
    least = jax.lax.stop_gradient(epsilon(later) ** 0.75 * system.deviations(later) ** 2)
    added = least * lacks_variance(system.noise)
    return system._replace(
        noise=system.noise + (added if system.noise.ndim == 1 else diagonal_matrix(added))
    )


def with_implied_holds(given: dict[str, Array], fixed: Fixed) -> Fixed:
    """Hold also the covariances of a variable whose variance is held at zero."""
    for name in COVARIANCES:
        value = given.get(name)
        if value is not None and value.ndim == 2 and not is_traced(value) and name not in fixed:
            is_held = held_entries(PositiveDefinite(), name, value.shape, fixed)
            is_zero = np.diagonal(is_held & (np.asarray(value) == 0))
            places = np.flatnonzero(np.triu(is_zero | is_zero[:, None]) & ~is_held)
            fixed = fixed.restricting(name, held=places.tolist())
    return fixed


def refuse_free_zeros(given: dict[str, Array], fixed: Fixed) -> None:
    """Raise if a variance that is to be estimated starts at zero, which no step leaves."""
    for name in COVARIANCES:
        if (value := given.get(name)) is not None and not is_traced(value):
            kind = PositiveDefinite() if value.ndim == 2 else Real()
            is_stuck = (np.asarray(value) == 0) & ~held_entries(kind, name, value.shape, fixed)
            if (np.diagonal(is_stuck) if value.ndim == 2 else is_stuck).any():
                raise RefusalError(
                    f"{name} has a variance of zero, from which EM cannot move it; "
                    "make it positive, or hold it with fixed"
                )


def refuse_exact_rows(given: dict[str, Array], data: Data, fixed: Fixed) -> None:
    """Raise if the held variances leave a first row none, so that it has no density."""
    if "noise" not in fixed.at_least_partly_held or "initial_covariance" not in given:
        return
    noise, first = (np.asarray(given[name], float) for name in ("noise", "initial_covariance"))
    loadings = np.random.default_rng(0).normal(size=(len(noise), len(first)))
    loadings = np.asarray(given.get("loadings", loadings))
    # Only ranks matter, so each term is brought to one size.
    terms = loadings @ first @ loadings.T, noise if noise.ndim == 2 else np.diag(noise)
    sizes = [np.sqrt(np.where(own.diagonal() > 0, own.diagonal(), 1)) for own in terms]
    spread = terms[0] + terms[1] * (sizes[0] / sizes[1]).max() ** 2
    for seen in np.unique(~np.isnan(data.y[np.asarray(data.positions) == 0]), axis=0):
        own = np.ix_(seen, seen)
        if is_known_singular(terms[1][own]) and is_known_singular(spread[own]):
            raise RefusalError(
                "noise and initial_covariance leave the first row of a sequence no variance in "
                "some direction, so it has no density; make one of them positive there"
            )
