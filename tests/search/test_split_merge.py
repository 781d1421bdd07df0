"""Split-and-merge moves mend what restarts cannot."""

import itertools

import numpy as np
import pytest
from scipy import stats
from sklearn.mixture import GaussianMixture

import emjax as em
from emjax.execution.runs import Runs
from emjax.search.split_merge import Proposals
from tests.helpers import mixture

K = 16


def unequal_clusters(seed):
    generator = np.random.default_rng(seed)
    centres = 9 * np.stack(np.divmod(np.arange(K), 4), 1) + generator.normal(size=(K, 2))
    sizes = np.tile([20, 30, 50, 300], 4)
    labels = np.repeat(np.arange(K), generator.permutation(sizes))
    return centres, centres[labels] + generator.normal(size=(len(labels), 2))


def fit(y, **options):
    return em.fit(mixture(K), y, restarts=8, init="random_rows", **options)


@pytest.mark.parametrize("seed", range(3))
def test_it_reaches_what_em_does_from_the_truth(seed):
    centres, y = unequal_clusters(seed)
    best = GaussianMixture(K, means_init=centres, precisions_init=[np.eye(2)] * K, tol=1e-10)
    best = best.set_params(weights_init=np.full(K, 1 / K)).fit(y).score(y) * len(y)
    plain, searched = fit(y, search=False), fit(y)
    assert plain.log_likelihood < best - 10
    assert searched.log_likelihood > best - 1e-3
    assert (plain.n_moves, searched.n_moves > 0, len(searched.starts)) == (0, True, 8)
    assert searched.log_likelihood == pytest.approx(searched.model.log_prob(y).sum(), rel=1e-12)
    assert searched.trace[0] == pytest.approx(searched.start.log_prob(y).sum(), rel=1e-12)
    assert searched.trace[-1] == searched.log_likelihood
    assert len(searched.trace) == searched.n_iter + 1


@pytest.mark.thorough
def test_a_fit_that_dies_in_the_search_resumes_to_the_same_end(tmp_path, monkeypatch):
    _, y = unequal_clusters(0)
    options = {"checkpoint": tmp_path / "fit", "checkpoint_every": 0}
    adopt = Runs.adopt

    calls = itertools.count()

    def dying(*arguments):
        if next(calls) == 2:  # The first local race has gained, and the second is about to begin.
            raise MemoryError
        adopt(*arguments)

    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(Runs, "adopt", dying)
        fit(y, **options)
    resumed, whole = fit(y, **options), fit(y)
    assert resumed.n_moves == whole.n_moves
    np.testing.assert_array_equal(resumed.trace, whole.trace)
    np.testing.assert_array_equal(resumed.start.family.mean, whole.start.family.mean)


def test_the_first_move_joins_twins_and_parts_a_pair():
    generator, truth = np.random.default_rng(0), np.arange(400) % 4
    y = 10.0 * truth + generator.normal(size=400)
    densities = stats.norm.pdf(y, [[-0.3], [0.3], [15], [30]], [[1], [1], [5], [1]])
    resp = densities / densities.sum(0)
    labels = Proposals(y[:, None], np.ones(400), resp).draw(2, 0, generator)[1]
    table = np.bincount(4 * truth + labels, minlength=16).reshape(4, 4)
    assert sorted(table.argmax(1)) == [0, 1, 2, 3]
    assert table.max(1).min() > 90
