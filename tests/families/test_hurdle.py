import jax
import numpy as np
import pytest
from scipy import optimize, stats
from statsmodels.discrete.truncated_model import TruncatedLFNegativeBinomialP

import emjax as em
from emjax.data.blocks import Block

RNG = np.random.default_rng(0)
X = RNG.normal(size=(400, 1))
KEPT = RNG.random(400) < 0.7


def test_one_step_is_the_estimate_from_each_columns_own_cells():
    y = RNG.poisson([0.3, 6], (400, 2)) * KEPT[:, None].astype(float)
    y[:50, 0] = np.nan
    found = em.step(em.Hurdle(em.Poisson(rate=[1.0, 1.0]), zero_probability=0.5), y)[0].parameters()
    for column, chance, rate in zip(y.T, *found.values()):
        mean = column[column > 0].mean()
        assert chance == pytest.approx((column == 0).sum() / (column >= 0).sum())
        assert rate == pytest.approx(
            optimize.brentq(lambda r, m=mean: r / -np.expm1(-r) - m, 1e-3, 20)
        )


@pytest.mark.thorough
def test_a_count_regression_is_statsmodels_truncated_one():
    y = RNG.negative_binomial(2, 2 / (2 + np.exp(1 + 0.5 * X[:, 0]))) * KEPT
    peer = TruncatedLFNegativeBinomialP(y[y > 0], np.c_[np.ones(400), X][y > 0])
    peer = peer.fit(method="bfgs", gtol=1e-7, maxiter=200, disp=0)
    fit, share = em.fit(em.Hurdle(em.GLM("negative_binomial")), em.Data(y, x=X)), (y == 0).mean()
    assert fit.log_likelihood == pytest.approx(
        peer.llf + stats.bernoulli.logpmf(y == 0, share).sum()
    )
    np.testing.assert_allclose(fit.model.parameters()["coef"], peer.params[:2], atol=1e-4)
    np.testing.assert_allclose(fit.standard_errors()["coef"], peer.bse[:2], rtol=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("mean", [1e-9, 0.08, 3])
def test_positive_counts_are_drawn_however_rare(mean):
    model = em.Hurdle(em.NegativeBinomial(mean=mean, shape=0.1), zero_probability=0.25)
    y, law = model.sample(0, 3000)[:, 0], stats.nbinom(0.1, 0.1 / (0.1 + mean))
    expected = np.r_[0.25, 0.75 * law.pmf([1, 2, 3, 4]) / law.sf(0)]
    np.testing.assert_allclose([(y == count).mean() for count in range(5)], expected, atol=0.03)


@pytest.mark.parametrize("name", ["poisson", "lognormal"])
@pytest.mark.quick_cases("poisson")
def test_means_and_tails(name):
    y, x = np.array([-1, 0, 1, 2.5, 40]), np.array([0, 1, 5, 0, 1.0])
    family, law = em.GLM("poisson", coef=[0.5, 1.0]), stats.poisson(np.exp(0.5 + x))
    if name == "lognormal":
        family, law = em.GLM(name, coef=[0.5, 1.0], sigma=1), stats.lognorm(1, 0, np.exp(0.5 + x))
    stack = em.Hurdle(family, zero_probability=[0.0]).take(None)
    with jax.enable_x64(True):
        block = Block(y[None], np.ones(5), x[None])
        for zero in 0.0, 0.3:
            own = stack.updated({"zero_probability": np.array([[zero]])})
            (lower, upper), means = jax.jit(lambda s, b: (s.log_tails(b), s.cell_means(b)))(
                own, block
            )
            below = (1 - zero) * (law.cdf(y) - law.cdf(0)) / law.sf(0) + zero
            above = (1 - zero) * law.sf(y) / law.sf(0)
            np.testing.assert_allclose(np.exp(lower[0, 0]), np.where(y < 0, 0, below), rtol=1e-9)
            np.testing.assert_allclose(np.exp(upper[0, 0]), np.where(y < 0, 1, above), rtol=1e-9)
            np.testing.assert_allclose(means[0, 0], (1 - zero) * law.mean() / law.sf(0))


@pytest.mark.parametrize(
    ("attempt", "error", "message"),
    [
        (lambda: em.Hurdle(em.Gaussian()), TypeError, "independent columns.*not Gaussian"),
        (lambda: em.Hurdle(em.GLM("ordinal")), TypeError, "not GLM..ordinal"),
        (lambda: em.Hurdle("poisson"), TypeError, "not 'poisson'"),
        (lambda: em.fit(em.Hurdle(em.Gamma()), [0, 1, -2]), ValueError, "-2 in row 2"),
        (lambda: em.fit(em.Hurdle(em.Poisson()), [0, 0]), ValueError, "only zeros"),
        (lambda: em.fit(em.Hurdle(em.Binomial()), [0, 1]), ValueError, "trials above 1"),
        (lambda: em.fit(em.Hurdle(em.GLM()), np.eye(2)), ValueError, "one response column"),
    ],
)
def test_mistakes_are_named(attempt, error, message):
    with pytest.raises(error, match=message):
        attempt()


def test_a_marginal_keeps_its_columns_zeros():
    model = em.Hurdle(em.Poisson(rate=[1.0, 2.0]), zero_probability=[0.1, 0.3]).marginal([1])
    assert model.cdf([0.0])[0] == pytest.approx(0.3)
