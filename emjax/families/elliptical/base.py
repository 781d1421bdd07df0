"""A mean and a scale matrix: everything about them that does not depend on the tails."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from emjax.data.blocks import Block, Blocks
from emjax.data.data import Data
from emjax.data.reading import name_column
from emjax.families.components import Anchored, Components
from emjax.families.distribution import Positions, Row
from emjax.families.elliptical import degeneracy
from emjax.families.elliptical.catalogue import OF_SOME_COLUMNS, STRUCTURES
from emjax.families.elliptical.censored import Joint, JointlyElliptical
from emjax.families.elliptical.deconvolution import Deconvolved
from emjax.families.elliptical.metrics import ByColumn, Dense, Matrices, Metric
from emjax.families.elliptical.quadratics import Moments, Quadratic, with_fastest_quadratic
from emjax.families.elliptical.structures import Structure, average
from emjax.families.flags import Flag
from emjax.families.kernels import Kernel
from emjax.numerics.linalg import symmetric
from emjax.numerics.special import per_component, ratio
from emjax.parameters.constraints import Constraint, Location, Real
from emjax.parameters.parametrised import Layout, parameter
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import ByComponent, Counts, Tree
from emjax.runtime.arguments import one_of
from emjax.runtime.precision import epsilon
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import array_module, replace

_MANY_DEVIATIONS = 2**22


def structure_of(family: object) -> Structure | None:
    """Give the structure of a family's scale matrices, if it has any."""
    return family.form if isinstance(family, Elliptical) else None


