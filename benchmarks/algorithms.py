"""The accelerations against plain EM, from the same start to the same maximum."""

from functools import partial

import numpy as np

import emjax as em
from benchmarks.harness import best_times, print_table

ALGORITHMS = {"EM": em.EM(), "SQUAREM": em.SQUAREM(), "Anderson": em.Anderson()}


def compare(name: str, family: em.Family, k: int, y: np.ndarray) -> list[str]:
    start = em.initialize(em.Mixture(family, k), y, 0)
    jobs = {
        label: partial(em.fit, start, y, algorithm=algorithm, max_iter=20_000, progress=False)
        for label, algorithm in ALGORITHMS.items()
    }
    fits = [job() for job in jobs.values()]
    heights = [fit.log_likelihood for fit in fits]
    np.testing.assert_allclose(heights, heights[0], rtol=0, atol=1e-4)
    plain, *others = best_times(jobs, repeats=3).values()
    return [name, *(str(fit.n_iter) for fit in fits), *(f"{plain / t:.1f}x" for t in others)]


def yes_or_no_items() -> np.ndarray:
    generator = np.random.default_rng(0)
    return generator.random((2000, 8)) < generator.beta(2, 2, (4, 8))[np.arange(2000) % 4]


def spaced_clusters(spacing: float) -> np.ndarray:
    generator = np.random.default_rng(0)
    return generator.normal(size=(20_000, 4)) + spacing * np.eye(4)[np.arange(20_000) % 4]


def main() -> None:
    normal = em.Gaussian("full")
    cases = [
        ("iris, 3 components", normal, 3, em.datasets.load("iris").data.y),
        ("faithful, 3 components", normal, 3, em.datasets.load("faithful").data.y),
        ("20,000 rows, 4 separate clusters", normal, 4, spaced_clusters(6)),
        ("the same, overlapping", normal, 4, spaced_clusters(2)),
        ("the same, overlapping heavily", normal, 4, spaced_clusters(1.4)),
        ("2,000 rows, 4 latent classes", em.Bernoulli(), 4, yes_or_no_items()),
    ]
    print_table(
        "Passes, and EM's time over each other's",
        ["Data", *(f"{name} passes" for name in ALGORITHMS), *list(ALGORITHMS)[1:]],
        (compare(*case) for case in cases),
    )
