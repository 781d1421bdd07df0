"""Mahalanobis distances and weighted moments, computed in two ways.

`Expanded` is two matrix products over features that all components and starts share. It loses
about `eps * (distance / sigma)^2` to cancellation. `Centred` subtracts each mean first, which
loses nothing and costs two to four times as much.

The features hold no parameter, so `vmap` shares them between starts. Each E-step measures the loss,
and takes the centred form if a third of the digits would go. It chooses once for a whole batch,
since `cond` under `vmap` would run both. Dense matrices also take the centred form with more than
16 columns to a component, or more than 128 in all.

Rows with missing cells come sorted by their pattern, and padded so that a block has only one.
`ByPattern` then takes the marginal's coefficients for each block, and completes its sums by a
linear map.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from emjax.data.blocks import Block, Blocks
from emjax.families.elliptical.metrics import ByColumn, Conditional, Dense, Matrices, Metric
from emjax.numerics.linalg import sum_of_products, symmetric
from emjax.runtime.aliases import ByComponent, Counts, Tree
from emjax.runtime.precision import epsilon
from emjax.runtime.trees import Module, anywhere_in_batch, replace

_MANY_FEATURES = 20


class Moments(Module):
    """Weighted sums of the rows' deviations from each component's current mean."""

    count: Counts
    first: ByColumn
    second: Matrices
    magnitude: ByColumn
    """The sums of squares that `second` was computed from, which bound its rounding error."""

    def about(self, offset: ByColumn, metric: type[Metric] | Metric) -> "Moments":
        """Restate the sums about means that lie `offset` further on."""
        moved = self.count[:, None] * offset
        halfway = self.first - moved / 2
        second = self.second - (metric.outer(halfway, offset) + metric.outer(offset, halfway))
        return Moments(self.count, self.first - moved, second, self.magnitude)


class Quadratic(ABC):
    """A way to compute the distances of rows from each mean, and their weighted moments."""

    def __init__(self, mean: ByColumn, metric: Metric):
        self.mean, self.metric = mean, metric

    @abstractmethod
    def exponents(self, block: Block) -> ByComponent:
        """Return minus half the squared Mahalanobis distance of each row from each mean."""

    def volume(self, block: Block) -> tuple[Array | int, Float[Array, "k #rows"]]:
        """Return the number of observed cells in each row, and the log-determinant for them."""
        return self.mean.shape[1], self.metric.log_determinant[:, None]

    @abstractmethod
    def sums(self, block: Block, weights: ByComponent, resp: ByComponent) -> PyTree:
        """Add up a block's rows by `weights`, and its missing cells' covariance by `resp`."""

    def moments(self, sums: PyTree) -> Moments:
        """Turn the total of `sums` over all blocks into moments about each mean, if it is not."""
        return sums

    def amplification(self) -> Float[Array, " k"]:
        """Estimate the rounding error of an exponent, in units of `eps`."""
        return self.metric.relative_size(self.metric.diagonal(self.metric.covariance))

    def term_size(self) -> Float[Array, " k"]:
        """Estimate the rounding error of a whole log-density, in units of `eps`."""
        return self.amplification() + jnp.abs(self.metric.log_determinant) / 2


class Centred(Quadratic):
    """The form that subtracts each mean first. Missing cells cost a factorisation a pattern."""

    _last: tuple[Block, Conditional] | None = None

    def _conditional(self, block: Block) -> Conditional:
        if self._last is None or self._last[0] is not block:
            deviations = jnp.where(block.observed, block.filled(0) - self.mean[..., None], 0)
            missing = ~block.observed[:, :1] if block.has_one_pattern else ~block.observed
            self._last = block, self.metric.condition(deviations, missing)
        return self._last[1]

    def deviations(self, block: Block) -> Float[Array, "k d rows"]:
        """Subtract each mean from the rows, with conditional expectations in missing cells."""
        if block.has_missing:
            return self._conditional(block).deviations
        return block.y - self.mean[..., None]

    def exponents(self, block: Block) -> ByComponent:
        return -0.5 * self.metric.squared_lengths(self.deviations(block))

    def volume(self, block: Block) -> tuple[Array | int, Float[Array, "k #rows"]]:
        d, whole = super().volume(block)
        if not block.has_missing:
            return d, whole
        observed = block.observed.sum(0, dtype=whole.dtype)
        return observed, whole - self._conditional(block).log_determinant

    def sums(self, block: Block, weights: ByComponent, resp: ByComponent) -> Moments:
        deviations = self.deviations(block)
        weighted = deviations * weights[:, None]
        second = self.metric.sum_of_outers(weighted, deviations)
        if block.has_missing:
            resp = resp.sum(-1, keepdims=True) if block.has_one_pattern else resp
            second += jnp.einsum("kn,kn...->k...", resp, self._conditional(block).covariance)
        return Moments(weights.sum(-1), weighted.sum(-1), second, self.metric.diagonal(second))


class Expanded(Quadratic):
    """The form that expands the square, so that all components share the rows' products."""

    def __init__(self, mean: ByColumn, metric: Metric, origin: Float[Array, " d"]):
        super().__init__(mean, metric)
        d = len(origin)
        self.origin, self.offset = origin, mean - origin
        self.is_dense = isinstance(metric, Dense)
        # The row and the column of each distinct entry of a matrix.
        left, right = self.pairs = np.triu_indices(d) if self.is_dense else np.diag_indices(d)
        # Row d of an augmented block is all ones, which yields the linear and constant features.
        self.left, self.right = np.r_[left, np.arange(d + 1)], np.r_[right, np.full(d + 1, d)]
        self.coefficients = self.coefficients_for(metric.precision)

    def coefficients_for(self, precision: Matrices) -> Float[Array, "k features"]:
        """Give what multiplies each feature in the exponents."""
        left, right = self.pairs
        linear = self.metric.times(precision, self.offset)
        factors = np.where(left == right, -0.5, -1).astype(linear.dtype)
        square = (precision[:, left, right] if self.is_dense else precision) * factors
        constant = -0.5 * (linear * self.offset).sum(-1, keepdims=True)
        return jnp.concatenate([square, linear, constant], axis=-1)

    def features(self, block: Block) -> Float[Array, "features rows"]:
        """Return the products of pairs of columns, then the columns, then a constant 1."""
        origin = self.origin[:, None]
        augmented = jnp.pad(block.filled(origin) - origin, ((0, 1), (0, 0)), constant_values=1)
        left, right = (
            augmented.at[rows.astype(np.int32)].get(
                mode="promise_in_bounds", wrap_negative_indices=False
            )
            for rows in (self.left, self.right)
        )
        return left * right

    def exponents(self, block: Block) -> ByComponent:
        return self.coefficients @ self.features(block)

    def sums(self, block: Block, weights: ByComponent, resp: ByComponent) -> Float[Array, "a b"]:
        """Add up the features by `weights`: features by components if they are many, else reversed.

        The order matters because the product copies its right operand. XLA would undo that order
        if the result were transposed here.
        """
        pair = self.features(block), weights
        return sum_of_products(*(pair if len(self.left) > _MANY_FEATURES else pair[::-1]))

    def moments(self, sums: Float[Array, "a b"]) -> Moments:
        sums = sums.T if len(self.left) > _MANY_FEATURES else sums
        metric, offset, d = self.metric, self.offset, len(self.origin)
        count, first = sums[:, -1], sums[:, -1 - d : -1]
        second = sums[:, : -1 - d]
        if self.is_dense:
            (left, right), position = self.pairs, np.empty((d, d), int)
            position[left, right] = position[right, left] = np.arange(len(left))
            second = second[:, position]
        return Moments(count, first, second, metric.diagonal(second)).about(offset, metric)

    def amplification(self) -> Float[Array, " k"]:
        return super().amplification() + self.metric.relative_size(self.offset**2)


