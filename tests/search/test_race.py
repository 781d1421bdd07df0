import io
import sys
import tracemalloc

import jax
import numpy as np
import pytest

import emjax as em
from emjax.data.cutting import cut
from emjax.execution import progress
from emjax.inference.information import observed_information
from emjax.parameters.restrictions import Fixed
from emjax.runtime.precision import full_precision
from emjax.search import starts
from tests.helpers import IRIS, IRIS_MAXIMUM, iris_start, log_likelihood, mixture


def many_rows(seed):
    generator = np.random.default_rng(seed)
    centres = np.array([[0, 0], [5, 0], [0, 5], [5, 5], [14, 2]])
    return generator.normal(size=(60_000, 2)) + centres[generator.integers(5, size=60_000)]


def test_a_second_fit_of_the_same_shapes_traces_nothing(traces):
    em.fit(mixture(3), IRIS).summary()
    traces.clear()
    other = em.Data(IRIS[::-1] ** 2, columns=["w", "x", "y", "z"])
    em.fit(mixture(3), other, seed=5, tol=1e-5, max_iter=777).summary()
    assert traces == []


@pytest.mark.thorough
def test_large_fits_drop_hopeless_starts_and_reuse_their_compiled_shapes(traces):
    y = many_rows(0)
    every = em.fit(mixture(5), y, restarts=12, tol=0, max_iter=40, threads=2)
    assert traces
    traces.clear()
    raced = em.fit(mixture(5), y, restarts=12, threads=2)

    assert traces == []
    assert {start.n_iter for start in every.starts} == {40}
    assert em.Status.DROPPED in {start.status for start in raced.starts}
    assert raced.log_likelihood == pytest.approx(every.log_likelihood, abs=1e-6)
    expected = log_likelihood("full", raced.model.parameters(), y)
    assert raced.log_likelihood == pytest.approx(expected, rel=1e-12)


def test_the_thread_count_does_not_change_the_answer(iris_fit):
    fit = em.fit(mixture(3), IRIS, threads=1)
    heights = [[s.log_likelihood for s in f.starts if s.status == 0] for f in (fit, iris_fit)]
    np.testing.assert_allclose(*heights, atol=1e-6)


def test_starts_that_go_non_finite_are_counted_and_dropped(monkeypatch):
    def spoil_every_other(*arguments):
        made = jax.tree.map(np.array, starts.make_starts(*arguments))
        made.parameters()["mean"][::2] = np.nan
        return made

    monkeypatch.setattr(sys.modules["emjax.search.strategy"], "make_starts", spoil_every_other)
    fit = em.fit(mixture(3), IRIS)
    assert fit.log_likelihood == pytest.approx(IRIS_MAXIMUM, abs=1e-5)
    assert "16 non_finite" in fit.summary()


def test_the_data_is_copied_once():
    y = np.random.default_rng(0).normal(size=(500_000, 8))
    with full_precision():
        cut(em.Data(y), 256, 2)
        tracemalloc.start()
        blocks = cut(em.Data(y), 256, 2)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        shared = jax.device_put(blocks.stack.y).unsafe_buffer_pointer()
    assert peak < 1.2 * y.nbytes
    assert shared == blocks.stack.y.ctypes.data


@pytest.mark.parametrize(
    "compute",
    [lambda model, blocks: model.e_step(blocks), lambda m, b: observed_information(m, b, Fixed())],
    ids=["e_step", "information"],
)
def test_working_memory_is_far_below_the_size_of_the_data(compute):
    y = np.tile(IRIS, (20_000, 1))
    with full_precision():
        compiled = jax.jit(compute).lower(iris_start(), cut(em.Data(y), 256)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < y.nbytes / 10


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "is_long", "shown"),
    [(Terminal, True, True), (Terminal, False, False), (io.StringIO, True, False)],
)
def test_the_bar_shows_on_long_fits_at_a_terminal(monkeypatch, stream, is_long, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0 if is_long else 1e6)
    em.fit(mixture(3), IRIS)
    assert ("/32 starts done" in sys.stderr.getvalue()) == shown
