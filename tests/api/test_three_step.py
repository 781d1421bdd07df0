"""Three-step estimates, against StepMix and against the truth of a simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from stepmix.stepmix import StepMix

import emjax as em

CHANCES = np.array([[0.25] * 6, [0.75] * 6])


def study(rows, seed=0):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=rows)
    classes = (generator.random(rows) < expit(0.3 + x)).astype(int)
    y = (generator.random((rows, 6)) < CHANCES[classes]).astype(float)
    return y, x, 2.0 * classes + generator.normal(size=rows)


Y, X, Z = study(900)


@pytest.fixture(scope="module")
def fit():
    return em.fit(em.Mixture(em.Bernoulli(), 2), Y)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.quick_cases("bch-outcome", "ml-covariates")
@pytest.mark.parametrize("kind", ["outcome", "covariates"])
@pytest.mark.parametrize("method", ["bch", "ml"])
def test_the_estimates_are_stepmixs(fit, method, kind):
    newton = {"method": "newton-raphson", "max_iter": 20, "lr": 1.0}
    peer = StepMix(
        2,
        measurement="binary",
        structural="gaussian_diag" if kind == "outcome" else "covariate",
        structural_params={} if kind == "outcome" else newton,
        n_steps=3,
        correction=method.upper(),
        abs_tol=1e-13,
        random_state=0,
        progress_bar=0,
    ).fit(Y, (Z if kind == "outcome" else X)[:, None])
    theirs = peer.get_parameters()
    order = theirs["measurement"]["pis"][:, 0].argsort()
    found = em.three_step(fit, method=method, **{kind: Z if kind == "outcome" else X}).parameters()
    if kind == "outcome":
        np.testing.assert_allclose(found["mean"], theirs["structural"]["means"][order], atol=1e-4)
    else:
        beta = theirs["structural"]["beta"][order]
        np.testing.assert_allclose(found["gate"], beta - beta[0], atol=1e-4)


def test_the_correction_removes_the_naive_estimates_bias():
    y, _, z = study(40_000, 1)
    fit = em.fit(em.Mixture(em.Bernoulli(), 2), y)
    found, labels = em.three_step(fit, outcome=z), fit.model.predict(y)

    assert z[labels == 1].mean() - z[labels == 0].mean() < 1.7
    gaps = found.parameters()["mean"].ravel() - [0, 2]
    assert (np.abs(gaps) < 3 * found.standard_errors()["mean"].ravel()).all()
    assert found.tests["mean"].p_value < 1e-10


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["bch", "ml"])
def test_the_errors_are_the_spread_over_repeated_studies(fit, method):
    """A bootstrap is no reference here: it keeps reassigning one sample's doubtful patterns."""
    found = [
        em.three_step(em.fit(fit.model, y), outcome=z, covariates=x, method=method)
        for y, x, z in (study(900, seed) for seed in range(300))
    ]
    for name in "gate", "mean":
        errors = np.mean([own.standard_errors()[name] for own in found], 0)
        spread = np.std([own.parameters()[name] for own in found], 0)
        np.testing.assert_allclose(errors, spread, rtol=0.13)


@pytest.mark.thorough
def test_text_gaps_and_a_survey(fit):
    answers = pd.Series(np.where(Z > 1, "high", "low"), name="score").mask(np.arange(900) < 7)
    regions = pd.DataFrame({"region": np.array(["east", "north", "west"])[np.arange(900) % 3]})
    found = em.three_step(fit, outcome=answers, covariates=regions)
    surveyed = em.fit(fit.model, em.Data(Y, sampling_weights=np.full(900, 50.0)))
    errors = em.three_step(surveyed, outcome=answers, covariates=regions).standard_errors()

    assert (found.n_left_out, found.tests["score"].df, found.tests["region"].df) == (7, 1, 2)
    assert "probabilities[score, high]" in found.summary()
    assert "gate[1, region[T.west]]" in found.to_frame()["name"].tolist()
    for name, expected in found.standard_errors().items():
        np.testing.assert_allclose(errors[name], expected, rtol=2e-3)


