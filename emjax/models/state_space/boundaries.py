"""Covariances that end singular."""

import jax.numpy as jnp
import numpy as np

from emjax.families.columnwise import least_scale
from emjax.families.flags import Flag
from emjax.families.status import Status
from emjax.models.state_space.system import System, state_units
from emjax.numerics.linalg import diagonal, diagonal_matrix
from emjax.parameters.constraints import PositiveDefinite, Real
from emjax.parameters.restricted import held_entries
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.parameters.semidefinite import exceeds
from emjax.runtime.precision import epsilon

SMALL = 1e-2
"""The share of a step's variance below which a variance moves by differences, and not by ratios."""
_AS_GOOD_AS_ZERO = 1e-5


def flags(system: System, scales: Scales, fixed: Fixed) -> list[Flag]:
    """Report a row that can be predicted exactly, and each covariance that is singular."""
    errors, rounding = system.deviations(scales.std), epsilon(system.noise)
    least = (10 * least_scale(scales)) ** 2 + 256 * rounding * errors**2  # pyright: ignore
    is_exact = ~exceeds(system.innovation(), diagonal_matrix(least)) & ("noise" not in fixed)
    message = "some combination of the columns is predicted exactly"
    found = [Flag(Status.COLLAPSED, message, is_exact[None])]
    if "noise" not in fixed:  # As under a known first state, or in a class of one sequence.
        first = system._replace(transition_noise=system.initial_covariance).innovation()
        message = "with no initial_covariance and no noise, a first row is fitted exactly"
        found.append(Flag(Status.COLLAPSED, message, ~exceeds(first, diagonal_matrix(least))[None]))

    steps = state_units(system.loadings, system.transition, errors)
    share = max(_AS_GOOD_AS_ZERO, rounding**0.5)
    # A long random walk shows even a very small step, since its steps add up.
    summed = jnp.minimum(share, (scales.row_weight / scales.total_weight) ** 2)
    floors = {
        "noise": share * errors**2,
        "transition_noise": summed * steps**2 + share * diagonal(system.transition_noise),
        "initial_covariance": share * (steps**2 + diagonal(system.initial_covariance)),
    }
    for name, floor in floors.items():
        value = getattr(system, name)
        is_held = held_entries(
            PositiveDefinite() if value.ndim == 2 else Real(), name, value.shape, fixed
        )
        if value.ndim == 1:
            entries = (value < floor) & ~is_held
        else:
            is_open = ~np.diagonal(is_held)
            if not is_open.any():
                continue
            own = value[np.ix_(is_open, is_open)]
            entries = jnp.full(value.shape, ~exceeds(own, diagonal_matrix(floor[is_open])))
        message = f"{name} has a variance of zero in some direction: the estimate is on a boundary"
        found.append(Flag(Status.CONVERGED, message, entries.any()[None], entries={name: entries}))
    return found
