"""The von Mises distribution of angles."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.families.columnwise import Cells, Columnwise
from emjax.families.directional import Directional, Resultant, Vectors
from emjax.families.distribution import ByCell
from emjax.families.status import FitWarning
from emjax.numerics import spheres
from emjax.parameters.constraints import Constraint, Positive, Real
from emjax.parameters.parametrised import parameter
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, ByRow, Free
from emjax.runtime.trees import is_traced


class VonMises(Directional, Columnwise):
    """Independent angles, in radians (Mardia & Jupp 2000).

    The density is proportional to `exp(concentration * cos(y - direction))`.

    Args:
        direction: The mean angle, shape `(k, columns)`; alone, `(columns,)`. Its estimate lies
            between -pi and pi.
        concentration: About one over the variance, if large. It has the axes of `direction`.
        prior: A log-prior, as a function of the parameters by name.
        maximizer: The M-step under a prior, by default `Newton()`.

    Examples:
        >>> import emjax as em
        >>> model = em.VonMises(direction=0.0, concentration=1.0)
        >>> round(float(model.log_prob([0.0])[0]), 3)
        -1.074
    """

    imputes_means = False

    direction: Cells = parameter(Real(), "column")
    concentration: Cells = parameter(Positive(), "column")

    def unit_vectors(self) -> Vectors:
        return _on_circle(self.direction, -1)

    def direction_of(self, vectors: Vectors) -> Cells:
        return jnp.arctan2(vectors[..., 1], vectors[..., 0])

    def cell_log_densities(self, block: Block) -> Float[Array, "k columns rows"]:
        gaps = _offsets(block, self.unit_vectors())[1]
        peaks = spheres.log_peak(self.concentration, 2)[..., None]
        return block.seen * (peaks - self.concentration[..., None] * gaps)

    def statistics(self, block: Block, resp: ByComponent) -> Resultant:
        return _resultant(block, resp, self.unit_vectors())

    def guess(self, block: Block, weights: ByRow, scales: Scales) -> dict[str, Array]:
        total = _on_circle(block.filled(0), 1) * block.seen[:, None] @ weights
        about = _on_circle(self.direction_of(total), -1)
        return self.estimate(_resultant(block, weights, about), about)

    def embed(self, block: Block, scales: Scales) -> Float[Array, "features rows"]:
        points = _on_circle(block.filled(0), 1) * block.seen[:, None]
        return points.reshape(-1, len(block.weights))

    def expected(self) -> Cells:
        return self.direction

    def cell_means(self, block: Block) -> ByCell:
        """Refuse, since a mixture's mean would be an average of angles."""
        raise TypeError(f"{self.describe()} gives no expected values: angles cannot be averaged")

    def impute_components(self, block: Block, resp: ByComponent) -> Float[Array, "d rows"]:
        """Give the direction of the expected point on the circle."""
        means = (1 - spheres.mean_gap(self.concentration, 2))[..., None] * self.unit_vectors()
        return self.direction_of(jnp.einsum("kdp,kn->dnp", means, resp))

    def simulate(self, key: PRNGKeyArray) -> Cells:
        gap_key, side_key = jax.random.split(key)
        sizes = 2 * jnp.arcsin(jnp.sqrt(spheres.draw_gaps(gap_key, self.concentration, 2) / 2))
        return wrapped(self.direction + sizes * jax.random.rademacher(side_key, sizes.shape))

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        direction = Angles(None if scales is None else self.resolution())
        return {"direction": direction, "concentration": self.concentrations(scales, 2)}

    def term_size(self, scales: Scales) -> Array:
        return (50 + 10 * jnp.sqrt(self.concentration)).sum(-1)

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        if not is_traced(data) and 8 * np.pi < (most := np.nanmax(np.abs(data.y))) <= 360:
            message = f"VonMises() reads radians, but y reaches {most:g}"
            warnings.warn(f"{message}; for degrees, use np.deg2rad.", FitWarning, stacklevel=2)


def _on_circle(angles: Array, axis: int) -> Array:
    return jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis)


def _offsets(block: Block, about: Vectors) -> tuple[list[Array], Array]:
    """Give both coordinates of each cell's point less each of `about`, and the gaps between."""
    y = block.filled(0)
    offsets = [jnp.cos(y) - about[..., :1], jnp.sin(y) - about[..., 1:]]
    return offsets, (offsets[0] ** 2 + offsets[1] ** 2) / 2


def _resultant(block: Block, resp: Array, about: Vectors) -> Resultant:
    weights, (offsets, gaps) = resp[..., None, :] * block.seen, _offsets(block, about)
    gap = (weights * gaps).sum(-1)
    offset = jnp.stack([(weights * own).sum(-1) for own in offsets], -1)
    return Resultant(weights.sum(-1), offset, gap, gap)


def wrapped(angles: Array) -> Array:
    """Take whole turns off angles, to leave them between -pi and pi."""
    return angles - 2 * np.pi * jnp.round(angles / (2 * np.pi))


class Angles(Constraint):
    """Angles in radians, of which those a whole turn apart are the same."""

    unit: Any
    """The angle that one observation can resolve."""

    def displace(self, value: Array, free: Free) -> Array:
        return wrapped(value + self.unit * free.reshape(value.shape))

    def difference(self, value: Array, other: Array) -> Free:
        return (wrapped(other - value) / self.unit).ravel()
