"""Timing, fresh processes and tables, for every benchmark."""

import json
import os
import platform
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

# By default a process takes most of a GPU's memory, and would leave none for its fresh processes.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

Key = TypeVar("Key", bound=Hashable)

REPEATS = 5
SAME_HEIGHT = 0.01
"""How close two log-likelihoods must be to count as the same answer."""


def seconds(job: Callable[[], object]) -> float:
    begin = time.perf_counter()
    jax.block_until_ready(job())  # An accelerator returns before it has finished.
    return time.perf_counter() - begin


def best_times(jobs: dict[Key, Callable[[], object]], repeats: int = REPEATS) -> dict[Key, float]:
    """Each job's best time. Jobs take turns, so a slow spell of the machine hits all of them."""
    times: dict[Key, list[float]] = {key: [] for key in jobs}
    for _ in range(repeats):
        for key, job in jobs.items():
            time.sleep(0.2)  # BLAS threads spin for a moment after their last call.
            times[key].append(seconds(job))
    return {key: min(values) for key, values in times.items()}


def seconds_per_iteration(
    fits: dict[Key, Callable[[int], object]], counts: dict[Key, int]
) -> dict[Key, float]:
    """Each side's time for 1 + n iterations less its time for 1, so that set-up cancels."""
    jobs = {(who, n): partial(fits[who], 1 + n) for who in fits for n in (0, counts[who])}
    times = best_times(jobs, repeats=3)
    return {who: (times[who, n] - times[who, 0]) / n for who, n in counts.items()}


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a module-level function in a new interpreter, and return its result through JSON."""
    call = f"{function.__name__}(*{arguments!r})"
    code = f"import json, {function.__module__} as m; print(json.dumps(m.{call}))"
    done = subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage reports the parent's peak if that was higher.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def has_r_package(name: str) -> bool:
    if not shutil.which("Rscript"):
        return False
    return not subprocess.run(["Rscript", "-e", f"library({name})"], capture_output=True).returncode


def run_r(script: str, matrices: Sequence[np.ndarray], *arguments: object) -> list[str]:
    """What a script prints. It gets the arguments, then a file and a width for each matrix."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["Rscript", Path(__file__).with_name(script), *map(str, arguments)]
        for number, matrix in enumerate(matrices):
            np.asarray(matrix, float).tofile(path := Path(folder) / str(number))
            command += [path, str(matrix.shape[1])]
        return subprocess.check_output(command, text=True).split()


def describe_machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    names = cpuinfo.read_text().split("model name")[1:2] if cpuinfo.exists() else []
    processor = names[0].split("\n")[0].strip(" \t:") if names else platform.machine()
    packages = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "scikit-learn"))
    device = jax.devices()[0]
    where = f"emjax on {device.platform} ({device.device_kind})"
    software = f"Python {platform.python_version()}, {packages}"
    return f"{processor}, {os.cpu_count()} cores; {where}; {software}"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is measured."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def print_race(title: str, peer_name: str, peer: float, warm: float, cold: float) -> None:
    header = ["Peer", "Peer, s", "emjax warm, s", "Ratio", "emjax first fit, s"]
    row = [
        peer_name,
        f"{peer:.1f}",
        f"{warm:.2f}",
        f"{peer / warm:.{1 if peer < 10 * warm else 0}f}x",
        f"{cold:.1f}",
    ]
    print_table(title, header, [row])
