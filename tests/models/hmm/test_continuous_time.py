"""Chains in continuous time, against msm on the heart transplants and against SciPy."""

import re
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.optimize import minimize
from scipy.stats import norm

import emjax as em
from tests.helpers import PANELS, numerical_covariance, table
from tests.models.hmm.brute_force import enumerate_paths, forward, marginals

CAV = table("cav")
ALLOWED = np.array([[0, 1, 0, 1], [1, 0, 1, 1], [0, 1, 0, 1], [0, 0, 0, 0]])
SEEN_AS = [[0.9, 0.1, 0, 0], [0.1, 0.8, 0.1, 0], [0, 0.1, 0.9, 0], [0, 0, 0, 1]]
TERMS = ["sex", "donor_age", "rejections"]
RATES = np.array([[0, 0.6, 0.1], [0.4, 0, 0.3], [0, 0, 0]])
COEF = np.array([[0, 0.5, -0.3], [0.2, 0, 0.4], [0, 0, 0]])[..., None]


def visits(frame=CAV, **others):
    return em.Data(frame["state"], sequence=frame["id"], time=frame["time"], **others)


def observed(allowed=ALLOWED, **options):
    return em.MarkovChain(transition=em.Rates(allowed, **options), initial="given")


def misclassified():
    rates = em.Rates(np.triu(ALLOWED), exact=[3])
    return em.HMM(em.Categorical(probabilities=SEEN_AS), transition=rates, initial=[1, 0, 0, 0])


def over(rates, span):
    return expm((rates - np.diag(rates.sum(1))) * span)


CASES = {
    "cav_panel": lambda: (observed(), visits()),
    "cav_exact_death": lambda: (observed(exact=[3]), visits()),
    "cav_covariates": lambda: (
        observed(exact=[3], covariates_on=[(0, 1), (0, 3)]),
        visits(gate_x=CAV[TERMS]),
    ),
    "cav_misclassified": lambda: (misclassified(), visits()),
    "cav_misclassified_first_known": lambda: (
        misclassified(),
        visits(CAV.assign(state=CAV["state"].where(CAV["time"] > 0))),
    ),
}


# msm's errors are too large where a state can be mistaken for two others.
BY_BRUTE_FORCE = "P(seen 1 | true 2)", "P(seen 3 | true 2)"


def assert_is_msms(fit, name):
    expected, values, errors = PANELS[name], fit.model.parameters(), fit.standard_errors()
    assert fit.converged and fit.n_parameters == expected["n_parameters"]
    assert fit.log_likelihood == pytest.approx(expected["log_likelihood"], abs=1e-5)
    for entry, (estimate, error) in expected["estimates"].items():
        i, j = (int(state) - 1 for state in re.findall(r"\d", entry))
        if entry.startswith("log_q"):
            found = np.log(values["rates"][i, j]), errors["rates"][i, j] / values["rates"][i, j]
        elif entry.startswith("beta"):
            place = i, j, TERMS.index(entry[5:].split(",")[0])
            found = values["rate_coef"][place], errors["rate_coef"][place]
        else:
            found = values["probabilities"][j, 0, i], errors["probabilities"][j, 0, i]
        assert found[0] == pytest.approx(estimate, abs=2e-3 * error), entry
        if entry not in BY_BRUTE_FORCE:
            assert found[1] == pytest.approx(error, rel=5e-3), entry


@pytest.mark.quick_cases("cav_covariates")
@pytest.mark.parametrize("name", CASES)
def test_estimates_and_errors_are_msms(name):
    assert_is_msms(em.fit(*CASES[name]()), name)


