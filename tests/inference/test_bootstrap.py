"""The bootstrap, and the likelihood-ratio tests."""

import numpy as np
import pytest
from scipy import stats

import emjax as em
from tests.models.hmm.brute_force import gaussian_hmm

GENERATOR = np.random.default_rng(0)
COUNTS = GENERATOR.poisson(np.repeat([3, 12], 60))


def test_two_equal_clusters_are_aligned_before_they_are_pooled():
    # They differ only in the second column, so sorting by the first mean would mix them up.
    y = GENERATOR.normal(size=(160, 2)) + np.outer(np.arange(160) % 2, [0, 5])
    fit = em.fit(em.Mixture(em.Gaussian("diag"), 2), y, restarts=2, init="kmeans++")
    found = fit.bootstrap(400)
    assert found.n_failed == 0
    assert 0.05 < (np.diff(found.parameters["mean"][..., 0]) > 0).mean() < 0.95
    for name, errors in fit.standard_errors("sandwich").items():
        np.testing.assert_allclose(found.standard_errors()[name], errors, rtol=0.15)
    gaps = found.apply(lambda model: model.family.mean[1, 1] - model.family.mean[0, 1])
    assert (np.abs(np.abs(gaps) - 5) < 1).all()
    assert (np.diff(found.intervals()["mean"]) > 0).all()
    assert "400 replicates" in repr(found)


def test_replicates_whose_labels_switch_are_switched_back(monkeypatch):
    fit = em.fit(em.Mixture(em.Poisson(rate=[3, 12]), weights=[0.5, 0.5]), COUNTS)
    straight, refit = fit.bootstrap(8, kind="parametric"), em.inference.bootstrap.refit
    monkeypatch.setattr(
        em.inference.bootstrap,
        "refit",
        lambda source, model, *rest, **more: refit(
            source, model.reordered(np.r_[1, 0, 2 : model.n_latent]), *rest, **more
        ),
    )
    switched = fit.bootstrap(6, kind="parametric")
    np.testing.assert_allclose(
        switched.parameters["rate"], straight.parameters["rate"][:6], rtol=1e-4
    )


@pytest.mark.parametrize("kind", ["parametric", "nonparametric"])
def test_weights_are_frequencies(kind):
    values, frequencies = np.unique(COUNTS, return_counts=True)
    fit = em.fit(em.Poisson(), em.Data(values, weights=frequencies))
    variance = COUNTS.mean() if kind == "parametric" else COUNTS.var()
    error = fit.bootstrap(1500, kind=kind).standard_errors()["rate"]
    assert error == pytest.approx(np.sqrt(variance / 120), rel=0.06)


def test_replicates_get_no_more_iterations_than_the_fit_had():
    best = em.fit(em.Mixture(em.Poisson(rate=[3, 12]), weights=[0.5, 0.5]), COUNTS)
    hurried = em.fit(best.model, COUNTS, max_iter=3)
    assert (hurried.converged, best.bootstrap(8, kind="parametric").n_failed) == (True, 0)
    with pytest.raises(ValueError, match="raise the fit's max_iter"):
        hurried.bootstrap(8, kind="parametric")


def test_a_profile_is_maximised_by_the_fits_algorithm():
    traced = []

    class Watched(em.EM):
        def next(self, evaluation, task):
            traced.append(tuple(task.fixed))
            return super().next(evaluation, task)

    start = em.Mixture(em.Poisson(rate=[3, 12]), weights=[0.5, 0.5])
    weights = [[0.3, 0.7], [0.5, 0.5]]
    profile = em.fit(start, COUNTS, algorithm=Watched()).profile("weights", weights)
    assert ("weights",) in traced
    for value, maximum in zip(weights, profile):
        held = em.fit(start.with_parameters({"weights": value}), COUNTS, fixed="weights")
        assert maximum == pytest.approx(held.log_likelihood, abs=1e-6)


@pytest.mark.thorough
def test_a_tests_replicates_are_searched_if_the_observed_fit_was():
    generator = np.random.default_rng(1)
    y = generator.normal(size=400) + 12 * np.repeat(np.arange(5), [40, 40, 40, 40, 240])
    options = {"restarts": 2, "init": "random_rows"}

    def statistics(search):
        null = em.fit(em.Mixture(em.Gaussian("tied", mean=12.0 * np.arange(5))), y, search=search)
        richer = em.fit(em.Mixture(em.Gaussian("diag", mean=12.0 * np.arange(5))), y, search=search)
        return em.likelihood_ratio_test(null, richer, replicates=12, **options).replicates

    # Under the null these are chi-squared with 4 degrees of freedom, if both maxima are found.
    assert statistics(True).max() < 25 < statistics(False).max()


def test_groups_are_resampled_whole():
    start = em.Mixture(em.Poisson(rate=[3, 12]), weights=[0.5, 0.5])
    fit = em.fit(start, em.Data(COUNTS, groups=np.arange(120) // 4))
    error = fit.bootstrap(1000).standard_errors()["weights"]
    np.testing.assert_allclose(error, np.sqrt(0.25 / 30), rtol=0.08)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["parametric", "nonparametric"])
def test_an_hmms_bootstrap_agrees_with_its_information(kind):
    lengths = [20] * 60
    fit = em.fit(
        gaussian_hmm(), em.Data(gaussian_hmm().simulate(0, lengths=lengths).y, lengths=lengths)
    )
    found = fit.bootstrap(200, kind=kind).standard_errors()
    for name in "transition", "mean":
        np.testing.assert_allclose(found[name], fit.standard_errors()[name], rtol=0.3)


@pytest.fixture(scope="module")
def one_and_two():
    return [
        em.fit(em.Mixture(em.Poisson(), k), COUNTS, restarts=2, init="kmeans++") for k in (1, 2)
    ]


def test_the_bootstrap_test_rejects_one_component_and_has_the_known_null(one_and_two):
    test = em.likelihood_ratio_test(*one_and_two, replicates=399, restarts=2, init="kmeans++")
    assert (test.p_value, test.df, test.n_failed) == (1 / 400, 2, 0)
    # A second component gains nothing unless a sample is overdispersed, as under half are.
    assert 0.3 < (test.replicates < 0.01).mean() < 0.65
    assert 2.5 < np.quantile(test.replicates, 0.95) < 5.5


@pytest.mark.thorough
def test_in_a_regular_comparison_the_bootstrap_gives_the_chi_squared():
    x = GENERATOR.normal(size=(120, 2))
    null, alternative = (
        em.fit(em.GLM("poisson"), em.Data(COUNTS[:60], x=own)) for own in (None, x[:60])
    )
    exact = em.likelihood_ratio_test(null, alternative, method="chi_squared")
    assert exact.p_value == pytest.approx(
        stats.chi2.sf(2 * (alternative.log_likelihood - null.log_likelihood), 2)
    )
    drawn = em.likelihood_ratio_test(null, alternative)
    assert stats.kstest(drawn.replicates, stats.chi2(2).cdf).pvalue > 0.01
    assert drawn.p_value == pytest.approx(exact.p_value, abs=0.05)


def test_tests_that_make_no_sense_are_refused(one_and_two):
    one, two = one_and_two
    with pytest.raises(ValueError, match="not chi-squared"):
        em.likelihood_ratio_test(one, two, method="chi_squared")
    with pytest.raises(ValueError, match="needs more than"):
        em.likelihood_ratio_test(two, one)
    with pytest.raises(ValueError, match="not to the same rows"):
        em.likelihood_ratio_test(em.fit(em.Mixture(em.Poisson(), 1), COUNTS + 1), two)
