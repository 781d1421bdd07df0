"""Item response models, against R's mirt and against integration by brute force."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import emjax as em
from tests.helpers import LATENT, assert_same, numerical_covariance, table

LSAT, SCIENCE = (em.datasets.load(name).data for name in ("lsat7", "science"))
AGREEMENT = ["never", "seldom", "often", "always"]


def chances(a, d, traits, items="graded"):
    """Of each level, by the textbook's formulas: shape (points, items, levels)."""
    eta = (traits @ a.T)[..., None]
    if items == "graded":
        return -np.diff(special.expit(eta + d), prepend=1, append=0)
    return special.softmax(np.arange(d.shape[1] + 1) * eta + np.pad(d, ((0, 0), (1, 0))), -1)


def on_grid(a, d, y, items="graded", correlation=None, step=0.02):
    """The points of a fine grid, and the log of each row's joint density with each."""
    size = a.shape[1]
    traits = np.array(list(itertools.product(np.arange(-7, 7, step), repeat=size)))
    inverse = np.linalg.inv(np.eye(size) if correlation is None else correlation)
    log_prior = special.log_softmax(-((traits @ inverse) * traits).sum(1) / 2)
    logs = np.log(chances(a, d, traits, items).clip(1e-300)).reshape(len(traits), -1)
    chosen = (y[..., None] == np.arange(d.shape[1] + 1)).reshape(len(y), -1)
    return traits, chosen @ logs.T + log_prior


def brute_force(*arguments, **options):
    return special.logsumexp(on_grid(*arguments, **options)[1], 1)


def drawn(n_rows, n_items, n_levels=2, n_traits=1, steepness=1.4, correlation=0, gaps=0):
    """Graded answers, each of one trait, with the true discriminations and intercepts."""
    rng, items = np.random.default_rng(0), np.arange(n_items)
    a = np.zeros((n_items, n_traits))
    a[items, items * n_traits // n_items] = steepness * rng.lognormal(0, 0.2, n_items)
    d = rng.normal(0, 0.7, (n_items, 1)) + np.linspace(2.5, -2.5, n_levels + 1)[1:-1]
    covariance = correlation + (1 - correlation) * np.eye(n_traits)
    traits = rng.multivariate_normal(np.zeros(n_traits), covariance, n_rows)
    y = ((traits @ a.T + rng.logistic(size=(n_rows, n_items)))[..., None] + d > 0).sum(-1)
    return np.where(rng.random(y.shape) < gaps, np.nan, y), a, d


def zeros_of(a):
    return [f"discrimination[{item}, {trait}]" for item, trait in np.argwhere(a == 0)]


@pytest.mark.parametrize(("name", "data"), [("lsat7_2pl", LSAT), ("science_graded", SCIENCE)])
def test_the_fit_and_its_errors_are_those_of_mirt(name, data):
    fit, peer = em.fit(em.LatentTrait(), data), LATENT[name]
    assert fit.log_likelihood == pytest.approx(peer["log_likelihood"], abs=1e-5)
    assert fit.n_parameters == peer["n_parameters"]
    for found, expected in zip(
        (fit.model.parameters(), fit.standard_errors()), zip(*peer["estimates"].values())
    ):
        assert_allclose(np.hstack(list(found.values())).ravel(), expected, rtol=3e-4)


@pytest.mark.quick_cases("1-graded", "2-partial_credit")
@pytest.mark.parametrize("items", ["graded", "partial_credit"])
@pytest.mark.parametrize("n_traits", [1, 2, 3])
def test_log_prob_and_scores_are_the_integrals(n_traits, items):
    y, a, d = drawn(12, 6, 3, n_traits, gaps=0.2)
    a += np.random.default_rng(1).normal(0, 0.3, a.shape)
    correlation = 0.4 + 0.6 * np.eye(n_traits) if n_traits > 1 else None
    model = em.LatentTrait(n_traits, items, discrimination=a, intercept=d, correlation=correlation)
    traits, log_joint = on_grid(a, d, y, items, correlation, [0.02, 0.1, 0.25][n_traits - 1])
    tolerance = [1e-6, 1e-4, 1e-3][n_traits - 1]
    assert_allclose(model.log_prob(y), special.logsumexp(log_joint, 1), atol=tolerance)
    posterior, scores = special.softmax(log_joint, 1), model.scores(y)
    mean = posterior @ traits
    assert_allclose(scores.mean, mean, atol=10 * tolerance)
    deviation = np.sqrt(posterior @ traits**2 - mean**2)
    assert_allclose(scores.standard_deviation, deviation, atol=10 * tolerance)
    likeliest = np.einsum("rp,pil->ril", posterior, chances(a, d, traits, items)).argmax(-1)
    assert_allclose(model.impute(y), np.where(np.isnan(y), likeliest, y))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("items", "n_levels"), [("graded", 2), ("graded", 4), ("partial_credit", 3)]
)
def test_adaptive_nodes_give_what_the_lattice_does(items, n_levels):
    y = drawn(300, 10, n_levels, 2, gaps=0.1)[0]
    shared = em.fit(em.LatentTrait(2, items), y)
    expected = shared.standard_errors(), shared.model.scores(y)

    class Adaptive(em.LatentTrait):
        def lattice(self):
            return None

    adaptive = em.fit(Adaptive(2, items), y)
    assert adaptive.log_likelihood == pytest.approx(shared.log_likelihood, abs=1e-3)
    assert_same(adaptive.standard_errors(), expected[0], rtol=5e-3)
    assert_allclose(adaptive.model.scores(y), expected[1], atol=2e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("steepness", [1.2, 4])
def test_200_items(steepness):
    y, a, _ = drawn(400, 200, 3, steepness=steepness)
    y[:2] = [[0], [2]]
    fit = em.fit(em.LatentTrait(), y)
    expected = brute_force(*fit.model.parameters().values(), y, step=0.005).sum()
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-3)
    assert np.corrcoef(fit.model.discrimination[:, 0], a[:, 0])[0, 1] > 0.75


