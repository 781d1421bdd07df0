"""The multivariate normal distribution and its conjugate prior."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.responsibilities import Expectation, Responsibilities
from emjax.families.distribution import ByCell, Positions, Row
from emjax.families.elliptical.base import Elliptical
from emjax.families.elliptical.quadratics import Moments, Quadratic
from emjax.families.elliptical.structures import Structure
from emjax.families.kernels import Kernel
from emjax.numerics.linalg import diagonal, diagonal_matrix, factorize, symmetric
from emjax.numerics.special import HALF_LOG_TWO_PI
from emjax.numerics.tails import normal_tails
from emjax.parameters.constraints import PositiveDefinite
from emjax.parameters.parametrised import parameter
from emjax.parameters.prior import Prior, setting, with_conjugate_prior
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, Counts, Labels, Rows, Scalar
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import add, is_traced


class Gaussian(Elliptical):
    """The multivariate normal distribution (McLachlan & Ng 2009, section 5.4.1).

    It handles missing cells and known measurement errors exactly. Outside a mixture the parameters
    have no `k` axis.

    Args:
        structure: The form of the covariance. With `k` components and `d` columns:
            "full", one matrix each, shape `(k, d, d)`; "tied", one matrix for all, `(d, d)`;
            "diag", one variance to a column, `(k, d)`; "spherical", one variance each, `(k,)`;
            or any of mclust's fourteen names, such as "VEV" (Celeux & Govaert 1995).
        mean: Shape `(k, d)`. Left out, it is initialised from the data.
        covariance: In the structure's shape. Left out, it is initialised from the data.
        prior: A `NormalInverseWishart`, or a log-prior as a function of the parameters.
        maximizer: The M-step where a prior leaves no closed form, by default `Newton()`.

    Examples:
        >>> import emjax as em
        >>> model = em.Gaussian("diag", mean=[0.0, 0.0], covariance=[1.0, 4.0])
        >>> round(float(model.log_prob([[0.0, 0.0]])[0]), 3)
        -2.531
    """

    matrix_name = "covariance"
    has_closed_form = True
    takes_errors = True

    covariance: Float[Array, "..."] = parameter(PositiveDefinite())

    def kernel_over(self, quadratic: Quadratic) -> Kernel:
        return _Kernel(quadratic)

    def maximize(self, statistics: Moments, rows: Responsibilities, fixed: Fixed) -> Self:
        counts = rows.counts
        if isinstance(self.prior, NormalInverseWishart):
            statistics, counts = add((statistics, counts), self.prior.as_rows(self))
        return self.from_moments(statistics, counts, rows.scales, fixed)

    def with_default_priors(self, data: Data, scales: Scales, fixed: Fixed) -> Self:
        if self.form.relates_components or data.has_missing:
            cause = "missing cells" if data.has_missing else f"the structure {self.structure!r}"
            raise TypeError(f"sample_posterior has no conjugate draw for {cause}")
        weak: dict[str, Any] = {"df": data.n_columns + 2, "shrinkage": 0.01, "mean": scales.centre}
        return with_conjugate_prior(self, NormalInverseWishart(scale=scales.std**2 / 10, **weak))

    def draw_stack(self, key: PRNGKeyArray, sums: Moments, counts: Counts, fixed: Fixed) -> Self:
        assert isinstance(self.prior, NormalInverseWishart)
        moments, counts = add((sums, counts), self.prior.as_rows(self))
        covariance_key, mean_key = jax.random.split(key)
        moves, drawn = "mean" not in fixed, self
        shift = moments.first / moments.count[:, None] if moves else jnp.zeros_like(moments.first)
        if "covariance" not in fixed:
            squares = moments.about(shift, self.form.metric).second
            rows = counts - 1 if moves else counts
            covariance = _draw_covariance(covariance_key, squares, rows, self.form)
            drawn = self.updated({"covariance": covariance})
        deviates = drawn.deviates(mean_key, jnp.arange(len(counts), dtype=jnp.int32))
        noise = deviates / jnp.sqrt(moments.count)[:, None]
        return drawn.updated({"mean": self.mean + shift + noise}) if moves else drawn

    def draw_components(self, key: PRNGKeyArray, labels: Labels, block: Block) -> Rows:
        return self.mean[labels] + self.deviates(key, labels)

    def cell_means(self, block: Block) -> ByCell:
        return self.mean[..., None]

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        variances = self.variances()[..., None]
        if block.errors is not None:
            errors = block.errors.covariance
            variances += errors if errors.ndim == 2 else jnp.diagonal(errors).T
        return normal_tails((block.y - self.mean[..., None]) / jnp.sqrt(variances))

    @property
    def has_independent_columns(self) -> bool:  # pyright: ignore
        """Whether the covariances are diagonal."""
        return self.form.n_axes < 2

    def given_columns(self, columns: Positions, given: Positions, row: Row) -> Self:
        return self.conditional(columns, given, row)[0]

    def bind(self, data: Data) -> Self:
        if isinstance(self.prior, NormalInverseWishart):
            self.prior.check(data.n_columns)
        return self


class _Kernel:
    def __init__(self, quadratic: Quadratic):
        self.quadratic = quadratic

    def log_densities(self, block: Block) -> ByComponent:
        d, log_determinant = self.quadratic.volume(block)
        return self.quadratic.exponents(block) - (d * HALF_LOG_TWO_PI + log_determinant / 2)

    def statistics(self, block: Block, resp: ByComponent) -> PyTree:
        return self.quadratic.sums(block, resp, resp)

    def finish(self, sums: PyTree, log_likelihood: Scalar, scales: Scales) -> Expectation:
        moments = self.quadratic.moments(sums)
        cancelled = moments.count @ self.quadratic.term_size()
        return Expectation(moments.count, moments, log_likelihood, cancelled)


class NormalInverseWishart(Prior):
    """The conjugate prior of each Gaussian component (Fraley & Raftery 2007).

    A covariance is inverse Wishart, and a mean is normal with that covariance over `shrinkage`.
    Under a restricted structure, the same density is taken for each component's matrix.

    Args:
        scale: The inverse Wishart's matrix: `(d, d)`, its diagonal, or one number.
        df: Its degrees of freedom.
        mean: The centre of the means: `(d,)` or one number.
        shrinkage: How many rows that centre is worth. With 0 the means are not shrunk.

    Examples:
        >>> import emjax as em
        >>> prior = em.NormalInverseWishart(scale=1, df=3, mean=0, shrinkage=1)
        >>> fit = em.fit(em.Gaussian(prior=prior), [1.0, 2.0, 3.0])
        >>> round(float(fit.model.mean[0]), 3)  # The mean of 1, 2, 3 and one imaginary 0
        1.5
    """

    is_conjugate = True

    scale: Float[Array, "..."] = setting("scale")
    df: Scalar = setting("df", least=0)
    mean: Float[Array, "..."] = setting("mean", default=0)
    shrinkage: Scalar = setting("shrinkage", least=0, default=0)

    def suits(self, holder: object) -> bool:
        return isinstance(holder, Gaussian)

    def check(self, d: int) -> None:
        """Raise unless the prior's settings are valid for `d` columns."""
        if self.scale.shape not in ((), (d,), (d, d)) or self.mean.shape not in ((), (d,)):
            raise RefusalError(f"the prior's scale or mean does not suit {d} columns")
        if self.df.shape or self.shrinkage.shape:
            raise RefusalError("the prior's df and shrinkage must be single numbers")
        if is_traced(self):
            return
        scale = np.asarray(self.scale)
        if PositiveDefinite().violation(scale if scale.ndim == 2 else scale * np.eye(d)):
            raise RefusalError("the prior's scale must be positive definite")

    def as_rows(self, stack: Gaussian) -> tuple[Moments, Float[Array, " k"]]:
        """Return the moments and the count of imaginary rows whose likelihood is this prior."""
        k, d = stack.mean.shape
        metric = stack.form.metric
        offset, ones = self.mean - stack.mean, jnp.ones(k, stack.mean.dtype)
        scale = self.scale if self.scale.ndim == 2 else diagonal_matrix(jnp.full(d, self.scale))
        scale = scale if stack.form.n_axes == 2 else diagonal(scale)
        second = scale + self.shrinkage * metric.outer(offset, offset)
        count, first = self.shrinkage * ones, self.shrinkage * offset
        return Moments(count, first, second, metric.diagonal(second)), (self.df + d + 2) * ones

    def log_density(self, holder: Gaussian) -> Scalar:
        stack = holder if holder.mean.ndim == 2 else holder.take(None)
        (moments, counts), metric = self.as_rows(stack), stack.metric()
        return -(counts @ metric.log_determinant + (metric.precision * moments.second).sum()) / 2


