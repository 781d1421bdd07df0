"""On small, hard data the answer should not depend on the seed."""

import jax
import numpy as np
import pytest

import emjax as em
from emjax.execution.checkpoints import Checkpoint
from emjax.runtime.compiling import Program
from emjax.runtime.trees import is_traced
from emjax.search import patience
from emjax.search.annealing import anneal, worth_of_rows
from emjax.search.descent import Descent
from emjax.search.split_merge import find_births
from tests.helpers import IRIS, IRIS_MAXIMUM, log_likelihood, mixture, two_clusters


@pytest.fixture
def broods(monkeypatch):
    """How many broods of random moves each generation makes."""
    seen, generation = [], Descent.generation

    def recording(self, count):
        seen.append(count)
        return generation(self, count)

    monkeypatch.setattr(Descent, "generation", recording)
    return seen


@pytest.fixture
def exchanges(monkeypatch):
    """The name of each compiled program that the host calls."""
    seen, at = [], Program.at

    def recording(self, effort, *arguments, **static):
        seen.extend([] if is_traced(arguments) else [self.function.__name__])
        return at(self, effort, *arguments, **static)

    monkeypatch.setattr(Program, "at", recording)
    return seen


def test_a_small_fit_makes_few_exchanges_with_the_host(exchanges):
    assert em.fit(mixture(2), two_clusters(6, 1), threads=2).n_agreed > 20
    assert 3 <= len(exchanges) <= 20
    assert "moved" not in exchanges
    exchanges.clear()
    fit = em.fit(mixture(4), IRIS, threads=2)
    assert fit.log_likelihood == pytest.approx(-157.77, abs=0.01)
    assert "moved" in exchanges
    assert len(exchanges) <= 100


def test_a_search_takes_the_same_path_on_any_number_of_threads():
    one, three = (em.fit(mixture(4), IRIS, seed=2, threads=threads) for threads in (1, 3))
    assert list(one.starts) == list(three.starts)
    assert one.n_moves == three.n_moves > 0


def test_what_a_searched_fit_reports_is_true():
    fit = em.fit(mixture(4), IRIS, seed=2)
    assert fit.n_moves > 0
    for start, trace in zip(fit.starts, fit.traces, strict=True):
        assert (start.log_likelihood, start.n_iter) == (trace[-1], len(trace) - 1)
        assert start.status != em.Status.MAX_ITER
    level = [s for s in fit.starts if abs(s.log_likelihood - fit.log_likelihood) < 1e-3]
    assert fit.n_agreed == sum(s.status == em.Status.CONVERGED for s in level)
    assert fit.trace[0] == pytest.approx(log_likelihood("full", fit.start.parameters(), IRIS))
    assert fit.trace[-1] == pytest.approx(log_likelihood("full", fit.model.parameters(), IRIS))


def test_a_search_that_is_interrupted_resumes_to_the_same_fit(tmp_path, monkeypatch, broods):
    whole, save = em.fit(mixture(4), IRIS), Checkpoint.save
    assert len(broods) > 3
    broods.clear()

    def save_and_die(self, snapshot, at_once):
        save(self, snapshot, at_once)
        if len(broods) == 3:
            assert snapshot["descent"]["children"]
            raise SystemExit

    options = {"checkpoint": tmp_path / "fit", "checkpoint_every": 0}
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Checkpoint, "save", save_and_die)
        em.fit(mixture(4), IRIS, **options)
    resumed = em.fit(mixture(4), IRIS, **options)
    assert list(resumed.starts) == list(whole.starts)
    assert resumed.n_moves == whole.n_moves
    broods.clear()
    assert list(em.fit(mixture(4), IRIS, **options).starts) == list(whole.starts)
    assert broods == []


@pytest.mark.thorough
def test_every_seed_finds_the_same_maximum_of_wine():
    y = em.datasets.load("wine").data.y
    fits = [em.fit(mixture(3), y, seed=seed) for seed in range(3)]
    heights = [log_likelihood("full", fit.model.parameters(), y) for fit in fits]
    assert np.ptp(heights) < 1e-4
    assert all(fit.converged for fit in fits)
    assert heights[0] > em.fit(mixture(3), y, restarts=96, search=False).log_likelihood + 1


@pytest.mark.quick_cases("1")
@pytest.mark.parametrize("seed", range(1, 5))
def test_a_deep_search_of_iris_finds_only_spurious_maxima_above_the_known_one(seed, monkeypatch):
    monkeypatch.setattr(patience, "CONSENSUS", 2 if seed > 1 else 1)
    fit = em.fit(mixture(3), IRIS, seed=seed)
    assert fit.log_likelihood == pytest.approx(IRIS_MAXIMUM, abs=1e-4)