@pytest.mark.thorough
def test_the_errors_of_misclassification_are_those_of_a_numerical_hessian():
    fit = em.fit(*CASES["cav_misclassified"]())
    moves, mistakes = np.nonzero(np.triu(ALLOWED)), ([0, 1, 1, 2], [1, 0, 2, 1])
    seen, spans = CAV["state"].to_numpy(int) - 1, CAV["time"].diff().clip(lower=0).fillna(0)
    is_first = (CAV["id"].diff() != 0).to_numpy()

    def log_likelihood(point):
        rates, errors = np.zeros((2, 4, 4))
        rates[moves], errors[mistakes] = point[:5], point[5:]
        emission = errors + np.diag(1 - errors.sum(1))
        total, states = 0, None
        for first, state, chances in zip(is_first, seen, over(rates, spans.values[:, None, None])):
            states = np.eye(4)[0] if first else states @ chances
            states = (states @ rates if state == 3 else states) * emission[:, state]
            total, states = total + np.log(states.sum()), states / states.sum()
        return total

    def entries(values):
        return np.append(values["rates"][moves], values["probabilities"][:, 0][mistakes])

    point = entries(fit.model.parameters())
    assert log_likelihood(point) == pytest.approx(fit.log_likelihood)
    expected = np.diag(numerical_covariance(log_likelihood, point, 1e-3 * point)) ** 0.5
    assert_allclose(entries(fit.standard_errors()), expected, 1e-3)


@pytest.mark.thorough
def test_covariates_are_also_chosen_by_holding_entries():
    others = ["1, to 0", "1, to 2", "1, to 3", "2, to 1", "2, to 3"]
    model = observed(exact=[3], rate_coef=np.zeros((4, 4, 3)))
    fit = em.fit(model, visits(gate_x=CAV[TERMS]), fixed=[f"rate_coef[{own}]" for own in others])
    assert_is_msms(fit, "cav_covariates")


@pytest.mark.thorough
def test_seconds_dates_text_and_far_covariates_change_only_what_they_must():
    model, data = CASES["cav_covariates"]()
    fit, year, n_deaths = em.fit(model, data), 365.25 * 86400, (CAV["state"] == 4).sum()
    frame = CAV.assign(time=CAV["time"] * year + 1e9, donor_age=CAV["donor_age"] + 2000)
    far = em.fit(model, visits(frame, gate_x=frame[TERMS]))
    assert far.log_likelihood == pytest.approx(fit.log_likelihood - n_deaths * np.log(year))
    assert_allclose(far.standard_errors()["rate_coef"], fit.standard_errors()["rate_coef"], 1e-3)

    names = ["well", "mild", "severe", "dead"]
    dates = pd.Timestamp("2000-01-01") + pd.to_timedelta(CAV["time"] * 365.25, "D")
    frame = CAV.assign(time=dates, state=np.array(names)[CAV["state"].astype(int) - 1])
    model = em.MarkovChain(levels=names, transition=model.selector.transitions, initial="given")
    shuffled = frame.sample(frac=1, random_state=0)
    by_day = em.fit(model, visits(shuffled, gate_x=shuffled[TERMS])).model.parameters()
    assert_allclose(by_day["rates"] * 365.25, fit.model.parameters()["rates"], 1e-3)

    frame = CAV.assign(donor_age=CAV["donor_age"] + 1e6)
    with pytest.warns(
        em.FitWarning, match="past the range of floats, so this is no maximum; centre"
    ):
        em.fit(CASES["cav_covariates"]()[0], visits(frame, gate_x=frame[TERMS]), max_iter=50)


@pytest.mark.thorough
def test_stays_and_probabilities_have_the_delta_methods_errors():
    fit = em.fit(*CASES["cav_exact_death"]())
    rates, errors = fit.model.parameters()["rates"], fit.standard_errors()["rates"]
    with warnings.catch_warnings(action="error"):
        stays = fit.delta(lambda model: model.mean_stays())
    assert_allclose(stays.estimate, [*1 / rates.sum(1)[:3], np.inf])
    covariance, moves = fit.covariance().matrix, np.nonzero(ALLOWED)
    assert_allclose(np.diag(covariance), errors[moves] ** 2)
    assert stays.standard_error[0] == pytest.approx(
        covariance[:2, :2].sum() ** 0.5 / rates[0].sum() ** 2
    )

    found = fit.delta(lambda model: model.transition_matrix(elapsed=[5.0, 200.0]))
    for span, estimate, error in zip([5, 200], found.estimate, found.standard_error):
        steps = 1e-6 * np.eye(16).reshape(16, 4, 4)[ALLOWED.ravel() > 0]
        slopes = np.array([over(rates + s, span) - over(rates - s, span) for s in steps]) / 2e-6
        assert_allclose(estimate, over(rates, span), 1e-10)
        expected = np.einsum("aij,ab,bij->ij", slopes, covariance, slopes) ** 0.5
        assert_allclose(error, expected, 1e-4, 1e-9)


