"""The location model for mixed data."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.reading import find_columns
from emjax.data.responsibilities import Responsibilities
from emjax.families.components import Components
from emjax.families.distribution import ByCell, HasTails, mixed_tails
from emjax.families.elliptical import degeneracy
from emjax.families.elliptical.base import first_scatter, refuse_constant_columns
from emjax.families.elliptical.metrics import Dense
from emjax.families.elliptical.structures import FULL
from emjax.families.flags import Flag
from emjax.families.support import Support, from_cells
from emjax.families.text import TakesText, TextLevels, levels_seen
from emjax.numerics.linalg import diagonal, factorize
from emjax.numerics.special import dot_logs, ratio, safe_log
from emjax.numerics.tails import normal_tails
from emjax.parameters import dirichlet
from emjax.parameters.constraints import Constraint, Location, PositiveDefinite, Real, Simplex
from emjax.parameters.parametrised import Layout, completed, parameter
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import ByComponent, Counts, Scalar
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced, replace

Cells = tuple[tuple[float, ...], ...]


def _read_cells(cells: Cells | None) -> Cells | None:
    return None if cells is None else tuple(tuple(np.ravel(cell).tolist()) for cell in cells)


class LocationModel(Components, TakesText, dirichlet.DirichletHolder, HasTails):
    """Categorical and continuous columns together (McLachlan & Ng 2009, exercise 10).

    Each combination of categories is a cell, with its own probability and its own mean of the
    continuous columns. Those are normal, with one covariance for all of a component's cells.
    Outside a mixture the parameters have no `k` axis.

    Args:
        categorical: The categorical columns, by name or position. The others are continuous.
        cells: The combinations of their codes. By default, those seen in the data, ascending.
        probabilities: Shape `(k, cells)`.
        mean: Shape `(k, cells, continuous)`.
        covariance: Shape `(k, continuous, continuous)`.
        prior: A `Dirichlet` for the cells, or a log-prior as a function of the parameters.
        maximizer: The numerical M-step under a function as prior, by default `Newton()`.

    Examples:
        >>> import emjax as em
        >>> model = em.LocationModel(
        ...     [0], cells=[0, 1], probabilities=[0.5, 0.5], mean=[[0], [3]], covariance=[[1]]
        ... )
        >>> round(float(model.log_prob([[1, 3.0]])[0]), 3)
        -1.612
    """

    has_independent_columns = False

    categorical: tuple = eqx.field(static=True, converter=tuple)
    cells: Cells | None = eqx.field(static=True, default=None, kw_only=True, converter=_read_cells)
    probabilities: Float[Array, "*k cells"] = parameter(Simplex())
    mean: Float[Array, "*k cells d"] = parameter(Real())
    covariance: Float[Array, "*k d d"] = parameter(PositiveDefinite())

    def _continuous(self, n_columns: int) -> list[int]:
        return [column for column in range(n_columns) if column not in self.categorical]

    def _split(self, block: Block) -> tuple[Float[Array, "cells rows"], Float[Array, "d rows"]]:
        """Return each row's cell, as indicators, and its continuous values."""
        codes = np.array(self.cells, block.y.dtype)[..., None]
        indicators = (block.select(self.categorical).y == codes).all(1).astype(block.y.dtype)
        return indicators, block.select(self._continuous(len(block.y))).y

    def log_densities(self, block: Block) -> ByComponent:
        indicators, y = self._split(block)
        normal = Dense(self.covariance).normal_log_densities(y - self.mean.mT @ indicators)
        return dot_logs(self.probabilities, indicators) + normal

    def support(self, block: Block) -> Support:
        """Where the categories are ruled out, add up the continuous columns' density over cells."""
        y, whole = self._split(block)[1], from_cells(self.log_densities(block)[:, None])

        def in_any_cell() -> ByComponent:
            normal = Dense(self.covariance).normal_log_densities
            by_cell = jax.lax.map(lambda mean: normal(y - mean[..., None]), means)
            return jax.nn.logsumexp(by_cell + safe_log(self.probabilities).T[..., None], 0)

        means, is_outside = self.mean.swapaxes(0, 1), whole.n_outside > 0
        marginal: Array = jax.lax.cond(is_outside.any(), in_any_cell, lambda: whole.log_densities)
        rest = from_cells(jnp.where(is_outside, marginal, whole.log_densities)[:, None])
        return Support(whole.n_outside + rest.n_outside, rest.log_densities)

    def dirichlet_log_density(self) -> Scalar:
        return dirichlet.log_kernel(self.prior, self.probabilities)

    def statistics(self, block: Block, resp: ByComponent) -> PyTree:
        indicators, y = self._split(block)
        deviations = y - self.mean.mT @ indicators
        weighted = deviations * resp[:, None]
        second = Dense.sum_of_outers(weighted, deviations)
        return resp @ indicators.T, indicators @ weighted.mT, second

    def maximize(self, statistics: PyTree, rows: Responsibilities, fixed: Fixed) -> Self:
        (totals, first, second), counts = statistics, rows.counts
        shift = jnp.zeros_like(first) if "mean" in fixed else ratio(first, totals, 0)
        scatter = ratio(second - Dense.sum_of_outers(first.mT, shift.mT), counts, self.covariance)
        magnitude = ratio(diagonal(second), counts, 0)
        scales = self._continuous_scales(rows.scales)
        centres = self._centres()
        covariance, _ = degeneracy.floored(scatter, magnitude, centres, counts, FULL, scales)
        totals += dirichlet.pseudo_counts(self.prior)
        probabilities, mean = ratio(totals, totals.sum(-1), self.probabilities), self.mean + shift
        estimates = {"probabilities": probabilities, "mean": mean, "covariance": covariance}
        return self.updated({n: value for n, value in estimates.items() if n not in fixed})

    def start_components(self, block: Block, resp: ByComponent, scales: Scales) -> Self:
        (indicators, y), scales = self._split(block), self._continuous_scales(scales)
        # Every cell starts with one imaginary row at its component's mean.
        centres = resp @ y.T / resp.sum(-1, keepdims=True)
        totals = resp @ indicators.T + resp.mean() * len(resp)
        offsets = indicators @ ((y - centres[..., None]) * resp[:, None]).mT
        mean = centres[:, None] + offsets / totals[..., None] if self.mean is None else self.mean
        covariance = first_scatter(
            lambda own: y - own.T @ indicators, mean, resp, centres, FULL, scales
        )
        probabilities = totals / totals.sum(-1, keepdims=True)
        guesses = {"probabilities": probabilities, "mean": mean, "covariance": covariance}
        return completed(self, guesses)

    def simulate(self, key: PRNGKeyArray) -> Float[Array, " columns"]:
        cell_key, normal_key = jax.random.split(key)
        cell = jax.random.categorical(cell_key, safe_log(self.probabilities))
        normals = jax.random.normal(normal_key, self.mean.shape[-1:], self.mean.dtype)
        values = self.mean[cell] + factorize(self.covariance)[0] @ normals
        order = np.argsort([*self.categorical, *self._continuous(self.implied_columns())])
        return jnp.concatenate([jnp.array(self.cells, values.dtype)[cell], values])[order]

    def _in_column_order(self, categorical: Array, continuous: Array) -> ByCell:
        order = np.argsort([*self.categorical, *self._continuous(self.implied_columns())])
        return jnp.concatenate([categorical, continuous], 1)[:, order]

    def cell_means(self, block: Block) -> ByCell:
        """Give the continuous columns' means, and the means of the categories' codes."""
        codes = self.probabilities @ np.array(self.cells, block.y.dtype)
        return self._in_column_order(codes[..., None], self._centres()[..., None])

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        codes = np.array(self.cells, block.y.dtype)[..., None]
        is_within = codes <= block.select(self.categorical).y
        std = jnp.sqrt(diagonal(self.covariance))[:, None, :, None]
        by_cell = normal_tails((self._split(block)[1] - self.mean[..., None]) / std)
        continuous = jax.vmap(mixed_tails)(safe_log(self.probabilities)[..., None], by_cell)
        lower, upper = (
            self._in_column_order(safe_log(jnp.tensordot(self.probabilities, mask, 1)), tail)
            for mask, tail in zip((is_within, ~is_within), continuous)
        )
        return lower, upper

    def _centres(self) -> Float[Array, "k d"]:
        return (self.mean * self.probabilities[..., None]).sum(-2)

    def _continuous_scales(self, scales: Scales) -> Scales:
        return scales.select(self._continuous(len(scales.centre)))

    def locations(self) -> Float[Array, " k"]:
        return self._centres()[:, 0]

    def term_size(self, scales: Scales) -> Array:
        return 20 + Dense(self.covariance).relative_size(diagonal(self.covariance))

    def component_flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        if "covariance" in fixed:
            return []
        metric, centres, n_columns = Dense(self.covariance), self._centres(), len(scales.centre)
        scales = self._continuous_scales(scales)
        collapse = degeneracy.collapse_flag(self, centres, metric, FULL, counts, scales)
        rows = counts / scales.row_weight
        spent = (self.probabilities * rows[:, None] > 0.5).sum(-1, dtype=rows.dtype) - 1
        spare = jnp.maximum(rows - spent, 1e-3)
        spurious = degeneracy.spurious_flag(centres, metric, spare, collapse)
        return [collapse.among_columns(self._continuous(n_columns), n_columns), spurious]

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        by_cell = None if scales is None else self.covariance[..., None, :, :]
        return super().constraints(scales) | {"mean": Location(by_cell, 2)}

    def layout(self, header: Header) -> Layout:
        cells = tuple("/".join(map(header.level, self.categorical, c)) for c in self.cells or ())
        names = header.select(self._continuous(len(header.y))).y
        return {"probabilities": (cells,), "mean": (cells, names), "covariance": (names, names)}

    def implied_columns(self, stack_axes: int = 0) -> int:
        n_continuous = self.covariance.shape[-1] if self.covariance.ndim > 1 else 1
        return len(self.categorical) + n_continuous

    def text_levels(self, data: Data) -> TextLevels:
        columns = find_columns(self.categorical, data.columns, data.n_columns)
        return {column: levels_seen(data, column) for column in columns}

    def bind(self, data: Data) -> Self:
        columns = find_columns(self.categorical, data.columns, data.n_columns)
        if not 0 < len(set(columns)) == len(columns) < data.n_columns:
            raise RefusalError(
                "LocationModel needs categorical columns, each once, and a continuous one"
            )
        if is_traced(data) or data.has_missing:
            if self.cells is None:
                raise RefusalError("LocationModel needs its cells where it cannot see the data")
            return replace(self, categorical=columns)
        codes = np.asarray(data.select(columns).y)
        seen, rows = np.unique(codes, axis=0, return_index=True)
        cells = self.cells or tuple(map(tuple, seen.tolist()))
        dirichlet.check_shape(self.prior, (len(cells),))
        known = {tuple(cell) for cell in np.array(cells, codes.dtype).tolist()}
        for cell, row in zip(seen.tolist(), rows):
            if tuple(cell) not in known:
                texts = list(map(data.header().level, columns, cell))
                shown = texts if data.names.levels else cell
                raise RefusalError(f"row {row} has the categories {shown}, which are in no cell")
        return replace(self, categorical=columns, cells=cells)

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        continuous, n_cells = data.select(self._continuous(data.n_columns)), len(self.cells or ())
        if "covariance" in fixed:
            return
        if data.n_rows < n_cells + continuous.n_columns:
            raise RefusalError(
                f"{data.n_rows} rows are too few for {n_cells} cells; use fewer categorical columns"
            )
        refuse_constant_columns(continuous)
