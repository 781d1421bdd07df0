"""The inverse of an information matrix, as far as it has one, carried to any function."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from emjax.inference.information import Square
from emjax.models.model import Model
from emjax.parameters.coordinates import Chart
from emjax.parameters.entries import flat_places
from emjax.parameters.restricted import held_entries, settled_by_zeros
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import Counts, Free
from emjax.runtime.compiling import compiled
from emjax.runtime.precision import epsilon
from emjax.runtime.trees import array_module

Errors = dict[str, Array]

_LEAST_INFORMATION = 1e-4
"""The least information, in observations, that determines a coordinate with a natural unit."""


class Loadings(NamedTuple):
    """A covariance matrix, held as `factor @ factor.T` times the outer product of `reach`.

    Keeping their sizes apart means that squaring cannot overflow or underflow.
    """

    factor: Float[Array, "numbers free"]
    reach: Float[Array, " numbers"]
    """The size of each number's loadings; NaN for a number that has no standard error."""

    def errors(self) -> Float[Array, " numbers"]:
        """Compute each number's standard error."""
        return self.reach * (self.factor**2).sum(1) ** 0.5

    def covariance(self) -> Float[Array, "numbers numbers"]:
        """Multiply out the covariance matrix."""
        return self.factor @ self.factor.T * self.reach * self.reach[:, None]


class InverseInformation(NamedTuple):
    """The covariance of the free coordinates, each divided by its `scale`."""

    scale: Free
    root: Square
    """A square root of the covariance, which is `root @ root.T`."""
    unidentified: Square
    """The directions that the data do not determine, as columns among zeros."""

    def carried(self, jacobian: Float[Array, "numbers free"]) -> Loadings:
        """Give the covariance of the numbers that have this Jacobian in the free coordinates."""
        slopes = jacobian * self.scale
        reach = abs(slopes).max(1, initial=0)
        slopes = slopes / array_module(reach).where(reach == 0, 1, reach)[:, None]
        is_unidentified = ((slopes @ self.unidentified) ** 2).sum(1) > 1e-4 * (slopes**2).sum(1)
        reach = array_module(reach).where(is_unidentified, np.nan, reach)
        return Loadings(slopes @ self.root, reach)


Inversion = tuple[InverseInformation, Loadings, Errors]
"""The inverse in free coordinates, and the parameters' covariance and errors that follow."""


class Geometry(NamedTuple):
    """How a model's entries, flattened as JAX flattens them, depend on its free coordinates."""

    jacobian: Float[Array, "entries free"]
    on_boundary: Bool[Array, " entries"]
    least_information: Free
    """Below this, a coordinate with a natural unit is not determined. It is 0 for the others."""
    unidentified: np.ndarray | bool = False
    """Marks entries that get no error, whatever curvature rounding has left them."""

    def is_active(self) -> Bool[Array, " free"]:
        """Mark the coordinates that move more than boundary entries. The others are held."""
        return ((self.jacobian != 0) & ~self.on_boundary[:, None]).any(0)


@compiled("fixed")
def geometry_of(model: Model, counts: Counts, scales: Scales, fixed: Fixed) -> Geometry:
    """Differentiate a model's entries by its free coordinates, and find those on a boundary."""
    chart = Chart(model, fixed, scales)
    on_boundary = ravel_pytree(_boundary(model, counts, scales, fixed))[0]
    jacobian = jnp.zeros((len(on_boundary), 0), chart.dtype)
    if chart.size:
        jacobian = jax.jacfwd(lambda u: ravel_pytree(chart.at(u).parameters())[0])(chart.origin())
    least = jnp.where(chart.has_natural_unit(), _LEAST_INFORMATION * scales.row_weight, 0)
    return Geometry(jacobian, on_boundary, least)


def invert(
    information: Square, filling: Square | None, geometry: Geometry, like: Model
) -> Inversion:
    """Invert an information matrix: by NumPy, if it is on the host.

    With `filling`, the result is the sandwich around that. `like` gives the errors' shapes.
    """
    xp, (jacobian, on_boundary, least, unidentified) = array_module(information), geometry
    active, threshold = geometry.is_active(), math.pow(epsilon(information), 0.6)
    size = xp.maximum(xp.abs(xp.diagonal(information)), least / threshold)
    scale = xp.where(size > 0, size, 1) ** -0.5

    def eigh(matrix: Square) -> tuple[Free, Square]:
        """Decompose a matrix. One that is not finite has no identified direction."""
        return xp.linalg.eigh(xp.where(xp.isfinite(matrix).all(), (matrix + matrix.T) / 2, 0))

    def scaled(matrix: Square) -> Square:
        return xp.where(active & active[:, None], matrix * scale * scale[:, None], 0)

    strengths, axes = eigh(scaled(information))
    identified = strengths > threshold
    inverse = xp.where(identified, 1 / xp.where(identified, strengths, 1), 0)
    root = axes * xp.sqrt(inverse)
    if filling is not None:
        middle = axes.T @ scaled(filling) @ axes * inverse * inverse[:, None]
        sizes, turns = eigh(middle)
        root = axes @ turns * xp.sqrt(xp.maximum(sizes, 0))
        root = xp.where(xp.isfinite(middle).all(), root, np.nan)
    result = InverseInformation(scale, root, xp.where(identified, 0, axes))
    factor, reach = result.carried(jacobian)
    loadings = Loadings(factor, xp.where(on_boundary | unidentified, np.nan, reach))
    return result, loadings, by_parameter(loadings.errors(), like)


def by_parameter(numbers: Any, like: Model) -> dict[str, Any]:
    """Arrange a number for each flattened entry in the keys and shapes of a model's parameters."""
    places = flat_places(like)
    return {name: numbers[places[name], ...] for name in like.parameter_names()}


def _boundary(
    model: Model, counts: Counts, scales: Scales, fixed: Fixed
) -> dict[str, Bool[Array, "..."]]:
    """Mark the entries of each free parameter that are on a boundary."""
    constraints = model.constraints(scales)
    masks = {name: constraints[name].on_boundary(v) for name, v in model.parameters().items()}
    for flag in model.flags(counts, scales, fixed):
        masks |= {name: masks[name] | mask for name, mask in flag.entries.items()}
    for name, mask in masks.items():
        is_held = held_entries(constraints[name], name, mask.shape, fixed)
        masks[name] = mask & ~(is_held | settled_by_zeros(constraints[name], mask.shape))
    return masks
