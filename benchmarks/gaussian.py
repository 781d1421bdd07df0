"""Full-covariance Gaussian mixtures against scikit-learn: time, compilation and memory."""

import os
import warnings
from functools import partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

import emjax as em
from benchmarks.harness import best_times, in_fresh_process, peak_megabytes, print_table, seconds
from benchmarks.workloads import TEN_MILLION, WORKLOADS, Workload

warnings.simplefilter("ignore", ConvergenceWarning)
warnings.simplefilter("ignore", em.FitWarning)


def fit_emjax(workload: Workload, y: np.ndarray, iterations: int) -> em.Fit:
    model = em.Mixture(em.Gaussian("full"), workload.components)
    return em.fit(
        model,
        y,
        restarts=workload.starts,
        algorithm=em.EM(),
        tol=0,
        max_iter=iterations,
        progress=False,
    )


def fit_peer(start: em.Mixture, y: np.ndarray, iterations: int, threads: int) -> GaussianMixture:
    values = start.parameters()
    peer = GaussianMixture(
        start.n_components,
        tol=0,
        reg_covar=0,
        max_iter=iterations,
        init_params="random_from_data",
        weights_init=values["weights"],
        means_init=values["mean"],
        precisions_init=np.linalg.inv(values["covariance"]),
    )
    with threadpool_limits(threads):
        return peer.fit(y)


def time_per_iteration(name: str) -> list[str]:
    """Each side's time for 1 + n iterations less its time for 1, so that set-up cancels."""
    workload = WORKLOADS[name]
    y, counts = workload.simulate(), (1, 1 + workload.iterations)
    ours = fit_emjax(workload, y, counts[1])
    assert all(start.n_iter == counts[1] for start in ours.starts)
    theirs = fit_peer(ours.start, y, counts[1], 1)
    np.testing.assert_allclose(ours.log_likelihood, theirs.score(y) * len(y), rtol=1e-9)

    thread_counts = sorted({1, os.cpu_count() or 1})
    jobs = {("emjax", n): partial(fit_emjax, workload, y, n) for n in counts}
    jobs |= {(t, n): partial(fit_peer, ours.start, y, n, t) for t in thread_counts for n in counts}
    times = best_times(jobs)
    each = {who: (times[who, counts[1]] - times[who, 1]) / workload.iterations for who, _ in jobs}
    own, peer = each["emjax"] / workload.starts, min(each[t] for t in thread_counts)
    shape = f"{workload.rows:,}; {workload.columns}; {workload.components}; {workload.starts}"
    return [name, shape, f"{own * 1e3:.3g}", f"{peer * 1e3:.3g}", f"{peer / own:.1f}x"]


def first_fit(name: str) -> list[str]:
    workload = WORKLOADS[name]
    job = partial(fit_emjax, workload, workload.simulate(), 2)
    cold, warm = seconds(job), seconds(job)
    return [f"{cold - warm:.1f}", f"{peak_megabytes():.0f}"]


def peer_memory(name: str) -> str:
    workload = WORKLOADS[name]
    peer = GaussianMixture(workload.components, max_iter=2, init_params="random_from_data")
    peer.fit(workload.simulate())
    return f"{peak_megabytes():.0f}"


def ten_million_rows() -> list[str]:
    y = TEN_MILLION.simulate()
    fit_emjax(TEN_MILLION, y, TEN_MILLION.iterations)
    return [f"{y.nbytes / 1e6:.0f}", f"{peak_megabytes():.0f}"]


def main() -> None:
    print_table(
        "Time per iteration and start, float64",
        ["Workload", "Rows; columns; components; starts", "emjax, ms", "scikit-learn, ms", "Ratio"],
        map(time_per_iteration, WORKLOADS),
    )
    print_table(
        "Compilation and peak memory, each in a fresh process",
        ["Workload", "Compilation, s", "emjax, MB", "scikit-learn, MB"],
        (
            [name, *in_fresh_process(first_fit, name), in_fresh_process(peer_memory, name)]
            for name in WORKLOADS
        ),
    )
    print_table(
        "Ten million rows, 8 columns, 16 components, 32 starts",
        ["Data, MB", "Peak of the whole process, MB"],
        [in_fresh_process(ten_million_rows)],
    )
