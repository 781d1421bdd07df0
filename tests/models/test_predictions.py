"""Each class's curve, predictions within groups, the gate alone, and mixed models' residuals."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import emjax as em

COEF, SIGMA = np.array([[0, 1], [3, -0.5]]), np.array([0.7, 1.2])
EFFECTS = np.array([[[1, 0.2], [0.2, 0.5]], [[2, -0.3], [-0.3, 0.4]]])
GROWTH = em.Mixture(
    em.MixedEffects([0], coef=COEF, sigma=SIGMA, random_covariance=EFFECTS), weights=[0.4, 0.6]
)
GATE = em.SoftmaxGate(coef=[[0, 0], [0.5, -1]])
EXPERTS = em.Mixture(em.GLM(coef=COEF, sigma=SIGMA), gate=GATE)
X = np.array([-1.0, 0.5, 2.0])
MEANS = COEF[:, :1] + COEF[:, 1:] * X


def joint_of(x):
    """Each class's mean and covariance of one group's rows."""
    terms = np.column_stack([np.ones(len(x)), x])
    return [
        (terms @ coef, terms @ effects @ terms.T + sigma**2 * np.eye(len(x)))
        for coef, effects, sigma in zip(COEF, EFFECTS, SIGMA)
    ]


def given_others(x, y, row):
    """Each class's posterior, and its mean and deviation of one row, given the others."""
    others, found = np.arange(len(x)) != row, []
    for weight, (mean, covariance) in zip([0.4, 0.6], joint_of(x)):
        inner, across = covariance[np.ix_(others, others)], covariance[row, others]
        slopes = np.linalg.solve(inner, across)
        density = stats.multivariate_normal(mean[others], inner).pdf(y[others])
        centre = mean[row] + slopes @ (y - mean)[others]
        found.append((weight * density, centre, np.sqrt(covariance[row, row] - slopes @ across)))
    odds, centres, deviations = np.transpose(found)
    return odds / odds.sum(), centres, deviations


@pytest.mark.parametrize("name", ["experts", "chain", "growth"])
@pytest.mark.quick_cases("experts", "growth")
def test_each_component_has_its_own_means_tails_and_quantiles(name):
    chain = em.HMM(EXPERTS.family, initial=[1, 0], transition=np.eye(2))
    model = {"experts": EXPERTS, "chain": chain, "growth": GROWTH}[name]
    scales = np.sqrt([c.diagonal() for _, c in joint_of(X)]) if name == "growth" else SIGMA[:, None]
    law, y = stats.norm(MEANS, scales), np.array([0.0, 1.0, np.inf if name != "chain" else 2])
    np.testing.assert_allclose(model.expectation(x=X, by_component=True), MEANS[..., None])
    np.testing.assert_allclose(model.cdf(y, x=X, by_component=True), law.cdf(y))
    quantiles = model.quantile([[0.1], [0.8]], x=X, by_component=True)
    np.testing.assert_allclose(quantiles, np.stack([law.ppf(0.1), law.ppf(0.8)], 1))


def test_components_need_no_covariates_of_the_gate_and_have_no_axis_of_rows_without_any():
    gated = em.Mixture(em.Poisson(rate=[2.0, 12.0]), gate=GATE.reading_gate_x(True))
    assert gated.expectation(by_component=True).tolist() == [[2], [12]]
    assert gated.quantile(0.5, by_component=True).tolist() == [2, 12]
    np.testing.assert_allclose(gated.cdf(3, by_component=True), stats.poisson.cdf(3, [2, 12]))
    rows = em.Data([1, 2, 3], gate_x=X)
    assert gated.expectation(rows, by_component=True).shape == (2, 3, 1)


def test_a_prediction_takes_its_groups_effects_and_class():
    x, y = np.array([0, 1, 2, 0, 3.0]), np.array([1, 2.5, 2, 4, 0.5])
    seen = em.Data(y, x=x, groups=["b", "b", "b", "c", "c"])
    new = em.Data(np.full(3, np.nan), x=[4.0, 4.0, 5.0], groups=["c", "a", "b"])
    of_c = given_others(np.r_[x[3:], 4], np.r_[y[3:], 0], 2)
    of_b = given_others(np.r_[x[:3], 5], np.r_[y[:3], 0], 3)
    each = np.column_stack([of_c[1], COEF @ [1, 4], of_b[1]])
    mixed = (np.column_stack([of_c[0], [0.4, 0.6], of_b[0]]) * each).sum(0)
    np.testing.assert_allclose(GROWTH.expectation(new, given=seen)[:, 0], mixed)
    np.testing.assert_allclose(GROWTH.expectation(new, given=seen, by_component=True)[..., 0], each)
    with pytest.raises(ValueError, match="by their groups, which data lacks"):
        GROWTH.expectation(em.Data(y, x=x), given=seen)
    with pytest.raises(ValueError, match="name them alike"):
        GROWTH.expectation(em.Data(y, x=x, groups=[1] * 5), given=seen)