def test_an_easy_problem_gets_no_moves(broods):
    fit = em.fit(mixture(2), two_clusters(6, 1))
    assert (broods, fit.n_moves) == ([], 0)
    assert "Only one start" not in fit.summary(standard_errors=False)


def test_the_summary_says_when_the_maximum_was_reached_once():
    noise = np.random.default_rng(0).normal(size=(150, 4))
    fit = em.fit(mixture(3), noise, restarts=4, search=False)
    assert fit.n_agreed == 1
    assert "Only one start reached this maximum" in fit.summary(standard_errors=False)


def test_the_work_is_bounded_by_the_budget(broods, monkeypatch):
    noise = np.random.default_rng(0).normal(size=(150, 4))
    monkeypatch.setattr(patience, "_LEAST_WORK", 15)
    monkeypatch.setattr(patience, "_MOST_WORK", 15)
    fit = em.fit(mixture(4), noise)
    assert 1 <= sum(broods) <= 6
    assert len(fit.starts) == 32
    assert fit.log_likelihood >= em.fit(mixture(4), noise, search=False).log_likelihood


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::emjax.FitWarning")
def test_a_regular_maximum_is_looked_for_when_no_start_finds_one():
    """Three equal rows far out draw a component onto them from every k-means start."""
    y = np.r_[two_clusters(5, 1)[:100], np.full((3, 4), 16.0)]
    options = {"init": "kmeans"}
    assert em.fit(mixture(3), y, search=False, **options).status == em.Status.COLLAPSED
    assert em.fit(mixture(3), y, **options).converged


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [30, 55])
def test_an_hmm_of_one_sequence_gets_its_best_first_state(seed):
    generator = np.random.default_rng(seed)
    y = generator.poisson(np.where(np.cumsum(generator.random(100) < 0.1) % 2, 4, 7))
    fit, plain = (em.fit(em.HMM(em.Poisson(), 2), y, search=on) for on in (True, False))
    held = (plain.model.with_parameters({"initial": initial}) for initial in np.eye(2))
    best = max(em.fit(start, y, fixed="initial").log_likelihood for start in held)
    assert (plain.n_agreed, plain.log_likelihood < best - 0.5) == (32, True)
    assert fit.log_likelihood == pytest.approx(best, abs=1e-4)


def test_the_worth_of_a_row_is_what_it_adds_to_a_cells_likelihood():
    generator = np.random.default_rng(0)
    points, labels = generator.normal(size=(600, 2)), np.arange(600) % 3

    def height(rows):
        covariance = np.cov(points[rows].T, bias=True)
        return rows.sum() * (np.log(rows.sum()) - np.linalg.slogdet(covariance)[1] / 2)

    augmented, cells = np.c_[np.ones(600), points], np.eye(3)[labels].T[None]
    moments = (augmented.T * cells[..., None, :]) @ augmented
    with jax.enable_x64(True):
        worth = np.array(jax.jit(worth_of_rows)(moments, augmented[:5], cells[..., :5])[0])
    for row, cell in np.ndindex(5, 3):
        is_row = np.arange(600) == row
        expected = height((labels == cell) | is_row) - height((labels == cell) & ~is_row)
        assert worth[cell, row] == pytest.approx(expected, abs=0.01)


def test_annealing_mends_a_partition_and_leaves_padding_and_idle_cells_alone():
    generator, truth = np.random.default_rng(0), np.arange(256) // 50 % 3
    points = np.float32(8 * np.eye(3)[truth] + generator.normal(size=(256, 3))).T
    labels = np.where(generator.random((8, 256)) < 0.3, generator.integers(3, size=(8, 256)), truth)
    arguments = points, np.float32(np.arange(256) < 150), np.arange(4) < 3, np.int32(labels)
    mended, kept = (
        jax.jit(anneal)(*arguments, np.arange(8, dtype="u4"), np.int32(n)) for n in (150, 0)
    )
    # The hottest melt the partition, and may then freeze into another.
    assert (mended[:, :150] == truth[:150]).all(1).sum() >= 3
    assert mended.max() < 3
    assert (mended[:, 150:] == labels[:, 150:]).all()
    assert (kept == labels).all()


def test_a_birth_gathers_a_cluster_that_is_scattered_over_others():
    generator, truth = np.random.default_rng(0), np.r_[np.arange(800) % 4, [4] * 30]
    points = 6 * np.eye(5, 20)[truth] + generator.normal(size=(830, 20))
    labels = np.where(truth < 4, truth, np.arange(830) % 4)
    first, *others = find_births(points, np.ones(830), np.eye(4)[labels].T)
    assert len(np.setxor1d(first.rows, np.flatnonzero(truth == 4))) <= 2
    assert first.gain > 100
    assert all(other.gain < 20 for other in others)
