"""The multivariate normal distribution."""

import math
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from emjax.core.arguments import one_of
from emjax.core.blocks import Block, Blocks, Profile
from emjax.core.constraints import Constraint, Location
from emjax.core.data import Data, Names, column_label
from emjax.core.family import ByComponent, Counts, Family, Kernel, per_component
from emjax.core.model import Expectation, Fixed, Shapes
from emjax.core.precision import optional_floats
from emjax.core.status import Status
from emjax.core.trees import replace
from emjax.families.elliptical import degeneracy
from emjax.families.elliptical.metrics import ByColumn, Dense, Metric
from emjax.families.elliptical.quadratics import Centred, Moments, Quadratic, with_fastest_quadratic
from emjax.families.elliptical.structures import STRUCTURES, Structure, average


class Gaussian(Family):
    """The multivariate normal distribution.

    Args:
        structure: The form of the covariance. With `k` components and `d` columns:
            "full", one matrix each, shape `(k, d, d)`; "tied", one matrix for all, `(d, d)`;
            "diag", one variance to a column, `(k, d)`; "spherical", one variance each, `(k,)`.
        mean: Shape `(k, d)`. Left out, it is initialised from the data.
        covariance: In the structure's shape. Left out, it is initialised from the data.

    Outside a mixture the parameters have no `k` axis.
    """

    structure: str = eqx.field(static=True)
    mean: Float[Array, "*k d"]
    covariance: Float[Array, "..."]

    def __init__(self, structure: str = "full", *, mean: Any = None, covariance: Any = None):
        self.columns = None
        self.structure = one_of("structure", structure, STRUCTURES)
        self.mean = optional_floats(mean, "mean")
        self.covariance = optional_floats(covariance, "covariance")

    @property
    def _form(self) -> Structure:
        return STRUCTURES[self.structure]

    def _metric(self) -> Metric:
        return self._form.metric(self._form.expand(self.covariance, *self.mean.shape))

    def describe(self) -> str:
        return f"Gaussian({self.structure!r})"

    def shapes(self, n_columns: int) -> Shapes:
        return {"mean": (n_columns,), "covariance": (n_columns,) * self._form.n_axes}

    def axes(self) -> dict[str, tuple[str, ...]]:
        return {"mean": ("column",), "covariance": ("column",) * self._form.n_axes}

    def shared(self) -> tuple[str, ...]:
        return ("covariance",) if self._form.is_shared else ()

    def constraints(self) -> dict[str, Constraint]:
        return {
            "mean": Location(self.covariance, self._form.n_axes),
            "covariance": self._form.constraint,
        }

    def kernel(self) -> Kernel:
        return _Kernel(Centred(self.mean, self._metric()))

    def with_fastest_kernel(
        self, sweep: Callable[[Kernel], Expectation], profile: Profile
    ) -> Expectation:
        metric = self._metric()
        result = with_fastest_quadratic(lambda q: sweep(_Kernel(q)), self.mean, metric, profile)
        collapsed = degeneracy.is_collapsed(self._flatness(metric, profile))
        return replace(result, floored=collapsed.sum(dtype=self.mean.dtype))

    def maximize(self, counts: Counts, statistics: Moments, blocks: Blocks, fixed: Fixed) -> Self:
        form, metric = self._form, self._form.metric
        occupied = counts > jnp.finfo(counts.dtype).tiny ** 0.5
        moments: Moments = jax.tree.map(
            lambda total: total / per_component(jnp.where(occupied, counts, 1), total), statistics
        )
        shift = jnp.zeros_like(self.mean) if "mean" in fixed else moments.first
        mean = self.mean + shift
        if "covariance" in fixed:
            return replace(self, mean=mean)
        scatter = jnp.where(
            per_component(occupied, moments.second),
            moments.second - metric.outer(shift, shift),
            form.expand(self.covariance, *mean.shape),
        )
        pooled = degeneracy.floored(scatter, moments.magnitude, mean, counts, form, blocks.profile)
        return replace(self, mean=mean, covariance=form.estimate(pooled, counts))

    def draw_components(self, key: PRNGKeyArray, labels: Int[Array, " n"]) -> Float[Array, "n d"]:
        k, d = self.mean.shape
        noise = jax.random.normal(key, (1, d, len(labels)), self.mean.dtype)
        covariances = self._form.expand(self.covariance, k, d)

        def fill(j: Array, rows: Array) -> Array:
            deviations = self._form.metric(covariances[j][None]).colour(noise)[0]
            return jnp.where(labels == j, self.mean[j, :, None] + deviations, rows)

        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(k), fill, noise[0]).T

    def embed(self, block: Block, profile: Profile) -> Float[Array, "d rows"]:
        # A spherical covariance says that the columns share a unit.
        scale = profile.spread.max() if self._form.n_axes == 0 else profile.spread[:, None]
        return (block.y - profile.centre[:, None]) / scale

    def is_anchored(self) -> bool:
        return self.mean is not None

    def anchors(self, profile: Profile) -> Float[Array, "d k"] | None:
        if self.mean is None:
            return None
        return self.embed(Block.of(Data(jnp.atleast_2d(self.mean))), profile)

    def start_components(self, block: Block, weights: ByComponent, profile: Profile) -> Self:
        form, metric, counts = self._form, self._form.metric, weights.sum(-1)
        mean = self.mean
        if mean is None:
            offsets = weights @ (block.y - profile.centre[:, None]).T / counts[:, None]
            mean = profile.centre + offsets
        if self.covariance is not None:
            return replace(self, mean=mean)
        deviations = block.y - mean[..., None]
        second = metric.sum_of_outers(deviations * weights[:, None], deviations)
        # One row's worth of the common covariance keeps a small cell from starting singular.
        common = average(second / per_component(counts, second), counts)[None]
        common += metric.from_diagonal(1e-3 * metric.diagonal(common) + 1e-9 * profile.spread**2)
        row = weights.sum() / (weights.sum(0) > 0).sum(dtype=counts.dtype)
        scatter = (second + row * common) / per_component(counts + row, second)
        pooled = degeneracy.floored(scatter, metric.diagonal(scatter), mean, counts, form, profile)
        return replace(self, mean=mean, covariance=form.estimate(pooled, counts))

    def _flatness(self, metric: Metric, profile: Profile) -> ByColumn:
        return degeneracy.flatness(self.mean, metric, self._form, profile)

    def component_status(self, counts: Counts, profile: Profile, fixed: Fixed) -> Int[Array, " k"]:
        regular = super().component_status(counts, profile, fixed)
        if "covariance" in fixed:
            return regular
        metric = self._metric()
        spurious = degeneracy.is_spurious(self.mean, metric, counts / profile.row_weight)
        collapsed = degeneracy.is_collapsed(self._flatness(metric, profile))
        return jnp.where(collapsed, Status.COLLAPSED, jnp.where(spurious, Status.SPURIOUS, regular))

    def component_findings(
        self, counts: Counts, profile: Profile, fixed: Fixed, columns: Names
    ) -> list[str]:
        statuses, flatness = map(np.asarray, _diagnose(self, counts, profile, fixed))
        found = []
        for j, (status, shares) in enumerate(zip(statuses, flatness)):
            if status == Status.SPURIOUS:
                found.append(f"Component {j} is a thin sliver of {counts[j]:.3g} rows.")
            elif status == Status.COLLAPSED:
                flat = [
                    column_label(columns, c)
                    for c in np.flatnonzero(shares > shares.max() / 50).tolist()
                ]
                direction = flat[0] if len(flat) == 1 else f"a combination of {', '.join(flat[:6])}"
                found.append(f"Component {j} ({counts[j]:.3g} rows) has no spread in {direction}.")
        return found

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        if "covariance" in fixed or "mean" in fixed:
            return
        if self._form.metric is Dense and data.n_rows <= data.n_columns:
            raise ValueError(
                f"{data.n_rows} rows cannot determine a {self.structure!r} covariance of "
                f"{data.n_columns} columns; use fewer columns, or 'diag' or 'spherical'"
            )
        constant = data.constant_columns()
        if len(constant) >= (data.n_columns if self._form.n_axes == 0 else 1):
            raise ValueError(
                f"{column_label(data.columns, constant[0])} is constant, so its variance is zero "
                "and the likelihood is unbounded; leave it out"
            )


class _Kernel:
    def __init__(self, quadratic: Quadratic):
        self.quadratic = quadratic
        d = quadratic.mean.shape[1]
        self.constant = -0.5 * (d * math.log(2 * math.pi) + quadratic.metric.log_determinant)

    def log_densities(self, block: Block) -> ByComponent:
        return self.constant[:, None] + self.quadratic.exponents(block)

    def statistics(self, block: Block, weights: ByComponent) -> PyTree:
        return self.quadratic.sums(block, weights)

    def finish(self, statistics: PyTree, log_likelihood: Float[Array, ""]) -> Expectation:
        moments = self.quadratic.moments(statistics)
        size = moments.count @ (jnp.abs(self.constant) + self.quadratic.amplification())
        return Expectation.of((moments.count, moments), log_likelihood, size)


@eqx.filter_jit
def _diagnose(
    family: Gaussian, counts: Counts, profile: Profile, fixed: Fixed
) -> tuple[Int[Array, " k"], ByColumn]:
    status = family.component_status(counts, profile, fixed)
    return status, family._flatness(family._metric(), profile)