def test_hidden_states_at_uneven_times_are_those_of_every_path():
    time, x = np.array([0, 0.4, 2.9, 3.0, 45.0]), np.array([0.3, -1.0, 2.0, 0.5, 9.0])
    y, means, first = np.array([0.2, np.nan, 1.1, 2.4, 3.0]), np.array([0.0, 2, 4]), [0.5, 0.4, 0.1]
    family = em.Gaussian("diag", mean=means, covariance=np.ones(3))
    model = em.HMM(family, initial=first, transition=em.Rates(RATES, rates=RATES, rate_coef=COEF))
    spans = zip(np.diff(time, prepend=0), np.roll(x, 1))
    moves = [over(RATES * np.exp(COEF[..., 0] * earlier), span) for span, earlier in spans]
    paths, joint = enumerate_paths(first, moves, np.nan_to_num(norm.logpdf(y[:, None], means)))
    data = em.Data(y, time=time, gate_x=x)
    assert model.log_prob(data).sum() == pytest.approx(np.logaddexp.reduce(joint))
    assert_allclose(model.predict_proba(data), states := marginals(paths, joint), 1e-8, 1e-14)
    assert model.predict(data).tolist() == paths[joint.argmax()].tolist()

    early = em.Data(y[:4], time=time[:4], gate_x=x[:4])
    ahead = model.forecast(early, time=[3.5, 5], gate_x=[-2.0, 7.0], n_draws=4000)
    expected = [model.filter(early)[-1] @ over(RATES * np.exp(COEF[..., 0] * 0.5), 0.5)]
    expected.append(expected[0] @ over(RATES * np.exp(COEF[..., 0] * -2), 1.5))
    assert_allclose(ahead.probabilities, expected, 1e-9)
    assert_allclose(ahead.draws.mean(0)[:, 0], np.dot(expected, means), atol=0.1)
    assert states.shape == (5, 3)


def test_a_missing_visit_is_no_visit_even_before_a_timed_death():
    model = observed(RATES, exact=[2], rates=RATES)
    with_gaps = em.Data([np.nan, 1, np.nan, 0, np.nan, 2, np.nan], time=[-1, 0, 1, 2, 2.5, 4, 9])
    expected = over(RATES, 2)[1, 0] * (over(RATES, 2) @ RATES)[0, 2]
    assert model.log_prob(with_gaps).sum() == pytest.approx(np.log(expected))


def test_matrices_and_stays_at_covariates():
    model = observed(RATES, rates=RATES - np.diag(RATES.sum(1)), rate_coef=COEF)
    at = [RATES * np.exp(COEF[..., 0] * x) for x in (0.5, -1)]
    assert_allclose(model.transition_matrix(gate_x=0.5, elapsed=2), over(at[0], 2))
    found = model.transition_matrix(gate_x=[0.5, -1], elapsed=[2, 3])
    assert_allclose(found, [over(at[0], 2), over(at[1], 3)])
    assert_allclose(model.mean_stays(gate_x={"dose": -1})[:2], 1 / at[1].sum(1)[:2])
    swapping = observed(np.ones((2, 2)), rates=[[0, 1e-8], [3e-8, 0]])
    assert_allclose(swapping.stationary_distribution(), [0.75, 0.25])


