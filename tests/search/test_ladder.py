"""Large data are searched on a sample, and the fit is still the maximum on all the rows."""

import itertools
import signal

import numpy as np
import pytest
from sklearn.mixture import GaussianMixture

import emjax as em
from emjax.execution import sampling, scheduler
from tests.helpers import mixture

CENTRES = np.array([[0, 0], [6, 0], [0, 7], [8, 8.0]])
N_ROWS = 40_000


@pytest.fixture(autouse=True)
def sampling_even_if_cheap(monkeypatch):
    monkeypatch.setattr(sampling, "_LEAST_MILLISECONDS", 0)


def clusters(sizes, centres=CENTRES):
    """The rows are sorted by cluster."""
    labels = np.repeat(np.arange(len(sizes)), sizes)
    return centres[labels] + np.random.default_rng(0).normal(size=(len(labels), 2))


def from_the_truth(y, centres=CENTRES):
    k = len(centres)
    start = {"means_init": centres, "precisions_init": [np.eye(2)] * k}
    peer = GaussianMixture(k, tol=1e-12, reg_covar=0, weights_init=np.full(k, 1 / k), **start)
    return peer.set_params(init_params="random_from_data").fit(y).score(y) * len(y)


Y = clusters([20_000, 12_000, 6_000, 2_000])


def test_the_fit_is_the_maximum_on_all_rows_and_says_what_was_scored_on_what(tmp_path):
    fit = em.fit(mixture(4), Y)
    assert fit.log_likelihood == pytest.approx(from_the_truth(Y), abs=1e-5)
    assert fit.trace[0] == pytest.approx(fit.start.log_prob(Y).sum(), rel=1e-12)
    assert (fit.trace[-1], len(fit.trace)) == (fit.log_likelihood, fit.n_iter + 1)
    assert fit.n_observations == N_ROWS
    assert sorted(start.sample_rows or 0 for start in fit.starts) == [0] + [4096] * 31
    assert max(height for _, _, height, _ in fit.starts) == fit.log_likelihood
    ends = [(trace[-1], len(trace) - 1) for trace in fit.traces]
    np.testing.assert_allclose(ends, [start[2:] for start in fit.starts])
    assert fit.n_agreed > 8
    assert "31 of 32 ended on a sample of 4,096 rows" in repr(fit.starts)

    em.save(tmp_path / "fit", fit, standard_errors=False)
    assert repr(em.load(tmp_path / "fit").starts) == repr(fit.starts)


@pytest.mark.thorough
def test_a_count_of_iterations_and_a_given_start_see_all_the_rows():
    counted = em.fit(mixture(4), Y, tol=0, max_iter=2, restarts=2)
    given = em.fit(em.Mixture(em.Gaussian(mean=CENTRES)), Y)
    assert [start.sample_rows for start in (*counted.starts, *given.starts)] == [None] * 3
    assert [start.n_iter for start in counted.starts] == [2, 2]


@pytest.mark.quick_cases("sorted")
@pytest.mark.parametrize("order", ["sorted", "shuffled", "two rare"])
def test_a_cluster_that_the_sample_cannot_show_is_found(order):
    sizes = {"sorted": [30_000, 20_000, 10_000, 20], "shuffled": [250_000, 150_000, 99_900, 100]}
    y = clusters(sizes.get(order, [300_000, 199_800, 100, 100]))
    y = np.random.default_rng(1).permutation(y) if order == "shuffled" else y
    assert em.fit(mixture(4), y).log_likelihood > from_the_truth(y) - 1e-4


@pytest.mark.thorough
def test_a_stream_is_read_about_a_dozen_times_and_gives_the_fit_in_memory():
    readings = itertools.count()
    stream = em.Stream(lambda: next(readings) * [] or np.array_split(Y, 7))
    fit, in_memory = em.fit(mixture(4), stream), em.fit(mixture(4), Y)
    assert next(readings) <= 12
    np.testing.assert_allclose(fit.trace[:3], in_memory.trace[:3], rtol=1e-9)
    assert fit.log_likelihood == pytest.approx(in_memory.log_likelihood, abs=1e-6)


