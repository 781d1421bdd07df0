"""Mixtures of HMMs, of state-space models and of mixtures."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax
from scipy.stats import norm, poisson

import emjax as em
from tests.helpers import assert_same, numerical_covariance
from tests.models.components.brute_force import (
    CHAINS,
    KINDS,
    log_joint,
    of_chain,
    truth_of,
    units_of,
)
from tests.models.hmm.brute_force import enumerate_paths, marginals

SHORT = [4, 1, 6, 3, 5, 2, 6, 4]
MANY = [8, 14, 11, 17] * 40
each_kind = pytest.mark.parametrize("kind", KINDS)
thorough = pytest.mark.thorough


def drawn(kind, lengths, seed=0):
    y, labels = truth_of(kind).simulate(seed, **units_of(kind, lengths))
    return np.array(y, float), np.asarray(labels)


@cache
def fitted(kind):
    data = em.Data(drawn(kind, MANY)[0], **units_of(kind, MANY))
    return em.fit(KINDS[kind][0](), data), data


@each_kind
def test_the_likelihood_and_the_classes_are_those_written_out_by_brute_force(kind):
    y, firsts = drawn(kind, SHORT)[0], np.cumsum(SHORT) - SHORT
    y[[0, 7, 13], 0] = np.nan
    model, data = truth_of(kind), em.Data(y, **units_of(kind, SHORT))
    joint = log_joint(kind, KINDS[kind][1], y, SHORT)
    assert_allclose(np.add.reduceat(model.log_prob(data), firsts), logsumexp(joint, 1), 1e-10)
    assert_allclose(model.predict_proba(data), np.repeat(softmax(joint, 1), SHORT, 0), 1e-9)
    stepped, log_likelihood = em.step(model, data)
    assert log_likelihood == pytest.approx(logsumexp(joint, 1).sum(), rel=1e-10)
    assert_allclose(stepped.weights, softmax(joint, 1).mean(0), 1e-9)


@pytest.mark.quick_cases("hmm")
@each_kind
def test_a_default_fit_recovers_the_parameters_and_the_classes(kind):
    (fit, data), truth = fitted(kind), KINDS[kind][1]
    assert fit.converged and fit.n_agreed > 1
    assert fit.log_likelihood > truth_of(kind).log_prob(data).sum()
    for name, errors in fit.standard_errors().items():
        assert (abs(fit.model.parameters()[name] - truth[name]) <= 4 * errors).all(), name
    assert np.mean(fit.model.predict(data) == drawn(kind, MANY)[1]) > 0.9
    assert fit.n_parameters == {"hmm": 11, "state space": 19, "mixture": 23}[kind]
    assert ("inner.weights[component 2]" in fit.summary()) == (kind == "mixture")


@thorough
def test_the_errors_are_those_of_finite_differences_of_the_brute_force_likelihood():
    lengths = [5, 6] * 30
    y = drawn("hmm", lengths)[0]
    fit = em.fit(truth_of("hmm"), em.Data(y, lengths=lengths), tol=1e-12)
    found, errors = fit.model.parameters(), fit.standard_errors()

    def free(values):
        firsts = [values[name][..., 0].ravel() for name in ("weights", "initial", "transition")]
        return np.concatenate([*firsts, values["rate"].ravel()])

    def log_likelihood(point):
        shapes = {"weights": (), "initial": (2,), "transition": (2, 2)}
        *chances, rate = np.split(point, [1, 3, 7])
        values = {
            n: np.stack([p, 1 - p], -1).reshape(*s, 2) for (n, s), p in zip(shapes.items(), chances)
        }
        return logsumexp(
            log_joint("hmm", values | {"rate": rate.reshape(2, 2, 1)}, y, lengths), 1
        ).sum()

    covariance = numerical_covariance(log_likelihood, free(found), np.full(11, 1e-4))
    assert_allclose(free(errors), np.sqrt(np.diag(covariance)), rtol=2e-3)
    assert_same(fit.standard_errors("louis"), errors, rtol=1e-6)


def test_the_inner_states_are_those_of_every_path_within_each_class():
    y = drawn("hmm", SHORT)[0]
    model, data = truth_of("hmm"), em.Data(y, lengths=SHORT)
    classes = softmax(log_joint("hmm", CHAINS, y, SHORT), 1)
    joint, best = [], []
    for unit, chances in zip(np.split(y, np.cumsum(SHORT)[:-1]), classes):
        chains = zip(CHAINS["initial"], CHAINS["transition"], CHAINS["rate"])
        ways = [
            enumerate_paths(p, moves, poisson.logpmf(unit, rate.T)) for p, moves, rate in chains
        ]
        joint.append(np.stack([c * marginals(*own, 2) for c, own in zip(chances, ways)], 1))
        paths, heights = ways[chances.argmax()]
        best.append(paths[heights.argmax()])
    assert_allclose(model.predict_proba(data, inner=True), np.vstack(joint), atol=1e-10)
    assert_array_equal(model.predict(data, inner=True), np.concatenate(best))
    alone = model.component(1)
    assert isinstance(alone, em.HMM)
    assert alone.log_prob(y[:4]).sum() == pytest.approx(of_chain(CHAINS, 1, y[:4]))


def test_without_groups_each_cluster_is_itself_a_mixture():
    mean, weights = np.array([[0.0, 2.0], [10.0, 13.0]]), np.array([[0.3, 0.7], [0.5, 0.5]])
    inner = em.Mixture(em.Gaussian(mean=mean, covariance=1.0), 2, weights=weights)
    model, y = em.Mixture(inner, 2, weights=[0.4, 0.6]), np.linspace(-1, 14, 9)
    joint = norm.pdf(y[:, None, None], mean) * weights * [[0.4], [0.6]]
    assert_allclose(model.log_prob(y), np.log(joint.sum((1, 2))))
    assert_allclose(model.predict_proba(y, inner=True), joint / joint.sum((1, 2), keepdims=True))
    assert list(model.parameters()) == ["weights", "inner.weights", "mean", "covariance"]


@thorough
@pytest.mark.parametrize("shared", ["rate", "transition", ("initial", "rate"), "rate[state 0]"])
def test_a_fit_with_shared_parameters_is_a_maximum_among_those_that_share_them(shared):
    data = fitted("hmm")[1]
    fit = em.fit(KINDS["hmm"][0](shared=shared), data, tol=1e-12, restarts=8)
    assert fit.converged and fit.log_likelihood < fitted("hmm")[0].log_likelihood
    with jax.enable_x64(True):
        free, constrain = em.unconstrain(fit.model)
        slopes = jax.grad(lambda free: constrain(free).log_prob(data).sum())(free)
    assert max(abs(np.asarray(slope)).max() for slope in jax.tree.leaves(slopes)) < 1e-3
    for name in [shared] if isinstance(shared, str) else shared:
        value = fit.model.parameters()[name.partition("[")[0]]
        assert_array_equal(value[0, 0], value[1, 0])


@thorough
def test_a_gate_gives_each_sequence_its_own_weights_and_a_chain_may_have_one_too():
    generator = np.random.default_rng(0)
    age = np.repeat(generator.normal(size=len(MANY)), MANY)
    moves = np.array([[[0, 0], [-2, 0.5]], [[0, 0], [1.5, 0]]])
    values = {"gate": [[0, 0], [0.5, 1.5]], "inner.gate": [moves, -moves / 3]}
    values |= {name: CHAINS[name] for name in ("initial", "rate")}
    model = em.Mixture(em.HMM(em.Poisson(), 2, gate=em.SoftmaxGate()), 2, gate=em.SoftmaxGate())
    y = model.with_parameters(values).sample(0, gate_x=age, lengths=MANY)
    fit = em.fit(model, em.Data(y, gate_x=age, lengths=MANY), restarts=8)
    for name, errors in fit.standard_errors().items():
        assert (abs(fit.model.parameters()[name] - np.array(values[name])) <= 4 * errors).all()
    with pytest.raises(ValueError, match="vary within the sequence of row 1"):
        em.fit(model, em.Data(y, gate_x=np.arange(len(y)), lengths=MANY))


@thorough
def test_each_class_keeps_its_own_zeros():
    moves = [np.eye(2), [[0.6, 0.4], [0.3, 0.7]]]  # Stayers and movers.
    start = truth_of("hmm").with_parameters({"transition": moves})
    data = em.Data(start.sample(0, lengths=MANY), lengths=MANY)
    fit = em.fit(start, data)
    assert_array_equal(fit.model.family.transition[0], np.eye(2))
    assert fit.converged and fit.n_parameters == 9
    assert fit.model.reorder([1, 0]).log_prob(data).sum() == pytest.approx(fit.log_likelihood)
    assert_array_equal(fit.model.component(1).transition, fit.model.family.transition[1])


@thorough
@each_kind
def test_select_finds_the_number_of_classes_and_one_class_is_the_model_alone(kind):
    (fit, data), model = fitted(kind), KINDS[kind][0]()
    found = em.select(model, data, components=[1, 2, 3], restarts=8)
    assert found.best.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-3)
    alone = em.fit(model.family, data.y if kind == "mixture" else data)
    (one,) = (candidate for candidate in found.table if candidate.components == 1)
    assert one.log_likelihood == pytest.approx(alone.log_likelihood, abs=1e-3)
    assert one.n_parameters == alone.n_parameters


@pytest.mark.quick_cases("hmm")
@each_kind
def test_a_saved_fit_opens_whole(kind, tmp_path):
    fit, data = fitted(kind)
    em.save(tmp_path / "fit", fit)
    loaded = em.load(tmp_path / "fit")
    assert loaded.summary() == fit.summary()
    assert_array_equal(loaded.model.predict_proba(data), fit.model.predict_proba(data))


@thorough
@each_kind
def test_the_gradient_through_a_fit_is_that_of_finite_differences(kind):
    fit, data = fitted(kind)
    marked = np.repeat(np.arange(len(MANY)) % 3 == 0, MANY)

    def first_weight(extra):
        weighted = em.Data(data.y, weights=1 + extra * marked, **units_of(kind, MANY))
        return em.solve(fit.model, weighted, tol=1e-13).model.weights[0]

    with jax.enable_x64(True):
        slope = jax.jit(jax.grad(first_weight))(jnp.array(0.2))
        expected = (first_weight(0.201) - first_weight(0.199)) / 0.002
    assert slope == pytest.approx(expected, rel=1e-3)


@thorough
@each_kind
@pytest.mark.parametrize("method", ["nonparametric", "parametric"])
def test_the_bootstrap_and_the_sandwich_take_whole_units(kind, method):
    fit = fitted(kind)[0]
    expected = fit.standard_errors()["weights"]
    assert_allclose(fit.bootstrap(48, kind=method).standard_errors()["weights"], expected, 0.35)
    assert_allclose(fit.standard_errors("sandwich")["weights"], expected, 0.1)


@thorough
@each_kind
def test_a_missing_cell_is_its_expected_value_over_the_classes(kind):
    y, model = drawn(kind, SHORT)[0], truth_of(kind)
    y[7, 0], units = np.nan, units_of(kind, SHORT)
    values = {"hmm": np.arange(60), "mixture": [0, 1], "state space": np.linspace(-12, 12, 400)}

    def height(value):
        unit = np.where(np.isnan(y[5:11]), value, y[5:11])
        return logsumexp(log_joint(kind, KINDS[kind][1], unit, [6]))

    expected = softmax([*map(height, values[kind])]) @ values[kind]
    assert model.impute(em.Data(y, **units))[7, 0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: em.HMM(em.HMM(em.Poisson(), 2), 2), "one row at a time"),
        (lambda: em.Mixture(em.HMM(em.GLM(), 2, shared="sigma"), 2), "to the outer model"),
        (lambda: em.Mixture(em.Linkage(), 2), "family must be"),
        (lambda: truth_of("hmm").log_prob(em.Data([1, 2], groups=[0, 1])), "takes no groups"),
        (lambda: truth_of("hmm").expectation(), r"component\(j\)"),
        (lambda: truth_of("state space").predict(np.eye(2), inner=True), "needs classes"),
        (lambda: truth_of("mixture").component(0).predict(np.eye(6), inner=True), "are models"),
        (lambda: truth_of("hmm").component(2), "there are 2 components"),
        (lambda: em.fit(KINDS["hmm"][0](), np.arange(30)), "only 1 sequence"),
        (
            lambda: em.fit(truth_of("hmm"), [1, 2, 3], algorithm=em.Variational()),
            "Variational|only 1",
        ),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(attempt, words):
    with pytest.raises((TypeError, ValueError), match=words):
        attempt()