def test_draws_follow_the_rates_and_come_in_the_tables_order():
    model, n = observed(RATES, exact=[2], rates=RATES, rate_coef=COEF), 6000
    who, when = np.tile(np.arange(n), 3), np.repeat([4.0, 0.0, 1.0], n)
    _, states = model.simulate(0, sequence=who, time=when, gate_x=np.repeat([9.0, 1.0, -1.0], n))
    last, first, second = np.eye(3)[states].reshape(3, n, 3).mean(1)
    moves = over(RATES * np.exp(COEF[..., 0]), 1), over(RATES * np.exp(-COEF[..., 0]), 3)
    assert first[0] == 1
    assert_allclose([second, last], [moves[0][0], moves[0][0] @ moves[1]], atol=0.02)


@pytest.mark.thorough
def test_stiff_rates_are_fitted_at_the_defaults():
    rates = np.array([[0, 400, 0], [900, 0, 0.05], [0.2, 0, 0]])
    random = np.random.default_rng(0)
    time = (10 ** random.uniform(-4, 1.5, (300, 6))).cumsum(1)
    y = observed(rates, rates=rates).sample(0, lengths=[6] * 300, time=time.ravel())
    fit = em.fit(observed(rates), em.Data(y, lengths=[6] * 300, time=time.ravel()))
    states, moves = y.astype(int).reshape(300, 6), np.nonzero(rates)

    def log_likelihood(logs):
        own = np.zeros((3, 3))
        own[moves] = np.exp(logs)
        chances = over(own, np.diff(time).reshape(-1, 1, 1))
        return np.log(chances[np.arange(1500), states[:, :-1].ravel(), states[:, 1:].ravel()]).sum()

    best = minimize(lambda logs: -log_likelihood(logs), np.log(rates[moves]))
    assert fit.converged and fit.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    errors = np.diag(numerical_covariance(log_likelihood, best.x, [1e-2] * 4)) ** 0.5
    assert_allclose(fit.standard_errors()["rates"][moves] / np.exp(best.x), errors, 5e-3)


@pytest.mark.thorough
def test_a_stationary_start_at_each_subjects_covariates():
    rates, coef, x = np.array([[0, 0.6], [0.3, 0]]), np.array([[0, 0.5], [-0.4, 0]]), 1.5
    transition = em.Rates(rates, rates=rates, rate_coef=coef[..., None])
    model = em.HMM(em.Poisson(rate=[1.0, 5.0]), transition=transition, initial="stationary")
    own, data = rates * np.exp(coef * x), em.Data([np.nan, 3], time=[0, 2], gate_x=[x, 0])
    emissions = np.array([[0, 0], em.Poisson(rate=1.0).log_prob([3]).tolist() * 2])
    emissions[1, 1] = em.Poisson(rate=5.0).log_prob([3])[0]
    expected = forward(own.sum(0) / own.sum(), over(own, 2), emissions)
    assert model.log_prob(data).sum() == pytest.approx(expected)


@pytest.mark.thorough
def test_the_gradient_through_a_fit_is_that_of_refitting():
    some = CAV[CAV["id"] < CAV["id"].unique()[150]]
    start, x = em.fit(observed(exact=[3]), visits(some)).model, some[["sex"]].to_numpy()

    def progression(weight):
        data = visits(some, weights=1 + weight * x[:, 0])
        return em.solve(start, data, tol=1e-13).model.parameters()["rates"][0, 1]

    with jax.enable_x64(True):
        expected = (progression(1.01) - progression(0.99)) / 0.02
        assert jax.grad(progression)(1.0) == pytest.approx(expected, rel=1e-3)


def changed(row, **cells):
    frame = CAV.copy()
    frame.loc[row, list(cells)] = list(cells.values())
    return frame


