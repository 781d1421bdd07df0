"""Runs the tasks named on its command line, and prints a line of JSON for each.

It is a process of its own, so that a crash or a hang in a driver costs only one task.
"""

import json
import os
import platform
import sys
import time
import warnings
from collections.abc import Callable
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

import jax
import numpy as np

import emjax as em
from benchmarks.device.cases import CHECKS, TIMED, Answer
from emjax.runtime import hardware
from emjax.runtime.refusals import RefusalError

ANSWERS = Path(__file__).with_name("answers.json")
TOLERANCES = {"float64": (1e-8, 1e-4), "float32": (1e-5, 1e-2)}
"""For a log-likelihood, and for any other array, as shares of its largest entry or of 0.01."""


def verdict(found: Answer, expected: Answer, dtype: str) -> dict[str, Any]:
    """Compare an answer with the stored one, and name the first part that is too far off."""
    if found.keys() != expected.keys():
        return {"failure": f"WRONG: gave {sorted(found)}, not {sorted(expected)}"}
    errors = []
    for name, value in expected.items():
        if np.shape(found[name]) != np.shape(value):
            return {"failure": f"WRONG: {name} has shape {np.shape(found[name])}"}
        errors.append(np.abs(found[name] - np.array(value)).max() / np.abs(value).max(initial=0.01))
        if not errors[-1] <= TOLERANCES[dtype][name != "log-likelihood"]:
            return {"failure": f"WRONG: {name} is off by {errors[-1]:.1e} of its size"}
    return {"text": f"ok {max(errors):.0e}"}


def check(name: str, dtype: str) -> dict[str, Any]:
    try:
        hardware.require_type(np.dtype(dtype))
    except RefusalError:
        return {"text": "unsupported"}
    return verdict(CHECKS[name](dtype), json.loads(ANSWERS.read_text())[name], dtype)


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    """Give a job's result, and the better of two times once it is compiled."""
    result, seconds = job(), []
    for _ in range(2):
        begin = time.perf_counter()
        job()
        seconds.append(time.perf_counter() - begin)
    return result, min(seconds)


def race(name: str) -> dict[str, Any]:
    height, seconds = timed(TIMED[name]())
    if hardware.is_cpu() or not hardware.can_call_back():
        return {"text": f"{seconds:.3f} s on the {hardware.device().platform.upper()}"}
    with jax.default_device(jax.devices("cpu")[0]):
        expected, on_cpu = timed(TIMED[name]())
    text = f"{seconds:.3f} s, and {on_cpu:.3f} s on the CPU: {on_cpu / seconds:.2g}x"
    return verdict({"log-likelihood": height}, {"log-likelihood": expected}, "float32") | {
        "text": text
    }


def describe() -> dict[str, Any]:
    device = jax.devices()[0]
    installed = {f"{d.name} {d.version}" for d in distributions()}
    packages = sorted(
        p for p in installed if p.startswith(("jax ", "jaxlib", "jax-", "jax_", "libtpu"))
    )
    driver = " ".join(device.client.platform_version.split())
    lines = [
        f"Device: {jax.device_count()} x {device.device_kind} ({device.platform}; {driver})",
        f"Host: {platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}",
        f"emjax {em.__version__}, numpy {np.__version__}, {', '.join(packages)}",
    ]
    return {"text": "\n".join(lines), "is_cpu": device.platform == "cpu"}


def store() -> str:
    with jax.default_device(jax.devices("cpu")[0]):
        answers = {name: case("float64") for name, case in CHECKS.items()}
    lines = (
        f"{json.dumps(name)}: {json.dumps({n: np.asarray(v).tolist() for n, v in own.items()})}"
        for name, own in answers.items()
    )
    ANSWERS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    return f"Wrote {ANSWERS}"


def outcome(task: str) -> dict[str, Any]:
    """Run a task, which is a function's name and its arguments, joined by colons."""
    function, *arguments = task.split(":")
    try:
        return {f.__name__: f for f in (check, race, describe)}[function](*arguments)
    except Exception as error:
        return {"failure": f"ERROR: {type(error).__name__}: {' '.join(str(error).split()):.300}"}


if __name__ == "__main__":
    warnings.simplefilter("ignore", em.FitWarning)  # The numbers are what is judged.
    for task in sys.argv[1:]:
        print(json.dumps(outcome(task)), flush=True)