@pytest.mark.thorough
def test_an_answer_that_the_sample_lacks_is_still_possible():
    generator, labels = np.random.default_rng(0), np.arange(N_ROWS) % 2
    y = np.c_[generator.normal(5.0 * labels), np.arange(N_ROWS) == 17]
    family = em.Independent({"a": (em.Gaussian(), [0]), "b": (em.Bernoulli(), [1])})
    fit = em.fit(em.Mixture(family, 2), y, search=False)
    assert any(start.sample_rows for start in fit.starts)
    assert fit.model.parameters()["b.probability"][1, 0] == pytest.approx(2 / N_ROWS, rel=0.05)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["one sequence", "short sequences", "groups", "weights"])
def test_other_kinds_of_rows_end_where_em_from_the_truth_does(kind):
    generator = np.random.default_rng(0)
    states = em.Gaussian("diag", mean=[0, 2.5], covariance=[1, 1.5])
    if kind == "groups":
        groups = generator.integers(5000, size=N_ROWS)
        truth = em.Mixture(states, weights=[0.5, 0.5])
        data = em.Data(generator.normal(2.5 * (groups % 2)), groups=groups)
    elif kind == "weights":
        truth = em.Mixture(states, weights=[0.3, 0.7])
        data = em.Data(truth.sample(0, N_ROWS), weights=generator.integers(1, 9, N_ROWS))
    else:
        truth = em.HMM(states, initial=[0.5, 0.5], transition=[[0.9, 0.1], [0.2, 0.8]])
        lengths = [70_000] if kind == "one sequence" else [70] * 1000
        data = em.Data(truth.simulate(0, lengths=lengths).y, lengths=lengths)
    fit = em.fit(type(truth)(em.Gaussian("diag"), 2), data)
    assert any(start.sample_rows for start in fit.starts)
    assert fit.log_likelihood == pytest.approx(em.fit(truth, data).log_likelihood, abs=2e-3)


@pytest.mark.thorough
def test_a_selection_samples_too():
    selection = em.select(em.Gaussian(), Y, components=[1, 3, 4])
    assert selection.best.log_likelihood == pytest.approx(from_the_truth(Y), abs=1e-5)
    assert any(start.sample_rows for start in selection.best.starts)


@pytest.mark.thorough
@pytest.mark.parametrize("dies_on", ["the sample", "all rows"])
def test_a_fit_that_dies_resumes_to_the_same_end(dies_on, tmp_path, monkeypatch):
    options = {"checkpoint": tmp_path / "fit", "checkpoint_every": 0, "algorithm": em.EM()}
    record, rounds = scheduler._record, itertools.count(1)

    def dying(group, results):
        is_on_all = group[0].runs.runner.plan.row_capacity > N_ROWS
        if is_on_all == (dies_on == "all rows") and next(rounds) == 2:
            raise MemoryError
        record(group, results)

    y = clusters([20_000, 12_000, 6_000, 2_000], CENTRES / 2)
    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(scheduler, "_record", dying)
        em.fit(mixture(4), y, **options)
    resumed, whole = em.fit(mixture(4), y, **options), em.fit(mixture(4), y, algorithm=em.EM())
    np.testing.assert_array_equal(resumed.trace, whole.trace)
    assert repr(resumed.starts) == repr(whole.starts)


@pytest.mark.usefixtures("in_the_foreground")
def test_ctrl_c_on_the_sample_gives_its_leader_scored_on_all_rows(monkeypatch):
    record = scheduler._record

    def interrupting(group, results):
        monkeypatch.setattr(scheduler, "_record", record)
        signal.raise_signal(signal.SIGINT)
        record(group, results)

    monkeypatch.setattr(scheduler, "_record", interrupting)
    with pytest.raises(em.FitInterrupted) as interruption:
        em.fit(mixture(4), Y)
    fit = interruption.value.fit
    assert not fit.converged
    assert fit.log_likelihood == pytest.approx(fit.model.log_prob(Y).sum(), rel=1e-12)
