"""A stand-in for scikit-learn's `BayesianGaussianMixture`, with its iteration on emjax's engine.

That is `Variational`'s plain step only for full covariances without a ridge. For the other
structures scikit-learn has formulas of its own, which are followed here.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, Float
from sklearn import mixture
from sklearn.utils.validation import check_random_state

from emjax.data.blocks import Block
from emjax.data.responsibilities import Expectation
from emjax.engine.algorithms.algorithm import Evaluation, Proposal, Task
from emjax.engine.variational.dirichlet import Shares
from emjax.families.flags import Flag
from emjax.families.kernels import expect
from emjax.models import membership
from emjax.models.mixture import Mixture
from emjax.numerics.special import per_component
from emjax.parameters.dirichlet import UNIFORM
from emjax.runtime.aliases import ByComponent, Counts, Scalar
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace
from emjax.sklearn.ridged_em import LEAST_COUNT, Ridged, UntilSmallChange
from emjax.sklearn.stand_in import End, StandIn, covariances_of, precisions_of


class Posterior(Ridged):
    """Gaussian components with the other attributes of scikit-learn's posterior."""

    concentration: Float[Array, " k"] | Float[Array, "k 2"] = eqx.field(kw_only=True)
    """A Dirichlet's; or for a Dirichlet process, that of each stick's beta."""
    mean_precision: Counts = eqx.field(kw_only=True)
    df: Counts = eqx.field(kw_only=True)

    def shifts(self) -> Counts:
        """Give what a row's expected log joint density adds to each component's log-density."""
        logs, d = Shares(self.concentration, 0).expected_logs(), self.mean.shape[1]
        if logs.ndim == 2:
            logs = logs[:, 0] + jnp.pad(logs[:-1, 1].cumsum(), (1, 0))
        of_precision = digamma(self._halves()).sum(1) - d * jnp.log(self.df / 2)
        return logs + (of_precision - d / self.mean_precision) / 2

    def log_normaliser(self) -> Scalar:
        """Compute the posterior's log-normaliser, without the constants that scikit-learn drops."""
        d = self.mean.shape[1]
        log_scale = self.metric().log_determinant + d * jnp.log(self.df / 2)
        wisharts = gammaln(self._halves()).sum() - self.df @ log_scale / 2
        weights = Shares(self.concentration, 0).log_normaliser().sum()
        return wisharts + weights - d / 2 * jnp.log(self.mean_precision).sum()

    def _halves(self) -> Float[Array, "k d"]:
        return (self.df[:, None] - jnp.arange(self.mean.shape[1])) / 2


class BayesianSteps(UntilSmallChange):
    """Steps under these priors, until one changes scikit-learn's lower bound by under `change`."""

    concentration: Scalar
    mean_precision: Scalar
    mean: Float[Array, " d"]
    df: Scalar
    covariance: Array

    def e_step(self, proposal: Proposal, task: Task) -> Expectation:
        """Report the entropy of the responsibilities in place of a log-likelihood."""
        family = proposal.model.components
        shifts = family.shifts()[:, None]

        def weigh(log_densities: ByComponent, block: Block) -> tuple[ByComponent, Scalar]:
            log_joint = shifts + log_densities
            resp, total = membership.weigh(log_joint, block)
            return resp, total - (resp * log_joint).sum()

        return expect(family, task.blocks, weigh)

    def penalty(self, proposal: Proposal, expectation: Expectation, task: Task) -> Scalar:
        return self._stepped(proposal.model.components, expectation).log_normaliser()

    def flags(self, model: object, counts: Counts, task: Task) -> list[Flag]:
        return []

    def next(self, evaluation: Evaluation[Any], task: Task) -> Proposal[Any]:
        model, is_small = evaluation.proposal.model, jnp.abs(evaluation.gain) < self.change
        family = self._stepped(model.components, evaluation.expectation)
        return Proposal(replace(model, components=family), True, None, is_small)

    def _stepped(self, family: Posterior, expectation: Expectation) -> Posterior:
        sample, form = family.of_rows(expectation.statistics), family.form
        counts = expectation.counts + LEAST_COUNT
        concentration = self.concentration + counts
        if family.concentration.ndim == 2:
            later = jnp.pad(counts[:0:-1].cumsum()[::-1], (0, 1))
            concentration = jnp.stack([1 + counts, self.concentration + later], -1)

        mean_precision, offset = self.mean_precision + counts, sample.mean - self.mean
        pull, squares = self.mean_precision / mean_precision, form.metric.outer(offset, offset)
        squares = form.pool(per_component(pull, squares) * squares, counts)
        spread = sample.covariance + form.estimate(squares, counts, squares, None)
        size = counts.mean() if form.is_shared else per_component(counts, spread)
        return replace(
            family,
            mean=sample.mean - pull[:, None] * offset,
            covariance=(self.covariance + size * spread) / (self.df + size),
            concentration=concentration,
            mean_precision=mean_precision,
            df=jnp.broadcast_to(self.df + size.ravel(), counts.shape),
        )


