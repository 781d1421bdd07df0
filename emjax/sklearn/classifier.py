"""Mixture discriminant analysis as a scikit-learn classifier."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np
from scipy.special import log_softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags, assert_all_finite, check_consistent_length, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from emjax.api.attempt import Options
from emjax.api.fit import fit_problem
from emjax.api.result import Fit
from emjax.api.summary import concerns
from emjax.data.data import Data
from emjax.data.moments import scales_of
from emjax.engine.algorithms.algorithm import Algorithm
from emjax.engine.options import DEFAULT_MAX_ITER
from emjax.families.family import Family
from emjax.families.gaussian import Gaussian, NormalInverseWishart
from emjax.families.status import RANKS, FitWarning, Status
from emjax.families.text import TakesText
from emjax.models.mixture import Mixture
from emjax.models.problem import validate
from emjax.parameters.parametrised import with_members
from emjax.runtime.aliases import UserData
from emjax.runtime.arguments import whole_number
from emjax.runtime.notices import silenced, warn_caller
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace
from emjax.sklearn.estimator import checked_rows, fit_options, takes_nan


class MixtureClassifier(ClassifierMixin, BaseEstimator):
    """Classify rows by Bayes' rule, with a mixture for each class (Hastie & Tibshirani 1996).

    With one Gaussian to a class it is quadratic discriminant analysis. Choosing each class's number
    of components by BIC follows Fraley & Raftery (2002).

    Args:
        model: A `Mixture` or a family, which is fitted to each class; or a list of them, such as
            Gaussians of several structures, of which each class takes that with the lowest BIC.
            By default, one Gaussian with a full covariance; it gets a weak prior in a class whose
            rows leave that singular.
        n_components: A number to replace the model's own; or several, of which each class takes
            that with the lowest BIC; or a dict from each class to either.
        priors: The classes' probabilities, in the order of `classes_`. By default, their shares of
            the rows.
        restarts: The number of starts.
        init: The method that makes the starts, or a list of them. The default mixes them all.
        algorithm: The variant of EM. By default, `emjax.Anderson()`.
        tol: The log-likelihood still to be gained at which a run stops. By default, 1e-8.
        max_iter: The most iterations that one run may make.
        fixed: The names of given parameters to hold at their values.
        random_state: An integer seed, a `numpy.random.RandomState`, or None for NumPy's own.

    Attributes:
        classes_: The classes' labels, sorted.
        priors_: Their probabilities, shape `(classes,)`.
        fits_: Each class's `emjax.Fit`; or None for a class whose rows have no weight.
        models_: Each class's fitted mixture, or None likewise.
        n_components_: Each class's number of components, shape `(classes,)`.
        n_iter_: The iterations of each class's winning run, shape `(classes,)`.

    Examples:
        >>> import emjax as em
        >>> classifier = em.sklearn.MixtureClassifier(em.Poisson(), n_components=[1, 2])
        >>> rows, classes = [[1], [40], [14], [16]] * 20, ["far", "far", "mid", "mid"] * 20
        >>> classifier.fit(rows, classes).predict([[2], [15], [38]]).tolist()
        ['far', 'mid', 'far']
        >>> classifier.n_components_.tolist()
        [2, 1]
    """

    def __init__(
        self,
        model: Mixture | Family | Sequence[Mixture | Family] | None = None,
        *,
        n_components: int | Iterable[int] | Mapping | None = None,
        priors: UserData = None,
        restarts: int = 32,
        init: str | Sequence[str] | None = None,
        algorithm: Algorithm | None = None,
        tol: float | None = None,
        max_iter: int = DEFAULT_MAX_ITER,
        fixed: str | Sequence[str] = (),
        random_state: int | np.random.RandomState | None = 0,
    ):
        self.model, self.n_components, self.priors = model, n_components, priors
        self.restarts, self.init, self.algorithm, self.tol = restarts, init, algorithm, tol
        self.max_iter, self.fixed, self.random_state = max_iter, fixed, random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        with suppress(TypeError):  # `fit` reports a wrong model.
            tags.input_tags.allow_nan = all(map(takes_nan, self._templates()))
        return tags

    def fit(self, X: UserData, y: UserData, sample_weight: UserData = None) -> Self:
        """Fit a mixture to the rows of each class.

        Args:
            X: The rows, shape `(rows, columns)`. A frame may hold text, if the family takes that.
            y: Each row's class, shape `(rows,)`.
            sample_weight: How many times each row counts, shape `(rows,)`.

        Returns:
            This estimator, fitted.

        Warns:
            FitWarning: If a class's fit needs attention.
        """
        templates = self._templates()
        for template in templates:
            if template.uses() & {"x", "gate_x"}:
                raise TypeError(f"{template.describe()} needs covariates, which X cannot also hold")
        if y is None:
            raise RefusalError(
                "MixtureClassifier requires y to be passed, but the target y is None"
            )
        data, y = templates[0].read(self._checked(X, True)), column_or_1d(y, warn=True)
        check_consistent_length(data.y, y)
        assert_all_finite(y, input_name="y")
        check_classification_targets(y)
        weights = _check_sample_weight(sample_weight, data.y, ensure_non_negative=True)
        if not weights.any():
            raise RefusalError("sample_weight is zero for every row")
        self.classes_, labels = np.unique(y, return_inverse=True)
        totals = np.bincount(labels, weights)
        self.priors_ = self._read_priors(totals)

        data = data if sample_weight is None else replace(data, weights=weights)
        # Every class then knows the levels of all.
        templates = [validate(template, data).model for template in templates]
        options = Options(**fit_options(self))
        options.check()
        with silenced(True):
            self.fits_ = [
                self._fit_class(name, templates, data, labels == j, options) if totals[j] else None
                for j, name in enumerate(self.classes_.tolist())
            ]
        self.models_ = [fit and fit.model for fit in self.fits_]
        self.n_components_ = np.array([m.n_components if m else 0 for m in self.models_])
        self.n_iter_ = np.array([fit.n_iter if fit else 0 for fit in self.fits_])
        return self

    def predict(self, X: UserData) -> np.ndarray:
        """Find each row's most probable class.

        Args:
            X: The rows, shape `(rows, columns)`.

        Returns:
            Labels from `classes_`, shape `(rows,)`.
        """
        best = self.predict_log_proba(X).argmax(1)
        return self.classes_[best]

    def predict_proba(self, X: UserData) -> np.ndarray:
        """Compute the probability of each class, given each row.

        Args:
            X: The rows, shape `(rows, columns)`.

        Returns:
            Probabilities of shape `(rows, classes)`, which add up to 1 in each row.
        """
        return np.exp(self.predict_log_proba(X))

    def predict_log_proba(self, X: UserData) -> np.ndarray:
        """Compute the log-probability of each class, given each row.

        Args:
            X: The rows, shape `(rows, columns)`.

        Returns:
            Log-probabilities of shape `(rows, classes)`.

        Warns:
            FitWarning: If no class can produce some rows. They get the classes' priors.
        """
        check_is_fitted(self)
        data, known = self._checked(X, False), np.flatnonzero(self.priors_)
        models: Any = self.models_
        log_priors = np.full(len(self.classes_), -np.inf)
        log_priors[known] = np.log(self.priors_[known])
        log_joint = np.tile(log_priors, (data.n_rows, 1))
        log_joint[:, known] += np.transpose([models[j].log_prob(data) for j in known])
        if (is_impossible := np.isneginf(log_joint).all(1)).any():
            warn_caller(
                f"No class can produce {is_impossible.sum()} of the rows, so they get the classes' "
                "priors. Give the family a prior, such as Dirichlet(2), to prevent that.",
                FitWarning,
            )
            log_joint[is_impossible] = log_priors
        return log_softmax(log_joint, 1)

    def _templates(self) -> list[Mixture]:
        given = Gaussian() if self.model is None else self.model
        models: Any = given if isinstance(given, list | tuple) and given else [given]
        if strays := [type(m).__name__ for m in models if not isinstance(m, Mixture | Family)]:
            raise TypeError(
                f"model must be an emjax.Mixture or family, not {strays[0]}; "
                "or a list of them, such as [emjax.Gaussian('full'), emjax.Gaussian('diag')]"
            )
        return [model if isinstance(model, Mixture) else Mixture(model, 1) for model in models]

    def _checked(self, X: UserData, fitting: bool) -> Data:
        """Have scikit-learn check the rows; or only a frame's columns, if they may hold text."""
        members = with_members(self._templates()[0])
        if hasattr(X, "columns") and any(isinstance(member, TakesText) for member in members):
            return Data(validate_data(self, X, reset=fitting, skip_check_array=True))
        X = checked_rows(self, X, fitting, allows_nan=True)
        return Data(X, columns=getattr(self, "feature_names_in_", None))

    def _read_priors(self, totals: np.ndarray) -> np.ndarray:
        if self.priors is None:
            return totals / totals.sum()
        priors = np.array(self.priors, float)
        if priors.shape != totals.shape:
            raise RefusalError(f"priors must have one number for each of the {len(totals)} classes")
        if not ((priors >= 0).all() and np.isclose(priors.sum(), 1)):
            raise RefusalError(f"priors must be probabilities that sum to 1, not {priors.tolist()}")
        if priors[totals == 0].any():
            raise RefusalError("priors gives a probability to a class whose rows have no weight")
        return priors

    def _counts(self, name: Any, template: Mixture) -> list[int]:
        """List the numbers of components that one class may have."""
        counts = self.n_components
        if isinstance(counts, Mapping):
            if name not in counts:
                raise RefusalError(f"n_components has no entry for the class {name!r}")
            counts = counts[name]
        counts = template.n_components if counts is None else counts
        listed = list(counts) if isinstance(counts, Iterable) else [counts]
        if not listed:
            raise RefusalError("n_components is empty")
        return sorted({whole_number("n_components", count, 1) for count in listed})

    def _fit_class(
        self,
        name: object,
        templates: list[Mixture],
        data: Data,
        chosen: np.ndarray,
        options: Options,
    ) -> Fit:
        candidates = [(own, count) for own in templates for count in self._counts(name, own)]
        rows, notes = data.only(chosen), []
        fit = _best_fit(candidates, rows, options)
        is_singular = isinstance(fit, RefusalError) or fit.status == Status.COLLAPSED
        if is_singular and self.model is None:
            penalised = Mixture(Gaussian(prior=_weak_prior(data)), 1)
            fit = _best_fit([(penalised, count) for _, count in candidates], rows, options)
            notes.append("Its rows leave a covariance singular, so it has a weak prior.")
        if isinstance(fit, RefusalError):
            raise RefusalError(f"class {name!r} cannot be fitted: {fit}") from None
        if notes := notes + concerns(fit, with_advice=not fit.converged):
            warn_caller(f"Class {name!r}: {' '.join(notes)}", FitWarning)
        return fit


def _best_fit(
    candidates: list[tuple[Mixture, int]], rows: Data, options: Options
) -> Fit | RefusalError:
    """Find the lowest BIC among the most regular fits; or if there is no fit, the first error."""
    fits, errors = [], []
    for template, count in candidates:
        try:
            model = template if count == template.n_components else template.resized(count)
            fits.append(fit_problem(validate(model, rows, options.fixed), options))
        except RefusalError as error:
            errors.append(error)
    return min(fits, key=lambda fit: (RANKS[fit.status], fit.bic)) if fits else errors[0]


def _weak_prior(data: Data) -> NormalInverseWishart:
    """Make a prior under which no covariance is singular, in the units of all the rows."""
    variances: Any = scales_of(data).std ** 2
    return NormalInverseWishart(scale=variances / 10, df=np.zeros(()))  # pyright: ignore
