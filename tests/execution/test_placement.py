"""However the rows are laid out, a step is that of the textbook."""

import tracemalloc

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import multivariate_normal, norm

import emjax as em
from emjax.data.patterns import by_pattern
from emjax.execution import placement
from tests.helpers import assert_same, iris_start

ONE_STEP = {"algorithm": em.EM(), "tol": 0, "max_iter": 1}


def with_gaps(n_rows):
    y = iris_start().sample(0, n_rows)
    return np.where(np.random.default_rng(0).random(y.shape) < 0.15, np.nan, y)


def test_each_block_has_one_pattern_and_each_row_counts_once():
    y = with_gaps(3000)
    rows, size = by_pattern(em.Data(y, weights=np.arange(1, 3001)))
    gaps = np.isnan(rows.y).reshape(-1, size, 4)
    assert (gaps == gaps[:, :1]).all()
    real = np.argsort(rows.weights)[-3000:]
    assert rows.weights.sum() == rows.weights[real].sum()
    np.testing.assert_array_equal(rows.y[real], y)


def test_rows_that_share_no_patterns_are_left_as_they_are():
    y = np.where(np.random.default_rng(0).random((500, 40)) < 0.3, np.nan, 1.0)
    assert by_pattern(em.Data(y)) is None


@pytest.mark.quick_cases("0")
@pytest.mark.parametrize("distance", [0, 1000])
def test_a_step_by_patterns_is_that_of_each_row_conditioned_alone(distance):
    """Components far apart take the kernel that centres the rows."""
    start = iris_start().parameters()
    mean = start["mean"] + distance * np.arange(3)[:, None]
    covariance = start["covariance"] + 0.05
    model = iris_start().with_parameters({"mean": mean, "covariance": covariance})
    y = model.sample(0, 150)
    y[:, :2] = np.where(np.random.default_rng(0).random((150, 2)) < 0.3, np.nan, y[:, :2])
    joint, filled, spread = np.zeros((150, 3)), np.zeros((150, 3, 4)), np.zeros((150, 3, 4, 4))
    for i, j in np.ndindex(150, 3):
        seen = ~np.isnan(y[i])
        own, across = covariance[j][np.ix_(seen, seen)], covariance[j][:, seen]
        joint[i, j] = multivariate_normal(mean[j, seen], own).logpdf(y[i, seen])
        filled[i, j] = mean[j] + across @ np.linalg.solve(own, y[i, seen] - mean[j, seen])
        spread[i, j] = covariance[j] - across @ np.linalg.solve(own, across.T)
    resp = softmax(joint + np.log(start["weights"]), 1)
    shares = resp / resp.sum(0)
    deviations = filled - (centres := np.einsum("ij,ijd->jd", shares, filled))
    scatter = np.einsum(
        "ij,ijde->jde", shares, deviations[..., None] * deviations[:, :, None] + spread
    )
    expected = {"weights": resp.mean(0), "mean": centres, "covariance": scatter}
    assert_same(em.fit(model, y, **ONE_STEP).model.parameters(), expected, rtol=1e-8, atol=1e-10)


def test_groups_are_packed_whole_into_many_blocks():
    generator = np.random.default_rng(0)
    groups = np.unique(generator.integers(900, size=5000), return_inverse=True)[1]
    y, labels = generator.normal(groups % 2), np.where(groups == 0, 1, -1)
    model = em.Mixture(em.Gaussian("diag", mean=[0, 1], covariance=[1, 1]), weights=[0.4, 0.6])
    fit = em.fit(model, em.Data(y, groups=groups, labels=labels), **ONE_STEP)
    assert len(fit._fitted.placed.blocks.stack.weights) > 2
    joint = np.log([0.4, 0.6]) + np.c_[*(np.bincount(groups, norm.logpdf(y, m)) for m in (0, 1))]
    joint[0, 0] = -np.inf
    assert fit.trace[0] == pytest.approx(np.logaddexp(*joint.T).sum(), rel=1e-12)
    np.testing.assert_allclose(fit.model.weights, (resp := softmax(joint, 1)).mean(0))
    np.testing.assert_allclose(
        fit.model.family.mean.ravel(), y @ resp[groups] / resp[groups].sum(0)
    )


@pytest.mark.thorough
def test_a_large_array_is_not_copied_and_still_serves_inference(monkeypatch):
    model = em.Mixture(em.Gaussian("diag", mean=[0, 4], covariance=[1, 1]), weights=[0.4, 0.6])
    y = model.sample(0, 1_500_000)
    copied = em.fit(model, y)
    monkeypatch.setattr(placement, "_LEAST_BYTES", 10**6)
    em.fit(model, y, max_iter=0)  # Compiling would count as memory.
    tracemalloc.start()
    fit = em.fit(model, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < y.nbytes / 2
    assert_same(fit.standard_errors(), copied.standard_errors(), rtol=1e-6)
    assert fit.missing_information().rate == pytest.approx(copied.missing_information().rate)

    y[123_456] += 1
    with pytest.raises(ValueError, match="changed since the fit"):
        fit.standard_errors("sandwich")
