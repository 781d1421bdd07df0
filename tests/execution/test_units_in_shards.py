"""Groups, and sequences that each have a class, give in shards the fit that memory gives."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import emjax as em
from emjax.data.packing import Packing
from emjax.execution import sampling
from emjax.execution.shards import chunks
from emjax.execution.shards.processes import Processes
from tests.helpers import assert_same

SIZES = np.random.default_rng(0).integers(2, 14, 90)
UNITS = np.repeat(np.arange(len(SIZES)), SIZES)
X = np.random.default_rng(1).normal(size=len(UNITS))

CHAIN = em.HMM(em.Poisson(), 2, initial=[0.5, 0.5], transition=[[0.8, 0.2], [0.3, 0.7]])
LEVEL = em.StateSpace(
    1, transition=0.7, transition_noise=1, loadings=1, noise=1, initial_mean=0, initial_covariance=1
)
HALVES = {"weights": [0.4, 0.6]}
MODELS = {
    "groups": em.Mixture(em.Poisson(rate=[3.0, 5.0]), **HALVES),
    "regressions": em.Mixture(em.GLM("poisson", coef=[[1, 0.5], [1.5, -0.2]]), **HALVES),
    "effects": em.MixedEffects(0, coef=[1, 2], sigma=1, random_covariance=np.eye(2)),
    "classes": em.Mixture(em.Mixture(em.Poisson(), 2), 2).with_parameters(
        HALVES | {"inner.weights": [[0.3, 0.7], [0.6, 0.4]], "rate": [[[1], [9]], [[4], [20]]]}
    ),
    "chains": em.Mixture(CHAIN, 2).with_parameters(HALVES | {"rate": [[[1], [9]], [[4], [20]]]}),
    "levels": em.Mixture(LEVEL, 2).with_parameters(HALVES | {"offset": [[0], [6]]}),
}


@cache
def columns_of(name):
    """Draw a model's rows, and shuffle them."""
    has_steps = name in ("chains", "levels")
    x = {"x": X} if name in ("regressions", "effects") else {}
    y = MODELS[name].sample(0, **x, **{"lengths": SIZES} if has_steps else {"groups": UNITS})
    units = {"sequence": UNITS, "time": np.arange(len(y))} if has_steps else {"groups": UNITS}
    rows = np.random.default_rng(2).permutation(len(y))
    return {key: np.asarray(own)[rows] for key, own in ({"y": y} | x | units).items()}, UNITS[rows]


def part(name, first=0, end=np.inf):
    columns, units = columns_of(name)
    return em.Data(**{key: own[(first <= units) & (units < end)] for key, own in columns.items()})


def stream_of(name):
    return em.Stream([part(name, *span) for span in ((0, 1), (1, 40), (40, 90))])


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "_CHUNK_ROWS", 200)
    monkeypatch.setattr(chunks, "_TILE_ROWS", 200)


def assert_same_fit(found, expected):
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-7)
    assert (found.n_parameters, found.n_observations) == (expected.n_parameters, len(UNITS))
    assert_same(found.model.parameters(), expected.model.parameters(), rtol=1e-4, atol=1e-6)
    for method in "observed", "outer_product":
        assert_same(found.standard_errors(method), expected.standard_errors(method), rtol=1e-3)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.quick_cases("groups")
def test_a_stream_and_a_mesh_give_the_fit_in_memory(name):
    model, options = MODELS[name], {"tol": 1e-12}
    expected = em.fit(model, part(name), **options)
    streamed = em.fit(model, stream_of(name), **options)
    assert streamed._fitted.placed.reader.n_chunks > 3
    assert_same_fit(streamed, expected)
    assert_same_fit(em.fit(model, part(name), mesh=jax.devices(), **options), expected)


@pytest.mark.thorough
@pytest.mark.parametrize("family", [em.Poisson(), em.HMM(em.Poisson(), 2)])
@pytest.mark.parametrize("largest", [20, 300, 10**5])
def test_starts_from_a_sample_of_whole_units_reach_the_maximum(monkeypatch, family, largest):
    name = "groups" if isinstance(family, em.Poisson) else "chains"
    expected = em.fit(MODELS[name], part(name))
    monkeypatch.setattr(sampling, "largest_size", lambda *_: largest)
    found = em.fit(em.Mixture(family, 2), stream_of(name), restarts=8)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-5)


def test_a_parquet_stream_joins_a_group_that_goes_on_in_the_next_file(tmp_path):
    columns, units = columns_of("groups")
    table = pd.DataFrame({"y": columns["y"][:, 0], "who": units}).sort_values("who")
    cut = SIZES[:30].sum() + 1
    table[:cut].to_parquet(tmp_path / "0.parquet")
    table[cut:].to_parquet(tmp_path / "1.parquet")
    found = MODELS["groups"].log_prob(em.Stream.parquet(tmp_path, groups="who"))
    assert_allclose(found, MODELS["groups"].log_prob(em.Data(table.y, groups=table.who)))


def test_a_group_that_two_processes_share_is_refused(monkeypatch):
    monkeypatch.setattr(Processes, "gather", lambda _, value: [value, value])
    with pytest.raises(ValueError, match="is in more than one batch or process"):
        em.fit(MODELS["groups"], stream_of("groups"))


@pytest.mark.parametrize("seed", range(20))
def test_any_units_up_to_the_capacity_are_packed_whole_and_once(seed):
    generator = np.random.default_rng(seed)
    sizes = generator.integers(generator.choice([1, 9]), 10, generator.integers(1, 300))
    units, capacity = np.repeat(np.arange(len(sizes)), sizes), sizes.sum() + seed % 3
    for packing in (
        Packing.of_groups(capacity, sizes.max(), 32),
        Packing.of_sequences(capacity, sizes.min(), sizes.max()),
    ):
        lanes = np.vstack(packing.places(np.diff(units, prepend=-1) > 0).swapaxes(1, 2))
        assert lanes[lanes >= 0].tolist() == list(range(len(units)))
        assert sum(len(set(units[lane[lane >= 0]])) for lane in lanes) == len(sizes)
