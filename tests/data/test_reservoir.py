"""A weighted sample stands for all the rows."""

import numpy as np
import pytest

import emjax as em
from emjax.data.reservoir import Reservoir
from emjax.data.steps import prepare

VALUES = np.random.default_rng(0).exponential(size=2000)
WEIGHTS = np.random.default_rng(1).pareto(1.5, 2000) + 0.1


def total(data):
    weights = np.ones(data.n_rows) if data.weights is None else data.weights
    return (weights * (1 if data.groups is None else data.unit_weights)) @ data.y[:, 0]


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (em.Data(VALUES), VALUES.sum()),
        (em.Data(VALUES, weights=WEIGHTS), WEIGHTS @ VALUES),
        (em.Data(VALUES, labels=np.where(VALUES > 5, 0, -1)), VALUES.sum()),
        (em.Data(VALUES, groups=np.arange(2000) % 300), VALUES.sum()),
        (prepare(em.Data(VALUES, lengths=[1500, 7, 493]), None), VALUES.sum()),
    ],
    ids=["plain", "weights", "labels", "groups", "sequences"],
)
def test_its_sums_are_unbiased(data, expected):
    drawn = (Reservoir.of(data, np.random.default_rng(seed), 16) for seed in range(300))
    totals = [total(reservoir.cut_to(300).sample()) for reservoir in drawn]
    assert np.mean(totals) == pytest.approx(expected, abs=4 * np.std(totals) / 300**0.5)
    assert np.std(totals) < expected / 3  # Or the mean would show little.


def test_it_does_not_depend_on_where_batches_end():
    generator = np.random.default_rng(0)
    parts = [
        Reservoir.of(em.Data(y), generator, 16).cut_to(100) for y in np.split(VALUES, [5, 900])
    ]
    whole = Reservoir.of(em.Data(VALUES), np.random.default_rng(0), 16).cut_to(100).sample()
    joined = Reservoir.merged(parts).cut_to(100).sample()
    np.testing.assert_array_equal(joined.y, whole.y)
    np.testing.assert_array_equal(joined.weights, whole.weights)


def test_stretches_are_whole_and_begin_at_position_zero():
    data = prepare(em.Data(np.arange(2000.0)), None)
    sample = Reservoir.of(data, np.random.default_rng(0), 16).cut_to(100).sample()
    assert sample.positions.tolist() == list(range(16)) * 6
    assert (np.diff(sample.y.reshape(6, 16)) == 1).all()
