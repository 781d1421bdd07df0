"""Budgets of programs and equations. They stand in for timings, which tests cannot trust."""

import jax
import numpy as np
import pytest

import emjax as em
from emjax.engine import loop
from emjax.runtime import code_space, hardware
from emjax.runtime.compiling import Program
from tests.helpers import mixture


def clusters(n_rows, seed=0):
    generator = np.random.default_rng(seed)
    return generator.normal(size=(n_rows, 3)) + 5 * np.eye(4, 3)[np.arange(n_rows) % 4]


def count_equations(jaxpr):
    inner = (
        getattr(value, "jaxpr", value)
        for equation in jaxpr.eqns
        for values in equation.params.values()
        for value in (values if isinstance(values, tuple) else [values])
    )
    return len(jaxpr.eqns) + sum(count_equations(j) for j in inner if hasattr(j, "eqns"))


@pytest.fixture
def equations(monkeypatch):
    """The size of each program that is asked for, as if this process had loaded none."""
    sizes, find = [], Program._find

    def counting(self, effort, arguments, static):
        traced = jax.make_jaxpr(lambda *own: self.function(*own, **static))(*arguments)
        sizes.append(count_equations(traced.jaxpr))
        return find(self, effort, arguments, static)

    monkeypatch.setattr(code_space, "LOADED", {})
    monkeypatch.setattr(Program, "_find", counting)
    return sizes


COUNTS = np.random.default_rng(0).negative_binomial(5, 0.6 - 0.45 * (np.arange(400) % 2))


@pytest.mark.quick_cases("gaussian", "newton")
@pytest.mark.parametrize(
    ("model", "data", "most_programs", "most_equations"),
    [
        pytest.param(mixture(4), clusters(145), 7, 3300, id="gaussian"),
        pytest.param(em.Mixture(em.NegativeBinomial(), 2), COUNTS, 7, 4700, id="newton"),
        pytest.param(em.HMM(em.Gaussian(), 4), clusters(600), 7, 6200, id="hmm"),
    ],
)
def test_a_first_fit_keeps_to_its_budget(model, data, most_programs, most_equations, equations):
    em.fit(model, data).summary(standard_errors=False)
    assert len(equations) <= most_programs
    assert sum(equations) <= most_equations


def test_other_rows_components_and_starts_compile_nothing(traces):
    def use(n_rows, k, **options):
        y = clusters(n_rows, seed=n_rows)
        fit = em.fit(mixture(k), y, **options)
        (
            fit.summary(),
            fit.model.predict(y),
            fit.model.predict_proba(y[:7]),
            fit.model.log_prob(y[:1]),
        )

    use(145, 4)
    em.fit(mixture(3), np.random.default_rng(0).normal(size=(90, 3)))  # This one searches.
    traces.clear()
    for n_rows, k, restarts in (300, 2, 32), (350, 3, 5), (400, 4, 32), (470, 2, 50), (532, 3, 32):
        use(n_rows, k, restarts=restarts)
    assert traces == []


def test_only_a_fit_that_searches_compiles_the_moves(equations):
    em.fit(mixture(4), clusters(145))
    equations.clear()
    noise = np.random.default_rng(0).normal(size=(400, 3))
    assert em.fit(mixture(4), noise[:150], restarts=16).n_moves
    assert len(equations) == 1
    assert equations[0] <= 1500
    equations.clear()
    em.fit(mixture(3), noise[:110], restarts=12)
    assert equations == []


def test_on_an_accelerator_other_rows_share_code_too(monkeypatch):
    sets = clusters(145), clusters(400)
    expected = [em.fit(mixture(4), y).log_likelihood for y in sets]
    monkeypatch.setattr(hardware, "is_cpu", lambda: False)
    monkeypatch.setattr(hardware, "_device_floats", lambda: 2**24)
    first = em.fit(mixture(4), sets[0], search=False)
    traced = []
    monkeypatch.setattr(loop, "advance", lambda *a: traced.append(a))
    second = em.fit(mixture(4), sets[1], search=False)
    assert traced == []
    assert second._fitted.placed.blocks.n_filled is None  # No loop waits to learn its length.
    assert [first.log_likelihood, second.log_likelihood] == pytest.approx(expected)


def test_a_bootstrap_of_other_sizes_compiles_nothing(traces):
    em.fit(mixture(4), clusters(200)).bootstrap(20)
    traces.clear()
    em.fit(mixture(3), clusters(231)).bootstrap(30)
    assert traces == []


def test_other_sequences_and_states_compile_nothing(traces):
    y = np.repeat([1, 6, 15, 30], 25).take(np.arange(900), mode="wrap")
    y = np.random.default_rng(0).poisson(y)
    em.fit(em.HMM(em.Poisson(), 4), [y[:300], y[300:400]])
    traces.clear()
    em.fit(em.HMM(em.Poisson(), 3), y)
    em.fit(em.HMM(em.Poisson(), 2), np.split(y, 9))
    assert traces == []


def test_selection_shares_one_loop_among_structures(traces):
    y = clusters(160)
    em.select([em.Gaussian("VII"), em.Gaussian("EEI")], y, components=[2, 4])
    traces.clear()
    em.select([em.Gaussian(name) for name in ("EII", "VEI", "EVI")], y[9:], components=[3, 4])
    assert traces == []
