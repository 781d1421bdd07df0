"""The von Mises-Fisher distribution of unit vectors."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from emjax.data.blocks import Block, Blocks
from emjax.data.data import Data
from emjax.data.responsibilities import Expectation
from emjax.families.directional import Directional, Resultant, Vectors
from emjax.families.distribution import ByCell
from emjax.families.kernels import DensityKernel, Kernel
from emjax.numerics import spheres
from emjax.parameters.constraints import Constraint, Positive, Real
from emjax.parameters.parametrised import parameter
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, ByRow, Free, Labels, Rows, Scalar, Tree
from emjax.runtime.precision import epsilon
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import anywhere_in_batch, is_traced, replace

UNIT_TOLERANCE = 1e-3
"""How far from 1 a length may be. It allows for vectors that were stored in half precision."""
_FEW_COLUMNS = 8


class VonMisesFisher(Directional):
    """Rows of unit length, such as normalised embeddings (Banerjee et al. 2005).

    The density is proportional to `exp(concentration * direction @ y)`. A mixture of these
    clusters by cosine similarity.

    Args:
        direction: The mean direction, of unit length: shape `(k, columns)`; alone, `(columns,)`.
        concentration: How closely the rows gather about it, shape `(k,)`; alone, one number.
        prior: A log-prior, as a function of the parameters by name.
        maximizer: The M-step under a prior, by default `Newton()`.

    Examples:
        >>> import emjax as em
        >>> model = em.VonMisesFisher(direction=[0.0, 0.0, 1.0], concentration=10.0)
        >>> round(float(model.log_prob([[0.0, 0.0, 1.0]])[0]), 3)
        0.465
    """

    direction: Float[Array, "*k columns"] = parameter(Real(), "column")
    concentration: Float[Array, "*k"] = parameter(Positive())

    def unit_vectors(self) -> Vectors:
        return normalised(self.direction)

    def kernel(self) -> Kernel:
        return _ByDifferences(self)

    def with_fastest_kernel(self, run: Callable[[Kernel], Tree], blocks: Blocks) -> Tree:
        if (d := self.direction.shape[-1]) <= _FEW_COLUMNS:
            return run(self.kernel())
        # A cosine's rounding, times the concentration, must be slight beside the density's own.
        sharpest = max(1e-10 / epsilon(self.direction), 20 * d)
        is_sharp = anywhere_in_batch((self.concentration > sharpest).any())
        return jax.lax.cond(is_sharp, lambda: run(self.kernel()), lambda: run(_ByCosines(self)))

    def guess(self, block: Block, weights: ByRow, scales: Scales) -> dict[str, Array]:
        mean, total = block.y @ weights, weights.sum()
        # The first row gives a direction to rows that balance exactly.
        about = normalised(mean + 8 * epsilon(weights) * block.y[:, 0])
        return self.estimate(Resultant(total, mean - about, 1 - about @ mean, total), about)

    def embed(self, block: Block, scales: Scales) -> Float[Array, "columns rows"]:
        return block.y

    def cell_means(self, block: Block) -> ByCell:
        length = 1 - spheres.mean_gap(self.concentration, self.direction.shape[-1])
        return (length[:, None] * self.unit_vectors())[..., None]

    def draw_components(self, key: PRNGKeyArray, labels: Labels, block: Block) -> Rows:
        (gap_key, side_key), poles = jax.random.split(key), self.unit_vectors()[labels]
        gaps = spheres.draw_gaps(gap_key, self.concentration[labels], poles.shape[-1])[:, None]
        sides = jax.random.normal(side_key, poles.shape, poles.dtype)
        sides = normalised(sides - poles * (sides * poles).sum(-1, keepdims=True))
        return normalised((1 - gaps) * poles + jnp.sqrt(gaps * (2 - gaps)) * sides)

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        direction = UnitVectors(None if scales is None else self.resolution()[..., None])
        d = 0 if scales is None else len(scales.centre)
        return {"direction": direction, "concentration": self.concentrations(scales, d)}

    def term_size(self, scales: Scales) -> Array:
        d = len(scales.centre)
        return 50 + d * (5 + jnp.log1p(self.concentration)) + 10 * jnp.sqrt(d * self.concentration)

    def bind(self, data: Data) -> Self:
        name = self.describe()
        if data.n_columns < 2:
            raise RefusalError(f"{name} needs two columns or more; for angles, use VonMises()")
        if not is_traced(data):
            lengths = np.sqrt(np.einsum("ij,ij->i", np.asarray(data.y), np.asarray(data.y)))
            if (rows := np.flatnonzero(np.abs(lengths - 1) > UNIT_TOLERANCE)).size:
                raise RefusalError(
                    f"row {rows[0]} of y has length {lengths[rows[0]]:g}, but {name} needs rows "
                    "of unit length; divide each row by its norm"
                )
        return self


class _ByDifferences(DensityKernel):
    """The kernel that is accurate at any concentration.

    It takes each row less its nearest direction, so what enters a product is already small.
    """

    def __init__(self, family: VonMisesFisher):
        super().__init__(family)
        self.about = family.unit_vectors()
        self.peaks = spheres.log_peak(family.concentration, self.about.shape[-1])

    def _from_nearest(self, block: Block) -> tuple[ByComponent, Array, Array]:
        """Mark each row's nearest direction, and give that and the row's difference from it."""
        about, y = jax.lax.stop_gradient(self.about), normalised(block.y, 0)
        nearest = jax.nn.one_hot((about @ y).argmax(0), len(about), dtype=y.dtype, axis=0)
        return nearest, about.T @ nearest, y - about.T @ nearest

    def _between(self) -> Float[Array, "k nearest columns"]:
        return jax.lax.stop_gradient(self.about) - self.about[:, None]

    def gaps(self, block: Block) -> ByComponent:
        """Give 1 less the cosine between each direction and each row."""
        nearest, pole, rest = self._from_nearest(block)
        apart = (self._between() ** 2).sum(-1) @ nearest / 2
        return apart + ((rest * (pole + rest / 2)).sum(0) - self.about @ rest)

    def statistics(self, block: Block, resp: ByComponent) -> tuple[Array, Resultant]:
        nearest, _, rest = self._from_nearest(block)
        offset = resp @ rest.T + ((resp @ nearest.T)[..., None] * self._between()).sum(1)
        counts, gap = resp.sum(-1), (resp * self.gaps(block)).sum(-1)
        return counts, Resultant(counts, offset, gap, gap)

    def log_densities(self, block: Block) -> ByComponent:
        return self.peaks[:, None] - self.family.concentration[:, None] * self.gaps(block)


class _ByCosines(_ByDifferences):
    """The kernel of two matrix products."""

    def gaps(self, block: Block) -> ByComponent:
        return 1 - self.about @ block.y / _lengths(block)

    def statistics(self, block: Block, resp: ByComponent) -> tuple[Array, Resultant]:
        counts = resp.sum(-1)
        offset = resp / _lengths(block) @ block.y.T - counts[:, None] * self.about
        return counts, Resultant(counts, offset, (resp * self.gaps(block)).sum(-1), counts)

    def finish(self, sums: PyTree, log_likelihood: Scalar, scales: Scales) -> Expectation:
        found = super().finish(sums, log_likelihood, scales)
        cancelled = found.cancelled + 4 * found.counts @ self.family.concentration
        return replace(found, cancelled=cancelled)


def _lengths(block: Block) -> ByRow:
    return jnp.sqrt((block.y**2).sum(0))


class UnitVectors(Constraint):
    """Vectors of length 1 along the last axis, in stereographic coordinates around each."""

    unit: Any
    """The angle that one observation can resolve, with a last axis of length 1."""

    def size(self, shape: tuple[int, ...]) -> int:
        return math.prod(shape[:-1]) * (shape[-1] - 1)

    def displace(self, value: Array, free: Free) -> Array:
        step = self.unit * free.reshape(*value.shape[:-1], -1)
        tangent = _reflected(jnp.concatenate([jnp.zeros_like(value[..., :1]), step], -1), value)
        quarter = (step**2).sum(-1, keepdims=True) / 4
        return normalised((1 - quarter) * normalised(value) + tangent)

    def difference(self, value: Array, other: Array) -> Free:
        one_plus_cosine = ((value + other) ** 2).sum(-1, keepdims=True) / 2
        step = 2 * _reflected(other - value, value)[..., 1:] / jnp.maximum(one_plus_cosine, 1e-12)
        return (step / self.unit).ravel()

    def violation(self, value: np.ndarray) -> str | None:
        is_unit = np.abs(np.linalg.norm(value, axis=-1) - 1) <= UNIT_TOLERANCE
        return None if is_unit.all() else "of unit length"


def normalised(vectors: Array, axis: int = -1) -> Array:
    """Divide vectors by their lengths."""
    return vectors / jnp.sqrt((vectors**2).sum(axis, keepdims=True))


def _reflected(vectors: Array, pole: Array) -> Array:
    """Apply the Householder reflection that swaps the line of `pole` and the first axis."""
    pole = normalised(pole)
    normal = normalised(pole.at[..., 0].add(jnp.where(pole[..., 0] < 0, -1, 1)))
    return vectors - 2 * normal * (normal * vectors).sum(-1, keepdims=True)
