"""How often the 95% intervals of item response models, mixed models and `pool` hold the truth."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import emjax as em
from benchmarks.coverage import as_row, of_samples, print_coverage

SETS = 2000
_SETS_PER_CALL = 10
_IMPUTATIONS = 10


class Study(NamedTuple):
    name: str
    truth: Any
    rows: int
    extras: dict[str, Any]


def studies() -> Iterator[Study]:
    slopes, middles = np.array([1, 1.4, 0.8, 1.2, 1.6, 1]), np.linspace(-1, 1, 6)[:, None]
    for name, items, intercept in (
        ("Two-parameter logistic", "graded", middles),
        ("Graded items", "graded", middles + np.array([1, -1])),
        ("Partial-credit items", "partial_credit", middles * [1, 2] + [0.5, 0]),
    ):
        own = {"discrimination": slopes, "intercept": intercept, "levels": intercept.shape[1] + 1}
        yield Study(name, em.LatentTrait(1, items, **own), 1500, {})

    groups = np.repeat(np.arange(200), 5)
    extras = {"x": np.random.default_rng(0).normal(size=1000), "groups": groups}
    common = {"coef": [0.5, 0.4], "random_covariance": [[0.6]]}
    for response, own, further in (
        ("binomial", {}, {"trials": np.full(1000, 4)}),
        ("poisson", {}, {}),
        ("negative_binomial", {"shape": 2.0}, {}),
        ("ordinal", {"coef": [0.4], "thresholds": [-1, 0, 1], "levels": 4}, {}),
    ):
        truth = em.MixedEffects(response=response, **common | own)
        yield Study(f"Mixed, {response.replace('_', ' ')}", truth, 1000, extras | further)
    spread = {"random_covariance": [[1, 0.2], [0.2, 0.5]], "sigma": 0.7}
    truth = em.MixedEffects([0], reml=True, **common | spread)
    yield Study("Mixed, a slope, REML", truth, 1000, extras)


def of_imputations() -> list[str]:
    """Pool a regression with a third of a covariate missing, more often for high responses."""
    rows, hits, truth = 200, [], np.array([1, 0.6, -0.4, 1])
    for seed in range(SETS):
        random = np.random.default_rng(seed)
        x = random.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], rows)
        y = truth[0] + x @ truth[1:3] + random.normal(size=rows)
        x[y + random.logistic(size=rows) > 1.9, 0] = np.nan
        tables = em.fit(em.Gaussian(), np.c_[y, x]).imputations(_IMPUTATIONS, seed=seed)
        found = em.pool(em.fit(em.GLM(), em.Data(own[:, 0], x=own[:, 1:])) for own in tables)
        low, high = np.vstack(list(found.intervals().values())).T
        hits.append((low <= truth) & (truth <= high))
    return as_row("Pooled regression", rows, (100 * np.mean(hits, 0)).tolist(), 0, True)


def table() -> Iterator[list[str]]:
    for name, truth, rows, extras in studies():
        yield as_row(name, rows, *of_samples(truth, rows, extras, SETS, _SETS_PER_CALL), True)
    yield of_imputations()


def main() -> None:
    # Compiled code warns wherever more nodes would change the sixth decimal of a likelihood.
    with warnings.catch_warnings(action="ignore", category=em.FitWarning):
        print_coverage(SETS, table())