@pytest.mark.thorough
def test_three_traits_of_a_long_test_take_adaptive_nodes():
    y, a, d = drawn(40, 180, 3, 3)
    model = em.LatentTrait(3, discrimination=a, intercept=d, levels=3)
    assert model.bind(em.Data(y)).lattice() is None
    # Uncorrelated traits that share no item are three separate tests.
    parts = [np.flatnonzero(own) for own in a.T]
    expected = sum(brute_force(a[own, t, None], d[own], y[:, own]) for t, own in enumerate(parts))
    assert_allclose(model.log_prob(y), expected, atol=2e-3)


def test_the_rasch_model_by_shared_and_by_fixed():
    y, weights = np.asarray(LSAT.y), np.asarray(LSAT.weights)
    fit = em.fit(em.LatentTrait(shared="discrimination"), LSAT)
    assert fit.n_parameters == 6
    assert np.ptp(fit.model.discrimination) == 0

    def log_likelihood(point):
        return weights @ brute_force(np.full((5, 1), point[0]), point[1:, None], y)

    point = np.r_[fit.model.discrimination[0], fit.model.intercept[:, 0]]
    slopes = [log_likelihood(point + h) - log_likelihood(point - h) for h in 1e-4 * np.eye(6)]
    assert np.abs(slopes).max() / 2e-4 < 1e-2
    errors = np.sqrt(np.diag(numerical_covariance(log_likelihood, point, np.full(6, 1e-3))))
    assert_allclose(fit.to_frame()["standard_error"][4:], errors, rtol=1e-3)
    held = em.fit(em.LatentTrait(discrimination=point[0]), LSAT, fixed="discrimination")
    assert (held.n_parameters, held.log_likelihood) == (5, pytest.approx(fit.log_likelihood))


@pytest.mark.thorough
@pytest.mark.parametrize("n_traits", [2, 3])
def test_several_traits_are_identified_whatever_the_start(n_traits):
    y, a, d = drawn(600, 4 * n_traits, 4, n_traits, correlation=0.3)
    fit = em.fit(em.LatentTrait(n_traits), y)
    found = fit.model.discrimination
    assert fit.n_parameters == a.size + d.size - n_traits * (n_traits - 1) // 2
    assert not np.triu(found, 1).any()
    assert (np.diag(found) > 0).all()
    assert np.isfinite(fit.standard_errors()["discrimination"]).all()
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(n_traits, n_traits)))[0]
    again = em.fit(em.LatentTrait(n_traits, discrimination=a @ turn, intercept=d), y)
    assert again.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-5)
    assert_allclose(again.model.discrimination, found, atol=0.01)


