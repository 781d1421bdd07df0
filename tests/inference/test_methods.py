"""Covariances, intervals and the delta method, against closed forms and each other."""

import numpy as np
import pytest
from scipy import optimize, stats

import emjax as em
from tests.families.grid import CASES, ROWS
from tests.helpers import IRIS, PUBLISHED, assert_same
from tests.models.hmm.brute_force import TRUTH, forward, gaussian_hmm, log_emissions

GENERATOR = np.random.default_rng(0)
X = GENERATOR.normal(size=60)
CLUSTERS = np.arange(60) // 5
Y = 1 + 2 * X + GENERATOR.normal(size=60) * (1 + np.abs(X)) + GENERATOR.normal(size=12)[CLUSTERS]
WEIGHTS = np.r_[3, 0, np.ones(58)]


@pytest.fixture(scope="module")
def regression():
    return em.fit(em.GLM(), em.Data(Y, x=X, weights=WEIGHTS), tol=1e-13)


def test_linkage_error_and_missing_fraction():
    fit = em.fit(em.Linkage(), PUBLISHED["linkage"]["data"])
    for method in "observed", "louis":
        assert fit.standard_errors(method)["theta"] == pytest.approx(0.05146735, abs=5e-9)
    missing = fit.missing_information()
    assert missing.rate == pytest.approx(0.13277873, abs=5e-9)
    assert missing.fractions["theta"] == pytest.approx(0.13277873, abs=5e-9)
    with pytest.raises(ValueError, match="needs many like rows"):
        fit.standard_errors("sandwich")


def test_the_rate_is_that_at_which_em_converges():
    table = np.array(PUBLISHED["example_12_1"]["data"], float)
    assert em.fit(em.TwoWayTable(), table, tol=1e-13).missing_information().rate == pytest.approx(
        2 / 3
    )
    data = em.datasets.load("thai_illness").data
    start = em.Mixture(em.Poisson(rate=[2, 9, 17]), weights=[0.6, 0.3, 0.1])
    fit = em.fit(start, data, algorithm=em.EM())
    gains, missing = np.diff(fit.trace), fit.missing_information()
    assert missing.rate == pytest.approx((gains[-60] / gains[-80]) ** (1 / 40), abs=2e-4)
    weights, errors = fit.model.weights, fit.standard_errors()["weights"]
    complete = weights * (1 - weights) / 602
    np.testing.assert_allclose(missing.fractions["weights"], 1 - complete / errors**2, rtol=1e-4)


@pytest.mark.parametrize("name", ["gaussian", "poisson", "glm_gamma"])
def test_louis_agrees_with_the_hessian(name):
    case = CASES[name]
    truth = em.Mixture(case.family, weights=[0.4, 0.6]).with_parameters(case.truth)
    data = em.Data(truth.sample(1, ROWS, **case.extras), **case.extras)
    # The identity holds at any point, so the truth will do.
    errors = [em.standard_errors(truth, data, method=method) for method in ("louis", "observed")]
    assert_same(*errors, rtol=1e-9)


def test_sandwich_and_outer_product_of_a_regression(regression):
    design, coef, sigma = np.c_[np.ones(60), X], *regression.model.parameters().values()
    residuals = Y - design @ coef
    bread, moments = np.linalg.inv(design.T * WEIGHTS @ design), design * residuals[:, None]
    totals = (moments * WEIGHTS[:, None]).reshape(12, 5, 2).sum(1)
    for clusters, meat in (None, moments.T * WEIGHTS @ moments), (CLUSTERS, totals.T @ totals):
        found = regression.covariance("sandwich", clusters=clusters)
        np.testing.assert_allclose(found.matrix[:2, :2], bread @ meat @ bread, rtol=1e-6)
    scores = np.c_[moments / sigma**2, (residuals**2 / sigma**2 - 1) / sigma]
    found = regression.covariance("outer_product")
    np.testing.assert_allclose(found, np.linalg.inv(scores.T * WEIGHTS @ scores), rtol=1e-8)
    assert found.names == ("coef[intercept]", "coef[x0]", "sigma")
    np.testing.assert_array_equal(found.matrix, found.matrix.T)
    assert found["sigma", "coef[x0]"] == found.to_frame().loc["coef[x0]", "sigma"] != 0