def test_mistakes_are_named(fit):
    with pytest.raises(ValueError, match="needs an outcome"):
        em.three_step(fit)
    with pytest.raises(ValueError, match="outcome has 5 rows, but the fit has 900"):
        em.three_step(fit, outcome=Z[:5])
    with pytest.raises(ValueError, match="collinear"):
        em.three_step(fit, covariates=np.c_[X, 2 * X])


def corrected_means(fit, cells):
    """BCH's means as its authors define them, by the inverse of the table of errors."""
    posterior = fit.model.predict_proba(Y)
    assigned = np.eye(2)[posterior.argmax(1)]
    weights = assigned @ np.linalg.inv(posterior.T @ assigned / posterior.sum(0)[:, None])
    return weights.T @ cells.reshape(len(Y), -1) / weights.sum(0)[:, None]


@pytest.fixture(scope="module")
def events(fit):
    """Counts that only rows assigned to class 1 have, so that BCH's mean of class 0 is negative."""
    return fit.model.predict(Y) * np.random.default_rng(1).poisson(0.6, len(Y))


@pytest.mark.quick_cases("Bernoulli")
@pytest.mark.parametrize("family", ["Bernoulli", "Poisson"])
def test_a_class_that_never_has_the_outcome_is_on_a_boundary(fit, events, family):
    outcome = events if family == "Poisson" else np.sign(events)
    found = em.three_step(fit, outcome=outcome, family=getattr(em, family)())
    with pytest.warns(em.FitWarning, match="mean of class 0 lies outside the range"):
        unlimited = em.three_step(fit, outcome=outcome)
    with pytest.warns(em.FitWarning, match=r"No standard error for \w+\[0\]: on a boundary"):
        (errors,) = found.standard_errors().values()
    (estimates,), (test,) = found.parameters().values(), found.tests.values()

    np.testing.assert_allclose(estimates, corrected_means(fit, outcome).clip(0), rtol=1e-6)
    np.testing.assert_allclose(errors[1], unlimited.standard_errors()["mean"][1], rtol=1e-6)
    np.testing.assert_allclose(test[:2], unlimited.tests["mean"][:2], rtol=1e-6)
    assert "A class is on a boundary" in found.summary()


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:No standard error")
@pytest.mark.parametrize("method", ["bch", "ml"])
def test_a_level_that_a_class_never_has(fit, events, method):
    codes = np.where(events > 0, 0, 1 + np.arange(900) % 2)
    outcome = pd.Series(np.array(["a", "b", "c"])[codes], name="answer")
    found = em.three_step(fit, outcome=outcome, method=method)
    estimates, errors = (
        own["probabilities"][:, 0] for own in (found.parameters(), found.standard_errors())
    )

    assert (estimates[0, 0], found.tests["answer"].df) == (0, 2)
    assert np.isnan(errors).tolist() == [[True, False, False], [False] * 3]
    if method == "bch":
        expected = corrected_means(fit, np.eye(3)[codes]).clip(0)
        np.testing.assert_allclose(estimates, expected / expected.sum(1, keepdims=True), atol=1e-7)
    else:
        posterior = fit.model.predict_proba(Y)
        joint = (posterior.T @ np.eye(2)[posterior.argmax(1)])[:, posterior.argmax(1)]
        expected = np.full((2, 3), 1 / 3)
        for _ in range(3000):  # Plain EM for the third step.
            shares = joint * expected[:, codes]
            totals = shares / shares.sum(0) @ np.eye(3)[codes]
            expected = totals / totals.sum(1, keepdims=True)
        np.testing.assert_allclose(estimates, expected, atol=1e-6)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:The mean of class", "ignore:No standard error")
