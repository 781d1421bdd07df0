"""Any emjax mixture as a scikit-learn estimator."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data

from emjax.api.fit import fit
from emjax.data.data import Data
from emjax.engine.algorithms.algorithm import Algorithm
from emjax.engine.options import DEFAULT_MAX_ITER
from emjax.families.gaussian import Gaussian
from emjax.models.mixture import Mixture
from emjax.runtime.aliases import UserData
from emjax.runtime.arguments import whole_number
from emjax.runtime.refusals import RefusalError


def takes_nan(model: Mixture) -> bool:
    """Say whether any cell of `X` may be missing."""
    family = model.components
    return family.takes_missing and not family.members() and "x" not in model.uses()


def checked_rows(
    estimator: BaseEstimator, X: UserData, fitting: bool, allows_nan: bool
) -> np.ndarray:
    """Have scikit-learn check the rows, and note or compare their columns."""
    options = {"dtype": [np.float64, np.float32], "ensure_min_samples": 2 if fitting else 1}
    options["ensure_all_finite"] = "allow-nan" if allows_nan else True
    return np.asarray(validate_data(estimator, X, reset=fitting, **options))


def _seed(estimator: Any) -> int:
    return int(check_random_state(estimator.random_state).randint(2**31 - 1))


def fit_options(estimator: BaseEstimator) -> dict[str, Any]:
    """Collect the arguments that an estimator passes on to `emjax.fit`."""
    names = "restarts", "init", "algorithm", "tol", "max_iter", "fixed"
    options = {name: getattr(estimator, name) for name in names}
    return options | {"seed": _seed(estimator), "progress": False}


class MixtureEstimator(DensityMixin, BaseEstimator):
    """Fit an emjax mixture within scikit-learn.

    For a model with covariates, `X` holds them and every method needs the response as `y`.

    Args:
        model: A `Mixture`. By default, one spherical Gaussian.
        n_components: A number to replace the model's own, so that a grid search can vary it.
        restarts: The number of starts.
        init: The method that makes the starts, or a list of them. The default mixes them all.
        algorithm: The variant of EM. By default, `emjax.Anderson()`.
        tol: The log-likelihood still to be gained at which a run stops. By default, 1e-8.
        max_iter: The most iterations that one run may make.
        fixed: The names of given parameters to hold at their values.
        random_state: An integer seed, a `numpy.random.RandomState`, or None for NumPy's own.

    Attributes:
        fit_: The `emjax.Fit`, with its standard errors and summary.
        model_: The fitted mixture.
        n_parameters_: The number of free parameters.
        converged_: Whether the winning run converged.
        n_iter_: The number of iterations of the winning run.

    Examples:
        >>> import emjax as em
        >>> estimator = em.sklearn.MixtureEstimator(em.Mixture(em.Poisson(), 2))
        >>> estimator = estimator.fit([[1], [2], [3], [11], [12], [13]] * 20)
        >>> estimator.predict_proba([[1], [13]]).max(1).round(2).tolist()
        [1.0, 1.0]
    """

    def __init__(
        self,
        model: Mixture | None = None,
        *,
        n_components: int | None = None,
        restarts: int = 32,
        init: str | Sequence[str] | None = None,
        algorithm: Algorithm | None = None,
        tol: float | None = None,
        max_iter: int = DEFAULT_MAX_ITER,
        fixed: str | Sequence[str] = (),
        random_state: int | np.random.RandomState | None = 0,
    ):
        self.model, self.n_components, self.restarts = model, n_components, restarts
        self.init, self.algorithm, self.tol, self.max_iter = init, algorithm, tol, max_iter
        self.fixed, self.random_state = fixed, random_state

    def _template(self) -> Mixture:
        return Mixture(Gaussian("spherical"), 1) if self.model is None else self.model

    def __sklearn_tags__(self) -> Tags:
        tags, model = super().__sklearn_tags__(), self._template()
        tags.input_tags.allow_nan = isinstance(model, Mixture) and takes_nan(model)
        return tags

    def _data(self, X: UserData, y: UserData, fitting: bool) -> Data:
        if not fitting:
            check_is_fitted(self)
        X = checked_rows(self, X, fitting, self.__sklearn_tags__().input_tags.allow_nan)
        if "x" not in (model := self._template()).uses():
            return Data(X, columns=getattr(self, "feature_names_in_", None))
        if y is None:
            raise RefusalError(f"{model.describe()} requires y to be passed, as its response")
        return Data(np.asarray(y), x=X)

    def fit(self, X: UserData, y: UserData = None) -> Self:
        """Fit the mixture to the rows of `X`.

        Args:
            X: The rows, shape `(rows, columns)`; or the covariates, if the model has any.
            y: The response, shape `(rows,)`, if the model has covariates. Otherwise ignored.

        Returns:
            This estimator, fitted.
        """
        if not isinstance(model := self._template(), Mixture):
            raise TypeError(f"model must be an emjax.Mixture, not {type(model).__name__}")
        if self.n_components is not None:
            model = model.resized(whole_number("n_components", self.n_components, 1))
        self.fit_ = fit(model, self._data(X, y, True), **fit_options(self))
        self.model_, self.n_parameters_ = self.fit_.model, self.fit_.n_parameters
        self.converged_, self.n_iter_ = self.fit_.converged, self.fit_.n_iter
        return self

    def fit_predict(self, X: UserData, y: UserData = None) -> np.ndarray:
        """Fit the mixture, and find each row's most probable component.

        Args:
            X: The rows, shape `(rows, columns)`; or the covariates, if the model has any.
            y: The response, shape `(rows,)`, if the model has covariates. Otherwise ignored.

        Returns:
            The labels, shape `(rows,)`.
        """
        return self.fit(X, y).predict(X, y)

    def predict(self, X: UserData, y: UserData = None) -> np.ndarray:
        """Find each row's most probable component.

        Args:
            X: The rows, shape `(rows, columns)`; or the covariates, if the model has any.
            y: The response, shape `(rows,)`, if the model has covariates. Otherwise ignored.

        Returns:
            The labels, shape `(rows,)`.
        """
        data = self._data(X, y, False)
        return np.asarray(self.model_.predict(data), np.intp)

    def predict_proba(self, X: UserData, y: UserData = None) -> np.ndarray:
        """Compute each component's responsibility for each row.

        Args:
            X: The rows, shape `(rows, columns)`; or the covariates, if the model has any.
            y: The response, shape `(rows,)`, if the model has covariates. Otherwise ignored.

        Returns:
            Probabilities of shape `(rows, components)`, which add up to 1 in each row.
        """
        data = self._data(X, y, False)
        return np.asarray(self.model_.predict_proba(data))

    def score_samples(self, X: UserData, y: UserData = None) -> np.ndarray:
        """Compute each row's log-density.

        Args:
            X: The rows, shape `(rows, columns)`; or the covariates, if the model has any.
            y: The response, shape `(rows,)`, if the model has covariates. Otherwise ignored.

        Returns:
            The log-densities, shape `(rows,)`.
        """
        data = self._data(X, y, False)
        return np.asarray(self.model_.log_prob(data))

    def score(self, X: UserData, y: UserData = None) -> Any:
        """Compute the mean log-density of the rows.

        Args:
            X: The rows, shape `(rows, columns)`; or the covariates, if the model has any.
            y: The response, shape `(rows,)`, if the model has covariates. Otherwise ignored.

        Returns:
            The log-likelihood divided by the number of rows. Higher is better.
        """
        return float(self.score_samples(X, y).mean())

    def aic(self, X: UserData, y: UserData = None) -> float:
        """Compute Akaike's information criterion on these rows.

        Args:
            X: The rows, shape `(rows, columns)`; or the covariates, if the model has any.
            y: The response, shape `(rows,)`, if the model has covariates. Otherwise ignored.

        Returns:
            Minus twice the log-likelihood, plus 2 for each free parameter. Lower is better.
        """
        return -2 * float(self.score_samples(X, y).sum()) + 2 * self.n_parameters_

    def bic(self, X: UserData, y: UserData = None) -> float:
        """Compute the Bayesian information criterion on these rows.

        Args:
            X: The rows, shape `(rows, columns)`; or the covariates, if the model has any.
            y: The response, shape `(rows,)`, if the model has covariates. Otherwise ignored.

        Returns:
            Minus twice the log-likelihood, plus `log(rows)` for each free parameter. Lower is
            better.
        """
        log_prob = self.score_samples(X, y)
        return -2 * float(log_prob.sum()) + float(np.log(len(log_prob))) * self.n_parameters_

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Draw rows from the fitted mixture, seeded by `random_state`.

        Args:
            n_samples: The number of rows.

        Returns:
            The rows, shape `(n_samples, columns)`, and their labels, shape `(n_samples,)`.
        """
        check_is_fitted(self)
        y, labels = self.model_.simulate(_seed(self), n_samples)
        return np.asarray(y), np.asarray(labels, np.intp)
