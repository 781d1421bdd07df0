"""Small problems at default settings in a running process, once compiled, beside their peers."""

import logging
from collections.abc import Iterator
from functools import partial

import numpy as np
from hmmlearn.hmm import GaussianHMM
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

import emjax as em
from benchmarks.first_answers import clusters
from benchmarks.hard_problems import PROBLEMS, SEEDS
from benchmarks.harness import SAME_HEIGHT, best_times, has_r_package, print_table, run_r, seconds

STARTS = 32
PEER_TOL = 1e-6
"""scikit-learn's gain for each row. At its default it stops well short of a maximum."""
STRUCTURES = "EII VII EEI VEI EVI VVI EEE VEE EVE VVE EEV VEV EVV VVV"


def row(task: str, peer_name: str, own: float, peer: float, lead: float) -> list[str]:
    assert lead > -SAME_HEIGHT, (task, lead)
    times = f"{own:.3g}", f"{peer:.3g}", f"{peer / own:.2g}x"
    return [task, peer_name, *times, f"{max(lead, 0):.1f}"]


def by_sklearn(model: em.Mixture, y: np.ndarray) -> float:
    options = {"covariance_type": model.family.structure, "tol": PEER_TOL, "max_iter": 5000}
    with threadpool_limits(1):
        peer = GaussianMixture(model.n_components, n_init=STARTS, random_state=0, **options)
        return peer.fit(y).score(y) * len(y)


def mixture(task: str, model: em.Mixture, y: np.ndarray) -> list[str]:
    """emjax's mean time over some seeds, since a search takes as long as it keeps gaining."""

    def heights() -> list[float]:
        return [em.fit(model, y, seed=seed, progress=False).log_likelihood for seed in SEEDS]

    lead = min(heights()) - by_sklearn(model, y)
    own, peer = best_times({"own": heights, "peer": partial(by_sklearn, model, y)}, 2).values()
    return row(task, "scikit-learn", own / len(SEEDS), peer, lead)


def heavy_tails(steps: int) -> np.ndarray:
    """Daily returns with t errors, whose volatility wanders."""
    generator, log_scales = np.random.default_rng(0), np.zeros(steps)
    for step in range(1, steps):
        log_scales[step] = 0.985 * log_scales[step - 1] + 0.07 * generator.normal()
    return (np.exp(log_scales) * generator.standard_t(8, steps))[:, None]


def hmm() -> list[str]:
    y, heights = heavy_tails(2780), []
    options = {"n_iter": 5000, "tol": 1e-4, "covars_prior": 0, "implementation": "scaling"}
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)

    def by_hmmlearn() -> None:
        for seed in range(STARTS):
            heights.append(GaussianHMM(5, random_state=seed, **options).fit(y).score(y))

    fit = partial(em.fit, em.HMM(em.Gaussian(), 5), y, progress=False)
    height, own, peer = fit().log_likelihood, seconds(fit), seconds(by_hmmlearn)
    return row("HMM of 5 states; 2,780 returns", "hmmlearn", own, peer, height - max(heights))


def selection() -> list[str]:
    y = em.datasets.load("iris").data.y
    select = partial(em.select, list(map(em.Gaussian, STRUCTURES.split())), y, progress=False)
    bic, own = select().best.bic, best_times({"own": select}, 2)["own"]
    peer, its_bic = min(tuple(map(float, run_r("mclust.R", [y], "select")[:2])) for _ in range(2))
    return row("`select` on iris, 14 by 9", "mclust", own, peer, (its_bic - bic) / 2)


def rows() -> Iterator[list[str]]:
    yield mixture(
        "3 Gaussians that agree; 145 rows", em.Mixture(em.Gaussian(), 3), clusters(145, 0)
    )
    for name, problem in PROBLEMS.items():
        model, data = problem()
        is_plain = isinstance(model, em.Mixture) and isinstance(model.family, em.Gaussian)
        if is_plain and isinstance(data, em.Data):
            yield mixture(name, model, data.y)
    yield hmm()
    if has_r_package("mclust"):
        yield selection()


def growth() -> list[str]:
    """The time of a default state-space fit to one sequence, at two lengths."""
    generator, states = np.random.default_rng(0), np.zeros(50_000)
    for step, shock in enumerate(generator.normal(size=len(states))):
        states[step] = 0.9 * states[step - 1] + shock
    y = np.outer(states, [1, 0.5, -0.7]) + generator.normal(size=(len(states), 3))
    fit = partial(em.fit, em.StateSpace(1, "diag"), progress=False)
    short, long = best_times({n: partial(fit, y[:n]) for n in (5000, 50_000)}, 2).values()
    return [f"{short:.2f}", f"{long:.1f}", f"{long / short:.1f}"]


def main() -> None:
    header = ["Task", "Peer", "emjax, s", "Peer, s", "Ratio", "Lead in log-likelihood"]
    print_table("Default fits, once compiled", header, rows())
    header = ["5,000 steps, s", "50,000 steps, s", "Times as long"]
    print_table('`StateSpace(1, "diag")` on 3 columns', header, [growth()])
