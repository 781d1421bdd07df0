"""Latent classes against StepMix, to the same log-likelihood."""

import os
from functools import partial
from importlib.metadata import version

import numpy as np
from stepmix.stepmix import StepMix
from threadpoolctl import threadpool_limits

import emjax as em
from benchmarks.harness import SAME_HEIGHT, best_times, print_race, seconds

ROWS, ITEMS, CLASSES, STARTS = 50_000, 20, 5, 10


def simulate() -> np.ndarray:
    generator = np.random.default_rng(0)
    chances = generator.beta(2, 2, (CLASSES, ITEMS))
    labels = generator.choice(CLASSES, ROWS, p=[0.3, 0.25, 0.2, 0.15, 0.1])
    return (generator.random((ROWS, ITEMS)) < chances[labels]).astype(float)


def fit_peer(y: np.ndarray, tolerance: float, threads: int, starts: int) -> tuple[float, float]:
    """Its time and log-likelihood."""
    peer = StepMix(
        n_components=CLASSES,
        measurement="binary",
        n_init=starts,
        abs_tol=tolerance,
        random_state=0,
        progress_bar=0,
    )
    with threadpool_limits(threads):
        return seconds(partial(peer.fit, y)), peer.score(y) * len(y)


def main() -> None:
    y = simulate()
    job = partial(em.fit, em.Mixture(em.Bernoulli(), CLASSES), y, restarts=STARTS, progress=False)
    cold, warm, target = seconds(job), best_times({"emjax": job})["emjax"], job().log_likelihood
    threads = min({1, os.cpu_count() or 1}, key=lambda count: fit_peer(y, 1e-4, count, 1)[0])
    for tolerance in (1e-7, 1e-8, 1e-9, 1e-10):
        peer, height = fit_peer(y, tolerance, threads, STARTS)
        if abs(height - target) < SAME_HEIGHT:
            break
    else:
        raise AssertionError(f"StepMix did not reach the log-likelihood {target}")
    print_race(
        "Five latent classes: 50,000 rows, 20 yes-or-no items, 10 starts",
        f"StepMix {version('stepmix')}, abs_tol {tolerance:g}",
        peer,
        warm,
        cold,
    )
