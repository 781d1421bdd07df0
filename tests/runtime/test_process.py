"""Forks, limits on the cores, and the ways of Windows, which are mocked."""

import io
import os
import subprocess
import sys

import pytest

from emjax import cli
from emjax.execution.workers import available_threads
from emjax.runtime import archive, cores

FORKING = """
import multiprocessing, jax.numpy as jnp, emjax as em

def rate(_):
    return float(em.fit(em.Poisson(), [2, 3, 5, 6]).model.rate[0])

def score(_):
    return em.Poisson(rate=2.0).log_prob([1])

def in_a_fork(function):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            print(pool.apply_async(function, [0]).get(300))
        except RuntimeError as error:
            print(error)

em.fit
in_a_fork(rate)
{first_use}
in_a_fork(rate)
in_a_fork(score)
print(rate(0))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
@pytest.mark.quick_cases("rate(0)")
@pytest.mark.parametrize("first_use", ["rate(0)", "jnp.ones(3).sum()"])
def test_a_fork_works_before_jax_is_used_and_names_spawn_after(first_use):
    command = [sys.executable, "-W", "ignore", "-c", FORKING.format(first_use=first_use)]
    before, fitting, scoring, parent = subprocess.check_output(command, text=True).splitlines()
    assert before == parent == "4.0"
    assert 'get_context("spawn")' in fitting
    assert scoring == fitting


FORK_BEFORE_ANY_NAME = """
import os, signal, jax.numpy as jnp
{before}
if not os.fork():
    signal.alarm(120)
    {after}
    try:
        print(em.Poisson(rate=2.0).log_prob([0]), flush=True)
    except RuntimeError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
"""
IMPORT, WORK = "import emjax as em", "jnp.ones(3).sum().item()"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
@pytest.mark.quick_cases("import, work, fork")
@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        (f"{IMPORT}; {WORK}", "pass", 'get_context("spawn")'),
        (WORK, IMPORT, 'get_context("spawn")'),
        ("pass", f"{WORK}; {IMPORT}", "[-2.]"),
    ],
    ids=["import, work, fork", "work, fork, import", "fork, work, import"],
)
def test_a_fork_is_seen_before_any_of_emjaxs_names_is_used(before, after, expected):
    script = FORK_BEFORE_ANY_NAME.format(before=before, after=after)
    assert expected in subprocess.check_output(
        [sys.executable, "-Wignore", "-c", script], text=True
    )


V1 = "3:memory:/\n2:cpu,cpuacct:/docker/abc\n0::/"


def version_1(quota):
    return {"cpu,cpuacct/cpu.cfs_quota_us": quota, "cpu,cpuacct/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("groups", "files", "asked", "expected"),
    [
        (None, {}, "", 64),
        ("0::/", {"cpu.max": "200000 100000\n"}, "", 2),
        ("0::/", {"cpu.max": "max 100000\n"}, "", 64),
        ("0::/", {"cpu.max": "10000 100000\n"}, "", 1),
        ("0::/", {"cpu.max": "nonsense"}, "many", 64),
        ("0::/a/b", {"a/cpu.max": "250000 100000", "a/b/cpu.max": "800000 100000"}, "", 3),
        (V1, version_1("200000\n"), "", 2),
        (V1, version_1("-1\n"), "0", 64),
        (V1, version_1("800000\n"), "4,2", 4),
        (None, {}, "1", 1),
        (None, {}, "128", 64),
    ],
)
def test_threads_follow_the_quota_and_omp_num_threads(
    groups, files, asked, expected, tmp_path, monkeypatch
):
    for name, text in (files | ({"own": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cores, "_GROUPS", tmp_path)
    monkeypatch.setattr(cores, "_MEMBERSHIPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    assert available_threads() == expected


@pytest.mark.parametrize(
    ("chosen", "expected"), [("", "身長é".encode()), ("cp1252", b"\\u9577\xe9")]
)
def test_redirected_output_is_utf_8_unless_an_encoding_was_chosen(chosen, expected, monkeypatch):
    streams = {name: io.TextIOWrapper(io.BytesIO(), "cp1252") for name in ("stdout", "stderr")}
    with monkeypatch.context() as patch:
        for name, stream in streams.items():
            patch.setattr(sys, name, stream)
        patch.setenv("PYTHONIOENCODING", chosen)
        patch.setattr(sys, "argv", ["emjax", "fit", "a.csv", "--components", "2"])
        patch.setattr(cli, "_run", lambda *_: [print("身長é", file=s) for s in streams.values()])
        assert cli.main() == 0
    for stream in streams.values():
        stream.flush()
        assert expected in stream.buffer.getvalue()


@pytest.mark.parametrize("n_refusals", [3, 1000])
def test_saving_waits_briefly_for_a_file_that_is_held(n_refusals, tmp_path, monkeypatch):
    path, pauses, replace = tmp_path / "fit", [], os.replace
    archive.write(path, "example", 1, "old")

    def held(*paths):
        if len(pauses) < n_refusals:
            raise PermissionError(13, "Access is denied")
        replace(*paths)

    monkeypatch.setattr(os, "replace", held)
    monkeypatch.setattr(archive.time, "sleep", pauses.append)
    if n_refusals == 3:
        archive.write(path, "example", 1, "new")
    else:
        with pytest.raises(PermissionError, match=r"Access is denied.*fit"):
            archive.write(path, "example", 1, "new")
    assert archive.read(path, "example", 1) == ("new" if n_refusals == 3 else "old")
    assert list(tmp_path.iterdir()) == [path]
    assert 0 < sum(pauses) < 3
