"""A stand-in for scikit-learn's `BayesianGaussianMixture`."""

from typing import Any

import numpy as np
from sklearn import mixture
from sklearn.utils.validation import check_random_state

from emjax.models.mixture import Mixture
from emjax.parameters.dirichlet import UNIFORM
from emjax.runtime.refusals import RefusalError
from emjax.sklearn.bayesian_steps import BayesianSteps, Posterior
from emjax.sklearn.stand_in import End, StandIn, covariances_of, precisions_of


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
