"""Means, distribution functions, quantiles, marginals and conditionals, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import softmax

import emjax as em
from emjax.families.elliptical.catalogue import STRUCTURES
from emjax.models.model import as_model
from emjax.models.tails import predictive_tails
from tests.helpers import IRIS

LAWS = {
    "poisson": (em.Poisson(rate=3.5), stats.poisson(3.5)),
    "gaussian": (em.Gaussian(mean=1.0, covariance=4.0), stats.norm(1, 2)),
    "t": (em.StudentT(mean=1.0, scale=4.0, df=3.0), stats.t(3, 1, 2)),
    "gamma": (em.Gamma(mean=3.0, shape=1.5), stats.gamma(1.5, scale=2)),
    "exponential": (em.Exponential(rate=0.5), stats.expon(scale=2)),
    "log_normal": (em.LogNormal(mu=0.5, sigma=0.7), stats.lognorm(0.7, scale=np.exp(0.5))),
    "maxima": (em.Gumbel("max", location=1.0, scale=2.0), stats.gumbel_r(1, 2)),
    "minima": (em.Gumbel("min", location=1.0, scale=2.0), stats.gumbel_l(1, 2)),
    "negative_binomial": (em.NegativeBinomial(mean=4.0, shape=2.0), stats.nbinom(2, 1 / 3)),
    "bernoulli": (em.Bernoulli(probability=0.3), stats.bernoulli(0.3)),
    "uniform": (em.Uniform(-1.0, 3.0), stats.uniform(-1, 4)),
    "lanes": (em.Lanes(first=1.0, spacing=1.0, variance=4.0), stats.norm(1, 2)),
    "categorical": (
        em.Categorical([[1, 2, 7]], probabilities=[[0.2, 0.5, 0.3]]),
        stats.rv_discrete(values=([1, 2, 7], [0.2, 0.5, 0.3])),
    ),
}
WEIGHTS = np.array([0.3, 0.7])
MEAN = np.array([[0.0, 1.0, 2.0], [2.0, -1.0, 0.5]])
ROOTS = np.random.default_rng(0).normal(size=(2, 3, 3))
MATRICES = ROOTS @ ROOTS.swapaxes(1, 2) + np.eye(3)
ROWS = np.abs(np.random.default_rng(1).normal(size=(5, 3))).round()
TRANSITION = np.array([[0.9, 0.1], [0.3, 0.7]])
CHAIN = em.HMM(em.Poisson(rate=[2.0, 9.0]), initial=[0.5, 0.5], transition=TRANSITION)


@pytest.mark.quick_cases("poisson")
@pytest.mark.parametrize("name", LAWS)
def test_a_family_agrees_with_scipy(name):
    model, law = LAWS[name]
    y = np.array([-np.inf, -30, -1, 0, 0.5, 1, 2, 2.5, 7, 40, np.inf])
    assert_allclose(model.cdf(y), law.cdf(y), rtol=1e-9, atol=1e-300)
    p = np.array([1e-12, 0.01, 0.25, 0.55, 0.9, 1 - 1e-9, 1])
    assert_allclose(model.quantile(p), law.ppf(p), rtol=1e-6, atol=1e-14)
    assert_allclose(model.expectation(), [law.mean()])


def test_quantiles_of_counts_undo_the_distribution_function():
    model, counts = LAWS["poisson"][0], np.arange(7.0)
    assert_array_equal(model.quantile(stats.poisson(3.5).cdf(counts)), counts)
    assert_array_equal(model.quantile(stats.poisson(3.5).cdf(counts) + 1e-9), counts + 1)


def test_a_gated_mixture_of_regressions():
    gate, x = em.SoftmaxGate(coef=[[0, 0], [0.5, -1]]), np.array([-1.0, 0.0, 2.0])
    model = em.Mixture(em.GLM(coef=[[0, 1], [3, -2]], sigma=[1.0, 2.0]), gate=gate)
    weights, means = softmax([0 * x, 0.5 - x], 0), np.array([x, 3 - 2 * x])
    assert_allclose(model.expectation(x=x), (weights * means).sum(0)[:, None])
    assert_allclose(model.expectation(em.Data([np.nan] * 3, x=x)), model.expectation(x=x))
    expected = (weights * stats.norm(means, [[1], [2]]).cdf(0.7)).sum(0)
    assert_allclose(model.cdf(0.7, x=x), expected)
    assert_allclose(model.quantile(expected, x=x), 0.7)
    assert_allclose(model.reorder([1, 0]).cdf(0.7, x=x), expected)
    with pytest.raises(ValueError, match="p has 2 values for 3 rows"):
        model.quantile([0.1, 0.9], x=x)
    with pytest.raises(ValueError, match=r"between 0 and 1, not 1\.5"):
        model.quantile(1.5, x=x)


@pytest.mark.thorough
def test_derivatives_under_jit():
    def model(mean):
        family = em.Gaussian("diag", mean=jnp.stack([mean, 3.0]), covariance=[1.0, 2.0])
        return em.Mixture(family, weights=WEIGHTS)

    def conditional_mean(value):
        joint = em.Mixture(em.StudentT(mean=MEAN, scale=MATRICES, df=4.0), weights=WEIGHTS)
        return joint.condition({0: value}).expectation()[0]

    functions = lambda m: model(m).quantile(0.4), lambda m: model(m).cdf(1.0), conditional_mean
    with jax.enable_x64(True):
        for function in functions:
            both = jax.jit(jax.vmap(jax.value_and_grad(function)))
            values, slopes = both(0.5 + jnp.array([-1e-5, 0, 1e-5]))
            assert_allclose(slopes[1], (values[2] - values[0]) / 2e-5, rtol=1e-6)
    single = jax.jit(lambda m: model(m).quantile(0.4))(0.5)
    assert_allclose(model(0.5).cdf(single), 0.4, rtol=1e-5)


def test_an_hmm_predicts_each_step_from_those_before():
    y, laws = np.array([1, 8, np.nan, 11, 2]), stats.poisson([2.0, 9.0])
    predicted, states = [], np.array([0.5, 0.5])
    for value in y:
        predicted.append(states)
        states = states * (1 if np.isnan(value) else laws.pmf(value))
        states = states / states.sum() @ TRANSITION
    below, within = ((predicted * laws.cdf(y[:, None] - step)).sum(1) for step in (1, 0))
    assert_allclose(CHAIN.cdf(y), within)
    assert_allclose(CHAIN.expectation(y)[:, 0], np.dot(predicted, [2, 9]))
    assert_allclose(CHAIN.expectation(), [0.75 * 2 + 0.25 * 9])
    tails = np.exp(predictive_tails(CHAIN, CHAIN.prepared(em.Data(y))))[..., 0]
    assert_allclose(tails, [below, within, 1 - below, 1 - within])


@pytest.mark.thorough
def test_an_autoregression_predicts_the_steps_that_have_their_lags():
    states = em.GLM(coef=[[1, 0.5], [1, 0.5]], sigma=[1.0, 2.0])
    model = em.HMM.autoregressive(states, initial=[0.5, 0.5], transition=TRANSITION)
    y, expected = [2.0, 4.0, np.nan, 6.0, np.nan], [np.nan, 2, 3, np.nan, 4]
    assert_allclose(model.expectation(y)[:, 0], expected)
    assert_allclose(model.quantile(0.5, y), expected)


def joint_models():
    loadings = [[[1.0], [0.5], [-1.0]], [[0.3], [1.0], [1.0]]]
    shares = [[[0.2, 0.8, 0], [0.1, 0.3, 0.6], [0.5, 0.2, 0.3]]] * 2
    parts = {
        "size": (em.Gaussian(mean=MEAN[:, :2], covariance=MATRICES[:, :2, :2]), [2, 0]),
        "count": (em.Poisson(rate=[1.0, 3.0]), [1]),
    }
    families = {
        "full": em.Gaussian(mean=MEAN, covariance=MATRICES),
        "tied_t": em.StudentT("tied", mean=MEAN, scale=MATRICES[0], df=[3.0, 8.0]),
        "round_t": em.StudentT("EII", mean=MEAN, scale=2.0, df=4.0, shared_df=True),
        "diagonal_t": em.StudentT("EEI", mean=MEAN, scale=[1, 2, 3], df=[3.0, 8.0]),
        "factors": em.FactorAnalyzer(1, mean=MEAN, loadings=loadings, noise=0.5),
        "counts": em.NegativeBinomial(mean=np.exp(MEAN), shape=2.0),
        "items": em.Categorical([[0, 1], 3, 3], probabilities=shares),
        "independent": em.Independent(parts),
        "list": [em.Gaussian(mean=MEAN[0], covariance=MATRICES[0]), em.Uniform(-5, 5)],
    }
    return {name: em.Mixture(family, weights=WEIGHTS) for name, family in families.items()}


@pytest.mark.quick_cases("tied_t")
@pytest.mark.parametrize("name", joint_models())
def test_the_joint_density_is_a_marginal_times_a_conditional(name):
    model, rows = joint_models()[name], np.c_[np.ones(5), ROWS[:, 1:]]
    whole = model.marginal(0).log_prob([1.0]) + model.condition({0: 1.0}).log_prob(rows[:, 1:])
    assert_allclose(whole, model.log_prob(rows))
    if name != "factors":  # It takes no missing cells.
        gaps = np.where([True, False, True], rows, np.nan)
        assert_allclose(model.marginal([2, 0]).log_prob(rows[:, [2, 0]]), model.log_prob(gaps))


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["tied_t", "factors", "items", "independent", "list"])
def test_several_columns_give_each_marginal(name):
    model = joint_models()[name]
    draws = model.sample(0, 40_000)
    assert_allclose(model.cdf(ROWS), (draws[:, None] <= ROWS).mean(0), atol=0.012)
    assert_allclose(model.expectation(), draws.mean(0), atol=0.08)


@pytest.mark.thorough
@pytest.mark.parametrize("structure", [name for name in STRUCTURES if name.isupper()])
def test_every_structure_has_marginals_and_conditionals(structure):
    form = STRUCTURES[structure]
    matrix = [np.array([1.0, 2.0]), np.diagonal(MATRICES, 0, 1, 2), MATRICES][form.n_axes]
    if form.n_axes and structure[1:] != "VI" and structure != "VVV":
        matrix = np.stack([matrix[0], (1 + (structure[0] == "V")) * matrix[0]])
    if structure == "EVI":
        matrix = np.array([[1.0, 2, 3], [3, 1, 2]])
    if structure in ("EEV", "VEV", "EVV"):
        matrix[1] = matrix[1, ::-1, ::-1]
    family = em.Gaussian(structure, mean=MEAN, covariance=matrix[0] if form.is_shared else matrix)
    model, rows = em.Mixture(family, weights=WEIGHTS), np.c_[np.ones(5), ROWS[:, 1:]]
    whole = model.marginal(0).log_prob([1.0]) + model.condition({0: 1.0}).log_prob(rows[:, 1:])
    assert_allclose(whole, model.log_prob(rows))


def test_names_and_levels_follow(tmp_path):
    frame = pd.DataFrame({"a": IRIS[:, 0], "b": IRIS[:, 2], "kind": np.repeat([*"xyz"], 50)})
    parts = {"size": (em.Gaussian(), ["a", "b"]), "kind": (em.Categorical(), ["kind"])}
    model = em.initialize(em.Mixture(em.Independent(parts), 2), frame, 0)
    given = model.condition({"kind": "y", "a": 6.0})
    assert given.columns == ("b",)
    row = pd.DataFrame({"a": [6.0], "b": [np.nan], "kind": ["y"]})
    assert_allclose(given.weights, model.predict_proba(row)[0])
    em.save(tmp_path / "kinds.emjax", model.marginal(["kind"]))
    kinds = em.load(tmp_path / "kinds.emjax")
    assert_allclose(np.exp(kinds.log_prob(frame[::50])).sum(), 1)
    with pytest.raises(ValueError, match="column 'kind' has no level 'w'"):
        model.condition({"kind": "w"})
    with pytest.raises(ValueError, match="no column 'c'"):
        model.marginal(["c"])


@pytest.mark.thorough
def test_marginals_of_an_hmm_of_mixtures_and_conditionals_under_a_gate():
    family = em.Gaussian(mean=[MEAN, -MEAN], covariance=[MATRICES] * 2)
    inner = em.Mixture(family, 2, weights=[WEIGHTS] * 2)
    chain = em.HMM(inner, initial=[0.5, 0.5], transition=TRANSITION)
    gaps = np.where([True, False, True], ROWS, np.nan)
    assert_allclose(chain.marginal([2, 0]).log_prob(ROWS[:, [2, 0]]), chain.log_prob(gaps))
    assert_allclose(chain.expectation(), 0.5 * WEIGHTS @ MEAN)
    gate, x = em.SoftmaxGate(coef=[[0, 0], [0.5, -1]]), np.arange(5.0)
    model = em.Mixture(joint_models()["full"].family, gate=gate)
    given = model.condition({0: 1.0}).predict_proba(em.Data(ROWS[:, 1:], x=x))
    assert_allclose(given, model.predict_proba(em.Data(np.c_[np.ones(5), ROWS[:, 1:]], x=x)))


def test_zeros_and_priors_follow_a_new_order():
    transition, order = np.array([[0.5, 0.5, 0], [0, 0.7, 0.3], [0.1, 0, 0.9]]), [2, 0, 1]
    family = em.Poisson(rate=[1.0, 5.0, 9.0], prior=lambda own: -(own["rate"][0] ** 2))
    priors = {"prior": em.Dirichlet(1 + np.arange(9.0).reshape(3, 3))}
    priors["initial_prior"] = em.Dirichlet([1.0, 2.0, 3.0])
    model = em.HMM(family, initial=[0.6, 0.4, 0], transition=transition, **priors)
    moved = model.reorder(order)
    assert_array_equal(moved.transition, transition[np.ix_(order, order)])
    assert_array_equal(moved.selector.transitions.allowed(), moved.transition > 0)
    assert_array_equal(moved.selector.first.allowed(), [False, True, True])
    assert_array_equal(moved.prior.concentration[0], [9, 7, 8])
    assert_array_equal(moved.selector.first.prior.concentration, [3, 1, 2])
    assert moved.family.prior.log_density(moved.family) == -1
    with pytest.raises(ValueError, match="each of 0 to 2 once"):
        model.reorder([0, 0, 1])


def test_a_list_of_families_is_reordered_part_by_part():
    families = {"zero": em.PointMass(), "counts": (em.Poisson(rate=[2.0, 9.0]), 2)}
    model, y = em.Mixture(families, weights=[0.2, 0.3, 0.5]), [0, 1, 8]
    assert_allclose(model.reorder([2, 1, 0]).predict_proba(y), model.predict_proba(y)[:, ::-1])
    with pytest.raises(ValueError, match="keep together"):
        model.reorder([1, 0, 2])


def test_what_has_no_answer_is_refused_by_name():
    class Own(em.Family):
        quantile: jax.Array = em.parameter(em.Real())
        cdf: jax.Array = em.parameter(em.Real())

        def log_density(self, y):
            return -((y[0] - self.quantile - self.cdf) ** 2)

    own = Own(quantile=1.0, cdf=1.0)
    assert own.log_prob([3.0])[0] == -1
    with pytest.raises(TypeError, match=r"Own\(\) has no distribution function"):
        predictive_tails(as_model(own), em.Data([3.0]))
    with pytest.raises(TypeError, match=r"Multinomial\(\) gives no distribution of only some"):
        em.Multinomial(probabilities=[0.2, 0.3, 0.5]).marginal([0, 1])
    with pytest.raises(TypeError, match="cannot be conditioned"):
        CHAIN.condition({0: 1})
    with pytest.raises(ValueError, match="needs counts"):
        joint_models()["counts"].condition({0: 1.5})
