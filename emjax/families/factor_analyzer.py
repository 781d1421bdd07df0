"""Factor analysis: a normal distribution with covariance `loadings @ loadings.T + diag(noise)`.

No step forms a matrix of columns by columns, so the cost is linear in the columns.

The AECM cycles share one set of responsibilities, and so one pass. EM's own steps take thousands of
passes to reach a boundary, so a parameter-expansion step for the loadings follows, and a direct
step for the noise.
"""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.responsibilities import Expectation, Responsibilities
from emjax.families.components import Components
from emjax.families.distribution import ByCell, Positions, Row
from emjax.families.elliptical.base import refuse_constant_columns
from emjax.families.elliptical.censored import Joint, JointlyElliptical
from emjax.families.elliptical.degeneracy import NO_VARIANCE, variance_floor
from emjax.families.elliptical.metrics import ByColumn
from emjax.families.flags import Flag
from emjax.families.gaussian import Gaussian
from emjax.families.kernels import Kernel
from emjax.families.status import Status
from emjax.numerics.linalg import diagonal, diagonal_matrix, factorize, outer
from emjax.numerics.maximizer import Steps, Values
from emjax.numerics.newton import LONGEST_STEP, Newton
from emjax.numerics.special import HALF_LOG_TWO_PI, ratio
from emjax.numerics.tails import normal_tails
from emjax.parameters.constraints import Constraint, Location, Positive, Real
from emjax.parameters.coordinates import Chart
from emjax.parameters.parametrised import Layout, is_complete, numbered, parameter
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import ByComponent, ByRow, Counts, Free, Scalar
from emjax.runtime.arguments import whole_number
from emjax.runtime.precision import epsilon
from emjax.runtime.refusals import RefusalError

Loadings = Float[Array, "*k d q"]

_POWER_STEPS = 30


