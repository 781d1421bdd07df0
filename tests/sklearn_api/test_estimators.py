import numpy as np
import pytest
from hmmlearn import hmm
from sklearn import mixture
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import emjax as em
from emjax.sklearn import GaussianMixture, MixtureEstimator, from_hmmlearn, from_sklearn
from tests.helpers import IRIS, STRUCTURES, iris_start, table

ATTRIBUTES = "weights_ means_ covariances_ precisions_ precisions_cholesky_ n_iter_ converged_"


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("estimator", [GaussianMixture(), MixtureEstimator(restarts=2)], ids=repr)
def test_scikit_learns_own_checks(estimator):
    results = check_estimator(estimator)
    assert sum(result["status"] == "passed" for result in results) > 35


@pytest.mark.quick_cases("full", "spherical")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_same_arguments_give_scikit_learns_attributes(structure):
    weights, means, covariances = iris_start(structure).parameters().values()
    precisions = np.linalg.inv(covariances) if structure in ("full", "tied") else 1 / covariances
    start = {"weights_init": weights, "means_init": means, "precisions_init": precisions}
    options = {"covariance_type": structure, "reg_covar": 0.01, "tol": 0, "max_iter": 7, **start}
    ours, theirs = (
        kind(3, **options).fit(IRIS) for kind in (GaussianMixture, mixture.GaussianMixture)
    )
    assert GaussianMixture().get_params() == mixture.GaussianMixture().get_params()
    for name in ATTRIBUTES.split():
        np.testing.assert_allclose(
            getattr(ours, name), getattr(theirs, name), atol=1e-9, err_msg=name
        )
    for method in "predict", "predict_proba", "score_samples", "aic", "bic":
        np.testing.assert_allclose(
            getattr(ours, method)(IRIS), getattr(theirs, method)(IRIS), atol=1e-8
        )
    np.testing.assert_allclose(from_sklearn(theirs).log_prob(IRIS), theirs.score_samples(IRIS))


@pytest.mark.parametrize(
    "estimator",
    [
        GaussianMixture(random_state=0),
        MixtureEstimator(em.Mixture(em.Gaussian("diag"), 1), restarts=1),
    ],
    ids=["gaussian", "any"],
)
def test_in_a_pipeline_and_a_grid_search(estimator):
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), estimator)
    name, rows = f"{pipeline.steps[1][0]}__n_components", table("iris").iloc[:, 2:4]
    search = GridSearchCV(pipeline, {name: [1, 2]}, cv=KFold(2, shuffle=True, random_state=0)).fit(
        rows
    )
    assert search.best_params_ == {name: 2}
    assert search.best_estimator_[-1].model_.columns == ("petal_length", "petal_width")
    assert np.bincount(search.predict(rows)).tolist() == [50, 100]


def test_a_regression_mixture_takes_its_response_as_y():
    x, y = IRIS[:, 2:3], IRIS[:, 3]
    estimator = MixtureEstimator(em.Mixture(em.GLM(), 1)).fit(x, y)
    np.testing.assert_allclose(estimator.model_.family.coef[0], np.polyfit(x[:, 0], y, 1)[::-1])
    assert estimator.score(x, y) == pytest.approx(estimator.fit_.log_likelihood / 150)
    with pytest.raises(ValueError, match="requires y"):
        estimator.predict(x)


COUNTS = np.random.default_rng(0).multinomial(5, [0.2, 0.3, 0.5], 150)
PEER_HMMS = {
    **{form: (hmm.GaussianHMM(2, form, random_state=0), IRIS) for form in STRUCTURES},
    **{
        f"gmm_{form}": (hmm.GMMHMM(2, 2, covariance_type=form, random_state=0, n_iter=2), IRIS)
        for form in STRUCTURES
    },
    "categorical": (hmm.CategoricalHMM(2, random_state=0), COUNTS[:, :1]),
    "multinomial": (hmm.MultinomialHMM(2, n_trials=5, random_state=0), COUNTS),
    "poisson": (hmm.PoissonHMM(2, random_state=0), COUNTS),
}


@pytest.mark.quick_cases("spherical", "gmm_tied", "categorical")
@pytest.mark.parametrize("name", PEER_HMMS)
def test_a_converted_hmm_scores_as_hmmlearns(name):
    peer, y = PEER_HMMS[name]
    assert from_hmmlearn(peer.fit(y)).log_prob(y).sum() == pytest.approx(peer.score(y), rel=1e-10)
