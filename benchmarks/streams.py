"""A memory-mapped file against the same fit in memory. It needs 7 GB of temporary disk."""

import tempfile
import threading
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import emjax as em
from benchmarks.harness import best_times, in_fresh_process, print_table, seconds
from benchmarks.workloads import Workload

warnings.simplefilter("ignore", em.FitWarning)

ROWS, _PART, _ITERATIONS = 100_000_000, 10_000_000, 6


def write(path: Path) -> None:
    """One simulated part, again and again."""
    part = Workload(_PART, 8, 8, 1, 0).simulate()
    np.lib.format.open_memmap(path, "w+", float, (ROWS // _PART * _PART, 8)).reshape(-1, _PART, 8)[
        :
    ] = part


def private_megabytes() -> float:
    """Not the file's pages, which the system can drop at any time. Only Linux tells them apart."""
    return int(Path("/proc/self/status").read_text().split("RssAnon:")[1].split()[0]) * 1024 / 1e6


def measure(path: str, rows: int, in_memory: bool) -> list[float]:
    peak = [0.0]

    def watch() -> None:
        while True:
            peak[0] = max(peak[0], private_megabytes())
            time.sleep(0.05)

    threading.Thread(target=watch, daemon=True).start()
    y = np.load(path, mmap_mode="r")[:rows]
    y, ends = np.array(y) if in_memory else y, []
    start = em.initialize(em.Mixture(em.Gaussian("full"), 8), np.array(y[:2000]), 0)

    def fit(iterations: int) -> None:
        options = {"algorithm": em.EM(), "tol": 0, "max_iter": iterations, "progress": False}
        ends.append(em.fit(start, y, **options).log_likelihood / rows)

    em.fit(start, y[:_PART], algorithm=em.EM(), max_iter=0, progress=False)
    if rows > _PART:
        times = {n: seconds(partial(fit, n)) for n in (0, _ITERATIONS)}
    else:
        times = best_times({n: partial(fit, n) for n in (0, _ITERATIONS)}, repeats=3)
    return [(times[_ITERATIONS] - times[0]) / _ITERATIONS, times[_ITERATIONS], peak[0], ends[-1]]


def main() -> None:
    cases = {"in memory": (_PART, True), "mapped": (_PART, False), "mapped, whole": (ROWS, False)}
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder) / "rows.npy")
        found = {name: in_fresh_process(measure, str(path), *case) for name, case in cases.items()}
    np.testing.assert_allclose(
        [own[-1] for own in found.values()], found["in memory"][-1], rtol=1e-9
    )
    speeds = {name: cases[name][0] / own[0] for name, own in found.items()}
    print_table(
        f"8 full Gaussians on 8 columns, one start, {_ITERATIONS} iterations",
        [
            "Data",
            "Rows",
            "Million rows a second",
            "Of that in memory",
            "Whole fit, s",
            "Private memory, MB",
        ],
        (
            [
                name.split(",")[0],
                f"{cases[name][0]:,}",
                f"{speed / 1e6:.1f}",
                f"{speed / speeds['in memory']:.0%}",
                f"{found[name][1]:.1f}",
                f"{found[name][2]:.0f}",
            ]
            for name, speed in speeds.items()
        ),
    )