class FactorAnalyzer(Components, JointlyElliptical):
    """A normal distribution whose correlations come from a few common factors.

    It is fitted by AECM (McLachlan & Ng 2009, section 5.4.2) with parameter expansion (Liu, Rubin
    & Wu 1998). Outside a mixture the parameters have no `k` axis.

    Args:
        n_factors: The number of factors, `q`.
        mean: Shape `(k, d)`.
        loadings: Shape `(k, d, q)`. Estimates are rotated to be zero above the diagonal and
            positive on it, which identifies them.
        noise: Each column's own variance, or uniqueness: shape `(k, d)`.
        prior: A log-prior, as a function of the parameters by name.
        maximizer: The numerical M-step under a prior, by default `Newton()`.

    Examples:
        >>> import emjax as em
        >>> model = em.FactorAnalyzer(1, mean=[0, 0, 0], loadings=[[1], [1], [1]], noise=[1, 1, 1])
        >>> round(float(model.log_prob([[0.0, 0.0, 0.0]])[0]), 3)
        -3.45
    """

    n_factors: int = eqx.field(static=True, converter=lambda q: whole_number("n_factors", q, 1))
    mean: Float[Array, "*k d"] = parameter(Real(), "column")
    loadings: Loadings = parameter(Real(), "column")
    noise: Float[Array, "*k d"] = parameter(Positive(), "column")

    def kernel(self) -> Kernel:
        return _Kernel(self)

    def maximize(self, statistics: PyTree, rows: Responsibilities, fixed: Fixed) -> Self:
        """Take an AECM step, in which the factors are missing data only for loadings and noise."""
        kernel, counts = _Kernel(self), rows.counts
        first, squares, cross = statistics
        shift = jnp.zeros_like(first) if "mean" in fixed else ratio(first, counts, 0)
        variances = ratio(squares, counts, self._variances()) - shift**2
        cross = ratio(cross, counts, self.loadings)
        cross -= outer(shift, (kernel.regression * shift[:, None]).sum(-1))
        second = kernel.regression @ cross + kernel.factor_covariance

        if "loadings" in fixed:
            loadings = self.loadings
            noise = variances - (loadings * (2 * cross - loadings @ second)).sum(-1)
        else:
            # Letting the factors have a covariance, then absorbing it, frees the loadings'
            # scale, which EM cannot move when a noise nears zero (Liu, Rubin & Wu 1998).
            loadings = _identified(cross @ factorize(second)[1].mT)
            noise = variances - (loadings**2).sum(-1)
        moved = self.updated({"mean": self.mean + shift, "loadings": loadings})
        if "noise" in fixed:
            return moved
        floor = self._least_noise(variances, rows.scales)
        moved = moved.updated({"noise": jnp.maximum(noise, floor)})
        objective = moved.objective(rows, Fixed(("mean", "loadings")))
        return Newton(steps=1).ascend(moved, objective._replace(ascent=lambda c: _ascent(c, rows)))

    def _variances(self) -> ByColumn:
        return self.noise + (self.loadings**2).sum(-1)

    def _least_noise(self, variances: ByColumn, scales: Scales) -> ByColumn:
        """Return a floor for the noise, kept low enough that it cannot lower the likelihood."""
        heywood = jnp.minimum(epsilon(variances) ** 0.4 * variances, self.noise)
        return jnp.maximum(heywood, variance_floor(self.mean, variances, scales))

    def guess(self, block: Block, weights: ByRow, scales: Scales) -> dict[str, Array]:
        """Start from the correlations' leading principal components, by subspace iteration."""
        d, q, mean = len(block.y), self.n_factors, block.y @ weights
        deviations = block.y - mean[:, None]
        variances = deviations**2 @ weights + 1e-9 * scales.std**2
        scaled = deviations * jnp.sqrt(weights) / jnp.sqrt(variances)[:, None]
        axes = jnp.asarray(np.random.default_rng(0).normal(size=(d, q)), mean.dtype)
        axes = jax.lax.fori_loop(
            0, _POWER_STEPS, lambda _, axes: jnp.linalg.qr(scaled @ (scaled.T @ axes))[0], axes
        )
        eigenvalues = ((scaled.T @ axes) ** 2).sum(0)
        excess = jnp.maximum(eigenvalues - (d - eigenvalues.sum()) / (d - q), 0.01)
        loadings = axes * jnp.sqrt(outer(variances, excess))
        return {"mean": mean, "loadings": _identified(loadings), "noise": variances}

    def simulate(self, key: PRNGKeyArray) -> Float[Array, " d"]:
        q = self.n_factors
        normals = jax.random.normal(key, (q + len(self.mean),), self.mean.dtype)
        return self.mean + self.loadings @ normals[:q] + jnp.sqrt(self.noise) * normals[q:]

    def cell_means(self, block: Block) -> ByCell:
        return self.mean[..., None]

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        std = jnp.sqrt(self._variances())[..., None]
        return normal_tails((block.y - self.mean[..., None]) / std)

    def joint(self, block: Block) -> Joint:
        covariance = self.loadings @ self.loadings.mT + diagonal_matrix(self.noise)
        return Joint(self.mean[..., None], covariance)

    def of_columns(self, columns: Positions) -> Gaussian:
        """Give a Gaussian, since fewer columns may no longer identify the factors."""
        index = np.array(columns)
        loadings, noise = self.loadings[..., index, :], self.noise[..., index]
        own = noise[..., None] * np.eye(len(index), dtype=noise.dtype)
        covariance = loadings @ loadings.swapaxes(-1, -2) + own
        return Gaussian(mean=self.mean[..., index], covariance=covariance)

    def given_columns(self, columns: Positions, given: Positions, row: Row) -> Gaussian:
        return self.of_columns(tuple(range(len(row)))).given_columns(columns, given, row)

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        variances = floor = None
        if scales is not None and is_complete(self):
            variances = self._variances()
            floor = self._least_noise(variances, scales)
        return {
            "mean": Location(variances, 1),
            "loadings": _LowerTriangle(variances),
            "noise": Positive(lower=floor),
        }

    def layout(self, header: Header) -> Layout:
        return super().layout(header) | {"loadings": (header.y, numbered(self.n_factors))}

    def widths(self) -> dict[str, Array]:
        return {"noise": _Kernel(self).precisions() ** -0.5}

    def rows_to_fit_exactly(self) -> int:
        return 2 * self.n_factors + 1

    def component_flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        if "noise" in fixed:
            return []
        variances = self._variances()
        heywood = self.noise < 10 * epsilon(variances) ** 0.4 * variances
        flat = variances < 100 * variance_floor(self.mean, variances, scales)
        singular = flat.any(-1) | (_Kernel(self).precisions() * self.noise * heywood > 1e-2).any(-1)
        message = "the noise of {columns} is zero (a Heywood case): it is on a boundary"
        on_boundary, entries = heywood.any(-1) & ~singular, self.entries_of(singular)
        return [
            Flag(Status.CONVERGED, message, on_boundary, heywood, {"noise": heywood}),
            Flag(Status.COLLAPSED, NO_VARIANCE, singular, heywood | flat, entries),
            *self.spurious_flags(counts, scales, fixed),
        ]

    def describe(self) -> str:
        return f"FactorAnalyzer({self.n_factors})"

    def bind(self, data: Data) -> Self:
        d, q = data.n_columns, self.n_factors
        if q >= d or (d - q) ** 2 < d + q:
            raise RefusalError(f"{d} columns cannot identify n_factors={q}; use fewer factors")
        return self

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        if "noise" not in fixed:
            refuse_constant_columns(data)