def test_a_regression_of_classes_takes_its_groups_class():
    model = em.Mixture(EXPERTS.family, weights=[0.4, 0.6])
    seen = em.Data([1.0, 2.0], x=[1.0, 2.0], groups=[7, 7])
    new = em.Data(np.full(3, np.nan), x=X, groups=[7] * 3)
    expected = model.predict_proba(seen)[0] @ MEANS
    np.testing.assert_allclose(model.expectation(new, given=seen)[:, 0], expected)


def test_a_normal_residual_is_judged_given_the_other_rows_of_its_group():
    generator = np.random.default_rng(0)
    x, groups = generator.normal(size=40), generator.permutation(np.arange(40) % 10)
    y = GROWTH.sample(0, x=x, groups=groups)[:, 0]
    fit = em.fit(GROWTH, em.Data(y, x=x, groups=groups), fixed=list(GROWTH.parameters()))
    expected = []
    for row, group in enumerate(groups):
        own = groups == group
        odds, *law = given_others(x[own], y[own], own[:row].sum())
        expected.append(special.ndtri(odds @ stats.norm.cdf(y[row], *law)))
    np.testing.assert_allclose(fit.residuals(), expected, atol=1e-8)


@pytest.mark.thorough
def test_the_residuals_of_counts_are_normal_and_unrelated_within_groups():
    family = em.MixedEffects(response="poisson", coef=[[0], [3]], random_covariance=[1, 0.5])
    model, groups = em.Mixture(family, weights=[0.5, 0.5]), np.arange(6000) // 3
    data = em.Data(model.sample(0, groups=groups), groups=groups)
    residuals = em.fit(model, data, fixed=list(model.parameters())).residuals()
    assert stats.kstest(residuals, "norm").pvalue > 0.01
    assert abs(np.corrcoef(residuals[::3], residuals[1::3])[0, 1]) < 0.07


def test_the_distribution_of_a_count_is_averaged_over_the_groups():
    model = em.MixedEffects(response="poisson", coef=[3.0], random_covariance=[[1.5]])

    def exact(y):
        def at(z):
            return stats.norm.pdf(z) * stats.poisson.cdf(y, np.exp(3 + 1.5**0.5 * z))

        return integrate.quad(at, -9, 9, points=[(np.log(y + 1) - 3) / 1.5**0.5], limit=200)[0]

    np.testing.assert_allclose(model.cdf([0, 20, 400]), list(map(exact, [0, 20, 400])), 1e-6)
    with pytest.raises(TypeError, match="correlated, so cannot be censored"):
        model.log_prob(em.Data([1, 2], groups=[0, 0], censored=[True, False]))


def test_a_row_without_a_response_has_the_gates_probabilities():
    prior = special.expit(0.5 - X)
    rows = em.Data([np.nan, 1.0, np.nan], x=X)
    posterior = EXPERTS.predict_proba(em.Data([1.0], x=X[1:2]))[0, 1]
    np.testing.assert_allclose(EXPERTS.predict_proba(rows)[:, 1], [prior[0], posterior, prior[2]])
    blank = em.Data(np.full(3, np.nan), x=X)
    assert EXPERTS.predict(blank).tolist() == [1, 0, 0]
    for family in GROWTH.family, em.Gaussian(mean=[0, 1], covariance=[1, 1]):
        model = em.Mixture(family, gate=GATE)
        np.testing.assert_allclose(model.predict_proba(blank)[:, 1], prior)


def test_a_prediction_keeps_the_length_and_index_of_its_table():
    data = em.Data.from_formula("y ~ dose", {"y": [1, 2, 4], "dose": [0, 1, 2]})
    table = pd.DataFrame({"dose": [X[0], None, X[1], X[2]]}, index=list("wxyz"))
    new = data.encode(table)
    curves = new.realign(EXPERTS.expectation(new, by_component=True), axis=1)
    expected = pd.DataFrame(MEANS.T, index=list("wyz")).reindex(table.index)
    pd.testing.assert_frame_equal(curves, expected)
    labels = new.realign(EXPERTS.predict(new))
    pd.testing.assert_series_equal(labels, pd.Series([1, np.nan, 0, 0], table.index))
    with pytest.raises(ValueError, match="axis 0 does not run over the 3 rows"):
        new.realign(MEANS)