@pytest.mark.parametrize("family", [None, em.Gaussian("diag")], ids=["common", "by class"])
def test_means_outlive_a_variance_that_bch_makes_negative(fit, family):
    outcome = 10 * fit.model.predict(Y) + 0.1 * X
    with pytest.warns(em.FitWarning, match="no positive variance"):
        found = em.three_step(fit, outcome=outcome, family=family)
    np.testing.assert_allclose(found.parameters()["mean"], corrected_means(fit, outcome), rtol=1e-6)
    assert np.isnan(found.parameters()["covariance"]).all()
    assert (found.standard_errors()["mean"] < 0.5).all()
    assert "Wald test of mean" in found.summary()


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:The third step reached no maximum")
def test_estimates_that_run_off_are_named(fit, events):
    for method in "bch", "ml":
        with pytest.warns(em.FitWarning, match=r"do not determine gate\[1, ever\]"):
            found = em.three_step(fit, covariates=pd.DataFrame({"ever": events > 0}), method=method)
        assert not found.tests
    with pytest.warns(em.FitWarning, match="collapsed onto one value"):
        em.three_step(fit, outcome=events > 0, method="ml")


@pytest.mark.thorough
def test_an_outcome_and_covariates_are_matched_to_each_other(fit):
    table = pd.DataFrame({"z": Z, "x": X}, index=[f"id{row}" for row in range(900)])
    found, expected = (
        em.three_step(fit, outcome=table["z"], covariates=own[["x"]]).parameters()
        for own in (table.sort_values("x"), table)
    )
    np.testing.assert_array_equal(found["gate"], expected["gate"])


def test_values_are_matched_to_the_fitted_frame_by_its_index(fit):
    table = pd.DataFrame(Y, [f"id{row}" for row in range(900)], list("abcdef"))
    indexed = em.fit(fit.model, table)
    outcome, clusters = pd.Series(Z, table.index), pd.Series(np.arange(900) // 9, table.index)
    found = em.three_step(indexed, outcome=outcome.sort_values()).parameters()["mean"]
    np.testing.assert_allclose(found, corrected_means(fit, Z), atol=1e-4)
    errors = [
        indexed.standard_errors("sandwich", clusters=c) for c in (clusters.sort_index(), clusters)
    ]
    np.testing.assert_allclose(*(own["weights"] for own in errors))


@pytest.mark.thorough
def test_values_for_a_whole_table_follow_the_rows_that_a_formula_kept(fit):
    table = pd.DataFrame(Y, columns=list("abcdef")).assign(z=Z, school=np.arange(900) // 10)
    is_gap = table["school"] % 7 == 0
    table = table.assign(n=np.where(is_gap, np.nan, 1))
    model, formula = em.Mixture(em.Binomial(), 2), "a + b + c + d + e + f ~ 1"
    left_out = em.Data.from_formula(formula, table, trials="n", clusters="school")
    weighted = em.Data(Y, trials=1, clusters=table["school"], sampling_weights=~is_gap)
    fits = [em.fit(model, data, restarts=2) for data in (left_out, weighted)]
    expected = em.three_step(fits[1], outcome=Z).intervals()["mean"]
    for outcome in Z, Z[~is_gap], table["z"], table["z"][~is_gap].sort_values():
        found = em.three_step(fits[0], outcome=outcome).intervals()["mean"]
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_group_may_have_just_one_row_of_values():
    generator = np.random.default_rng(0)
    ids = generator.permutation(np.arange(120) % 40 * 3 + 100)
    table = pd.DataFrame({"id": ids, "y": generator.poisson(2 + ids % 2 * 4), "age": np.sin(ids)})
    fit = em.fit(em.Mixture(em.Poisson(), 2), em.Data(table["y"], groups=table["id"]), restarts=2)
    expected = em.three_step(fit, outcome=table["age"]).parameters()["mean"]
    by_name = table.groupby("id")["age"].first()
    longer = pd.concat([by_name, pd.Series([9.0], pd.Index([1], name="id"))])
    for ages in by_name[::-1], by_name.to_numpy(), table.drop_duplicates("id")["age"], longer:
        np.testing.assert_allclose(em.three_step(fit, outcome=ages).parameters()["mean"], expected)
    with pytest.warns(UserWarning, match="which is not their order in the table"):
        em.three_step(fit, outcome=by_name.reset_index(drop=True))
    with pytest.raises(ValueError, match="set its index to their names"):
        em.three_step(fit, outcome=by_name.set_axis(np.arange(40) + 1000))
    with pytest.raises(ValueError, match="has 39 rows, but the fit has 120 in 40 groups"):
        em.three_step(fit, outcome=by_name[1:].to_numpy())