NO_RECOVERY = r"state 2 to state 1 in row 224 \(sequence 100046, time 6.01369863\) is not allowed"
AFTER_DEATH = r"visit in row 6 \(sequence 100002, time 5.85479452\) comes after state 4, which is"


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (
            lambda: visits(changed(1, time=0)),
            r"same in row 0 and in row 1 \(sequence 100002, time 0",
        ),
        (lambda: visits(changed(8, time=np.nan)), r"no value in row 8 \(sequence 100003\)"),
        (lambda: em.fit(observed(ALLOWED * (np.arange(4) > 0)), visits()), NO_RECOVERY),
        (lambda: em.fit(observed(exact=[3]), visits(changed(5, state=4))), AFTER_DEATH),
        (lambda: em.fit(misclassified(), visits(changed(5, state=4))), "row 6 .* after state 3,"),
        (lambda: em.fit(observed(), visits(changed(3, state=4))), "after state 4, which is absorb"),
        (lambda: em.fit(observed(), em.Data(CAV["state"], sequence=CAV["id"])), "needs the time"),
        (lambda: em.fit(observed(), visits(CAV[CAV["time"] == 0].assign(state=0))), "second step"),
        (lambda: em.fit(observed(), visits(gate_x=0 * CAV["sex"])), "of gate_x is collinear"),
        (lambda: em.fit(observed(rates=np.ones((4, 4))), visits()), "zero where allowed rules"),
        (
            lambda: observed(rates=ALLOWED).log_prob(visits(gate_x=CAV["sex"])),
            "no value for rate_c",
        ),
        (lambda: observed(exact=[2]), "exact lists state 2, which allowed lets the chain leave"),
        (lambda: observed(exact=[4]), "numbered 0 to 3"),
        (lambda: observed(covariates_on=[(0, 2)]), r"lists \(0, 2\), which allowed rules out"),
        (lambda: em.Rates(np.eye(3)), "allowed marks no move"),
        (lambda: em.Rates(np.ones((2, 3))), "square"),
        (lambda: em.MarkovChain(3, transition=em.Rates(ALLOWED)), "allowed is for 4 states"),
        (lambda: observed(rates=ALLOWED).transition_matrix(elapsed=-1), "not negative"),
        (lambda: observed(rates=ALLOWED).transition_matrix(gate_x=[1]), "no use for gate_x"),
        (lambda: observed(rates=ALLOWED).forecast(visits(CAV[:7]), 2), "needs the coming times"),
        (lambda: observed(rates=ALLOWED).forecast(visits(CAV[:7]), time=[5]), "must rise from"),
    ],
)
def test_mistakes_are_named(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


@pytest.mark.thorough
def test_what_the_data_do_not_bear_on_is_warned_of():
    with pytest.warns(em.FitWarning, match=AFTER_DEATH):
        em.fit(observed(), visits(changed(5, state=4)))
    never_worse = CAV.assign(state=CAV.groupby("id")["state"].cummax())
    with pytest.warns(em.FitWarning, match="In state 1, the data show no move to state 0"):
        fit = em.fit(observed(), visits(never_worse))
    plain = em.fit(observed(np.triu(ALLOWED)), visits(never_worse))
    with pytest.warns(em.FitWarning, match="No standard error for part of rates"):
        errors = fit.standard_errors()["rates"]
    assert np.isnan(errors[[1, 2], [0, 1]]).all()
    assert_allclose(np.triu(errors), plain.standard_errors()["rates"], 1e-3)
    with pytest.raises(ValueError, match="the times are outcomes"):
        em.fit(*CASES["cav_exact_death"]()).bootstrap(kind="parametric")


@pytest.mark.thorough
def test_a_timed_state_needs_a_response_of_its_own():
    random, rates = np.random.default_rng(0), em.Rates([[0, 1, 1], [0, 0, 1], [0, 0, 0]], exact=2)
    level = CAV.groupby("id")["state"].cummax().clip(upper=2) * 4
    level += random.normal(size=len(CAV))
    data = visits(CAV.assign(state=level.where(CAV["state"] < 4, -99)))
    family = {"alive": (em.Gaussian(), 2), "dead": em.PointMass(-99)}
    fit = em.fit(em.HMM(family, transition=rates, initial=[1, 0, 0]), data, restarts=4)
    assert (fit.model.predict(data) == 2).tolist() == (CAV["state"] == 4).tolist()
    assert_allclose(fit.model.parameters()["alive.mean"].ravel(), [4, 8], atol=0.2)
    vague = em.HMM(em.Gaussian(), transition=rates, initial=[1, 0, 0])
    with pytest.warns(em.FitWarning, match="the rows do not show which those are"):
        em.fit(vague, visits(CAV.assign(state=level)), restarts=4)