class Elliptical(Components, Anchored, JointlyElliptical):
    """A family with a mean and a scale matrix, whose density depends on the distance they set."""

    matrix_name: ClassVar[str]
    takes_missing = True
    anchor = "mean"

    structure: str = eqx.field(static=True, default="full")
    mean: Float[Array, "*k d"] = parameter(Real(), "column")

    def __check_init__(self) -> None:
        one_of("structure", self.structure, STRUCTURES)

    @abstractmethod
    def kernel_over(self, quadratic: Quadratic) -> Kernel:
        """Build the family's kernel on one way of computing distances and moments."""

    @property
    def form(self) -> Structure:
        """The `Structure` that `structure` names."""
        return STRUCTURES[self.structure]

    @property
    def matrix(self) -> Array:
        """The covariance or scale parameter, in the structure's shape."""
        return getattr(self, self.matrix_name)

    def metric(self) -> Metric:
        """Factorise the matrix of each component."""
        return self.form.metric(self.form.expand(self.matrix, *self.mean.shape))

    def describe(self) -> str:
        return f"{type(self).__name__}({self.structure!r})"

    def layout(self, header: Header) -> Layout:
        return super().layout(header) | {self.matrix_name: (header.y,) * self.form.n_axes}

    def shared(self) -> tuple[str, ...]:
        return (self.matrix_name,) if self.form.is_shared else ()

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        mean, matrix = Location(self.matrix, self.form.n_axes), self.form.constraint
        return super().constraints(scales) | {"mean": mean, self.matrix_name: matrix}

    def are_separate(self) -> bool:
        return not self.form.relates_components

    def centred(self) -> Deconvolved:
        """Build the way of computing distances and moments that suits any rows."""
        return Deconvolved(self.mean, self.metric())

    def kernel(self) -> Kernel:
        return self.kernel_over(self.centred())

    def with_fastest_kernel(self, run: Callable[[Kernel], Tree], blocks: Blocks) -> Tree:
        return with_fastest_quadratic(
            lambda quadratic: run(self.kernel_over(quadratic)), self.mean, self.metric(), blocks
        )

    def from_moments(self, moments: Moments, counts: Counts, scales: Scales, fixed: Fixed) -> Self:
        """Set the weighted mean, and the scatter over `counts`. An empty component is kept."""
        form, first = self.form, moments.first
        shift = jnp.zeros_like(self.mean) if "mean" in fixed else ratio(first, moments.count, 0)
        mean = self.mean + shift
        if self.matrix_name in fixed:
            return self.updated({"mean": mean})
        current = form.expand(self.matrix, *mean.shape)
        moved = per_component(moments.count, current) * form.metric.outer(shift, shift)
        scatter = ratio(moments.second - moved, counts, current)
        magnitude = ratio(moments.magnitude, counts, 0)
        pooled, floor = degeneracy.floored(scatter, magnitude, mean, counts, form, scales)
        matrix = form.estimate(pooled, counts, current, floor)
        return self.updated({"mean": mean, self.matrix_name: matrix})

    def recentred(self, statistics: Moments, earlier: Self) -> Moments:
        return statistics.about(self.mean - earlier.mean, self.form.metric)

    def deviates(self, key: PRNGKeyArray, labels: Int[Array, " n"]) -> Float[Array, "n d"]:
        """Draw centred normal rows, each with the matrix of its labelled component."""
        k, d = self.mean.shape
        noise = jax.random.normal(key, (1, d, len(labels)), self.mean.dtype)
        matrices = self.form.expand(self.matrix, k, d)

        def fill(j: Array, rows: Array) -> Array:
            coloured = self.form.metric(matrices[j][None]).colour(noise)[0]
            return jnp.where(labels == j, coloured, rows)

        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(k), fill, noise[0]).T

    def impute_components(self, block: Block, resp: ByComponent) -> Float[Array, "d rows"]:
        completed = self.mean[..., None] + self.centred().deviations(block)
        return (completed * resp[:, None]).sum(0)

    def variances(self) -> ByColumn:
        """Return the diagonal of each component's matrix."""
        return self.form.metric.diagonal(self.form.expand(self.matrix, *self.mean.shape))

    def joint(self, block: Block) -> Joint:
        matrices = self.form.expand(self.matrix, *self.mean.shape)
        dense = matrices if self.form.metric is Dense else Dense.from_diagonal(matrices)
        return Joint(self.mean[..., None], dense)

    def of_columns(self, columns: Positions) -> Self:
        index, matrix, n_axes = np.array(columns), self.matrix, self.form.n_axes
        if n_axes:
            matrix = matrix[..., index] if n_axes == 1 else matrix[..., index[:, None], index]
        moved = self.updated({"mean": self.mean[..., index], self.matrix_name: matrix})
        return replace(moved, structure=OF_SOME_COLUMNS.get(self.structure, self.structure))

    def conditional(self, columns: Positions, given: Positions, row: Row) -> tuple[Self, Array]:
        """Regress some columns on the given ones (Anderson 2003, ch. 2).

        Also return the squared distance of the given ones from their mean.
        """
        own, known = self.of_columns(columns), self.of_columns(given)
        deviations = row[np.array(given)] - known.mean
        if self.form.n_axes < 2:
            variances = known.matrix if self.form.n_axes else known.matrix[..., None]
            return own, (deviations**2 / variances).sum(-1)
        solve = array_module(*jax.tree.leaves((self, row))).linalg.solve
        cross = self.matrix[..., np.array(columns)[:, None], np.array(given)]
        pull = solve(known.matrix, deviations[..., None])
        matrix = symmetric(own.matrix - cross @ solve(known.matrix, cross.mT))
        moved = own.updated({"mean": own.mean + (cross @ pull)[..., 0], self.matrix_name: matrix})
        return moved, (deviations * pull[..., 0]).sum(-1)

    def embed(self, block: Block, scales: Scales) -> Float[Array, "d rows"]:
        points = super().embed(block, scales)
        # A spherical matrix says that the columns share a unit.
        return points if self.form.n_axes else points * (scales.std / scales.std.max())[:, None]

    def anchors(self, scales: Scales) -> Float[Array, "d k"]:
        return self.embed(Block.of(Data(self.mean)), scales)

    def start_components(self, block: Block, resp: ByComponent, scales: Scales) -> Self:
        mean = _weighted_means(block, resp, scales) if self.mean is None else self.mean

        def deviations(centre: Float[Array, " d"]) -> Float[Array, "d rows"]:
            return jnp.where(block.observed, block.filled(0) - centre[:, None], 0)

        pooled = first_scatter(deviations, mean, resp, mean, self.form, scales)
        matrix = self.form.estimate(pooled, resp.sum(-1), pooled, None)
        return self.updated({"mean": mean, self.matrix_name: matrix} | self.parameters())

    def component_flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        flags = super().component_flags(counts, scales, fixed)
        if self.matrix_name in fixed:
            return flags
        metric, rows = self.metric(), counts / scales.row_weight
        collapse = degeneracy.collapse_flag(self, self.mean, metric, self.form, counts, scales)
        return [*flags, collapse, degeneracy.spurious_flag(self.mean, metric, rows, collapse)]

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        if self.matrix_name in fixed or "mean" in fixed or self.prior is not None:
            return
        if self.form.metric is Dense and data.n_rows <= data.n_columns:
            raise RefusalError(
                f"{data.n_rows} rows cannot determine a {self.structure!r} {self.matrix_name} of "
                f"{data.n_columns} columns; use fewer columns, or 'diag' or 'spherical'"
            )
        refuse_constant_columns(data, tolerated=0 if self.form.n_axes else data.n_columns - 1)
        if self.form.has_principal_axes:
            _refuse_unlike_units(data, self.structure)


