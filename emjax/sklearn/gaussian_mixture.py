"""A stand-in for scikit-learn's `GaussianMixture`."""

from typing import Any

import numpy as np
from sklearn import mixture
from sklearn.utils.validation import check_is_fitted, check_random_state

from emjax.models.idle import without_idle
from emjax.models.mixture import Mixture
from emjax.runtime.aliases import UserData
from emjax.sklearn.ridged_em import LEAST_COUNT, Ridged, UntilSmallChange
from emjax.sklearn.stand_in import End, StandIn, covariances_of, precisions_of

Parameters = dict[str, np.ndarray]


class _Starter(mixture.GaussianMixture):
    """scikit-learn's estimator for when it is to make a start, and do no more."""

    covariances_: Any = None  # It reads this even where given precisions leave it unset.

    def _e_step(self, X: UserData, *others: Any, **options: Any) -> Any:
        return 0.0, np.zeros((1, 1))  # The labels of a start are not worth a pass.


class GaussianMixture(StandIn, mixture.GaussianMixture):
    """scikit-learn's Gaussian mixture, with its iterations made by emjax.

    It is fitted by plain EM (Dempster, Laird & Rubin 1977), from the starts that scikit-learn makes
    and to the same end. Below, `k` is the number of components and `d` the number of columns.

    Args:
        n_components: The number of components.
        covariance_type: "full", "tied", "diag" or "spherical". The covariances then have shape
            `(k, d, d)`, `(d, d)`, `(k, d)` or `(k,)`.
        tol: A run stops when an iteration changes the mean log-density by less than this.
        reg_covar: A number added to every variance in each M-step.
        max_iter: The most iterations that one run may make.
        n_init: The number of starts. They run side by side, and the likeliest wins.
        init_params: "kmeans", "k-means++", "random" or "random_from_data".
        weights_init: The mixing weights to start from, shape `(k,)`.
        means_init: The means to start from, shape `(k, d)`.
        precisions_init: The inverse covariances to start from, in the shape of the covariances.
        random_state: An integer seed, a `numpy.random.RandomState`, or None for NumPy's own.
        warm_start: Whether each fit starts from the result of the last.
        verbose: Whether to show a progress bar.
        verbose_interval: Accepted for compatibility, and ignored.

    Attributes:
        weights_: The mixing weights, shape `(k,)`.
        means_: The means, shape `(k, d)`.
        covariances_: The covariances, in the shape that `covariance_type` gives.
        precisions_: The inverses of the covariances, in the same shape.
        precisions_cholesky_: Triangular factors of the precisions, in the same shape.
        converged_: Whether the winning run stopped before `max_iter` ended it.
        n_iter_: The number of iterations of the winning run.
        lower_bounds_: The mean log-density before each iteration of the winning run.
        lower_bound_: The last of `lower_bounds_`.

    Examples:
        >>> import emjax as em
        >>> rows = [[1.0], [2.0], [3.0], [11.0], [12.0], [13.0]] * 20
        >>> estimator = em.sklearn.GaussianMixture(2, random_state=0).fit(rows)
        >>> sorted(estimator.means_[:, 0].round(2).tolist())
        [2.0, 12.0]
    """

    @property
    def n_parameters_(self) -> int:
        """The number of free parameters."""
        check_is_fitted(self)
        return self._n_parameters()

    def _ends(self, rows: np.ndarray, starts: list[Parameters], earlier_bound: float) -> list[End]:
        family = Ridged(self.covariance_type, ridge=self.reg_covar)
        models = [Mixture(family, self.n_components).updated(start) for start in starts]
        algorithm = UntilSmallChange(np.array(float(self.tol) * len(rows)))  # pyright: ignore
        ends = self._run(rows, models, algorithm, earlier_bound * len(rows))

        def restated(end: End, start: Parameters) -> End:
            values = without_idle(end.parameters).parameters()
            # Only a start's weights may add up to something other than 1.
            bounds = end.lower_bounds / len(rows)
            bounds[0] += np.log(start["weights"].sum())
            values["weights"] = np.maximum(values["weights"], LEAST_COUNT / len(rows))
            return End(values, bounds, end.status)

        return list(map(restated, ends, starts))

    def _cold_starts(self, rows: np.ndarray) -> list[Parameters]:
        """Have scikit-learn check the arguments against the rows, and make each start in turn."""
        names = mixture.GaussianMixture().get_params()
        arguments = {name: getattr(self, name) for name in names}
        arguments |= {"max_iter": 0, "n_init": 1, "warm_start": False, "verbose": 0}
        arguments["random_state"] = check_random_state(self.random_state)
        return [_parameters_of(_Starter(**arguments).fit(rows)) for _ in range(self.n_init)]

    def _warm_start(self, rows: np.ndarray) -> Parameters:
        return _parameters_of(self)

    def _adopt(self, values: Parameters, dtype: np.dtype) -> None:
        factors, precisions = precisions_of(covariances := values["covariance"], self)
        self.weights_, self.means_ = values["weights"].astype(dtype), values["mean"].astype(dtype)
        self.covariances_, self.precisions_ = covariances.astype(dtype), precisions.astype(dtype)
        self.precisions_cholesky_ = factors.astype(dtype)

    def aic(self, X: UserData, y: UserData = None) -> float:
        """Compute Akaike's information criterion on the rows of `X`. Lower is better."""
        return super().aic(X)

    def bic(self, X: UserData, y: UserData = None) -> float:
        """Compute the Bayesian information criterion on the rows of `X`. Lower is better."""
        return super().bic(X)


def _parameters_of(estimator: Any) -> Parameters:
    """Read the attributes that scikit-learn's E-step reads, as emjax's parameters in float64."""
    weights, means = (np.array(own, np.float64) for own in (estimator.weights_, estimator.means_))
    return {"weights": weights, "mean": means, "covariance": covariances_of(estimator)}
