"""On small, hard data the answer should not depend on the seed."""

import numpy as np
import pytest

import emjax as em
from emjax.search import search
from emjax.search.moves import worth_of_rows
from emjax.search.split_merge import find_births
from tests.helpers import IRIS, IRIS_MAXIMUM, log_likelihood, mixture, two_clusters


@pytest.fixture
def local_races(monkeypatch):
    """The parents of each local race that is run."""
    seen, race_locally = [], search.race_locally

    def recording(race, parents, *others, **options):
        seen.append(parents)
        return race_locally(race, parents, *others, **options)

    monkeypatch.setattr(search, "race_locally", recording)
    return seen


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
    monkeypatch.setattr(search, "_CONSENSUS", 2 if seed > 1 else 1)
    fit = em.fit(mixture(3), IRIS, seed=seed)
    assert fit.log_likelihood == pytest.approx(IRIS_MAXIMUM, abs=1e-4)


def test_an_easy_problem_gets_no_moves(local_races):
    fit = em.fit(mixture(2), two_clusters(6, 1))
    assert local_races == []
    assert "Only one start" not in fit.summary(standard_errors=False)


def test_the_summary_says_when_the_maximum_was_reached_once():
    noise = np.random.default_rng(0).normal(size=(150, 4))
    fit = em.fit(mixture(3), noise, restarts=4, search=False)
    assert fit.n_agreed == 1
    assert "Only one start reached this maximum" in fit.summary(standard_errors=False)


def test_the_work_is_bounded_by_the_budget(local_races, monkeypatch):
    noise = np.random.default_rng(0).normal(size=(150, 4))
    monkeypatch.setattr(search, "_LEAST_WORK", 200)
    monkeypatch.setattr(search, "_MOST_WORK", 200)
    fit = em.fit(mixture(4), noise)
    assert 1 <= len(local_races) <= 3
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

    worth = worth_of_rows(points, labels[None], 3, np.arange(5))[0]
    for row, cell in np.ndindex(5, 3):
        is_row = np.arange(600) == row
        expected = height((labels == cell) | is_row) - height((labels == cell) & ~is_row)
        assert worth[cell, row] == pytest.approx(expected, abs=0.01)


def test_a_birth_gathers_a_cluster_that_is_scattered_over_others():
    generator, truth = np.random.default_rng(0), np.r_[np.arange(800) % 4, [4] * 30]
    points = 6 * np.eye(5, 20)[truth] + generator.normal(size=(830, 20))
    labels = np.where(truth < 4, truth, np.arange(830) % 4)
    first, *others = find_births(points, np.ones(830), np.eye(4)[labels].T)
    assert len(np.setxor1d(first.rows, np.flatnonzero(truth == 4))) <= 2
    assert first.gain > 100
    assert all(other.gain < 20 for other in others)
