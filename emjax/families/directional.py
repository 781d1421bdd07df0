"""What the von Mises and von Mises-Fisher families share: the M-step of points on a sphere.

The sums are taken about the current direction, so that a small spread survives float32.
"""

from abc import abstractmethod
from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from emjax.data.responsibilities import Responsibilities
from emjax.families.components import Anchored, Components
from emjax.families.flags import Flag
from emjax.families.status import Status
from emjax.numerics import spheres
from emjax.numerics.special import per_component, ratio
from emjax.parameters.constraints import Positive
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import Counts
from emjax.runtime.precision import epsilon

Vectors = Float[Array, "*k p"]


class Resultant(NamedTuple):
    """Sums over unit vectors `y`, taken about a direction `m` so that a small spread survives."""

    weight: Float[Array, "*k"]
    offset: Vectors
    """The sum of `y - m`."""
    gap: Float[Array, "*k"]
    """The sum of `1 - cos(angle)`, which is `|y - m|**2 / 2`."""
    magnitude: Float[Array, "*k"]
    """The size of the terms from which `gap` was found."""

    def mean_and_gap(self, about: Vectors) -> tuple[Vectors, Float[Array, "*k"]]:
        """Give the mean direction, and 1 less the length of the mean vector."""
        shift = ratio(self.offset, self.weight, 0)
        square = ((about + shift) ** 2).sum(-1, keepdims=True)
        has_direction = square > epsilon(square) ** 2
        length = jnp.sqrt(jnp.where(has_direction, square, 1))
        variance = 2 * ratio(self.gap, self.weight, 0.5) - (shift**2).sum(-1)
        gap = jnp.where(has_direction[..., 0], variance / (1 + length[..., 0]), 1)
        return jnp.where(has_direction, (about + shift) / length, about), gap


class Directional(Components, Anchored):
    """A family with a `direction` and a `concentration`, whose statistics are a `Resultant`."""

    has_closed_form = True
    anchor = "direction"

    @abstractmethod
    def unit_vectors(self) -> Vectors:
        """Give each direction as a point of the sphere."""

    def direction_of(self, vectors: Vectors) -> Array:
        """Undo `unit_vectors`. By default a direction is such a vector."""
        return vectors

    def maximize(self, statistics: PyTree, rows: Responsibilities, fixed: Fixed) -> Self:
        old = self.parameters()
        new = self.estimate(statistics, self.unit_vectors(), "direction" in fixed)
        has_rows = ratio(statistics.weight, statistics.weight, 0) > 0
        kept = {n: jnp.where(per_component(has_rows, v), v, old[n]) for n, v in new.items()}
        return self.updated({name: value for name, value in kept.items() if name not in fixed})

    def estimate(self, sums: Resultant, about: Vectors, is_held: bool = False) -> dict[str, Array]:
        """Find the mean direction, and the concentration about it; or if held, about `about`."""
        vectors, gap = sums.mean_and_gap(about)
        gap = ratio(sums.gap, sums.weight, 1) if is_held else gap
        eps, d = epsilon(gap), about.shape[-1]
        # A gap that cancellation has eaten is unknown, not zero: stay wide for one more step.
        least = 8 * eps * ratio(sums.magnitude, sums.weight, 0) + (d - 1) / (4 * _sharpest(gap, d))
        found = spheres.concentration_for(jnp.maximum(gap, least), d, _flattest(gap))
        concentration = Positive(upper=_sharpest(gap, d)).clip(found)
        return {"direction": self.direction_of(vectors), "concentration": concentration}

    def recentred(self, statistics: Resultant, earlier: Self) -> PyTree:
        weight, offset, gap, magnitude = statistics
        move = earlier.unit_vectors() - self.unit_vectors()
        added = weight * (move**2).sum(-1) / 2
        gap += (offset * move).sum(-1) + added
        return Resultant(weight, offset + weight[..., None] * move, gap, magnitude + added)

    def concentrations(self, scales: Scales | None, d: int) -> Positive:
        """Constrain the concentration to what the rounding of the data can resolve."""
        return Positive(upper=None if scales is None else _sharpest(scales.std, d), collapses=True)

    def resolution(self) -> Array:
        """Give about the angle by which one observation strays, at most a radian."""
        return (1 + self.parameters().get("concentration", jnp.zeros(()))) ** -0.5

    def widths(self) -> dict[str, Array]:
        return {"concentration": self.resolution()}

    def anchors(self, scales: Scales) -> Float[Array, "features k"]:
        return self.unit_vectors().reshape(len(self.unit_vectors()), -1).T

    def component_flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        flags = super().component_flags(counts, scales, fixed)
        if "concentration" in fixed:
            return flags
        is_flat = self.parameters()["concentration"] <= _flattest(counts)
        message = "the rows do not gather about the direction, so concentration is on a boundary"
        raised = is_flat.reshape(len(counts), -1).any(1)
        return [*flags, Flag(Status.CONVERGED, message, raised, entries={"concentration": is_flat})]


def _sharpest(like: Array, d: int) -> float:
    return (d - 1) / (30 * epsilon(like)) ** 2


def _flattest(like: Array) -> float:
    return epsilon(like) ** 0.5
