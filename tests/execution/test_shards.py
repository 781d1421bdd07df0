"""Streams, devices, hosts and checkpoints give the fit that memory gives."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import emjax as em
from emjax.data import unloaded
from emjax.engine.options import read_task
from emjax.execution.plan import make_plan
from emjax.parameters.restrictions import NOTHING_FIXED
from emjax.runtime import archive, hardware
from emjax.search.race import Race
from tests.execution.problems import NAMES, OPTIONS, numbers_of, problem
from tests.helpers import assert_same

TIMEOUT = 240
EDGES = [0, 0.025, 0.1, 0.7, 1]
GROUPS = pytest.mark.parametrize("names", [["regressions"], ["gaussians", "chain"]], ids="+".join)


@cache
def in_memory(name):
    model, part = problem(name)
    return em.fit(model, part(0, 1), **OPTIONS)


def assert_as_in_memory(numbers, name):
    np.testing.assert_allclose(numbers, numbers_of(in_memory(name)), rtol=1e-9, atol=1e-12)


@contextmanager
def worker(*arguments):
    command = [sys.executable, "-m", "tests.execution.worker", *map(str, arguments)]
    local = {key: value for key, value in os.environ.items() if "proxy" not in key.lower()}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], env=local, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def said_by(process):
    output, errors = process.communicate(timeout=TIMEOUT)
    lines = [line for line in output.splitlines() if line.startswith(('"', "[-"))]
    assert lines, errors
    return list(map(json.loads, lines))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.quick_cases("gaussians", "chain")
def test_a_stream_of_uneven_batches(name):
    model, part = problem(name)
    stream = em.Stream(lambda: (part(a, b) for a, b in zip(EDGES, EDGES[1:])))  # noqa: RUF007
    fit = em.fit(model, stream, **OPTIONS)
    assert_as_in_memory(numbers_of(fit), name)
    if name == "gaussians":
        assert fit.icl == pytest.approx(in_memory(name).icl, rel=1e-10)
        for method in "observed", "outer_product":
            assert_same(
                fit.standard_errors(method), in_memory(name).standard_errors(method), rtol=1e-8
            )
        np.testing.assert_array_equal(fit.model.predict(stream), fit.model.predict(part(0, 1)))
        with pytest.raises(ValueError, match="needs the rows in memory"):
            fit.bootstrap()


def test_all_starts_share_each_pass():
    (model, part), readings = problem("gaussians"), []

    def batches():
        readings.append(1)
        yield part(0, 1)

    em.fit(model, batches, **OPTIONS | {"restarts": 20})
    assert len(readings) == 1 + 7  # To measure and sample, then the start and six iterations.


def test_mapped_arrays_and_parquet_files(tmp_path, monkeypatch):
    model, part = problem("gaussians")
    y = part(0, 1).y
    np.save(tmp_path / "y.npy", y)
    monkeypatch.setattr(unloaded, "LARGEST_LOADED", 0)
    monkeypatch.setattr(unloaded, "_BATCH_ROWS", 1000)
    for number, rows in enumerate(np.split(y, [100])):
        frame = pd.DataFrame(rows, columns=["a", "b"], index=rows[:, 0].astype(str))
        (frame[["b", "a"]] if number else frame).to_parquet(tmp_path / f"{number}.parquet")
    for source in np.load(tmp_path / "y.npy", mmap_mode="r"), tmp_path:
        fit = em.fit(model, source, **OPTIONS)
        assert fit._fitted.placed.reader
        assert_as_in_memory(numbers_of(fit), "gaussians")
    assert fit.model.columns == ("a", "b")


def test_a_sequence_may_go_on_in_the_next_parquet_file(tmp_path):
    table = pd.DataFrame({"run": list("aabbbbc"), "y": np.arange(7)})
    table[:4].to_parquet(tmp_path / "0.parquet")
    table[4:].to_parquet(tmp_path / "1.parquet")
    batches = list(em.Stream.parquet(tmp_path, sequence="run"))
    assert np.concatenate([batch.positions for batch in batches]).tolist() == [0, 1, 0, 1, 2, 3, 0]


def shrinking():
    sizes = iter(range(3000, 0, -1))
    return lambda: [problem("gaussians")[1](0, 1).y[: next(sizes)]]


RARE = np.r_[np.tile([0, 2], 2_000_000), 1][:, None]


@pytest.mark.parametrize(
    ("family", "source", "message"),
    [
        (em.Gaussian(), iter([np.ones((5, 2))]), "only once"),
        (em.Gaussian(), lambda: [], "no rows"),
        (em.Gaussian(), shrinking(), "3,000 rows on its first pass and 2,999"),
        (em.Gaussian(), [np.ones((5, 2)), np.ones((5, 3))], "batch 1, .*its columns are not"),
        (em.Poisson(), [np.ones((5, 1)), -np.ones((5, 1))], "begins at row 5: y holds -1 in row 0"),
        (em.Categorical(), [RARE[:-1], RARE[-2:]], "give the family its levels"),
        (em.Poisson(), [em.Data([1, 2], groups=["a", "b"])] * 2, "batch 1, .*group 'a' is in more"),
        (em.Poisson(), "counts.csv", "nor a Parquet file"),
    ],
)
def test_bad_streams_are_named(family, source, message):
    with pytest.raises((TypeError, ValueError), match=message):
        em.fit(em.Mixture(family, 2), source)


@pytest.mark.parametrize("name", ["gaussians", "regressions"])
@pytest.mark.quick_cases("gaussians")
def test_online_em_comes_within_a_fraction_of_an_error_of_the_whole_fit(name):
    truth = in_memory(name).model
    extras = {"x": np.random.default_rng(1).normal(size=100_000)} if name == "regressions" else {}
    y = truth.sample(0, 100_000, **extras)
    batches = (
        em.Data(y[rows], **{key: value[rows] for key, value in extras.items()})
        for rows in np.array_split(np.arange(100_000), 37)
    )
    online = em.fit_online(truth, batches, batch_rows=1024)
    whole = em.solve(truth, data := em.Data(y, **extras))
    # Twice this gap is the squared distance, in standard errors, over all the parameters.
    assert 0 < whole.log_likelihood - online.log_prob(data).sum() < 5


@GROUPS
@pytest.mark.quick_cases("regressions")
def test_four_devices(names):
    with worker("on_devices", *names) as process:
        said = said_by(process)
    for numbers, name in zip(said, [*names, "gaussians"], strict=True):
        assert_as_in_memory(numbers, name)


@GROUPS
@pytest.mark.thorough
def test_two_processes_agree_and_fail_together(names):
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("JAX's collectives listen on the host's address, which is not loopback here")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    with ExitStack() as stack:
        processes = [stack.enter_context(worker("on_hosts", port, rank, *names)) for rank in (0, 1)]
        (*first, heard), (*second, raised) = map(said_by, processes)
    assert first == second
    for numbers, name in zip(first, names, strict=True):
        assert_as_in_memory(numbers, name)
    assert "y holds -1" in raised
    assert heard == f"process 1 failed: {raised}"
    assert processes[1].returncode == 9
    assert processes[0].returncode != 0


@pytest.mark.thorough
def test_a_killed_fit_resumes_to_the_undisturbed_result(tmp_path):
    (model, part), path = problem("gaussians"), tmp_path / "fit.checkpoint"
    options, deadline = OPTIONS | {"max_iter": 3000}, time.monotonic() + TIMEOUT

    def iterations():
        return len(archive.read(path, "emjax checkpoint", 2)["race"]["traces"][0])

    with worker("with_checkpoint", path) as process:
        while not (path.exists() and iterations() > 50):
            assert time.monotonic() < deadline
            assert process.poll() is None
            time.sleep(0.002)
    assert process.returncode == -signal.SIGKILL
    assert iterations() < 3000
    resumed = em.fit(model, part(0, 1), checkpoint=path, **options)
    assert numbers_of(resumed) == numbers_of(em.fit(model, part(0, 1), **options))

    with pytest.raises(ValueError, match="other data"):
        em.fit(model, part(0, 1).y[::-1], checkpoint=path, **options)
    with pytest.raises(ValueError, match="other settings"):
        em.fit(model, part(0, 1), checkpoint=path, seed=1, **options)


@pytest.mark.parametrize("folder", ["format_1", "format_1/2cf84a5"])
def test_a_released_checkpoint_is_refused_by_name_and_left_as_it_is(folder, tmp_path):
    frozen = (Path(__file__).parents[1] / "io" / folder / "released.checkpoint").read_bytes()
    (path := tmp_path / "old").write_bytes(frozen)
    with pytest.raises(ValueError, match="old is from another version of emjax"):
        em.fit(em.Mixture(em.Poisson(), 2), [1, 2, 3, 11, 12, 13], restarts=2, checkpoint=path)
    assert path.read_bytes() == frozen


@pytest.mark.usefixtures("in_the_foreground")
@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_leaves_the_best_fit_so_far(presses, monkeypatch, tmp_path):
    (model, part), rounds = problem("gaussians"), Race.job
    options = OPTIONS | {"max_iter": 500, "checkpoint": tmp_path / "state"}

    def interrupted(race):
        for number, request in enumerate(rounds(race)):
            for _ in range(presses * (number == 2)):
                signal.raise_signal(signal.SIGINT)
            yield request

    monkeypatch.setattr(Race, "job", interrupted)
    with pytest.raises(em.FitInterrupted) as caught:
        em.fit(model, part(0, 1), **options)
    fit = caught.value.fit
    assert (fit.status, fit.n_iter) == (em.Status.MAX_ITER, 64 * (3 - presses) - 1)
    assert fit.log_likelihood == pytest.approx(fit.model.log_prob(part(0, 1)).sum())
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    monkeypatch.undo()
    assert em.fit(model, part(0, 1), **options).n_iter == 500


def test_on_an_accelerator_sizes_follow_its_memory(monkeypatch):
    model, data = em.Mixture(em.Gaussian(), 8), em.Data(np.zeros((10**6, 2)))
    settings = read_task(model, data, NOTHING_FIXED, None, "gain", None, 100)
    monkeypatch.setattr(hardware, "is_cpu", lambda: False)
    plans = []
    for gigabytes in 4, 64:
        monkeypatch.setattr(hardware, "_device_floats", lambda size=gigabytes: size * 2**27)
        plans.append(make_plan(model, data, settings, 32, em.execution.workers.available_threads()))
    assert 1024 < plans[0].block_rows == plans[1].block_rows / 16
    assert {(plan.width, plan.n_shares) for plan in plans} == {(32, 1)}