def _draw_covariance(key: PRNGKeyArray, squares: Array, counts: Counts, form: Structure) -> Array:
    """Draw each `C` from the density `det(C)^(-count / 2) exp(-trace(squares / C) / 2)`."""
    d = squares.shape[-1]
    if form.is_shared:
        squares, counts = squares.sum(0), counts.sum()
    if form.n_axes == 2:
        return _inverse_wishart(key, squares, counts - d - 1)
    squares, counts = (squares, counts[..., None]) if form.n_axes else (squares.sum(-1), d * counts)
    return squares / jax.random.chisquare(key, counts - 2, squares.shape, squares.dtype)


def _inverse_wishart(key: PRNGKeyArray, scale: Array, df: Array) -> Array:
    """Draw inverse Wishart matrices by Bartlett's decomposition."""
    (first, second), dtype = jax.random.split(key), scale.dtype
    dfs = df[..., None] - jnp.arange(scale.shape[-1], dtype=dtype)
    factor = diagonal_matrix(jnp.sqrt(jax.random.chisquare(first, dfs, dtype=dtype)))
    factor += jnp.tril(jax.random.normal(second, scale.shape, dtype), -1)
    root = factorize(scale)[0] @ factorize(factor @ factor.mT)[1].mT
    return symmetric(root @ root.mT)