class _Kernel:
    def __init__(self, stack: FactorAnalyzer):
        self.stack = stack
        scaled = stack.loadings / stack.noise[..., None]
        identity = jnp.eye(stack.n_factors, dtype=scaled.dtype)
        factor, self.whitener = factorize(identity + stack.loadings.mT @ scaled)
        self.factor_covariance = self.whitener.mT @ self.whitener  # Given a row.
        self.regression = self.factor_covariance @ scaled.mT
        self.log_determinant = jnp.log(stack.noise).sum(-1) + 2 * jnp.log(diagonal(factor)).sum(-1)

    def precisions(self) -> ByColumn:
        """Return the diagonal of each component's inverse covariance."""
        noise = self.stack.noise
        explained = ((self.stack.loadings @ self.whitener.mT) ** 2).sum(-1) / noise
        return jnp.maximum(1 - explained, epsilon(noise)) / noise

    def split(self, block: Block) -> tuple[Array, Array, Array]:
        """Return the rows' deviations from each mean, their expected factors, and residuals."""
        deviations = block.y - self.stack.mean[..., None]
        factors = self.regression @ deviations
        return deviations, factors, deviations - self.stack.loadings @ factors

    def log_densities(self, block: Block) -> ByComponent:
        _, factors, residuals = self.split(block)
        distances = (residuals**2 * (1 / self.stack.noise)[..., None]).sum(1) + (factors**2).sum(1)
        return -(distances + self.log_determinant[:, None]) / 2 - len(block.y) * HALF_LOG_TWO_PI

    def statistics(self, block: Block, resp: ByComponent) -> PyTree:
        deviations, factors, _ = self.split(block)
        weighted = deviations * resp[:, None]
        sums = weighted.sum(-1), (weighted * deviations).sum(-1), weighted @ factors.mT
        return resp.sum(-1), sums

    def finish(self, sums: PyTree, log_likelihood: Scalar, scales: Scales) -> Expectation:
        size = (self.stack._variances() / self.stack.noise).sum(-1) + jnp.abs(self.log_determinant)
        return Expectation(sums[0], sums[1], log_likelihood, sums[0] @ size)


def _ascent(chart: Chart, responsibilities: Responsibilities) -> tuple[Values, Steps, Steps]:
    """Point each noise towards its best value given the rest, as EM is slow to reach zero."""
    stack, kernel = chart.model, _Kernel(chart.model)

    def sums(block: Block, resp: ByComponent) -> tuple[Array, Array]:
        scaled = kernel.split(block)[2] / stack.noise[..., None]
        return stack.weighted_log_densities(block, resp), (scaled**2 * resp[:, None]).sum(-1)

    value, squares = responsibilities.sum(sums)
    precisions, counts = kernel.precisions(), responsibilities.counts
    surplus = ratio(squares, counts, precisions) / precisions - 1
    growth = jnp.maximum(1 + surplus / (precisions * stack.noise), float(np.exp(-LONGEST_STEP)))
    return value, counts[:, None] * surplus * precisions * stack.noise / 2, jnp.log(growth)


def _identified(loadings: Loadings) -> Loadings:
    """Rotate the loadings to be zero above the diagonal and positive on it."""
    # The top square settles the rotation, and JAX cannot differentiate the QR of a wide matrix.
    rotation = jnp.linalg.qr(loadings[..., : loadings.shape[-1], :].mT)[0]
    triangle = jnp.tril(loadings @ rotation)
    return jnp.where(diagonal(triangle)[..., None, :] < 0, -triangle, triangle)


class _LowerTriangle(Constraint):
    """Loadings move only on and below the diagonal, which leaves out their rotations."""

    variances: Any

    def size(self, shape: tuple[int, ...]) -> int:
        return int(self.distinct(shape).sum())

    def displace(self, value: Array, free: Free) -> Array:
        step = jnp.zeros_like(value).at[np.nonzero(self.distinct(value.shape))].set(free)
        return value + step * jnp.sqrt(self.variances)[..., None]

    def difference(self, value: Array, other: Array) -> Free:
        return ((other - value) / jnp.sqrt(self.variances)[..., None])[self.distinct(value.shape)]

    def distinct(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.tril(np.ones(shape, bool))
