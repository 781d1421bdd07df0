"""Normal rows that are seen through known normal errors (Bovy, Hogg & Roweis 2011).

A row's covariance is then its component's plus its own errors'. The true row is the missing data,
and its moments given what was seen go into the usual M-step. So every structure keeps its closed
form.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from emjax.data.blocks import Block
from emjax.families.elliptical.metrics import Dense, Diagonal, Metric, Vectors
from emjax.families.elliptical.quadratics import Centred, Moments
from emjax.numerics.linalg import diagonal, diagonal_matrix, factorize, symmetric
from emjax.runtime.aliases import ByComponent


class _Solved(NamedTuple):
    """Each row under each component, with the row's whole covariance over its observed cells."""

    exponents: ByComponent
    log_determinant: ByComponent
    precision: Float[Array, "k rows d d"] | Float[Array, "k rows d"]
    deviations: Vectors
    """The expected deviation of the true row from each mean."""


class Deconvolved(Centred):
    """The centred form, for blocks that may have measurement errors."""

    _solution: tuple[Block, _Solved] | None = None

    def _solved(self, block: Block) -> _Solved:
        if self._solution is None or self._solution[0] is not block:
            assert block.errors is not None
            errors = jnp.moveaxis(block.errors.covariance, -1, 0)
            seen = jnp.where(block.observed, block.filled(0) - self.mean[..., None], 0).mT
            is_diagonal = isinstance(self.metric, Diagonal) and errors.ndim == 2
            solve = _by_column if is_diagonal else _by_row
            self._solution = block, solve(self.metric, errors, seen, block.observed.T)
        return self._solution[1]

    def deviations(self, block: Block) -> Vectors:
        return self._solved(block).deviations if block.errors else super().deviations(block)

    def exponents(self, block: Block) -> ByComponent:
        return self._solved(block).exponents if block.errors else super().exponents(block)

    def volume(self, block: Block) -> tuple[Array | int, Float[Array, "k #rows"]]:
        if block.errors is None:
            return super().volume(block)
        return block.seen.sum(0), self._solved(block).log_determinant

    def sums(self, block: Block, weights: ByComponent, resp: ByComponent) -> Moments:
        if block.errors is None:
            return super().sums(block, weights, resp)
        metric, solved, count = self.metric, self._solved(block), resp.sum(-1)
        precision = jnp.einsum("kn,kn...->k...", resp, solved.precision)
        if precision.ndim == 2:
            unknown = (count[:, None] - metric.covariance * precision) * metric.covariance
        else:
            matrix = _as_dense(metric)
            unknown = symmetric(count[:, None, None] * matrix - matrix @ precision @ matrix)
            unknown = unknown if isinstance(metric, Dense) else diagonal(unknown)
        weighted = solved.deviations * resp[:, None]
        second = metric.sum_of_outers(weighted, solved.deviations) + unknown
        return Moments(count, weighted.sum(-1), second, metric.diagonal(second))


def _as_dense(metric: Metric) -> Float[Array, "k d d"]:
    return metric.covariance if isinstance(metric, Dense) else diagonal_matrix(metric.covariance)


def _by_column(metric: Metric, errors: Array, seen: Array, observed: Array) -> _Solved:
    variances = jnp.where(observed, metric.covariance[:, None] + errors, 1)
    pull, precision = seen / variances, jnp.where(observed, 1 / variances, 0)
    deviations = (metric.covariance[:, None] * pull).mT
    return _Solved(-(pull * seen).sum(-1) / 2, jnp.log(variances).sum(-1), precision, deviations)


def _by_row(metric: Metric, errors: Array, seen: Array, observed: Array) -> _Solved:
    matrix, both = _as_dense(metric), observed[:, :, None] & observed[:, None]
    errors = errors if errors.ndim == 3 else diagonal_matrix(errors)
    identity = jnp.eye(matrix.shape[-1], dtype=matrix.dtype)  # It pads the missing cells.
    factor, whitener = factorize(jnp.where(both, matrix[:, None] + errors, identity))
    whitened = Dense.times(whitener, seen)
    precision = jnp.where(both, (whitener[..., None] * whitener[..., None, :]).sum(-3), 0)
    deviations = matrix @ Dense.times(whitener.mT, whitened).mT
    log_determinant = 2 * jnp.log(diagonal(factor)).sum(-1)
    return _Solved(-(whitened**2).sum(-1) / 2, log_determinant, jnp.asarray(precision), deviations)
