"""The plan's estimate of an iteration's cost, which sets the budgets of work, against the clock."""

from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import emjax as em
from benchmarks import sequences
from benchmarks.hard_problems import PROBLEMS
from benchmarks.harness import best_times, print_table
from benchmarks.small_fits import heavy_tails
from benchmarks.workloads import WORKLOADS
from emjax.execution import plan


def problems() -> Iterator[tuple[str, Any, Any]]:
    for name, problem in PROBLEMS.items():
        yield name, *problem()
    generator, classes = np.random.default_rng(0), np.arange(6000) % 3
    x, noise = generator.normal(size=(6000, 8)), generator.normal(size=6000)
    counts = generator.poisson(np.exp(x[:, 0] / 2 + classes))
    yield "2,780 returns, 5 states", em.HMM(em.Gaussian(), 5), heavy_tails(2780)
    chains = sequences.WORKLOADS[1]
    yield (
        "25,600 steps of 8 columns, 8 states",
        em.HMM(em.Gaussian("diag"), 8),
        list(chains.simulate()),
    )
    yield "20,480 rows, 8 full", em.Mixture(em.Gaussian(), 8), WORKLOADS["restarts"].simulate()
    yield "6,000 rows, 3 t", em.Mixture(em.StudentT(), 3), x[:, :3] + 3 * classes[:, None]
    yield "6,000 rows, 3 gammas", em.Mixture(em.Gamma(), 3), generator.gamma(4, 4.0**classes)
    yield (
        "6,000 rows, 3 Poisson regressions",
        em.Mixture(em.GLM("poisson"), 3),
        em.Data(counts, x=x),
    )
    groups = np.arange(6000) // 6
    growth = em.Data(x[:, 0] * (groups % 2) + x[groups, 1] + noise, x=x[:, :1], groups=groups)
    yield "1,000 groups, 2 mixed models", em.Mixture(em.MixedEffects(), 2), growth
    level = np.convolve(noise, 0.9 ** np.arange(50))[:6000, None]
    yield "6,000 steps, state space", em.StateSpace(1, "diag"), level + x[:, :3]


def compare(name: str, model: Any, data: Any) -> list[str]:
    """The clock's figure is the time that one thread takes for 30 more iterations of all starts."""
    fit = partial(em.fit, model, data, restarts=16, tol=0, threads=1, progress=False)
    jobs = {count: partial(fit, max_iter=count) for count in (2, 32)}
    fits = [job() for job in jobs.values()]
    few, many = (sum(start.n_iter for start in own.starts) for own in fits)
    short, long = best_times(jobs, 2).values()
    clock, estimate = 1e3 * (long - short) / (many - few), fits[1]._fitted.placed.plan.milliseconds
    return [name, f"{estimate:.3g}", f"{clock:.3g}", f"{estimate / clock:.2f}"]


def main() -> None:
    header = ["Problem", "Estimate, ms", "Clock, ms", "Estimate over clock"]
    # Budgets are for the search, which always runs optimised code.
    with mock.patch.object(plan, "_is_soon_over", return_value=False):
        print_table("One iteration of one run", header, (compare(*own) for own in problems()))
