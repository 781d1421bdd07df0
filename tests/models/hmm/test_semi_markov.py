"""Semi-Markov chains, against enumeration, a sum over segments, and the ordinary HMM."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize
from scipy.special import logsumexp

import emjax as em
from tests.helpers import numerical_covariance
from tests.models.hmm.brute_force import log, marginals

FIRST, MEANS = np.array([0.2, 0.5, 0.3]), np.array([0.0, 2.0, 5.0])
JUMPS = np.array([[0, 0.7, 0.3], [0.4, 0, 0.6], [0.9, 0.1, 0]])
FREE = np.array([[0.2, 0.5, 0.3], [0.6, 0, 0.4], [0.1, 0.9, 0]])
STAYS = np.array([1.5, 0.4, 3.0])
DWELLS = {
    "poisson": (em.Poisson(rate=STAYS), [stats.poisson(mean) for mean in STAYS]),
    "negative_binomial": (
        em.NegativeBinomial(mean=STAYS, shape=[0.5, 2, 7]),
        [stats.nbinom(r, r / (r + mean)) for r, mean in zip([0.5, 2, 7], STAYS)],
    ),
    "free": (
        em.Categorical(probabilities=FREE),
        [stats.rv_discrete(values=(range(3), own)) for own in FREE],
    ),
}
Y = np.array([0.3, -0.4, np.nan, 4.1, 2.2, 5.5, 1.0])


def semi_markov(dwell, **changes):
    family = em.Gaussian("diag", mean=MEANS, covariance=np.ones(3))
    return em.HMM(family, dwell=dwell, **{"initial": FIRST, "transition": JUMPS} | changes)


def every_path(y, counts):
    """Every path, and its joint log-density. The last stay is known only to be at least so long."""
    paths = np.array(list(itertools.product(range(3), repeat=len(y))))
    ends, lasts = log(
        [[c.pmf(range(len(y))), c.sf(np.arange(len(y)) - 1)] for c in counts]
    ).swapaxes(0, 1)
    joint = np.nan_to_num(stats.norm.logpdf(y, MEANS[paths])).sum(1) + log(FIRST)[paths[:, 0]]
    for number, path in enumerate(paths):
        runs = [(state, len(list(run)) - 1) for state, run in itertools.groupby(path)]
        joint[number] += lasts[runs[-1]] + sum(ends[run] for run in runs[:-1])
        joint[number] += sum(np.log(JUMPS[a, b]) for (a, _), (b, _) in itertools.pairwise(runs))
    return paths, joint


def by_segments(emissions, first, jumps, counts):
    """The log-likelihood of one sequence, as a sum over where each stay began, with no cap."""
    n, totals = len(emissions), np.vstack([np.zeros(len(first)), emissions.cumsum(0)])
    ends = np.transpose([c.logpmf(np.arange(n)) for c in counts])
    lasts = np.transpose([c.logsf(np.arange(n) - 1) for c in counts])
    entered = np.tile(log(first), (n, 1))
    for t in range(1, n):
        left = np.logaddexp.reduce(entered[:t] + totals[t] - totals[:t] + ends[t - 1 :: -1])
        entered[t] = np.logaddexp.reduce(left[:, None] + log(jumps))
    return logsumexp(entered + totals[n] - totals[:n] + lasts[::-1])


@pytest.mark.quick_cases("negative_binomial")
@pytest.mark.parametrize("name", DWELLS)
def test_every_method_agrees_with_enumeration(name):
    model, (paths, joint) = semi_markov(DWELLS[name][0]), every_path(Y, DWELLS[name][1])
    twice = em.Data(np.tile(Y, 2), lengths=[7, 7])
    assert_allclose(model.sequence_log_prob(twice), logsumexp(joint))
    assert_allclose(
        model.predict_proba(twice), np.tile(marginals(paths, joint), (2, 1)), 1e-9, 1e-15
    )
    assert model.predict(twice).tolist() == 2 * paths[joint.argmax()].tolist()
    drawn = model.sample_states(0, Y, 4000) @ 3 ** np.arange(6, -1, -1)
    assert_allclose(
        np.bincount(drawn, minlength=3**7) / 4000, np.exp(joint - logsumexp(joint)), atol=0.02
    )
    ahead = marginals(*every_path(np.r_[Y[:5], np.nan, np.nan], DWELLS[name][1]))
    assert_allclose(model.filter(Y)[4], ahead[4], 1e-9)
    forecast = model.forecast(Y[:5], 2, n_draws=4000)
    assert_allclose(forecast.probabilities, ahead[5:], 1e-9)
    assert_allclose(forecast.draws.mean(0)[:, 0], ahead[5:] @ MEANS, atol=0.12)


@pytest.mark.thorough
def test_a_gate_says_where_a_stay_leads():
    x, (dwell, counts) = np.linspace(-2, 2, len(Y)), DWELLS["poisson"]
    gate = np.zeros((3, 3, 2))
    gate[0, 2], gate[1, 2], gate[2, 1] = [0.3, 1.0], [-0.5, 0.4], [0.2, -0.8]
    model = semi_markov(dwell, gate=em.SoftmaxGate()).with_parameters({"gate": gate})
    paths, joint = every_path(Y, counts)
    for step in range(1, len(Y)):
        odds = np.exp(gate @ [1, x[step]]) * (JUMPS > 0)
        change = np.eye(3) + odds / odds.sum(1, keepdims=True) / (JUMPS + np.eye(3))
        joint += np.log(change[paths[:, step - 1], paths[:, step]])
    data = em.Data(Y, gate_x=x)
    assert model.log_prob(data).sum() == pytest.approx(logsumexp(joint))
    assert_allclose(model.predict_proba(data), marginals(paths, joint), 1e-9, 1e-15)
    assert em.step(model, data, fixed="gate")[1] == pytest.approx(logsumexp(joint))


def test_geometric_stays_give_the_ordinary_hmm():
    stays = np.array([3.0, 40.0, 150.0])
    model = semi_markov(em.NegativeBinomial(mean=stays, shape=np.ones(3)))
    leaving = 1 / (1 + stays[:, None])
    plain = em.HMM(
        model.family, initial=FIRST, transition=leaving * JUMPS + (1 - leaving) * np.eye(3)
    )
    y = plain.sample(0, 900)
    assert_allclose(model.log_prob(y), plain.log_prob(y), 1e-9)
    assert_allclose(model.predict_proba(y), plain.predict_proba(y), 1e-8, 1e-14)
    assert model.predict(y).tolist() == plain.predict(y).tolist()
    assert_allclose(model.mean_stays(), plain.mean_stays())
    assert_allclose(model.stationary_distribution(), plain.stationary_distribution())


@pytest.mark.thorough
@pytest.mark.parametrize("name", DWELLS)
def test_drawn_stays_have_their_distribution(name):
    states = semi_markov(DWELLS[name][0]).simulate(0, 60_000).states
    runs = np.array([(state, len(list(run)) - 1) for state, run in itertools.groupby(states)])
    for state, counts in enumerate(DWELLS[name][1]):
        own, following = runs[runs[:, 0] == state, 1], runs[1:][runs[:-1, 0] == state, 0]
        assert_allclose(
            np.bincount(own, minlength=9)[:9] / len(own), counts.pmf(range(9)), atol=0.02
        )
        assert_allclose(
            np.bincount(following, minlength=3) / len(following), JUMPS[state], atol=0.02
        )


@pytest.mark.thorough
@pytest.mark.parametrize("name", DWELLS)
def test_a_fit_is_the_maximum_with_its_errors(name):
    def counts_at(point):
        if name == "free":
            odds = np.exp(np.c_[np.zeros(2), point.reshape(2, 2)])
            return [stats.rv_discrete(values=(range(3), own / own.sum())) for own in odds]
        means, shapes = np.exp(point[:2]), np.exp(point[2:])
        if name == "poisson":
            return [*map(stats.poisson, means)]
        return [stats.nbinom(r, r / (r + mean)) for r, mean in zip(shapes, means)]

    def log_likelihood(point):
        counts = counts_at(point[2:])
        emissions = stats.norm.logpdf(y.reshape(4, -1, 1), point[:2])
        return sum(by_segments(own, [0.5, 0.5], 1 - np.eye(2), counts) for own in emissions)

    dwell, truth = {
        "poisson": (em.Poisson(), {"dwell.rate": [2.0, 6.0]}),
        "negative_binomial": (
            em.NegativeBinomial(),
            {"dwell.mean": [3.0, 6.0], "dwell.shape": [2.0, 2.0]},
        ),
        "free": (em.Categorical(3), {"dwell.probabilities": [[0.2, 0.3, 0.5], [0.4, 0.3, 0.3]]}),
    }[name]
    blank = em.HMM(em.Gaussian("diag", covariance=[1.0, 1.0]), initial=[0.5, 0.5], dwell=dwell)
    truth |= {"mean": [0.0, 3.0], "transition": 1 - np.eye(2)}
    y = blank.with_parameters(truth).sample(1, lengths=[100] * 4)
    fit = em.fit(blank, em.Data(y, lengths=[100] * 4), fixed=["covariance", "initial"], restarts=4)
    values = fit.model.parameters()
    logs = np.log([own.reshape(2, -1) for name, own in values.items() if "dwell" in name])
    point = np.r_[
        values["mean"].ravel(),
        (logs[0, :, 1:] - logs[0, :, :1] if name == "free" else logs).ravel(),
    ]
    assert fit.converged and fit.n_parameters == len(point)
    assert fit.log_likelihood == pytest.approx(log_likelihood(point), abs=1e-7)
    assert -minimize(lambda p: -log_likelihood(p), point, tol=1e-2).fun < fit.log_likelihood + 1e-5
    errors = np.diag(numerical_covariance(log_likelihood, point, [2e-3] * len(point))) ** 0.5
    found = fit.standard_errors()
    assert_allclose(found["mean"].ravel(), errors[:2], 1e-3)
    for own in {"dwell.rate", "dwell.mean"} & found.keys():
        assert_allclose((found[own] / values[own]).ravel(), errors[2:4], 1e-3)


def long_stays():
    states = np.repeat([0, 1, 0, 1, 0, 1], [310, 95, 280, 110, 325, 40])
    return 40 * states + np.random.default_rng(0).normal(size=len(states))


@pytest.mark.thorough
def test_no_cap_on_a_stay_changes_a_likelihood_unnoticed():
    y, family = long_stays(), em.Gaussian("diag", mean=[0.0, 40.0], covariance=[1.0, 1.0])
    model = em.HMM(
        family, initial=[0.5, 0.5], transition=1 - np.eye(2), dwell=em.Poisson(rate=[20, 20])
    )
    emissions = stats.norm.logpdf(y[:, None], [0, 40])
    expected = by_segments(emissions, [0.5, 0.5], 1 - np.eye(2), [stats.poisson(20)] * 2)
    assert model.log_prob(y).sum() == pytest.approx(expected, abs=1e-6)
    assert em.step(model, y)[1] == pytest.approx(expected, abs=1e-6)
    with pytest.warns(em.FitWarning, match="Stays of over 64 steps change this result"):
        jax.jit(model.log_prob)(y).block_until_ready()
        jax.effects_barrier()


@pytest.mark.thorough
def test_a_fit_follows_stays_of_any_length(tmp_path):
    y = long_stays()
    fit = em.fit(em.HMM(em.Gaussian("diag"), 2, dwell=em.Poisson()), y, restarts=4)
    values = fit.model.parameters()
    assert fit.converged and len(fit.starts) == 4
    assert_allclose(fit.model.mean_stays(), [305, 102.5], 1e-4)
    emissions = stats.norm.logpdf(y[:, None], values["mean"].T, values["covariance"].T ** 0.5)
    counts = map(stats.poisson, values["dwell.rate"].ravel())
    expected = by_segments(emissions, values["initial"], 1 - np.eye(2), list(counts))
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-6)
    assert fit.bootstrap(4, kind="parametric").n_failed == 0
    em.save(tmp_path / "fit", fit)
    assert em.load(tmp_path / "fit").model.log_prob(y).sum() == pytest.approx(expected, abs=1e-6)


@pytest.mark.thorough
def test_a_long_sequence_in_segments_is_the_same_as_step_by_step():
    for separation in 1, 0.05:  # The second hardly forgets where it began.
        model = semi_markov(em.Poisson(rate=[12.0, 20.0, 6.0])).with_parameters(
            {"mean": separation * MEANS}
        )
        y = model.sample(0, 20_000)
        stepped, log_likelihood = em.step(model, y)
        assert log_likelihood == pytest.approx(model.log_prob(y).sum(), abs=1e-6)
        states = model.predict_proba(y)
        assert_allclose(stepped.family.mean, states.T @ y / states.sum(0)[:, None], 1e-8, 1e-10)


@pytest.mark.thorough
def test_gradients_are_those_of_finite_differences():
    model = semi_markov(DWELLS["negative_binomial"][0])
    y = model.sample(0, 60)

    def score(scale):
        return model.with_parameters({"dwell.mean": scale * STAYS}).log_prob(y).sum()

    def refitted(scale):
        others = [name for name in model.parameters() if name != "dwell.mean"]
        return em.solve(model, scale * y, fixed=others, tol=1e-13).model.mean_stays().sum()

    with jax.enable_x64(True):
        for function in score, refitted:
            expected = (function(1.001) - function(0.999)) / 0.002
            assert jax.grad(function)(1.0) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"transition": np.full((2, 2), 0.5)}, "the diagonal of transition must be 0"),
        ({"transition": np.full((2, 2), 0.5), "gate": em.SoftmaxGate()}, "diagonal of transition"),
        ({"transition": em.Rates(np.ones((2, 2)))}, "cannot be combined with Rates"),
        ({"n_states": 2, "initial": "stationary"}, "cannot be 'stationary'"),
        ({"n_states": 1}, "two states or more"),
        ({"n_states": 2, "dwell": em.Categorical()}, "need their longest length"),
        ({"n_states": 2, "dwell": em.Categorical([[1, 2]])}, "the counts from 0"),
        ({"n_states": 2, "dwell": em.Gamma()}, "dwell must be emjax.Poisson"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        em.HMM(em.Poisson(), **{"dwell": em.Poisson()} | arguments)
