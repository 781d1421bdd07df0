"""Any emjax mixture as a scikit-learn estimator."""

from typing import Any, Self

import numpy as np

from emjax.api.fit import fit
from emjax.data.data import Data
from emjax.engine.options import DEFAULT_MAX_ITER
from emjax.families.gaussian import Gaussian
from emjax.models.mixture import Mixture
from emjax.runtime.arguments import whole_number
from emjax.runtime.refusals import RefusalError
from emjax.sklearn.base import BaseMixture, takes_nan


class MixtureEstimator(BaseMixture):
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
        init: Any = None,
        algorithm: Any = None,
        tol: float | None = None,
        max_iter: int = DEFAULT_MAX_ITER,
        fixed: Any = (),
        random_state: Any = 0,
    ):
        self.model, self.n_components, self.restarts = model, n_components, restarts
        self.init, self.algorithm, self.tol, self.max_iter = init, algorithm, tol, max_iter
        self.fixed, self.random_state = fixed, random_state

    def _template(self) -> Mixture:
        return Mixture(Gaussian("spherical"), 1) if self.model is None else self.model

    def __sklearn_tags__(self) -> Any:
        tags, model = super().__sklearn_tags__(), self._template()
        tags.input_tags.allow_nan = isinstance(model, Mixture) and takes_nan(model)
        return tags

    def _wrapped(self, X: Any, y: Any) -> Data:
        model = self._template()
        if "x" not in model.uses():
            return super()._wrapped(X, y)
        if y is None:
            raise RefusalError(f"{model.describe()} requires y to be passed, as its response")
        return Data(np.asarray(y), x=X)

    def fit(self, X: Any, y: Any = None) -> Self:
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
        names = "restarts", "init", "algorithm", "tol", "max_iter", "fixed"
        options = {name: getattr(self, name) for name in names}
        self.fit_ = fit(model, self._data(X, y, True), seed=self._seed(), progress=False, **options)
        self.model_, self.n_parameters_ = self.fit_.model, self.fit_.n_parameters
        self.converged_, self.n_iter_ = self.fit_.converged, self.fit_.n_iter
        return self