class BayesianGaussianMixture(StandIn, mixture.BayesianGaussianMixture):
    """scikit-learn's variational Gaussian mixture, with its iterations made by emjax.

    It is fitted by variational Bayes (Attias 2000; Blei & Jordan 2006), from the starts that
    scikit-learn makes and to the same end. `emjax.Variational` needs far fewer iterations to empty
    surplus components. Below, `k` is the number of components and `d` the number of columns.

    Args:
        n_components: The most components that the rows may occupy.
        covariance_type: "full", "tied", "diag" or "spherical". The covariances then have shape
            `(k, d, d)`, `(d, d)`, `(k, d)` or `(k,)`.
        tol: A run stops when an iteration changes the lower bound by less than this.
        reg_covar: A number added to the variances of each component's rows.
        max_iter: The most iterations that one run may make.
        n_init: The number of starts. They run side by side, and the highest bound wins.
        init_params: "kmeans", "k-means++", "random" or "random_from_data".
        weight_concentration_prior_type: "dirichlet_process" or "dirichlet_distribution".
        weight_concentration_prior: That prior's concentration. By default, `1 / k`.
        mean_precision_prior: How many rows `mean_prior` is worth. By default, 1.
        mean_prior: The centre of the means, shape `(d,)`. By default, that of the rows.
        degrees_of_freedom_prior: Those of the Wishart prior. By default, `d`.
        covariance_prior: Its scale, in the shape of one covariance. By default, that of the rows.
        random_state: An integer seed, a `numpy.random.RandomState`, or None for NumPy's own.
        warm_start: Whether each fit starts from the result of the last.
        verbose: Whether to show a progress bar.
        verbose_interval: Accepted for compatibility, and ignored.

    Attributes:
        weights_: The posterior means of the mixing weights, shape `(k,)`.
        means_: Those of the means, shape `(k, d)`.
        precisions_: Those of the precisions, in the shape that `covariance_type` gives.
        covariances_: The inverses of the precisions, in the same shape.
        precisions_cholesky_: Triangular factors of the precisions, in the same shape.
        weight_concentration_: The posterior's concentration; for a process, a pair of arrays.
        mean_precision_: How many rows each mean's posterior is worth, shape `(k,)`.
        degrees_of_freedom_: Those of each Wishart posterior: shape `(k,)`, or if tied a number.
        converged_: Whether the winning run stopped before `max_iter` ended it.
        n_iter_: The number of iterations of the winning run.
        lower_bounds_: Its evidence bound after each iteration, without the constant terms.
        lower_bound_: The last of `lower_bounds_`.

    Each prior that was used is kept too, under its argument's name with a final underscore.

    Examples:
        >>> import emjax as em
        >>> rows = [[1.0], [2.0], [3.0], [21.0], [22.0], [23.0]] * 20
        >>> estimator = em.sklearn.BayesianGaussianMixture(n_components=4, random_state=0)
        >>> int((estimator.fit(rows).weights_ > 0.05).sum())
        2
    """

    def _cold_starts(self, rows: np.ndarray) -> list[Posterior]:
        if len(rows) < self.n_components:
            raise RefusalError(
                "Expected n_samples >= n_components "
                f"but got n_components = {self.n_components}, n_samples = {len(rows)}"
            )
        self._check_parameters(rows)
        starts, random_state = [], check_random_state(self.random_state)
        for _ in range(self.n_init):
            self._initialize_parameters(rows, random_state)
            starts.append(self._posterior())
        return starts

    def _warm_start(self, rows: np.ndarray) -> Posterior:
        is_process = self.weight_concentration_prior_type == "dirichlet_process"
        if np.ndim(self.weight_concentration_) != 1 + is_process:
            raise RefusalError(
                "warm_start needs the weight_concentration_prior_type of the last fit"
            )
        self._check_parameters(rows)
        return self._posterior()

    def _posterior(self) -> Posterior:
        """Read the attributes that scikit-learn's E-step reads, in float64."""
        others: dict[str, Any] = {
            "mean": self.means_,
            "concentration": np.transpose(self.weight_concentration_),
            "mean_precision": self.mean_precision_,
            "df": np.broadcast_to(self.degrees_of_freedom_, self.n_components),
            "covariance": covariances_of(self),
            "ridge": self.reg_covar,
        }
        values: Any = {name: np.array(value, np.float64) for name, value in others.items()}
        return Posterior(self.covariance_type, **values)

    def _ends(self, rows: np.ndarray, starts: list[Posterior], earlier_bound: float) -> list[End]:
        priors = (
            *(self.weight_concentration_prior_, self.mean_precision_prior_, self.mean_prior_),
            *(self.degrees_of_freedom_prior_, self.covariance_prior_),
        )
        numbers: Any = [np.array(value, np.float64) for value in (self.tol, *priors)]
        # The steps read neither the weights nor their prior, which only bars idle components.
        weights = np.full(self.n_components, 1 / self.n_components)
        models = [Mixture(start, weights=weights, prior=UNIFORM) for start in starts]
        ends = self._run(rows, models, BayesianSteps(*numbers), earlier_bound)
        return [end._replace(parameters=end.parameters.components) for end in ends]

    def _adopt(self, values: Any, dtype: np.dtype) -> None:
        def rounded(array: np.ndarray) -> np.ndarray:
            return np.array(array, dtype)

        concentration, df = rounded(values.concentration), rounded(values.df)
        attributes = (
            tuple(concentration.T) if concentration.ndim == 2 else concentration,
            rounded(values.mean_precision),
            rounded(values.mean),
            df[0] if self.covariance_type == "tied" else df,
            rounded(values.covariance),
            rounded(precisions_of(values.covariance, self)[0]),
        )
        self._set_parameters(attributes)
