"""A logistic mixed model against lme4, and item response models against mirt and girth."""

import importlib
import itertools
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import emjax as em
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

warnings.simplefilter("ignore", em.FitWarning)  # The slope has no variance.

GROUPS, PEOPLE, ITEMS = 5000, 100_000, 50
_OPTIMISERS, _LME4_NODES = ("bobyqa", "nloptwrap"), (5, 7, 9)
_MIRT_NODES = 41, 51, 61, 81


def visits(n_groups: int) -> np.ndarray:
    """Give rows of a group, a yes-or-no response and three covariates."""
    random = np.random.default_rng(0)
    groups = np.repeat(np.arange(n_groups), random.integers(2, 15, n_groups))
    x = np.column_stack([random.normal(size=(len(groups), 2)), groups % 2])
    eta = -0.5 + x @ [0.5, -0.3, 0.8] + random.normal(size=n_groups)[groups]
    return np.column_stack([groups, eta + random.logistic(size=len(eta)) > 0, x])


def answers(n_people: int) -> np.ndarray:
    random = np.random.default_rng(0)
    slopes, intercepts = random.lognormal(0.2, 0.3, ITEMS), random.normal(size=ITEMS)
    traits = random.normal(size=n_people)
    each = (a * traits + d + random.logistic(size=n_people) > 0 for a, d in zip(slopes, intercepts))
    return np.column_stack(list(each)).astype(np.int8)


def fit_visits(rows: np.ndarray, slopes: tuple[int, ...] = ()) -> em.Fit:
    data = em.Data(rows[:, 1], x=rows[:, 2:], groups=rows[:, 0])
    return em.fit(em.MixedEffects(slopes, response="binomial"), data)


def fit_answers(y: np.ndarray) -> em.Fit:
    return em.fit(em.LatentTrait(), y)


def timed(ours: Callable[[], em.Fit]) -> tuple[float, float, float]:
    """Give the seconds of a warm fit and of the first, and the log-likelihood."""
    cold = seconds(ours)
    return best_times({"emjax": ours})["emjax"], cold, ours().log_likelihood


def against_lme4() -> None:
    rows = visits(GROUPS)
    warm, cold, height = timed(partial(fit_visits, rows))
    settings = (",".join(map(str, own)) for own in (_LME4_NODES, _OPTIMISERS))
    printed = np.reshape(run_r("glmer.R", [rows], *settings), (-1, 2)).astype(float)
    runs = zip(printed.tolist(), itertools.product(_LME4_NODES, _OPTIMISERS))
    equal = [(time, *own) for (time, found), own in runs if abs(found - height) < SAME_HEIGHT]
    assert equal, (printed, height)
    time, nodes, optimiser = min(equal)
    title = f"A logistic model with a random intercept: {len(rows):,} rows in {GROUPS:,} groups"
    print_race(title, f"glmer ({nodes} nodes, {optimiser})", time, warm, cold)
    usual, found = map(float, run_r("glmer.R", [rows], nodes, "default"))
    assert abs(found - height) < SAME_HEIGHT
    print_race("With glmer's default control", f"glmer ({nodes} nodes)", usual, warm, cold)


def peers_of(y: np.ndarray) -> Iterator[tuple[str, Callable[[], tuple[np.ndarray, np.ndarray]]]]:
    """Yield fits that give the discriminations and the difficulties."""
    mirt, girth = map(importlib.import_module, ("mirt", "girth"))

    def by_mirt(nodes: int) -> tuple[np.ndarray, np.ndarray]:
        options = {"n_quadpts": nodes, "accelerate": "squarem", "compute_standard_errors": False}
        found = mirt.fit_mirt(y, **options).model.parameters
        return found["discrimination"], found["difficulty"]

    def by_girth() -> tuple[np.ndarray, np.ndarray]:
        found = girth.twopl_mml(y.T)
        return found["Discrimination"], found["Difficulty"]

    yield from (
        (f"mirt ({nodes} nodes, SQUAREM)", partial(by_mirt, nodes)) for nodes in _MIRT_NODES
    )
    yield "girth", by_girth


def against_item_packages() -> None:
    """A peer's answer is equal if its estimates are as likely, by a quadrature that is exact."""
    y = answers(PEOPLE)
    warm, cold, height = timed(partial(fit_answers, y))
    rows, equal = [], {}
    for name, job in peers_of(y.astype(int)):
        found = []
        time = seconds(lambda job=job, found=found: found.extend(job()))
        model = em.LatentTrait(discrimination=found[0], intercept=-found[0] * found[1])
        shortfall = height - model.log_prob(y).sum()
        assert shortfall > -SAME_HEIGHT, name
        equal |= {name: job} if shortfall < SAME_HEIGHT else {}
        rows.append([name, f"{time:.1f}", f"{shortfall:.3f}"])
    title = f"The two-parameter logistic model: {PEOPLE:,} people and {ITEMS} items"
    print_table(title, ["Peer", "Seconds", "Log-likelihood short by"], rows)
    times = best_times(equal, 2)
    best = min(times, key=times.__getitem__)
    print_race("The quickest that is equal", best, times[best], warm, cold)


def first_fit(name: str, size: int) -> tuple[float, float, float]:
    """Give the seconds of a first fit and of a second, and the peak of the memory."""
    if name.startswith("items"):
        job = partial(fit_answers, answers(size))
    else:
        job = partial(fit_visits, visits(size), (0,) * name.endswith("slope"))
    return seconds(job), seconds(job), peak_megabytes()


def main() -> None:
    if has_r_package("lme4"):
        against_lme4()
    else:
        print("\nSkipped glmer: it needs R with lme4 (Debian: r-cran-lme4).")
    against_item_packages()
    cases = [("items", PEOPLE), ("items", 10 * PEOPLE), ("groups", GROUPS), ("groups", 10 * GROUPS)]
    found = (
        (*own, *in_fresh_process(first_fit, *own)) for own in [*cases, ("groups, a slope", 200)]
    )
    print_table(
        "In a fresh process",
        ["Model", "People or groups", "First fit, s", "Second, s", "Peak memory, MB"],
        ([name, f"{n:,}", f"{a:.1f}", f"{b:.2f}", f"{peak:,.0f}"] for name, n, a, b, peak in found),
    )
