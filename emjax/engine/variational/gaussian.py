"""The normal-Wishart posterior of Gaussian components (Bishop 2006, section 10.2).

Under every structure, a precision matrix is made of independent Wishart blocks: one of all the
columns, or a gamma for each column, or one gamma that all the columns repeat.

No one default prior suits both tight clusters and loose ones: too wide a scale swamps their rows,
and too narrow a one makes each component dear. So the default's scale and shrinkage are each
multiplied by the number that raises the bound most (empirical Bayes), within limits.
"""

from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, Float

from emjax.engine.variational.factor import Expected, Factor
from emjax.families.elliptical.metrics import ByColumn, Matrices, Metric
from emjax.families.elliptical.quadratics import Moments
from emjax.families.flags import Flag
from emjax.families.gaussian import Gaussian
from emjax.families.status import Status
from emjax.numerics.linalg import diagonal, diagonal_matrix
from emjax.numerics.special import per_component
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import Counts, Scalar
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced

_MOST_SHRINKAGE, _LEAST_SHRINKAGE = 0.01, 1e-8
_LEAST_SCALE = 2e-3
"""As a share of the columns' variances. With less, rounded values would each get a component."""
_NO_ROWS, _ENOUGH_ROWS = 1e-12, 10

_SWAMPED = (
    "most of a variance comes from the default prior, which may also have joined clusters. "
    "Look for outliers or tied values, or give a NormalInverseWishart with a smaller scale"
)


class Scatter(NamedTuple):
    """The sums of each component's rows, centred so that a tight cluster loses no digits."""

    size: Counts
    """The number of rows."""
    mean: ByColumn
    """The posterior mean."""
    squares: Matrices
    """The squared deviations from `mean`: of the rows, and of the prior's imaginary ones."""
    tuning: Float[Array, "k 2"]
    """The logs of what multiplies the prior's scale and its shrinkage. The first row serves all."""


