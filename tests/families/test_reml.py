"""The restricted likelihood, against lme4, statsmodels and its definition."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import emjax as em
from tests.helpers import LATENT, table

SLEEP = table("sleepstudy")
DATA = em.Data(SLEEP["reaction"], x=SLEEP[["days"]], groups=SLEEP["subject"])


@pytest.fixture(scope="module")
def fit():
    return em.fit(em.MixedEffects("days", reml=True), DATA)


def test_the_fit_and_its_errors_are_those_of_lme4(fit, tmp_path):
    peer = LATENT["sleepstudy_reml"]
    assert fit.log_likelihood == pytest.approx(peer["log_likelihood"], abs=1e-6)
    assert fit.n_parameters == peer["n_parameters"]
    found = fit.to_frame()[["estimate", "standard_error"]]
    assert_allclose(found, list(peer["estimates"].values()), rtol=1e-4)
    assert "restricted log-likelihood" in fit.summary()
    em.save(tmp_path / "fit", fit)
    assert em.load(tmp_path / "fit").model.reml


@pytest.mark.thorough
@pytest.mark.parametrize("n_groups", [12, 800])
def test_unequal_groups_with_gaps_give_the_fit_of_statsmodels(n_groups):
    rng = np.random.default_rng(0)
    groups = rng.permutation(np.repeat(np.arange(n_groups), rng.integers(2, 9, n_groups)))
    x = rng.normal([50, 0], [10, 1], (len(groups), 2))
    y = x @ [0.1, 1] + 2 * rng.normal(size=n_groups)[groups] + rng.normal(size=len(groups))
    peer = sm.MixedLM(y[3:], sm.add_constant(x[3:]), groups[3:]).fit(
        reml=True, method="powell", ftol=1e-13
    )
    y[:3] = np.nan
    fit = em.fit(em.MixedEffects(reml=True), em.Data(y, x=x, groups=groups))
    assert fit.log_likelihood == pytest.approx(peer.llf, abs=1e-6)
    assert_allclose(fit.model.random_covariance, peer.cov_re, rtol=1e-4)
    assert_allclose(fit.standard_errors()["coef"], peer.bse_fe, rtol=1e-3)


@pytest.mark.thorough
def test_balanced_groups_give_the_estimates_of_the_analysis_of_variance():
    y = SLEEP["reaction"].to_numpy().reshape(18, 10)
    fit = em.fit(em.MixedEffects(reml=True), em.Data(y.ravel(), groups=SLEEP["subject"]))
    within = y.var(1, ddof=1).mean()
    assert fit.model.sigma**2 == pytest.approx(within, rel=1e-6)
    assert fit.model.random_covariance == pytest.approx(y.mean(1).var(ddof=1) - within / 10, 1e-6)
    replicates = fit.bootstrap(40).standard_errors()["coef"]
    assert replicates == pytest.approx(fit.standard_errors()["coef"], rel=0.35)


@pytest.mark.thorough
def test_only_the_same_fixed_effects_are_compared(fit):
    intercepts = em.fit(em.MixedEffects(reml=True), DATA)
    test = em.likelihood_ratio_test(intercepts, fit, method="chi_squared")
    assert (test.df, test.statistic) == (2, pytest.approx(42.837, abs=1e-3))
    level = em.fit(em.MixedEffects(reml=True), em.Data(DATA.y, groups=DATA.groups))
    with pytest.raises(ValueError, match="different fixed effects"):
        em.likelihood_ratio_test(level, intercepts)
    for pair in [
        (em.fit(em.MixedEffects(), DATA), fit),
        (intercepts, em.fit(em.MixedEffects("days"), DATA)),
    ]:
        with pytest.raises(ValueError, match="only one of the two fits is by REML"):
            em.likelihood_ratio_test(*pair)


def test_what_needs_a_sum_over_groups_is_refused(fit):
    model = em.MixedEffects(reml=True)
    for build in (
        lambda: em.Mixture(model, 2),
        lambda: em.Independent({"a": (model, [0])}),
        lambda: em.select([model, em.MixedEffects()], DATA, components=1),
    ):
        with pytest.raises(ValueError, match="reml=True is for one mixed model alone"):
            build()
    with pytest.raises(ValueError, match="REML integrates every entry of coef out"):
        em.fit(fit.model, DATA, fixed="coef[days]")
    with pytest.raises(ValueError, match="a term for each row or group"):
        fit.standard_errors("sandwich")
    with pytest.raises(TypeError, match="stream"):
        em.fit(model, em.Stream([DATA]))