class ByPattern(Expanded):
    """The expanded form for dense matrices and blocks whose rows all lack the same cells.

    A row's completion is a linear map of its observed cells, so is applied to a block's sums.
    """

    _last: tuple[Block, Matrices, Float[Array, "k 1"]] | None = None

    def _conditional(self, block: Block) -> tuple[Matrices, Float[Array, "k 1"]]:
        """Give the covariance of the missing cells given the others, and its log-determinant."""
        if self._last is None or self._last[0] is not block:
            found = self.metric.condition(self.mean[..., None], ~block.observed[:, :1])
            self._last = block, found.covariance[:, 0], found.log_determinant
        return self._last[1:]

    def _completion(self, block: Block) -> Matrices:
        """Give the map from a row's deviations, whatever its missing cells hold, to their mean."""
        identity = jnp.eye(len(self.origin), dtype=self.mean.dtype)
        return (identity - self._conditional(block)[0] @ self.metric.precision) * block.seen[:, 0]

    def exponents(self, block: Block) -> ByComponent:
        precision = self.metric.precision @ self._completion(block) * block.seen[:, :1]
        return self.coefficients_for(precision) @ self.features(block)

    def volume(self, block: Block) -> tuple[Array | int, Float[Array, "k #rows"]]:
        whole = self.metric.log_determinant[:, None]
        return block.seen[:, 0].sum(), whole - self._conditional(block)[1]

    def sums(self, block: Block, weights: ByComponent, resp: ByComponent) -> PyTree:
        own = super().moments(super().sums(block, weights, resp))
        completion = self._completion(block)
        second = symmetric(completion @ own.second @ completion.mT)
        second += resp.sum(-1)[:, None, None] * self._conditional(block)[0]
        return Moments(own.count, Dense.times(completion, own.first), second, own.magnitude)

    def moments(self, sums: PyTree) -> Moments:
        return replace(sums, magnitude=jnp.maximum(sums.magnitude, Dense.diagonal(sums.second)))


def with_fastest_quadratic(
    run: Callable[[Quadratic], Tree], mean: ByColumn, metric: Metric, blocks: Blocks
) -> Tree:
    """Call `run` with the expanded form, unless it is slower or would lose too many digits."""
    k, d = mean.shape
    centred = Centred(mean, metric)
    has_missing = blocks.stack.has_missing
    if has_missing and not (blocks.stack.has_one_pattern and isinstance(metric, Dense)):
        return run(centred)
    if isinstance(metric, Dense) and d > min(16 * k, 128):
        return run(centred)  # Building the features would cost more than sharing them saves.
    expanded = (ByPattern if has_missing else Expanded)(mean, metric, blocks.scales.centre)
    # It may lose a third of the digits, or an eighth beyond what ill-conditioning costs anyway.
    eps = epsilon(mean)
    tolerable = jnp.maximum(eps ** (-1 / 3), eps ** (-1 / 8) * centred.amplification())
    lossy = expanded.amplification() > tolerable
    return jax.lax.cond(anywhere_in_batch(lossy.any()), lambda: run(centred), lambda: run(expanded))
