"""A memory-mapped file against the same fit in memory. It needs 7 GB of temporary disk."""

import tempfile
import threading
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import emjax as em
from benchmarks.harness import in_fresh_process, print_table, seconds_per_iteration
from benchmarks.workloads import Workload

warnings.simplefilter("ignore", em.FitWarning)

ROWS, _PART = 100_000_000, 10_000_000
_TIMED_ROWS = 300_000_000
"""Over all iterations. With fewer, the noise in setting up a large fit swamps them."""


def write(path: Path) -> None:
    """One simulated part, again and again."""
    rows = np.lib.format.open_memmap(path, "w+", float, (ROWS, 8))
    rows.reshape(-1, _PART, 8)[:] = Workload(_PART, 8, 8, 1, 0).simulate()
    rows.flush()  # Or the system would write it out while the fits are timed.


def private_megabytes() -> float:
    """Not the file's pages, which the system can drop at any time. Only Linux tells them apart."""
    return int(Path("/proc/self/status").read_text().split("RssAnon:")[1].split()[0]) * 1024 / 1e6


def fit(y: np.ndarray, iterations: int) -> float:
    """The log-likelihood of an average row."""
    start = em.initialize(em.Mixture(em.Gaussian("full"), 8), np.array(y[:2000]), 0)
    options = {"algorithm": em.EM(), "tol": 0, "max_iter": iterations, "progress": False}
    return em.fit(start, y, **options).log_likelihood / len(y)


def private_peak(path: str) -> float:
    peak = [0.0]

    def watch() -> None:
        while True:
            peak[0] = max(peak[0], private_megabytes())
            time.sleep(0.05)

    threading.Thread(target=watch, daemon=True).start()
    fit(np.load(path, mmap_mode="r"), 2)
    return peak[0]


def compare(path: Path) -> list[list[str]]:
    whole = np.load(path, mmap_mode="r")
    sources = [("in memory", np.array(whole[:_PART])), ("mapped", whole[:_PART]), ("mapped", whole)]
    fits = {(name, len(y)): partial(fit, y) for name, y in sources}
    heights = [own(2) for own in fits.values()]
    np.testing.assert_allclose(heights, heights[0], rtol=1e-9)
    each = seconds_per_iteration(fits, {key: _TIMED_ROWS // key[1] for key in fits})
    speeds = {(name, rows): rows / time for (name, rows), time in each.items()}
    return [
        [name, f"{rows:,}", f"{speed / 1e6:.1f}", f"{speed / speeds['in memory', _PART]:.0%}"]
        for (name, rows), speed in speeds.items()
    ]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder) / "rows.npy")
        header = ["Data", "Rows", "Million rows a second", "Of that in memory"]
        print_table("A pass of 8 full Gaussians on 8 columns, one start", header, compare(path))
        peak = in_fresh_process(private_peak, str(path))
    print_table(f"{ROWS:,} mapped rows", ["Peak of private memory, MB"], [[f"{peak:.0f}"]])