@pytest.mark.thorough
@pytest.mark.parametrize("shared", [(), "discrimination"])
def test_a_confirmatory_pattern_with_correlated_traits(shared):
    y, a, _ = drawn(500, 6, 2, 2, correlation=0.5)
    model = em.LatentTrait(2, discrimination=1.0 * (a > 0), correlated=True, shared=shared)
    fit = em.fit(model, y, fixed=zeros_of(a), tol=1e-11)
    assert fit.n_parameters == (2 if shared else 6) + 6 + 1
    assert not fit.model.discrimination[a == 0].any()
    found, (patterns, counts) = fit.model, np.unique(y, axis=0, return_counts=True)
    own = found.discrimination[a > 0][:: 3 if shared else 1]

    def log_likelihood(point):
        slopes = np.zeros(a.shape)
        slopes[a > 0] = np.repeat(point[7:], 3 if shared else 1)
        correlation = point[0] + (1 - point[0]) * np.eye(2)
        return counts @ brute_force(slopes, point[1:7, None], patterns, "graded", correlation, 0.2)

    point = np.r_[found.correlation[0, 1], found.intercept[:, 0], own]
    assert fit.log_likelihood == pytest.approx(log_likelihood(point), abs=2e-4)
    covariance = numerical_covariance(log_likelihood, point, np.full(len(point), 1e-3))
    error = fit.standard_errors()["correlation"][0, 1]
    assert error == pytest.approx(covariance[0, 0] ** 0.5, rel=5e-3)
    assert abs(point[0] - 0.5) < 3 * error


@pytest.mark.thorough
def test_a_mixture_finds_classes_that_find_other_items_easy():
    easiness = np.array([[1.2, -1.2] * 5, [-1, 1.4] * 5])[..., None]
    items = em.LatentTrait(discrimination=np.ones((2, 10, 1)), intercept=easiness)
    y, classes = em.Mixture(items, weights=[0.4, 0.6]).simulate(0, 1500)
    fit = em.fit(em.Mixture(em.LatentTrait(shared="discrimination"), 2, shared="discrimination"), y)
    assert fit.n_parameters == 1 + 1 + 20
    assert np.ptp(fit.model.family.discrimination) < 1e-12
    assert np.mean(fit.model.predict(y) == classes) > 0.95
    each = [brute_force(*fit.model.component(j).parameters().values(), y) for j in range(2)]
    expected = special.logsumexp(each, 0, fit.model.weights[:, None]).sum()
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-4)
    assert fit.model.component(1).scores(y).mean.shape == (1500, 1)


def test_text_levels_of_unequal_number(tmp_path):
    codes = table("science").astype(int) - 1
    codes["work"] = codes["work"].clip(1, 2)
    text = codes.apply(lambda own: pd.Categorical.from_codes(own, AGREEMENT))
    fit = em.fit(em.LatentTrait(), text)
    assert fit.n_parameters == 4 + 10
    assert "intercept[work, often]" in fit.summary()
    a, d = fit.model.parameters().values()
    assert not d[1, 1:].any()
    d = np.where(d == 0, -1e3, d)
    expected = brute_force(a, d, (codes - [0, 1, 0, 0]).to_numpy()).sum()
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-5)
    em.save(tmp_path / "fit", fit)
    assert_allclose(em.load(tmp_path / "fit").model.scores(text), fit.model.scores(text))
    assert set(fit.model.sample(0, 200)[:, 1]) == {"seldom", "often"}
    with pytest.warns(em.FitWarning, match="'comfort' .* alphabetical order: always, never"):
        em.initialize(em.LatentTrait(), text.astype(str), 0)


@pytest.mark.parametrize("items", ["graded", "partial_credit"])
def test_curves_and_information(items):
    _, a, d = drawn(1, 4, 4)
    traits, model = np.linspace(-3, 3, 7), em.LatentTrait(1, items, discrimination=a, intercept=d)
    curves = model.curves(traits)
    below, at, above = (chances(a, d, traits[:, None] + h, items) for h in (-1e-5, 0, 1e-5))
    assert_allclose(curves.probabilities, at, atol=1e-12)
    assert_allclose(curves.information[..., 0], (((above - below) / 2e-5) ** 2 / at).sum(-1), 1e-6)
    with pytest.raises(ValueError, match=r"not \(points, 1\)"):
        model.curves(np.zeros((3, 2)))


