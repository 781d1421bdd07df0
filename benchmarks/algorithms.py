"""SQUAREM against plain EM, from the same start to the same maximum."""

from functools import partial

import numpy as np

import emjax as em
from benchmarks.harness import best_times, print_table


def compare(name: str, y: np.ndarray, k: int) -> list[str]:
    start = em.initialize(em.Mixture(em.Gaussian("full"), k), y, 0)
    jobs = {
        type(algorithm): partial(em.fit, start, y, algorithm=algorithm, progress=False)
        for algorithm in (em.EM(), em.SQUAREM())
    }
    plain, fast = (job() for job in jobs.values())
    np.testing.assert_allclose(fast.log_likelihood, plain.log_likelihood, rtol=0, atol=1e-4)
    times = best_times(jobs)
    return [name, str(plain.n_iter), str(fast.n_iter), f"{times[em.EM] / times[em.SQUAREM]:.1f}x"]


def spaced_clusters(spacing: float) -> np.ndarray:
    generator = np.random.default_rng(0)
    return generator.normal(size=(20_000, 4)) + spacing * np.eye(4)[np.arange(20_000) % 4]


def main() -> None:
    cases = [
        ("iris, 3 components", em.datasets.load("iris").data.y, 3),
        ("faithful, 3 components", em.datasets.load("faithful").data.y, 3),
        ("20,000 rows, 4 separate clusters", spaced_clusters(6), 4),
        ("20,000 rows, 4 overlapping clusters", spaced_clusters(2), 4),
    ]
    print_table(
        "SQUAREM against EM",
        ["Data", "EM passes", "SQUAREM passes", "Ratio of times"],
        (compare(*case) for case in cases),
    )
