import jax
import numpy as np
import pytest
from scipy.cluster.hierarchy import fcluster, linkage
from sklearn.metrics import adjusted_rand_score

import emjax as em
from emjax.numerics import partitions
from emjax.runtime.precision import full_precision
from tests.helpers import IRIS, IRIS_MAXIMUM, iris_start, mixture


def partition(method, y, weights, k, seed=0):
    uniforms = np.random.default_rng(seed).random(partitions.n_uniforms(len(y), k))
    arguments = (method,), 0, y.T, weights, k, uniforms
    with full_precision():
        traced = np.asarray(jax.jit(partitions.by_method, static_argnums=(0, 4))(*arguments))
    np.testing.assert_array_equal(partitions.by_method(*arguments), traced)
    return traced


def test_hierarchical_is_wards_method():
    y = np.random.default_rng(0).normal(size=(90, 3))
    expected = fcluster(linkage(y, "ward"), 5, "maxclust")
    assert adjusted_rand_score(partition("hierarchical", y, np.ones(90), 5), expected) == 1


@pytest.mark.parametrize("method", ["kmeans", "kmeans++", "whitened_kmeans", "hierarchical"])
def test_clear_clusters_are_found_and_weightless_rows_ignored(method):
    labels = np.arange(90) % 3
    y = np.random.default_rng(0).normal(size=(90, 2)) + 40 * np.eye(3)[labels, :2]
    y[:5], weights = 1e4, np.r_[np.zeros(5), np.ones(85)]
    assert adjusted_rand_score(partition(method, y, weights, 3)[5:], labels[5:]) == 1


@pytest.mark.thorough
def test_the_default_mixes_every_method_and_each_can_reach_the_maximum():
    starts = em.fit(mixture(3), IRIS, restarts=1000).starts  # A random partition seldom does.
    winners = {s.init for s in starts if abs(s.log_likelihood - IRIS_MAXIMUM) < 1e-4}
    methods = set(partitions.METHODS) - {"smoothed_kmeans"}
    assert {start.init for start in starts} == methods
    assert winners >= methods - {"hierarchical"}


def test_given_means_are_the_start_and_keep_their_order():
    mean = iris_start().parameters()["mean"][::-1]
    fit = em.fit(em.Mixture(em.Gaussian(mean=mean)), IRIS)
    np.testing.assert_array_equal(fit.start.parameters()["mean"], mean)
    assert [start.init for start in fit.starts] == ["given"]
    assert fit.log_likelihood == pytest.approx(IRIS_MAXIMUM, abs=1e-5)
    assert (np.diff(fit.model.parameters()["mean"][:, 0]) < 0).all()


def test_a_sample_of_many_rows_follows_their_weights():
    y = np.random.default_rng(0).normal(size=5000) + 100 * (np.arange(5000) % 3)
    data = em.Data(y, weights=np.array([3.0, 1, 0])[np.arange(5000) % 3])
    start = em.initialize(mixture(2), data, 0).parameters()
    np.testing.assert_allclose(np.sort(start["mean"].ravel()), [0, 100], atol=0.2)
    np.testing.assert_allclose(np.sort(start["weights"]), [0.25, 0.75], atol=0.04)


@pytest.mark.parametrize("seed", range(4))
def test_wards_method_takes_weights_as_copies_and_pairs_off_equal_rows(seed):
    generator = np.random.default_rng(seed)
    y, copies = generator.normal(size=(40, 1 + seed)), generator.integers(1, 6, 40)
    repeated = np.repeat(y, copies, 0)
    expected = fcluster(linkage(repeated, "ward"), 4, "maxclust")
    weighted = np.repeat(partition("hierarchical", y, copies.astype(float), 4), copies)
    for found in weighted, partition("hierarchical", repeated, np.ones(len(repeated)), 4):
        assert adjusted_rand_score(found, expected) == 1
