"""Standard errors at scale; and the bootstrap test, against R's mclust."""

import time
from functools import partial

import numpy as np

import emjax as em
from benchmarks.hard_problems import columns
from benchmarks.harness import (
    SAME_HEIGHT,
    best_times,
    has_r_package,
    in_fresh_process,
    peak_megabytes,
    print_race,
    print_table,
    run_r,
    seconds,
)
from benchmarks.workloads import Workload

MCLUST_TOL = 1e-5
"""On the last step's gain, relative to the log-likelihood."""


def errors_at_scale() -> list[str]:
    y = Workload(100_000, 8, 5, 1, 0).simulate()
    model = em.fit(em.Mixture(em.Gaussian("full"), 5), y, restarts=2).model
    fits = [em.fit(model, y, max_iter=0) for _ in range(6)]
    cold, *warm = (seconds(fit.standard_errors) for fit in fits)
    return [str(fits[0].n_parameters), f"{min(warm):.2f}", f"{cold:.1f}", f"{peak_megabytes():.0f}"]


def run_mclust(y: np.ndarray, task: str) -> tuple[float, list[float], str]:
    elapsed, *answer, version = run_r("mclust.R", [y], task)
    return float(elapsed), list(map(float, answer)), f"mclust {version}"


def many_parameters() -> list[list[str]]:
    """The processor's time for the errors of about 2,000 parameters, with their compilation."""
    rows, generator = [], np.random.default_rng(0)
    for structure, k, d, n in ("full", 10, 19, 5000), ("diag", 20, 50, 10_000):
        y = generator.normal(size=(n, d)) + 3 * generator.normal(size=(k, d))[np.arange(n) % k]
        fit = em.fit(em.Mixture(em.Gaussian(structure), k), y, restarts=2, progress=False)
        begin = time.process_time()
        assert np.isfinite(fit.standard_errors()["mean"]).all()
        taken = time.process_time() - begin
        rows.append([f"{n:,}; {d}; {k}; {structure}", f"{fit.n_parameters:,}", f"{taken:.1f}"])
    return rows


def enumeration() -> list[str]:
    """The time of the table of 1 to 4 latent classes, with three tests and their compilation."""
    y = columns("carcinoma") - 1
    selection = em.select(em.Bernoulli(), y, components=range(1, 5), progress=False)
    return [f"{seconds(partial(selection.diagnostics, replicates=99)):.0f}"]


def bootstrap_test() -> None:
    y = em.datasets.load("faithful").data.y
    fits = [em.fit(em.Mixture(em.Gaussian("full"), k), y) for k in (1, 2)]
    tol = MCLUST_TOL * abs(fits[0].log_likelihood)
    job = partial(em.likelihood_ratio_test, *fits, restarts=1, tol=tol, progress=False)
    cold, warm, test = seconds(job), best_times({"emjax": job})["emjax"], job()
    peer, (statistic, point), version = run_mclust(y, "test")
    assert abs(test.statistic - statistic) < SAME_HEIGHT
    np.testing.assert_allclose(np.quantile(test.replicates, 0.95), point, rtol=0.15)
    print_race("One component against two on faithful: 999 replicates", version, peer, warm, cold)


def main() -> None:
    print_table(
        "Standard errors: 100,000 rows, 8 columns, 5 full components",
        ["Parameters", "Warm, s", "First call, s", "Peak of the whole process, MB"],
        [in_fresh_process(errors_at_scale)],
    )
    header = ["Rows; columns; components", "Parameters", "CPU-seconds"]
    print_table("Standard errors of many parameters", header, many_parameters())
    print_table("`diagnostics(replicates=99)` on carcinoma", ["First call, s"], [enumeration()])
    if not has_r_package("mclust"):
        print("\nSkipped: the comparison with mclust needs it and R (Debian: r-cran-mclust).")
        return
    bootstrap_test()
