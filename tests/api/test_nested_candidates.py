"""A model that contains another is never listed below it, nor given a wrong chi-squared test."""

import itertools

import jax
import numpy as np
import pytest

import emjax as em
from emjax.api import likelihood_ratio
from emjax.api import selection as selection_module
from emjax.models.model import as_model
from emjax.models.nesting import differing_count, frees_covariances, places_within, with_twins
from emjax.search import growth
from emjax.search.strategy import Direct
from tests.helpers import IRIS, iris_start, mixture

GENERATOR = np.random.default_rng(0)
X = GENERATOR.normal(size=120)
COUNTS = GENERATOR.poisson(np.repeat([2, 9, 2], 40))
RATES = em.Poisson(rate=[[2.0], [9.0]])
MOVES = np.array([[0.9, 0.1], [0.3, 0.7]])


def assert_never_lower(selection, contains=lambda larger, smaller: larger == smaller):
    for larger, smaller in itertools.permutations(selection.table, 2):
        if larger.components >= smaller.components and contains(larger.family, smaller.family):
            assert larger.log_likelihood > smaller.log_likelihood - 1e-6, (larger[:3], smaller[:3])


@pytest.mark.quick_cases("weights", "transitions")
@pytest.mark.parametrize(
    ("model", "x"),
    [
        (em.Mixture(RATES, weights=[0.3, 0.7]), None),
        (em.Mixture(RATES, gate=em.SoftmaxGate(coef=[[0.0, 0], [1, 2]])), X),
        (em.HMM(RATES, initial=[0.2, 0.8], transition=MOVES), None),
        (em.HMM(RATES, initial="stationary", transition=MOVES), None),
        (
            em.HMM(
                RATES,
                initial=[0.2, 0.8],
                gate=em.SoftmaxGate(coef=[[[0.0, 0], [1, 2]], [[0, 0], [-1, 1]]]),
            ),
            X,
        ),
    ],
    ids=["weights", "gate", "transitions", "stationary", "gated transitions"],
)
def test_twins_leave_the_distribution_as_it_was(model, x):
    data, larger = em.Data(COUNTS, gate_x=x), with_twins(model.resized(4), model, [0, 0])
    assert larger.n_latent == len(larger.family.rate) == 4
    np.testing.assert_allclose(larger.log_prob(data), model.log_prob(data))


def test_which_structures_contain_which():
    names = ["EII", "spherical", "diag", "tied", "EEV", "VVE", "full"]
    within = {
        a: [b for b in names if frees_covariances(mixture(3, a), mixture(2, b))] for a in names
    }
    assert within["full"] == names
    assert within["tied"] == ["EII", "tied"]
    assert within["EEV"] == ["EII", "tied", "EEV"]
    assert within["VVE"] == ["EII", "spherical", "diag", "tied", "VVE"]
    assert not frees_covariances(em.HMM(em.Gaussian(), 2), mixture(2, "diag"))
    assert not frees_covariances(em.Mixture(em.Gaussian(), 2, shared="mean"), mixture(2, "diag"))


@pytest.mark.parametrize("structure", ["spherical", "diag", "tied"])
def test_a_restricted_gaussian_is_written_as_a_full_one(structure):
    smaller = iris_start(structure)
    larger = with_twins(mixture(4), smaller, [2])
    np.testing.assert_allclose(larger.log_prob(IRIS), smaller.log_prob(IRIS))


@pytest.mark.quick_cases("1-few")
@pytest.mark.parametrize("components", [range(3, 8), [2, 5, 8]], ids=["few", "gaps"])
@pytest.mark.parametrize("seed", [1, 2])
def test_more_components_never_fit_worse(seed, components):
    generator = np.random.default_rng(seed)
    y = generator.normal(size=(200, 6)) + 4 * generator.normal(size=(5, 6))[np.arange(200) % 5]
    selection = em.select(em.Gaussian(), y, components=components, restarts=2, init="random_rows")
    assert len(selection.table) >= len(components) - 1
    assert_never_lower(selection)
    for row in selection.table:
        assert row.log_likelihood == pytest.approx(row.fit.model.log_prob(y).sum())


@pytest.fixture
def hindered(monkeypatch):
    """Make the own starts of each model with more than two components seem to end far down."""
    job = Direct.job

    def ending_low(work, is_hurried=False):
        yield from job(work, is_hurried)
        if work.layouts.model.n_latent > 2:
            states = work.race.runs.states
            states.log_likelihood[:] -= 1000
            states.history[:] -= 1000

    monkeypatch.setattr(Direct, "job", ending_low)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("template", "x", "options"),
    [
        (em.Poisson(), None, {"max_iter": 3}),
        (em.HMM(em.Poisson(), 1), None, {}),
        (em.HMM(em.Mixture(em.Poisson(), 2), 1), None, {"components": [2, 3]}),
        (em.Mixture(em.GLM("poisson"), 1, gate=em.SoftmaxGate()), X, {}),
        (em.Gaussian("diag", covariance=4.0), None, {"fixed": "covariance", "components": [2, 3]}),
    ],
    ids=["unfinished", "hmm", "mixtures in states", "experts", "fixed"],
)
def test_a_larger_model_catches_up_from_a_poor_fit(template, x, options, hindered, monkeypatch):
    options = {
        "components": [2, 3, 5],
        "restarts": 1,
        "search": False,
        "init": "random_rows",
    } | options
    monkeypatch.setattr(selection_module, "warn_of_concerns", lambda *_: None)
    selection = em.select(template, data := em.Data(COUNTS, x=x), **options)
    assert len(selection.table) == len(options["components"]), selection
    assert_never_lower(selection)
    for row in selection.table:
        assert row.log_likelihood == pytest.approx(row.fit.model.log_prob(data).sum())


