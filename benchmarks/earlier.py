"""emjax beside an earlier commit of itself: `python -m benchmarks.earlier COMMIT`."""

import argparse
import contextlib
import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import emjax as em
from benchmarks import gaussian, hard_problems, sequences
from benchmarks.first_answers import (
    FIT,
    SELECT,
    Script,
    clusters,
    cold_and_warm,
    new_models,
    returns,
)
from benchmarks.harness import (
    SAME_HEIGHT,
    describe_machine,
    in_fresh_process,
    print_table,
    seconds,
    seconds_per_iteration,
)
from benchmarks.workloads import DIAGONAL, WORKLOADS

ROOT = Path(__file__).parents[1]
GAUSSIAN = WORKLOADS | {"diagonal": DIAGONAL}
ROUNDS = 2

Measure = Callable[[], list[float]]
"""Gives some times, and last the log-likelihood that was reached."""


def per_iteration(fit: Callable[[int], em.Fit], count: int) -> list[float]:
    height = fit(1 + count).log_likelihood
    return [1e3 * seconds_per_iteration({"": fit}, {"": count})[""], height]


def gaussian_iteration(name: str) -> list[float]:
    workload = GAUSSIAN[name]
    fit = partial(gaussian.fit_emjax, workload, workload.simulate())
    return per_iteration(fit, workload.iterations)


def hmm_iteration(index: int) -> list[float]:
    chains = sequences.WORKLOADS[index]
    return per_iteration(partial(sequences.fit_emjax, chains, chains.simulate()), 30)


def hard_problems_in_all() -> list[float]:
    """The time of one default fit to each problem, once compiled. `hard_problems` checks it."""
    total = 0.0
    for problem in hard_problems.PROBLEMS.values():
        fit = partial(em.fit, *problem(), seed=hard_problems.SEEDS[0], progress=False)
        fit()
        total += seconds(fit)
    return [total, 0]


def first_search() -> list[float]:
    code = FIT.format(model="em.Mixture(em.Gaussian(), 4)", more="")
    return list(Script(code, em.datasets.load("iris").data.y).run())


def five_new_models() -> list[float]:
    return np.sum([script.run() for script in new_models().values()], 0).tolist()


def cases() -> Iterator[tuple[list[str], Measure]]:
    """Name the times of each case, and say how to measure them."""
    for name in GAUSSIAN:
        yield (
            [f"Gaussian iteration, {name}, ms"],
            partial(in_fresh_process, gaussian_iteration, name),
        )
    for index, chains in enumerate(sequences.WORKLOADS):
        name = f"HMM iteration, {'; '.join(map(str, chains))}, ms"
        yield [name], partial(in_fresh_process, hmm_iteration, index)
    iris = em.datasets.load("iris").data.y
    scripts = {
        "3 Gaussians": (
            FIT.format(model="em.Mixture(em.Gaussian(), 3)", more="fit.summary()"),
            clusters(145, 0),
        ),
        "HMM": (FIT.format(model="em.HMM(em.Gaussian(), 3)", more=""), returns(2780, 0)),
        "`select` on iris": (SELECT, iris),
    }
    for name, (code, y) in scripts.items():
        measure = partial(cold_and_warm, Script(code, y), Script(code, y[10:]), 1)
        yield [f"{name}, cold, s", f"{name}, cached, s"], measure
    yield ["five new models, cold, s"], five_new_models
    yield ["a first fit that searches, cold, s"], first_search
    yield ["all the hard problems, s"], partial(in_fresh_process, hard_problems_in_all)


def side_by_side(earlier: Path, only: str) -> Iterator[list[str]]:
    for names, measure in cases():
        if only not in names[0]:
            continue
        found: dict[Path, list[list[float]]] = {earlier: [], ROOT: []}
        for tree in [earlier, ROOT] * ROUNDS:
            with contextlib.chdir(tree):  # A fresh process imports the emjax of its folder.
                found[tree].append(measure())
        (*then, old_height), (*now, height) = (np.min(own, 0) for own in found.values())
        assert height > old_height - SAME_HEIGHT, (names, old_height, height)
        for name, old, new in zip(names, then, now):
            yield [name, f"{old:.3g}", f"{new:.3g}", f"{old / new:.2f}x"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--only", default="", help="text that the name of a case must hold")
    options = parser.parse_args()
    os.environ["EMJAX_CACHE_DIR"] = ""
    print(describe_machine())
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", options.commit, "emjax"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        (Path(folder) / "benchmarks").symlink_to(ROOT / "benchmarks")
        header = ["Case", options.commit, "Now", "Ratio"]
        print_table("The best of two turns each", header, side_by_side(Path(folder), options.only))


if __name__ == "__main__":
    from benchmarks import earlier  # A fresh process cannot import `__main__`.

    earlier.main()
