"""Batches may differ in their limits, and in which columns are censored or have errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import emjax as em
from emjax.data.joining import joined
from tests.helpers import assert_same

Y = np.random.default_rng(0).normal(size=(900, 2))
BATCH = np.arange(900) // 300


def test_each_batch_keeps_its_own_truncation():
    lows = np.array([-2, 0, 1.0])
    y = np.random.default_rng(0).normal(size=(3, 2000))
    parts = [own[own > low] for own, low in zip(y, lows)]
    batches = [em.Data(own, truncated=(low, None)) for own, low in zip(parts, lows.tolist())]
    whole = em.Data(np.concatenate(parts), truncated=(np.repeat(lows, [*map(len, parts)]), None))
    expected, streamed = (em.fit(em.Gaussian(), data) for data in (whole, em.Stream(batches)))
    assert abs(expected.model.mean[0]) < 0.1
    assert streamed.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-10)
    assert_same(streamed.model.parameters(), expected.model.parameters(), atol=1e-5)


@pytest.mark.thorough
def test_an_online_fit_keeps_each_batchs_truncation():
    y = np.random.default_rng(0).normal(size=(60, 400))
    batches = [
        em.Data(own[own > low], truncated=(low, None)) for own, low in zip(y, [-2, 0, 1] * 20)
    ]
    assert abs(em.fit_online(em.Gaussian(), batches, batch_rows=512).mean[0]) < 0.06


def unlike_batches(kind):
    first, second, third = (Y[number == BATCH] for number in range(3))
    if kind == "censored":
        marks = [first > [np.inf, 1], second > [1, np.inf]]
        lower = np.where(third < [0, -np.inf], -np.inf, third)
        return [
            em.Data(first, censored=marks[0]),
            em.Data(second, censored=marks[1]),
            em.Data.intervals(lower, third),
            em.Data(third),
        ]
    if kind == "truncated":
        first[0, 0] = np.nan
        return [
            em.Data(first, truncated=([-5, -np.inf], None)),
            em.Data(second, truncated=(None, 4)),
            em.Data(third),
        ]
    matrices = np.tile([[0.2, 0.1], [0.1, 0.3]], (300, 1, 1))
    return [em.Data(first), em.Data(second, errors=[0.5, 0]), em.Data(third, errors=matrices)]


@pytest.mark.parametrize("kind", ["censored", "truncated", "errors"])
def test_joined_batches_score_as_they_do_apart(kind):
    model, batches = em.Gaussian("diag", mean=[0.2, 0], covariance=[1, 2]), unlike_batches(kind)
    apart = np.concatenate([model.log_prob(batch) for batch in batches])
    assert_allclose(model.log_prob(joined(batches)), apart, rtol=1e-12)


@pytest.mark.quick_cases("errors")
@pytest.mark.parametrize("kind", ["censored", "truncated", "errors"])
def test_a_stream_of_unlike_batches_gives_the_fit_in_memory(kind):
    batches = unlike_batches(kind)
    expected, streamed = (em.fit(em.Gaussian("diag"), d) for d in (joined(batches), batches))
    assert streamed.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-10)
    assert_same(streamed.standard_errors(), expected.standard_errors(), rtol=1e-4)
    assert ("censored" in streamed.summary()) == ("censored" in expected.summary())