def test_an_hmms_scores_by_sequence():
    y, fixed = (
        gaussian_hmm().simulate(0, lengths=[10] * 20).y,
        ("initial", "transition", "covariance"),
    )
    weights, runs = 1 + np.arange(20) % 2, y.reshape(20, 10, 1)

    def heights(shift):
        means = {"mean": TRUTH["mean"] + shift[:, None]}
        return np.array(
            [
                forward(TRUTH["initial"], TRUTH["transition"], log_emissions(TRUTH | means, run))
                for run in runs
            ]
        )

    scores = np.array([heights(h) - heights(-h) for h in 1e-5 * np.eye(3)]) / 2e-5
    options = {"fixed": fixed, "method": "outer_product", "clusters": "sequence"}
    errors = em.standard_errors(gaussian_hmm(), em.Data(runs, weights=weights), **options)
    expected = np.sqrt(np.diag(np.linalg.inv(scores * weights @ scores.T)))
    np.testing.assert_allclose(errors["mean"][:, 0], expected, rtol=1e-6)


def test_profile_intervals_of_a_regression_have_their_closed_form(regression):
    found, n, q = regression.intervals("profile", level=0.9), WEIGHTS.sum(), stats.chi2.ppf(0.9, 1)
    coef, sigma = regression.model.parameters().values()
    margin = regression.standard_errors()["coef"] * np.sqrt(n * np.expm1(q / n))
    np.testing.assert_allclose(found["coef"], np.c_[coef - margin, coef + margin], rtol=1e-6)
    ratios = [
        optimize.brentq(lambda r: n * (2 * np.log(r) + r**-2 - 1) - q, 1, end) for end in (0.5, 2)
    ]
    np.testing.assert_allclose(found["sigma"], sigma * np.array(ratios), rtol=1e-6)


def test_a_mixtures_intervals_respect_their_constraints(iris_fit):
    values, errors = iris_fit.model.parameters(), iris_fit.standard_errors()
    wald = iris_fit.intervals(level=0.9999)
    assert ((wald["weights"] > 0) & (wald["weights"] < 1)).all()
    ratio = np.exp(
        stats.norm.isf(0.00005) * errors["covariance"][0, 3, 3] / values["covariance"][0, 3, 3]
    )
    np.testing.assert_allclose(
        wald["covariance"][0, 3, 3], values["covariance"][0, 3, 3] * ratio ** np.array([-1, 1])
    )
    # Setosa stands apart, so its weight has a binomial's profile.
    ends = iris_fit.intervals("profile", names="weights")["weights"][0]
    falls = stats.binom.logpmf(50, 150, 1 / 3) - stats.binom.logpmf(50, 150, ends)
    np.testing.assert_allclose(falls, stats.chi2.ppf(0.95, 1) / 2, rtol=1e-5)


def test_the_delta_method_gives_the_overall_mean_its_textbook_error(iris_fit):
    found = iris_fit.delta(lambda model: {"overall": model.weights @ model.family.mean})
    np.testing.assert_allclose(found.estimate["overall"], IRIS.mean(0), rtol=1e-6)
    np.testing.assert_allclose(found.covariance, np.cov(IRIS.T, bias=True) / 150, rtol=1e-4)
    np.testing.assert_allclose(
        found.high["overall"] - found.low["overall"],
        2 * 1.959964 * IRIS.std(0) / 150**0.5,
        rtol=1e-4,
    )


def test_frames_and_html_carry_names_that_are_escaped():
    name = '<img src=x onerror="alert(1)">$a$'
    fit = em.fit(em.Mixture(em.Gaussian(), 3), em.Data(IRIS, columns=[name, "b", "c", "d"]))
    for markup in fit.summary()._repr_html_(), fit.covariance()._repr_html_():
        assert "<img" not in markup
        assert "&lt;img src=x onerror=&quot;alert(1)&quot;&gt;<span>$</span>a" in markup
    frame = fit.to_frame().set_index("name")
    assert frame.loc[f"mean[1, {name}]", "standard_error"] == fit.standard_errors()["mean"][1, 0]
    np.testing.assert_allclose(frame["standard_error"] ** 2, np.diag(fit.covariance()))
    assert fit.to_frame("polars")["high"].to_list() == frame["high"].tolist()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda fit: fit.standard_errors("sandwhich"), "did you mean 'sandwich'"),
        (lambda fit: fit.standard_errors(clusters=CLUSTERS), "clusters need method"),
        (lambda fit: fit.standard_errors("sandwich", clusters=CLUSTERS[1:]), r"shape \(60,\)"),
        (lambda fit: fit.standard_errors("sandwich", clusters=0 * CLUSTERS), "at least two"),
        (lambda fit: fit.standard_errors("sandwich", clusters="sequence"), "no sequences"),
        (lambda fit: fit.intervals(names="coeff"), "did you mean 'coef'"),
        (lambda fit: fit.intervals(level=95), "between 0 and 1"),
        (lambda fit: fit.bootstrap(kind="wild"), "kind must be one of"),
        (lambda fit: fit.to_frame("excel"), "library must be one of"),
    ],
)
def test_mistakes_are_named(regression, mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake(regression)
