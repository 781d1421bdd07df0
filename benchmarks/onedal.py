"""Gaussian iterations against oneDAL, the fastest peer."""

import importlib
import importlib.util
import math
import os
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import emjax as em
from benchmarks.gaussian import fit_emjax
from benchmarks.harness import in_fresh_process, print_table, seconds_per_iteration
from benchmarks.workloads import WORKLOADS

AVX2_ALONE = {"XLA_FLAGS": "--xla_cpu_max_isa=AVX2", "MKL_ENABLE_INSTRUCTIONS": "AVX2"}
"""oneDAL's matrix products obey this. Its other loops cannot be held, which favours it."""


def fit_peer(start: em.Mixture, y: np.ndarray, iterations: int, threads: int) -> Any:
    daal4py = importlib.import_module("daal4py")
    daal4py.daalinit(threads)
    weights, mean, covariance = start.parameters().values()
    settings = {"maxIterations": iterations, "accuracyThreshold": 0.0, "regularizationFactor": 0.0}
    return daal4py.em_gmm(len(weights), **settings).compute(
        y, weights[None], mean, list(covariance)
    )


def compare(name: str, threads: int) -> list[float]:
    """Each side's seconds for an iteration of one start, and how many of oneDAL's were timed."""
    workload = WORKLOADS[name]
    y, most = workload.simulate(), 1 + min(workload.iterations, 16)
    ours = fit_emjax(workload, y, most)
    theirs = fit_peer(ours.start, y, most, threads)
    # oneDAL stops once an iteration gains nothing, which in many columns is soon. So its fit is
    # repeated until it has made as many iterations as emjax.
    count = theirs.nIterations.item() - 1
    assert count >= 2
    np.testing.assert_allclose(theirs.goalFunction.item(), ours.trace[count], rtol=1e-8)
    repeats = math.ceil(workload.iterations / count)

    def repeated(iterations: int) -> None:
        for _ in range(repeats):
            fit_peer(ours.start, y, iterations, threads)

    fits = {"own": partial(fit_emjax, workload, y), "peer": repeated}
    each = seconds_per_iteration(fits, {"own": workload.iterations, "peer": count})
    return [each["own"] / workload.starts, each["peer"] / repeats, count * repeats]


def row(name: str) -> list[str]:
    times = [in_fresh_process(compare, name, threads) for threads in {1, os.cpu_count() or 1}]
    own, peer, count = np.min(times, 0)
    return [name, f"{count:.0f}", f"{own * 1e3:.3g}", f"{peer * 1e3:.3g}", f"{peer / own:.1f}x"]


def main() -> None:
    if not importlib.util.find_spec("daal4py"):
        print("\noneDAL is not installed, so is skipped.")
        return
    header = ["Workload", "oneDAL's iterations", "emjax, ms", "oneDAL, ms", "Ratio"]
    cpuinfo = Path("/proc/cpuinfo")
    print_table("Per iteration and start", header, map(row, WORKLOADS))
    if cpuinfo.exists() and "avx512f" in cpuinfo.read_text():
        with mock.patch.dict(os.environ, AVX2_ALONE):
            print_table("The same, with AVX2 alone", header, map(row, WORKLOADS))
