import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from scipy.stats import multivariate_normal
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from sklearn.naive_bayes import CategoricalNB
from sklearn.utils.estimator_checks import check_estimator

import emjax as em
from emjax.sklearn import MixtureClassifier
from tests.helpers import IRIS

SPECIES = np.repeat(["virginica", "setosa", "other"], 50)


def test_one_gaussian_to_a_class_is_quadratic_discriminant_analysis():
    x, y, priors = IRIS[10:], SPECIES[10:], [0.5, 0.2, 0.3]
    ours = MixtureClassifier(priors=priors).fit(x, y)
    groups = [x[y == name] for name in ours.classes_]
    logs = [multivariate_normal.logpdf(IRIS, g.mean(0), np.cov(g.T, ddof=0)) for g in groups]
    expected = softmax(np.transpose(logs) + np.log(priors), 1)
    np.testing.assert_allclose(ours.predict_proba(IRIS), expected, rtol=1e-6)
    theirs = QuadraticDiscriminantAnalysis(priors=priors).fit(x, y)
    np.testing.assert_array_equal(ours.predict(IRIS), theirs.predict(IRIS))
    assert ours.score(IRIS, SPECIES) == theirs.score(IRIS, SPECIES)


def test_sample_weights_are_frequencies():
    weights = np.random.default_rng(0).integers(4, size=150) * (SPECIES != "other")
    weighted = MixtureClassifier().fit(IRIS, SPECIES, weights)
    repeated = MixtureClassifier().fit(IRIS.repeat(weights, 0), SPECIES.repeat(weights))
    found = weighted.predict_log_proba(IRIS)
    assert np.isneginf(found[:, 0]).all()
    np.testing.assert_allclose(found[:, 1:], repeated.predict_log_proba(IRIS), atol=1e-8)


@pytest.mark.thorough
def test_each_class_takes_its_own_number_of_components():
    generator = np.random.default_rng(0)
    x = np.repeat([-8, 0, 8, 4], 80)[:, None] + generator.normal(size=(320, 2))
    y = np.repeat([5, 5, 5, -1], 80)
    found = MixtureClassifier(n_components=range(1, 5), restarts=8).fit(x, y)
    assert found.n_components_.tolist() == [1, 3]
    assert found.score(x, y) > 0.98
    found.set_params(n_components={-1: 1, 5: 2}).fit(x, y)
    assert found.n_components_.tolist() == [1, 2]


@pytest.mark.thorough
def test_text_columns_keep_the_levels_of_every_class():
    codes = np.array([[0, 0], [0, 1], [1, 1], [1, 2], [1, 1], [1, 2]])
    frame, y = pd.DataFrame(np.array(list("abc"))[codes], columns=["p", "q"]), [0, 0, 0, 1, 1, 1]
    ours = MixtureClassifier(em.Categorical(prior=em.Dirichlet(2))).fit(frame, y)
    theirs = CategoricalNB(min_categories=[2, 3]).fit(codes, y)
    np.testing.assert_allclose(ours.predict_proba(frame[3:]), theirs.predict_proba(codes[3:]))
    bare = MixtureClassifier(em.Categorical(), priors=[0.25, 0.75]).fit(codes, y)
    with pytest.warns(em.FitWarning, match="No class can produce 1 of the rows"):
        np.testing.assert_allclose(bare.predict_proba([[0, 2], [0, 0]]), [[0.25, 0.75], [1, 0]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": [0.5, 0.5]}, "each of the 3 classes"),
        ({"priors": [0.5, 0.5, 0.5]}, "sum to 1"),
        ({"n_components": 0}, "n_components must be at least 1"),
        ({"n_components": {"setosa": 1}}, "no entry for the class 'other'"),
        ({"n_components": 51}, "class 'other' cannot be fitted: n_components is 51"),
        ({"model": em.GLM()}, "needs covariates"),
        ({"model": em.HMM(em.Gaussian(), 2)}, "not HMM"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MixtureClassifier(**options).fit(IRIS, SPECIES)


@pytest.mark.thorough
def test_a_class_too_small_for_a_covariance_gets_a_prior_only_by_default():
    x, y = IRIS[47:], SPECIES[47:]
    with pytest.warns(em.FitWarning, match="Class 'virginica'.*weak prior"):
        assert MixtureClassifier().fit(x, y).score(x, y) > 0.95
    with pytest.raises(ValueError, match="class 'virginica' cannot be fitted: 3 rows"):
        MixtureClassifier(em.Gaussian()).fit(x, y)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_scikit_learns_own_checks():
    results = check_estimator(MixtureClassifier())
    assert sum(result["status"] == "passed" for result in results) > 50


def test_each_class_takes_the_best_of_several_structures():
    generator = np.random.default_rng(0)
    round_rows = generator.normal(size=(100, 3))
    long_rows = generator.normal(size=(100, 1)) + 0.2 * generator.normal(size=(100, 3))
    families = [em.Gaussian("spherical"), em.Gaussian("full")]
    classifier = MixtureClassifier(families).fit(
        np.vstack([round_rows, long_rows]), [0] * 100 + [1] * 100
    )
    assert [model.family.structure for model in classifier.models_] == ["spherical", "full"]
    assert classifier.fits_[1].bic == pytest.approx(em.fit(families[1], long_rows).bic)
