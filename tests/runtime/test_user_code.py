"""A user's code whose globals or closures change between two calls in one process."""

import functools
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import emjax as em
from emjax.runtime import code_space
from emjax.runtime.user_code import drop_stale_code

TABLE = np.zeros(200, np.float32)
SHIFT = 0.0
y = np.arange(3.0)


@pytest.fixture
def drops(monkeypatch):
    """Count the times that compiled code would be dropped, and keep it for other tests."""
    calls = []
    monkeypatch.setattr(code_space, "drop_all", lambda: calls.append(None))
    return calls


@pytest.fixture
def set_global(monkeypatch):
    return functools.partial(monkeypatch.setitem, globals())


def shifted(value):
    return value + jnp.asarray(TABLE)[7] + SHIFT


class Shifted(em.Family):
    centre: jax.Array = em.parameter(em.Real())

    def log_density(self, y):
        return -((shifted(y[0]) - self.centre) ** 2) / 2

    def initial(self, y, weights):
        return {"centre": weights @ y[:, 0]}


class Problem(em.Linkage):
    def describe(self):
        return str(shifted(0))


class Network(eqx.Module):
    slope: jax.Array

    def __call__(self, x):
        return shifted(self.slope * x)


@pytest.mark.thorough
def test_a_fit_and_a_solution_follow_a_table_that_is_edited_in_place(set_global):
    set_global("TABLE", table := np.zeros(200))

    def centres():
        rows = [1.0, 2.0, 6.0]
        return em.fit(Shifted(), rows).model.centre, em.solve(
            Shifted(centre=0.0), rows
        ).model.centre

    assert centres() == pytest.approx((3, 3))
    table += 5
    assert centres() == pytest.approx((8, 8))


def test_a_density_and_its_sampler_follow_a_global(set_global):
    helper = jax.jit(lambda value: shifted(value))
    model = em.Density(lambda y: helper(y[0]), sampler=lambda key: shifted(jnp.zeros(1)))
    assert (model.log_prob([1.0]).item(), model.sample(0, 1).item()) == (1, 0)
    set_global("SHIFT", 2.0)
    assert (model.sample(0, 1).item(), model.log_prob([1.0]).item()) == (2, 3)


def holders():
    def prior(parameters):
        return shifted(0)

    return {
        "family": em.HMM(Shifted(), 2),
        "part": em.Mixture([em.Gaussian(), em.Density(functools.partial(shifted))]),
        "prior": em.Mixture(em.Poisson(prior=prior), 2),
        "gate": em.Mixture(em.Poisson(), 2, gate=em.NeuralGate(Network(jnp.ones(2)))),
        "model": Problem(),
        "optimiser": em.Gamma(maximizer=em.Optax(optax.sgd(lambda step: shifted(1)))),
    }


@pytest.mark.parametrize("holder", ["family", "part", "prior", "gate", "model", "optimiser"])
def test_code_is_watched_wherever_a_model_holds_it(holder, drops, set_global):
    drop_stale_code(model := holders()[holder])
    drops.clear()
    set_global("y", y + 1)  # Only arguments have this name.
    drop_stale_code(model)
    assert not drops
    set_global("TABLE", np.ones(200))
    drop_stale_code(model)
    drop_stale_code(model)
    assert len(drops) == 1


class Settings:
    scale = 1.0

    def density(self, y):
        return self.scale * y[0]


def test_changes_are_seen_within_whatever_a_function_closes_over(drops, monkeypatch):
    numbers, named, frame = [1, 2], {"a": np.ones((4, 4))[::2]}, pd.DataFrame({"a": [1], "b": "x"})
    space, module, settings = types.SimpleNamespace(a=1), types.ModuleType("own"), Settings()
    module.a, on_device = 1, jnp.ones(3)
    model = em.Density(lambda y: (numbers, named, frame, space, module.a, on_device, settings))

    def rebind():
        nonlocal on_device
        on_device = on_device + 1

    changes = [
        lambda: None,
        numbers.reverse,
        lambda: named["a"].fill(2),
        lambda: frame.update({"a": [2]}),
        lambda: setattr(space, "a", 2),
        lambda: setattr(module, "a", 2),
        lambda: setattr(settings, "scale", 2.0),
        lambda: monkeypatch.setattr(Settings, "density", lambda self, y: 0),
        rebind,
    ]
    for count, change in enumerate(changes):
        change()
        drop_stale_code(model)
        drop_stale_code(model)
        assert len(drops) == count


def test_a_familys_parameters_are_no_part_of_its_code(drops):
    drop_stale_code(Shifted(centre=0.0))
    drops.clear()
    drop_stale_code(em.Mixture(Shifted(centre=np.arange(2.0))))
    assert not drops


def test_code_that_logs_its_own_calls_is_compiled_once(drops):
    calls = []

    class Logging(Shifted):
        def log_density(self, y):
            calls.append(None)
            return super().log_density(y)

    for _ in range(2):
        Logging(centre=1.0).log_prob(y)
        em.step(Logging(centre=1.0), y)
    assert calls
    assert not drops
