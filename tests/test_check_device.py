"""`make check-device`, which must still work when someone with an accelerator first runs it."""

import json
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

from benchmarks.device import cases, report, worker

STORED = json.loads(worker.ANSWERS.read_text())
PRETENDER = """
import json, os, sys, time
for task in sys.argv[1:]:
    if "crashes" in task:
        os._exit(3)
    time.sleep(60 * ("hangs" in task))
    print("a driver's chatter")
    wrong = {"failure": "WRONG: mean is off"} if "errs" in task else {}
    print(json.dumps({"text": "ok", "is_cpu": True} | wrong), flush=True)
"""


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", report.PRECISIONS)
@pytest.mark.parametrize("name", cases.CHECKS)
def test_the_stored_answers_are_todays(name, dtype):
    assert "failure" not in worker.outcome(f"check:{name}:{dtype}")


def test_a_stored_answer_is_scipys():
    assert STORED.keys() == cases.CHECKS.keys()
    shape, _, scale = stats.gamma.fit(np.random.RandomState(8).gamma(3, 2, 3000), floc=0)
    assert [*STORED["stream"]["shape"], *STORED["stream"]["mean"]] == pytest.approx(
        [shape, shape * scale]
    )


def test_the_report_names_the_device(capsys, monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[1])
    assert report.run(["stream"], []) == 0
    printed = capsys.readouterr().out
    assert f"jaxlib {jax.__version__}" in printed
    assert printed.count(" ok ") == 2
    assert ("NO ACCELERATOR WAS CHECKED" in printed) == (jax.default_backend() == "cpu")


@pytest.mark.parametrize("found", [[1.0, 2.1], [1.0, np.nan], [[1.0, 2.0]]])
def test_a_wrong_answer_fails(found):
    assert (
        "WRONG" in worker.verdict({"mean": np.array(found)}, {"mean": [1, 2]}, "float32")["failure"]
    )


def test_the_check_goes_on_after_a_wrong_answer_a_crash_and_a_hang(capsys, monkeypatch):
    monkeypatch.setattr(report, "WORKER", (sys.executable, "-c", PRETENDER))
    monkeypatch.setattr(report, "SECONDS_FOR_ONE", 2)
    assert report.run(["errs", "crashes"], ["hangs", "works"]) == 1
    lines = {" ".join(line.split()) for line in capsys.readouterr().out.splitlines()}
    assert {"errs WRONG WRONG", "crashes CRASHED CRASHED", "hangs STUCK", "works ok"} <= lines
    assert report.run([], ["hangs"], seconds=1) == 2
