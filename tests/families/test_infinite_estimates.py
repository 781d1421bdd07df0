"""Parameters with no finite estimate are named, and leave the others their errors."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import emjax as em

RANDOM = np.random.default_rng(0)
ARM = np.arange(120) % 3 == 0
X = pd.DataFrame({"age": RANDOM.normal(size=120), "arm": 1.0 * ARM})
TIMES = np.exp(1 + X.age.to_numpy() / 2) * RANDOM.weibull(2, 120)
COUNTS = RANDOM.poisson(3 * TIMES).astype(float)
NAMED = "separate the outcomes perfectly, so coef has no finite estimate for 'arm'[.,](?! ')"

CASES = {
    "weibull": (em.GLM("weibull"), lambda: em.Data(TIMES, x=X, censored=ARM)),
    "lognormal": (em.GLM("lognormal"), lambda: em.Data(TIMES, x=X, censored=ARM)),
    "gamma": (em.GLM("gamma"), lambda: em.Data(TIMES, x=X, censored=ARM)),
    "tobit": (em.GLM(), lambda: em.Data.intervals(np.where(ARM, -np.inf, TIMES), TIMES, x=X)),
    "columns": (
        em.GLM(),
        lambda: em.Data(np.c_[COUNTS, TIMES], x=X, censored=np.c_[0 * ARM, ARM] > 0),
    ),
    "counts": (em.GLM("poisson"), lambda: em.Data(COUNTS, x=X, censored=ARM)),
    "zeros": (em.GLM("poisson"), lambda: em.Data(COUNTS * ~ARM, x=X)),
    "overdispersed": (em.GLM("negative_binomial"), lambda: em.Data(COUNTS * ~ARM, x=X)),
    "ones": (em.Hurdle(em.GLM("poisson")), lambda: em.Data(np.where(ARM, 1, COUNTS), x=X)),
    "ordinal": (em.GLM("ordinal"), lambda: em.Data(np.where(ARM, 2, COUNTS % 3), x=X)),
    "multinomial": (em.GLM("multinomial"), lambda: em.Data(COUNTS % (3 - ARM), x=X)),
    "mixture": (
        em.Mixture(em.GLM("lognormal"), 2),
        lambda: em.Data(TIMES * 30 ** (np.arange(120) % 2), x=X, censored=ARM),
    ),
}


@pytest.mark.quick_cases("weibull")
@pytest.mark.parametrize("name", CASES)
def test_an_arm_that_is_fitted_with_certainty_is_named_and_has_no_error(name):
    model, data = CASES[name]
    with pytest.warns(em.FitWarning, match=NAMED):
        fit = em.fit(model, data(), restarts=1, search=False)
    with pytest.warns(em.FitWarning, match="No standard error for"):
        errors = fit.standard_errors()["coef"]
    assert np.isnan(errors[..., -1]).any() and np.isfinite(errors[..., :-1]).all()


@pytest.mark.thorough
def test_with_the_reference_arm_censored_the_intercept_is_named_and_the_rest_is_the_other_arms():
    with pytest.warns(em.FitWarning, match="for the intercept, 'arm', as when"):
        fit = em.fit(em.GLM("lognormal"), em.Data(TIMES, x=X, censored=~ARM))
    with pytest.warns(em.FitWarning, match="No standard error"):
        errors = fit.standard_errors()["coef"]
    peer = sm.OLS(np.log(TIMES[ARM]), sm.add_constant(X.age[ARM])).fit()
    assert fit.model.coef[1] == pytest.approx(peer.params.age, abs=1e-6)
    np.testing.assert_allclose(errors, [np.nan, peer.bse.age * (38 / 40) ** 0.5, np.nan], 1e-4)


@pytest.mark.thorough
def test_under_heavy_tails_the_arm_is_named_before_the_run_ends():
    data = em.Data(np.random.default_rng(0).standard_cauchy(120), x=X, censored=ARM)
    with pytest.warns(em.FitWarning, match=NAMED):
        em.fit(em.GLM("student_t", df=1), data, fixed="df", max_iter=100)


def test_one_event_is_enough_and_correlated_terms_are_no_separation():
    one_event = em.Data(TIMES, x=X, censored=ARM & (np.arange(120) > 0))
    twins = em.Data(TIMES, x=X.assign(arm=X.age + 1e-4 * X.arm), censored=COUNTS % 4 == 0)
    for data in one_event, twins:
        assert "Note" not in em.fit(em.GLM("weibull"), data).summary(standard_errors=False)


@pytest.mark.thorough
def test_a_component_of_censored_rows_alone_is_reported():
    is_cured = np.arange(120) % 4 == 0
    data = em.Data(np.where(is_cured, 100, TIMES), censored=is_cured, columns=["time"])
    with pytest.warns(em.FitWarning, match="component 1, every value of .*time.* is censored"):
        fit = em.fit(em.Mixture(em.Exponential(rate=[0.5, 0.01]), weights=[0.5, 0.5]), data)
    assert fit.model.weights[1] == pytest.approx(0.25, abs=1e-4)
