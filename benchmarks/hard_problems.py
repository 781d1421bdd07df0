"""Real data with more components than they hold, so that the likelihood has many maxima."""

import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import emjax as em
from benchmarks.harness import print_table

warnings.simplefilter("ignore", em.FitWarning)

SEEDS = range(10, 14)
"""Lower seeds served to tune the search."""
NEAR = 0.05
_DATA = Path(__file__).parents[1] / "tests" / "data"


def shipped(name: str) -> em.Data:
    return em.datasets.load(name).data


def columns(name: str, *wanted: str) -> np.ndarray:
    if name in em.datasets.names():
        return np.column_stack([em.datasets.load(name)[column] for column in wanted])
    table = np.genfromtxt(_DATA / f"{name}.csv", delimiter=",", names=True)
    return np.column_stack([table[column] for column in wanted or table.dtype.names or ()])


def regression(name: str, y: str, x: str) -> em.Data:
    return em.Data(columns(name, y), x=columns(name, x))


def whiskey() -> em.Data:
    return em.Data(columns("whiskey")[:, :-1], weights=columns("whiskey", "frequency")[:, 0])


def speed() -> em.Data:
    return em.Data(columns("speed", "rt"), lengths=[168, 134, 137])


PROBLEMS: dict[str, Callable[[], tuple[Any, Any]]] = {
    "iris, 4 full": lambda: (em.Mixture(em.Gaussian(), 4), shipped("iris")),
    "iris, 6 diagonal": lambda: (em.Mixture(em.Gaussian("diag"), 6), shipped("iris")),
    "wine, 3 full": lambda: (em.Mixture(em.Gaussian(), 3), shipped("wine")),
    "wine, 6 diagonal": lambda: (em.Mixture(em.Gaussian("diag"), 6), shipped("wine")),
    "wine, 5 tied": lambda: (em.Mixture(em.Gaussian("tied"), 5), shipped("wine")),
    "wine, 3 of 5 factors": lambda: (em.Mixture(em.FactorAnalyzer(5), 3), shipped("wine")),
    "crabs, 5 full": lambda: (em.Mixture(em.Gaussian(), 5), shipped("crabs")),
    "faithful, 5 full": lambda: (em.Mixture(em.Gaussian(), 5), shipped("faithful")),
    "airquality, 3 full": lambda: (
        em.Mixture(em.Gaussian(), 3),
        columns("airquality", "ozone", "solar_r", "wind", "temp"),
    ),
    "whiskey, 6 classes": lambda: (em.Mixture(em.Bernoulli(), 6), whiskey()),
    "carcinoma, 5 classes": lambda: (em.Mixture(em.Bernoulli(), 5), columns("carcinoma") - 1),
    "hspider, 5 Poisson": lambda: (em.Mixture(em.Poisson(), 5), columns("hspider")),
    "tonedata, 4 regressions": lambda: (
        em.Mixture(em.GLM(), 4),
        regression("tonedata", "tuned", "stretchratio"),
    ),
    "patent, 5 Poisson regressions": lambda: (
        em.Mixture(em.GLM("poisson"), 5),
        regression("patent", "patents", "lgrd"),
    ),
    "geyser, 5 states": lambda: (em.HMM(em.Gaussian(), 5), shipped("geyser").y[:, 0]),
    "speed, 4 states": lambda: (em.HMM(em.Gaussian(), 4), speed()),
}

BEST_KNOWN = dict(
    zip(
        PROBLEMS,
        [
            *(-157.77, -215.63, -2768.94, -3058.45, -3063.47, -2821.58, -1187.32, -1096.42),
            *(-2240.45, -12785.94, -286.88, -978.75, 249.35, -198.81, -1027.44, -32.57),
        ],
        strict=True,
    )
)
"""The highest regular maxima that any search has found, some of them far longer than a fit's."""


def trial(name: str) -> tuple[float, list[int], float]:
    """The best known maximum, how many fits reach it with the search and without, and the time."""
    (model, data), heights, times = PROBLEMS[name](), {True: [], False: []}, []
    for search, found in heights.items():
        for seed in SEEDS:
            begin = time.perf_counter()
            fit = em.fit(model, data, seed=seed, search=search, progress=False)
            times.append(time.perf_counter() - begin)
            found.append(fit.log_likelihood if fit.converged else -np.inf)
    best = max(BEST_KNOWN[name], *heights[True], *heights[False])
    counts = [sum(height > best - NEAR for height in found) for found in heights.values()]
    return best, counts, float(np.median(times[1 : len(SEEDS)]))


def rows() -> Iterator[list[object]]:
    totals = np.zeros(2, int)
    total_seconds = 0.0
    for name in PROBLEMS:
        best, counts, seconds = trial(name)
        totals += counts
        total_seconds += seconds
        yield [name, f"{best:.2f}", *counts, f"{seconds:.2f}"]
    yield [f"all {len(PROBLEMS) * len(SEEDS)} fits", "", *totals, f"{total_seconds:.1f}"]


def main() -> None:
    header = ["Problem", "Best known", "Default", "`search=False`", "Time once compiled, s"]
    print_table(f"Fits within {NEAR} of the best known, of {len(SEEDS)} seeds", header, rows())