def _refuse_unlike_units(data: Data, structure: str) -> None:
    """Raise if the columns' units differ so much that small eigenvalues are lost to rounding."""
    stds = np.nanstd(data.y, 0, float)
    if stds.min() < math.sqrt(10 * epsilon(data.y)) * stds.max():
        wide = name_column(data.columns, int(stds.argmax()))
        narrow = name_column(data.columns, int(stds.argmin()))
        raise RefusalError(
            f"{wide} varies {stds.max() / stds.min():.0e} times as much as {narrow}, "
            f"too much for the principal axes of {structure!r}; rescale the columns, or use 'full'"
        )


def refuse_constant_columns(data: Data, tolerated: int = 0) -> None:
    """Raise if more than `tolerated` columns are constant."""
    if len(constant := data.constant_columns()) > tolerated:
        raise RefusalError(
            f"{name_column(data.columns, constant[0])} is constant, so its variance is zero "
            "and the likelihood is unbounded; leave it out"
        )


def _weighted_means(block: Block, resp: ByComponent, scales: Scales) -> ByColumn:
    """Average each column's observed cells under each component's responsibilities."""
    centre = scales.centre[:, None]
    seen = resp @ block.observed.T.astype(resp.dtype)
    return scales.centre + ratio(resp @ (block.filled(centre) - centre).T, seen, 0)


def first_scatter(
    deviations: Callable[[Array], Float[Array, "d rows"]],
    locations: Float[Array, "k ..."],
    resp: ByComponent,
    mean: ByColumn,
    form: Structure,
    scales: Scales,
) -> Matrices:
    """Start each covariance, with one row's worth of the common one so that none is singular."""
    metric, counts = form.metric, resp.sum(-1)

    def squares(pair: tuple[Array, Array]) -> Array:
        own = deviations(pair[0])[None]
        return metric.sum_of_outers(own * pair[1], own)[0]

    if metric is not Dense and resp.size * mean.shape[1] > _MANY_DEVIATIONS:
        # Two matrix products. A start can bear their rounding, and gaps taken to be at the centre.
        own, shifts = deviations(scales.centre).T, mean - scales.centre
        second = jnp.abs(resp @ own**2 + shifts * (counts[:, None] * shifts - 2 * resp @ own))
    else:
        second = jax.lax.map(squares, (locations, resp))  # In turn, to spare the memory.
    common = average(second / per_component(counts, second), counts)[None]
    common += metric.from_diagonal(1e-3 * metric.diagonal(common) + 1e-9 * scales.std**2)
    row = resp.sum() / (resp.sum(0) > 0).sum(dtype=counts.dtype)
    scatter = (second + row * common) / per_component(counts + row, second)
    return degeneracy.floored(scatter, metric.diagonal(scatter), mean, counts, form, scales)[0]