class GaussianFactor(Factor):
    """The posterior of Gaussian means and covariances, either of which may be fixed."""

    def __init__(self, family: Gaussian, scales: Scales, fixed: Fixed):
        super().__init__(family, scales, fixed)
        form, (k, d), prior = family.form, family.mean.shape, family.prior
        self.form, self.metric, self.d = form, form.metric, d
        self.moves, self.stretches = "mean" not in fixed, "covariance" not in fixed
        self.width = d if form.n_axes == 2 else 1
        """The size of a Wishart block."""
        self.repeats = 1 if form.n_axes else d
        """How many columns have each block."""
        if prior is None:
            centre, shrinkage, df = scales.centre, _MOST_SHRINKAGE, self.width + 2
            scale = scales.std**2 * df / self.repeats
        else:
            # Its density is taken for each component's matrix, as in every other method.
            copies = k if form.is_shared else 1
            centre, shrinkage, scale = prior.mean, prior.shrinkage, copies * prior.scale
            df = copies * self.repeats * (prior.df + d + 1) - self.width - 1
        scale = scale if scale.ndim == 2 else diagonal_matrix(jnp.full(d, scale))
        self.scale = self._evened(scale if form.n_axes == 2 else diagonal(scale))[None]
        self.centre, self.shrinkage = centre, shrinkage if self.moves else 0
        self.rows = jnp.asarray(df / self.repeats, scale.dtype)
        """How many rows the prior of a covariance is worth."""
        least = _LEAST_SCALE / (self.width + 2), _LEAST_SHRINKAGE / _MOST_SHRINKAGE
        self.least_tuning = np.log(least).astype(scale.dtype)

    @classmethod
    def check(cls, family: Gaussian, n_columns: int) -> None:
        if family.form.relates_components:
            raise TypeError(
                f"Variational has no conjugate update for the structure {family.structure!r}; "
                "use 'full', 'tied', 'diag', 'spherical', 'EEI' or 'EII'"
            )
        if (prior := family.prior) is None or is_traced(prior):
            return
        least_df = n_columns - 1 if family.form.n_axes == 2 else 0
        if not (prior.shrinkage > 0 and prior.df > least_df):
            raise RefusalError(
                "Variational needs a proper prior: give the NormalInverseWishart a shrinkage "
                f"above 0 and a df above {least_df}"
            )

    def imagined(self, counts: Counts) -> Scatter:
        matrices = self.form.expand(self.family.covariance, *self.family.mean.shape)
        zero = jnp.zeros_like(self.family.mean)
        moments = Moments(counts, zero, per_component(counts, matrices) * matrices, zero)
        return self._scatter(moments, self._best_tuning(counts, 0))

    def observed(self, statistics: Moments, before: Scatter) -> Scatter:
        # An empty component follows the prior wherever that goes, so has no say.
        has_rows = (jnp.maximum(before.size, statistics.count) > _NO_ROWS).astype(self.rows.dtype)
        doubt = 1 / (before.size + self._shrinkage(before)) if self.moves else 0
        return self._scatter(statistics, self._best_tuning(has_rows, doubt))

    def means(self, sums: Scatter) -> dict[str, Array]:
        """A covariance is the inverse of the mean precision, which exists under any prior."""
        if not self.stretches:
            return {"mean": sums.mean}
        rows, scatter = self._wishart(sums)
        matrices = scatter / per_component(rows, scatter)
        covariance = self.form.estimate(matrices, rows, matrices, None)
        return {"covariance": covariance} | ({"mean": sums.mean} if self.moves else {})

    def expected(self, sums: Scatter) -> Expected:
        offsets = jnp.zeros_like(sums.size)
        if self.stretches:
            rows = self._wishart(sums)[0]
            logs = digamma(self._halves(rows)).mean(-1) - jnp.log(self.repeats * rows / 2)
            offsets += self.d / 2 * logs
        if self.moves:
            offsets -= self.d / 2 / (sums.size + self._shrinkage(sums))
        return self.family, lambda block: offsets[:, None]

    def divergence(self, sums: Scatter) -> Scalar:
        metric, d, total = self._factorised, self.d, jnp.zeros((), sums.size.dtype)
        if self.moves:
            shrinkage = self._shrinkage(sums)
            share = shrinkage / (sums.size + shrinkage)
            total += (d * (share - 1 - jnp.log(share)) + shrinkage * self._distances()).sum() / 2
        if not self.stretches:
            return total
        rows = self._wishart(sums)[0]
        gammas = self._log_gamma(jnp.append(rows, self.rows))
        of_df = d / 2 * (rows - self.rows) * digamma(self._halves(rows)).mean(-1)
        growth = metric.log_determinant + d * (jnp.log(rows) - sums.tuning[0, 0])
        growth -= self._prior_log_determinant()
        trace = jnp.exp(sums.tuning[0, 0]) * self._traces()
        each = of_df - gammas[:-1] + gammas[-1] + (self.rows * growth + trace - d * rows) / 2
        return total + (each[0] if self.form.is_shared else each.sum())

    def log_evidence(self, sums: Scatter) -> Float[Array, " k"]:
        of_mean = -self.d / 2 * jnp.log(sums.size + self._shrinkage(sums)) if self.moves else 0
        if self.form.is_shared or not self.stretches:  # One component hardly changes the matrix.
            precision = self._factorised.precision.mean(0)
            return of_mean - (precision * sums.squares).reshape(len(sums.size), -1).sum(-1) / 2
        rows, scatter = self._wishart(sums)
        return of_mean + self._log_gamma(rows) - rows / 2 * self.metric(scatter).log_determinant

    def noise(self, sums: Scatter) -> Scatter:
        root = jnp.sqrt(sums.size + 1)
        std = jnp.sqrt(self.metric.diagonal(self.form.expand(self.family.matrix, *sums.mean.shape)))
        squares = self.metric.outer(std * root[:, None], std)
        return Scatter(root, std / root[:, None], squares, jnp.full_like(sums.tuning, len(root)))

    def flags(self, counts: Counts) -> list[Flag]:
        if self.family.prior is not None or not self.stretches:
            return []
        variances = self.metric.diagonal(self._factorised.covariance)
        rows = self.rows + (counts.sum(keepdims=True) if self.form.is_shared else counts)
        least = jnp.exp(self.least_tuning[0]) * self.metric.diagonal(self.scale)
        is_swamped = (2 * least > rows[:, None] * variances).any(1) & (counts >= _ENOUGH_ROWS)
        return [Flag(Status.CONVERGED, _SWAMPED, is_swamped)]

    def emptied(self, sums: Scatter) -> Scatter:
        mean = jnp.zeros_like(sums.mean) + self.centre
        return Scatter(jnp.zeros_like(sums.size), mean, jnp.zeros_like(sums.squares), sums.tuning)

    def merged(self, one: Scatter, other: Scatter) -> Scatter:
        # Each holds the prior's imaginary rows, so one set of those is taken out again.
        imaginary = jnp.full_like(one.size, self._shrinkage(one))
        sizes = one.size + imaginary, other.size + imaginary, -imaginary
        places = one.mean, other.mean, self.centre
        pull = sum(size[:, None] * (place - one.mean) for size, place in zip(sizes, places))
        mean = one.mean + pull / (sizes[0] + other.size)[:, None]
        squares = one.squares + other.squares
        for size, place in zip(sizes, places):
            squares += per_component(size, squares) * self.metric.outer(place - mean, place - mean)
        return Scatter(one.size + other.size, mean, squares, one.tuning)

    def bounded(self, leap: Scatter, step: Scatter) -> Scatter:
        """A matrix that is not positive definite gives no bound, so the loop rejects it."""
        count = jnp.maximum(leap.size, step.size / 2)
        tuning = jnp.clip(leap.tuning, self.least_tuning, 0)
        return Scatter(count, leap.mean if self.moves else step.mean, leap.squares, tuning)

    def _scatter(self, moments: Moments, tuning: Float[Array, "k 2"]) -> Scatter:
        """Restate moments about the family's means as sums about the posterior's."""
        sums = Scatter(moments.count, self.family.mean, moments.second, tuning)
        if not self.moves:
            return sums
        shrinkage = self._shrinkage(sums)
        pull = moments.first + shrinkage * (self.centre - sums.mean)
        shift = pull / (sums.size + shrinkage)[:, None]
        squares, offset = moments.about(shift, self.metric).second, sums.mean + shift - self.centre
        squares += shrinkage * self.metric.outer(offset, offset)
        return sums._replace(mean=sums.mean + shift, squares=squares)

    def _best_tuning(self, say: Counts, doubt: Counts | int) -> Float[Array, "k 2"]:
        """Fit the default prior to the family's components, whose means have this `doubt`."""
        if self.family.prior is not None:
            return jnp.zeros((len(say), 2), say.dtype)
        of_scale = self._traces() / (self.d * self.rows)
        of_shrinkage = _MOST_SHRINKAGE * (doubt + self._distances() / self.d)
        excess = jnp.stack([of_scale, of_shrinkage]) @ say / say.sum()
        return jnp.tile(jnp.clip(-jnp.log(excess), self.least_tuning, 0), (len(say), 1))

    def _shrinkage(self, sums: Scatter) -> Scalar:
        return self.shrinkage * jnp.exp(sums.tuning[0, 1])

    def _distances(self) -> Counts:
        """Give the squared Mahalanobis distance of each of the family's means from the prior's."""
        offset = self.family.mean - self.centre
        return (offset * self.metric.times(self._factorised.precision, offset)).sum(-1)

    def _traces(self) -> Counts:
        """Give the trace of each of the family's precisions times the prior's untuned scale."""
        products = self._factorised.precision * self.scale
        return products.reshape(len(products), -1).sum(-1)

    @cached_property
    def _factorised(self) -> Metric:
        return self.family.metric()

    def _wishart(self, sums: Scatter) -> tuple[Counts, Matrices]:
        """Give the rows behind each covariance and their scatter, the prior's included."""
        count, squares = sums.size, self._evened(sums.squares)
        if self.form.is_shared:
            count = jnp.full_like(count, count.sum())
            squares = jnp.broadcast_to(squares.sum(0), squares.shape)
        return count + self.rows, squares + jnp.exp(sums.tuning[0, 0]) * self.scale

    def _evened(self, matrices: Array) -> Array:
        """Average the columns' variances, if the structure has only one."""
        if self.form.n_axes:
            return matrices
        return jnp.broadcast_to(matrices.mean(-1, keepdims=True), matrices.shape)

    def _halves(self, rows: Counts) -> Float[Array, "k width"]:
        """Give the arguments of the gamma functions in a block's normaliser."""
        return (self.repeats * rows[:, None] - jnp.arange(self.width, dtype=rows.dtype)) / 2

    def _log_gamma(self, rows: Counts) -> Counts:
        return self.d / self.repeats * gammaln(self._halves(rows)).mean(-1)

    def _prior_log_determinant(self) -> Array:
        if self.family.prior is None or self.family.prior.scale.ndim < 2:
            return jnp.log(self.metric.diagonal(self.scale)).sum()
        return self.metric(self.scale).log_determinant