@pytest.mark.thorough
def test_draws_expectations_and_marginals_follow_the_density():
    _, a, d = drawn(1, 3, 3, 2)
    model = em.LatentTrait(2, discrimination=a + 0.4, intercept=d, correlation=[[1, 0.5], [0.5, 1]])
    patterns = np.array(list(itertools.product(range(3), repeat=3)))
    shares = np.exp(model.log_prob(patterns))
    assert shares.sum() == pytest.approx(1)
    counts = np.bincount((np.asarray(model.sample(0, 40_000)) @ [9, 3, 1]).astype(int))
    assert_allclose(counts / 40_000, shares, atol=0.007)
    assert_allclose(model.expectation(), shares @ patterns, atol=1e-5)
    pairs = np.exp(model.marginal([0, 1]).log_prob(patterns[::3, :2]))
    assert_allclose(pairs, shares.reshape(9, 3).sum(1), atol=1e-5)
    with pytest.raises(TypeError, match="not normal"):
        model.condition({0: 1})


@pytest.mark.thorough
@pytest.mark.parametrize("n_traits", [1, 2])
def test_gradients_through_a_fit(n_traits):
    y, a, d = drawn(300, 8, 3, n_traits)
    start = em.LatentTrait(n_traits, discrimination=a, intercept=d, levels=3)
    direction = np.random.default_rng(0).normal(size=300)

    def estimate(step):
        data = em.Data(y, weights=1 + step * direction)
        return em.solve(start, data, tol=1e-13).model.discrimination[-1, -1]

    with jax.enable_x64(True):
        slope = jax.jit(jax.grad(estimate))(jnp.zeros(()))
        assert slope == pytest.approx((estimate(0.01) - estimate(-0.01)) / 0.02, rel=2e-3)


@pytest.mark.thorough
def test_float32():
    fit = em.fit(em.LatentTrait(), np.asarray(SCIENCE.y, np.float32))
    assert fit.model.intercept.dtype == np.float32
    assert fit.log_likelihood == pytest.approx(LATENT["science_graded"]["log_likelihood"], abs=0.01)


@pytest.mark.thorough
@pytest.mark.parametrize("n_traits", [1, 2])
def test_an_item_that_separates_perfectly_is_named(n_traits):
    frame = pd.DataFrame(drawn(400, 8, 2, n_traits)[0], columns=list("abcdefgh"))
    with pytest.warns(em.FitWarning, match="column 'c', column 'again' separate people perfectly"):
        fit = em.fit(em.LatentTrait(n_traits), frame.assign(again=frame["c"]))
    assert fit.converged
    with pytest.warns(em.FitWarning, match="No standard error"):
        errors = fit.standard_errors()["intercept"][:, 0]
    assert np.flatnonzero(np.isnan(errors)).tolist() == [2, 8]


@pytest.mark.thorough
def test_compiled_code_warns_where_it_would_need_more_nodes():
    y, a, d = drawn(50, 10, steepness=8)
    model = em.LatentTrait(discrimination=a, intercept=d, levels=2)
    assert_allclose(model.log_prob(y), brute_force(a, d, y), atol=1e-5)
    with jax.enable_x64(True), pytest.warns(em.FitWarning, match="More quadrature nodes"):
        jax.block_until_ready(jax.jit(model.log_prob)(y))


Y, A, _ = drawn(100, 6, 2, 2)
ONE_ZERO = {"discrimination": A, "correlated": True}


@pytest.mark.parametrize(
    ("arguments", "y", "fixed", "message"),
    [
        ({}, pd.DataFrame(Y, columns=list("abcdef")).assign(b=1), (), "'b' has only one level"),
        ({}, np.c_[Y, np.arange(100)], (), "column 6 has 100 levels"),
        ({"levels": 3}, Y, (), "column 0 has the level '2' in no row"),
        ({}, Y[:, :2], (), "2 items cannot identify 1 trait:"),
        ({"n_traits": 2}, Y[:, :4], (), "4 items cannot identify 2 traits"),
        ({"n_traits": 4}, Y, (), "n_traits may be 1 to 3"),
        ({"items": "rasch"}, Y, (), "items must be"),
        ({"shared": "intercept"}, Y, (), "shared must be"),
        ({"correlated": True}, Y, (), "one trait has no correlation"),
        ({"n_traits": 2, "correlated": True}, Y, (), "need a pattern"),
        ({"n_traits": 2, **ONE_ZERO}, Y, zeros_of(A)[:1], "free to rotate"),
        ({"intercept": np.tile([0, 1], (6, 1))}, Y, (), "decreasing for each item"),
    ],
)
def test_bad_input_is_named(arguments, y, fixed, message):
    with pytest.raises(ValueError, match=message):
        em.fit(em.LatentTrait(**arguments), y, fixed=fixed)
