"""The multivariate t distribution.

The degrees of freedom maximise each component's t likelihood, not the complete-data one (ECME),
because EM's own steps take thousands of passes to reach a boundary.
"""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from emjax.data.blocks import Block
from emjax.data.responsibilities import Expectation, Responsibilities
from emjax.families.completing import Cells, Completes, corrected, of_labels
from emjax.families.distribution import ByCell, Positions, Row
from emjax.families.elliptical.base import Elliptical
from emjax.families.elliptical.catalogue import UNTIED
from emjax.families.elliptical.censored import Joint
from emjax.families.elliptical.quadratics import Moments, Quadratic
from emjax.families.kernels import Kernel
from emjax.numerics.special import t_log_density
from emjax.numerics.tails import t_tails
from emjax.parameters.constraints import Constraint, Positive, PositiveDefinite
from emjax.parameters.parametrised import completed, parameter
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, Labels, Rows, Scalar
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace

MAX_DF = 300.0
FIRST_DF = 10.0
_MIN_DF = 0.1


def df_constraint(max_df: float) -> Constraint:
    """Constrain degrees of freedom to at most `max_df`, or raise if that limit is invalid."""
    if not _MIN_DF < max_df < float("inf"):
        raise RefusalError(f"max_df must be finite and above {_MIN_DF}, not {max_df}")
    return Positive(lower=_MIN_DF, upper=max_df)


class StudentT(Elliptical, Completes):
    """The multivariate t distribution (McLachlan & Ng 2009, exercises 2 and 3).

    It handles missing cells exactly. Outside a mixture the parameters have no `k` axis.

    Args:
        structure: The form of the scale matrix: "full", "tied", "diag", "spherical" or one of
            mclust's names. `Gaussian` gives their shapes.
        mean: Shape `(k, d)`.
        scale: The scale matrices. The covariance is `df / (df - 2)` times as large.
        df: The degrees of freedom: shape `(k,)`, or one number. To hold them, fit with
            `fixed="df"`.
        shared_df: Whether all components have the same degrees of freedom.
        max_df: The upper limit of `df`, whose estimate would grow for ever on normal data.
        prior: A log-prior, as a function of the parameters by name.
        maximizer: The numerical M-step for `df`, by default `Newton()`.

    Examples:
        >>> import emjax as em
        >>> model = em.StudentT(mean=[0.0], scale=[[1.0]], df=1.0)  # Cauchy's distribution
        >>> round(float(model.log_prob([0.0])[0]), 3)
        -1.145
    """

    matrix_name = "scale"

    scale: Float[Array, "..."] = parameter(PositiveDefinite())
    df: Float[Array, "*k"] = parameter(Positive())
    shared_df: bool = eqx.field(static=True, default=False, kw_only=True)
    max_df: float = eqx.field(static=True, default=MAX_DF, kw_only=True)

    def shared(self) -> tuple[str, ...]:
        return (*super().shared(), "df") if self.shared_df else super().shared()

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        return super().constraints(scales) | {"df": df_constraint(self.max_df)}

    def kernel_over(self, quadratic: Quadratic) -> Kernel:
        return _Kernel(quadratic, self.df[..., None])

    def maximize(self, statistics: Moments, rows: Responsibilities, fixed: Fixed) -> Self:
        counts, scales = rows.counts, rows.scales
        moved = self.from_moments(statistics, counts, scales, fixed)
        # EM's own step for df crawls, so maximise each component's t likelihood itself (ECME).
        objective = moved.objective(rows, fixed.holding("mean", "scale"))
        return moved.maximizer.ascend(moved, objective)

    def start_components(self, block: Block, resp: ByComponent, scales: Scales) -> Self:
        df = jnp.full(() if self.shared_df else len(resp), min(FIRST_DF, self.max_df), resp.dtype)
        return completed(super().start_components(block, resp, scales), {"df": df})

    def cell_means(self, block: Block) -> ByCell:
        """Give the means, which are NaN where `df` is at most 1 and so none exists."""
        return jnp.where(self.df[..., None] > 1, self.mean, jnp.nan)[..., None]

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        t = (block.y - self.mean[..., None]) / jnp.sqrt(self.variances())[..., None]
        return t_tails(t, self.df[..., None, None])

    def joint(self, block: Block) -> Joint:
        return super().joint(block)._replace(df=self.df.reshape(-1, 1))

    def given_columns(self, columns: Positions, given: Positions, row: Row) -> Self:
        """Give a t again, with more degrees of freedom, and wider after far values (Ding 2016)."""
        moved, distance = self.conditional(columns, given, row)
        df, structure = self.df + len(given), UNTIED.get(moved.structure, moved.structure)
        scale = moved.scale * ((self.df + distance) / df)[..., *[None] * self.form.n_axes]
        most = self.max_df + len(given)
        return replace(moved, structure=structure, scale=scale, df=df, max_df=most)

    def draw_components(self, key: PRNGKeyArray, labels: Labels, block: Block) -> Rows:
        normal_key, gamma_key = jax.random.split(key)
        half = jnp.broadcast_to(self.df, len(self.mean))[labels, None] / 2
        precision = jax.random.gamma(gamma_key, half, dtype=half.dtype) / half
        return self.mean[labels] + self.deviates(normal_key, labels) / jnp.sqrt(precision)

    def draw_given(self, key: PRNGKeyArray, labels: Labels, block: Block) -> Cells:
        """Draw the row's precision given its observed cells, and then the others as normal."""
        normal_key, gamma_key = jax.random.split(key)
        centred, df = self.centred(), jnp.broadcast_to(self.df, len(self.mean))[labels]
        half = (df + block.seen.sum(0)) / 2
        distance = jnp.maximum(-2 * of_labels(centred.exponents(block), labels), 0)
        precision = jax.random.gamma(gamma_key, half, dtype=half.dtype) * 2 / (df + distance)
        mean = self.mean[labels].T
        fresh = mean + self.deviates(normal_key, labels).T / jnp.sqrt(precision)
        return corrected(fresh, block, lambda rows: of_labels(centred.deviations(rows), labels))


class _Kernel:
    def __init__(self, quadratic: Quadratic, df: Float[Array, "*k 1"]):
        self.quadratic, self.df = quadratic, df

    def _distances(self, block: Block) -> ByComponent:
        return jnp.maximum(-2 * self.quadratic.exponents(block), 0)

    def log_densities(self, block: Block) -> ByComponent:
        d, log_determinant = self.quadratic.volume(block)
        return t_log_density(self._distances(block), self.df, d) - log_determinant / 2

    def statistics(self, block: Block, resp: ByComponent) -> PyTree:
        """Weight each row by its expected precision, as a normal row of unknown precision."""
        d, _ = self.quadratic.volume(block)
        precisions = (self.df + d) / (self.df + self._distances(block))
        return resp.sum(-1), self.quadratic.sums(block, resp * precisions, resp)

    def finish(self, sums: PyTree, log_likelihood: Scalar, scales: Scales) -> Expectation:
        counts, moments = sums[0], self.quadratic.moments(sums[1])
        cancelled = counts @ (self.quadratic.term_size() + 50)
        return Expectation(counts, moments, log_likelihood, cancelled)