@pytest.mark.thorough
def test_freer_covariances_never_fit_worse():
    names = ["EII", "VEI", "VVI", "EEE", "VVE", "VEV", "VVV"]
    options = {"components": [3, 4], "restarts": 1, "init": "random_rows", "search": False}
    selection = em.select({name: em.Gaussian(name) for name in names}, IRIS, **options)
    assert len(selection.table) >= 12
    assert_never_lower(
        selection, lambda a, b: all("IEV".find(i) >= "IEV".find(j) for i, j in zip(a, b))
    )


def test_one_that_cannot_catch_up_fails_with_the_reason(hindered, monkeypatch):
    monkeypatch.setattr(growth, "catch_up", lambda *_: iter(()))
    options = {"components": [2, 5], "restarts": 2, "init": "kmeans", "search": False}
    selection = em.select({"full": em.Gaussian()}, IRIS, **options)
    assert [row.components for row in selection.table] == [2]
    assert "no regular maximum was found as high as that of full with 2" in selection.failed[0][2]


def test_a_bug_in_a_family_is_raised_and_not_listed_as_a_failure():
    class Faulty(em.Family):
        centre: jax.Array = em.parameter(em.Real())

        def log_density(self, y):
            return -((y[0] - self.centre) ** 2) / 2

        def initial(self, y, weights):
            return {"centre": float("a bug")}

    with pytest.raises(ValueError, match=r"^could not convert string to float: 'a bug'"):
        em.select([Faulty(), em.Poisson()], COUNTS, components=[2], restarts=1)


def in_states(count):
    return em.HMM(em.Mixture(em.Poisson(), count), 2)


def parts(**counts):
    families = {"a": em.Poisson(), "b": em.NegativeBinomial()}
    return em.Mixture({name: (families[name], count) for name, count in counts.items()})


@pytest.mark.parametrize(
    ("null", "alternative", "counted"),
    [
        (in_states(1), in_states(2), "components"),
        (em.HMM(em.Poisson(), 2), in_states(2), "components"),
        (em.HMM(em.Poisson(), 2), in_states(1), None),
        (em.Poisson(), em.HMM(em.Poisson(), 2), "states"),
        (em.Mixture(em.Poisson(), 2), em.HMM(em.Poisson(), 2), None),
        (parts(a=2, b=1), parts(a=1, b=2), "each family's components"),
        (parts(a=2, b=1), parts(b=1, a=2), None),
        (em.FactorAnalyzer(1), em.FactorAnalyzer(2), None),
        (em.FactorAnalyzer(2), em.Gaussian("full"), None),
        (em.StateSpace(1), em.StateSpace(2), "states"),
        (em.Gaussian("diag"), em.StateSpace(1), "states"),
        (mixture(2, "tied"), mixture(2, "full"), None),
    ],
)
def test_counts_are_compared_at_every_depth(null, alternative, counted):
    assert differing_count(as_model(null), as_model(alternative)) == counted


@pytest.mark.thorough
def test_chi_squared_is_refused_between_hmms_whose_states_hold_other_mixtures():
    y = np.random.default_rng(0).poisson(np.r_[np.tile([1, 12], 40), np.tile([50, 120], 40)])
    y = np.r_[
        np.random.default_rng(1).permutation(y[:80]), np.random.default_rng(2).permutation(y[80:])
    ]
    null, alternative = (em.fit(in_states(count), y, restarts=4) for count in (1, 2))
    with pytest.raises(ValueError, match="not chi-squared when the numbers of components differ"):
        em.likelihood_ratio_test(null, alternative, method="chi_squared")


@pytest.mark.thorough
def test_no_replicate_of_a_bootstrap_test_leaves_the_alternative_below_the_null():
    y = np.random.default_rng(0).poisson(np.repeat([2, 30, 100], 40))
    null, alternative = (em.fit(em.Mixture(em.Poisson(), k), y, search=False) for k in (3, 4))
    gains = []
    with pytest.MonkeyPatch.context() as patch:
        run = likelihood_ratio.for_replicates
        patch.setattr(
            likelihood_ratio, "for_replicates", lambda *a: gains.append(run(*a)) or gains[0]
        )
        em.likelihood_ratio_test(null, alternative, replicates=64, restarts=1, init="random_rows")
    assert gains[0][0].min() > -0.02


@pytest.mark.parametrize("copied", [[0, 0], [1, 3], [2, 1]])
def test_twins_beside_other_families_make_the_same_distribution(copied):
    parts = {"zero": em.PointMass(), "count": (em.Poisson(), 2), "noise": em.Uniform(0, 30)}
    template, y = em.Mixture(parts), [0, 1, 5, 20]
    values = {"weights": [0.1, 0.2, 0.3, 0.4], "count.rate": [[2], [9]]}
    smaller = template.with_parameters(values)
    twins = with_twins(template.resized(6), smaller, np.array(copied))
    np.testing.assert_allclose(twins.log_prob(y), smaller.log_prob(y))
    assert places_within(twins, smaller).tolist() == [0, 1, 2, 5, 3, 4]
