"""The methods that any fitted emjax mixture gives scikit-learn."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data

from emjax.data.data import Data
from emjax.models.mixture import Mixture


def takes_nan(model: Mixture) -> bool:
    """Say whether any cell of `X` may be missing."""
    family = model.components
    return family.takes_missing and not family.members() and "x" not in model.uses()


class BaseMixture(DensityMixin, BaseEstimator):
    """The methods that scikit-learn expects of a mixture, for any that sets `model_` in `fit`."""

    model_: Mixture
    n_parameters_: int
    random_state: Any

    def fit(self, X: Any, y: Any = None) -> Any:
        """Fit the mixture to the rows of `X`.

        Args:
            X: The rows, shape `(rows, columns)`; or the covariates, if the model has any.
            y: The response, shape `(rows,)`, if the model has covariates. Otherwise ignored.

        Returns:
            This estimator, fitted.
        """
        raise NotImplementedError

    def _data(self, X: Any, y: Any, fitting: bool) -> Data:
        if not fitting:
            check_is_fitted(self)
        gaps: Any = "allow-nan" if self.__sklearn_tags__().input_tags.allow_nan else True
        options = {"dtype": [np.float64, np.float32], "ensure_min_samples": 2 if fitting else 1}
        X = validate_data(self, X, reset=fitting, ensure_all_finite=gaps, **options)
        return self._wrapped(X, y)

    def _wrapped(self, X: Any, y: Any) -> Data:
        return Data(X, columns=getattr(self, "feature_names_in_", None))

    def _seed(self) -> int:
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def fit_predict(self, X: Any, y: Any = None) -> np.ndarray:
        """Fit the mixture, and find each row's most probable component.

        Args:
            X: The rows, shape `(rows, columns)`; or the covariates, if the model has any.
            y: The response, shape `(rows,)`, if the model has covariates. Otherwise ignored.

        Returns:
            The labels, shape `(rows,)`.
        """
        return self.fit(X, y).predict(X, y)

    def predict(self, X: Any, y: Any = None) -> np.ndarray:
        """Find each row's most probable component.

        Args:
            X: The rows, shape `(rows, columns)`; or the covariates, if the model has any.
            y: The response, shape `(rows,)`, if the model has covariates. Otherwise ignored.

        Returns:
            The labels, shape `(rows,)`.
        """
        data = self._data(X, y, False)
        return np.asarray(self.model_.predict(data), np.intp)

    def predict_proba(self, X: Any, y: Any = None) -> np.ndarray:
        """Compute each component's responsibility for each row.

        Args:
            X: The rows, shape `(rows, columns)`; or the covariates, if the model has any.
            y: The response, shape `(rows,)`, if the model has covariates. Otherwise ignored.

        Returns:
            Probabilities of shape `(rows, components)`, which add up to 1 in each row.
        """
        data = self._data(X, y, False)
        return np.asarray(self.model_.predict_proba(data))

    def score_samples(self, X: Any, y: Any = None) -> np.ndarray:
        """Compute each row's log-density.

        Args:
            X: The rows, shape `(rows, columns)`; or the covariates, if the model has any.
            y: The response, shape `(rows,)`, if the model has covariates. Otherwise ignored.

        Returns:
            The log-densities, shape `(rows,)`.
        """
        data = self._data(X, y, False)
        return np.asarray(self.model_.log_prob(data))

    def score(self, X: Any, y: Any = None) -> Any:
        """Compute the mean log-density of the rows.

        Args:
            X: The rows, shape `(rows, columns)`; or the covariates, if the model has any.
            y: The response, shape `(rows,)`, if the model has covariates. Otherwise ignored.

        Returns:
            The log-likelihood divided by the number of rows. Higher is better.
        """
        return float(self.score_samples(X, y).mean())

    def aic(self, X: Any, y: Any = None) -> float:
        """Compute Akaike's information criterion on these rows.

        Args:
            X: The rows, shape `(rows, columns)`; or the covariates, if the model has any.
            y: The response, shape `(rows,)`, if the model has covariates. Otherwise ignored.

        Returns:
            Minus twice the log-likelihood, plus 2 for each free parameter. Lower is better.
        """
        return -2 * float(self.score_samples(X, y).sum()) + 2 * self.n_parameters_

    def bic(self, X: Any, y: Any = None) -> float:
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
        y, labels = self.model_.simulate(self._seed(), n_samples)
        return np.asarray(y), np.asarray(labels, np.intp)
