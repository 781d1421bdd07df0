"""emjax models from those that other libraries have fitted."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from emjax.data.data import Names
from emjax.families.categorical import Categorical
from emjax.families.family import Family
from emjax.families.gaussian import Gaussian
from emjax.families.multinomial import Multinomial
from emjax.families.poisson import Poisson
from emjax.models.hmm.model import HMM
from emjax.models.mixture import Mixture

Emissions = tuple[Family | Mixture, dict[str, np.ndarray]]
"""The family of an HMM's states, and the values of its parameters."""


def from_sklearn(estimator: Any) -> Mixture:
    """Convert a fitted scikit-learn `GaussianMixture` or `BayesianGaussianMixture`.

    Args:
        estimator: The fitted estimator, with any `covariance_type`.

    Returns:
        A `Mixture` of Gaussians, with copies of the parameters and any column names.

    Examples:
        >>> import emjax as em
        >>> from sklearn.mixture import GaussianMixture
        >>> estimator = GaussianMixture(1).fit([[1.0], [2.0], [6.0]])
        >>> em.sklearn.from_sklearn(estimator).parameters()["mean"].round(2).tolist()
        [[3.0]]
    """
    if not _kinds(estimator) & {"GaussianMixture", "BayesianGaussianMixture"}:
        raise TypeError(f"estimator must be a GaussianMixture, not {type(estimator).__name__}")
    check_is_fitted(estimator)
    model = Mixture(Gaussian(estimator.covariance_type), len(estimator.weights_))
    values = _copies(_mixture_parameters(estimator, estimator.covariances_))
    names = getattr(estimator, "feature_names_in_", None)
    return model.with_parameters(values).named(Names(None if names is None else tuple(names)))


def from_hmmlearn(model: Any) -> HMM:
    """Convert a fitted hmmlearn model to an emjax HMM.

    Args:
        model: A `GaussianHMM`, `GMMHMM`, `CategoricalHMM`, `MultinomialHMM` or `PoissonHMM`.

    Returns:
        An `HMM` with copies of the parameters, and any `n_trials` that all rows share.

    Examples:
        >>> import emjax as em
        >>> from hmmlearn.hmm import PoissonHMM
        >>> model = PoissonHMM(2)
        >>> model.startprob_, model.transmat_ = [0.5, 0.5], [[0.9, 0.1], [0.2, 0.8]]
        >>> model.lambdas_ = [[2.0], [12.0]]
        >>> em.sklearn.from_hmmlearn(model).parameters()["rate"].tolist()
        [[2.0], [12.0]]
    """
    kinds = _kinds(model) & _EMISSIONS.keys()
    if not kinds:
        raise TypeError(f"model must be one of {', '.join(_EMISSIONS)}, not {type(model).__name__}")
    check_is_fitted(model, "transmat_")
    family, values = _EMISSIONS[kinds.pop()](model)
    chain = {"initial": model.startprob_, "transition": model.transmat_}
    return HMM(family, model.n_components).with_parameters(_copies(chain | values))


def _gaussian(model: Any) -> Emissions:
    form, matrices = model.covariance_type, model.covars_  # Always full, whatever the form.
    # Under "spherical" it may repeat each state's matrix.
    variances = np.diagonal(matrices, axis1=1, axis2=2)[:: len(matrices) // model.n_components]
    own = {"full": matrices, "tied": matrices[0], "diag": variances, "spherical": variances[:, 0]}
    return Gaussian(form), {"mean": model.means_, "covariance": own[form]}


def _gaussian_mixture(model: Any) -> Emissions:
    values = _mixture_parameters(model, model.covars_)
    return Mixture(Gaussian(model.covariance_type), model.n_mix), values


def _multinomial(model: Any) -> Emissions:
    # Unless it was given one total, hmmlearn keeps that of each row that it last saw.
    totals = [] if model.n_trials is None else np.unique(model.n_trials)
    family = Multinomial(n_trials=int(totals[0]) if len(totals) == 1 else None)
    return family, {"probabilities": model.emissionprob_}


def _mixture_parameters(model: Any, covariance: np.ndarray) -> dict[str, np.ndarray]:
    return {"weights": model.weights_, "mean": model.means_, "covariance": covariance}


_EMISSIONS = {
    "GaussianHMM": _gaussian,
    "GMMHMM": _gaussian_mixture,
    "CategoricalHMM": lambda hmm: (Categorical(), {"probabilities": hmm.emissionprob_[:, None]}),
    "MultinomialHMM": _multinomial,
    "PoissonHMM": lambda hmm: (Poisson(), {"rate": hmm.lambdas_}),
}


def _kinds(estimator: object) -> set[str]:
    return {kind.__name__ for kind in type(estimator).__mro__}


def _copies(values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: np.array(value) for name, value in values.items()}
