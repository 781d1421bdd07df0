"""How often the 95% Wald intervals of latent transitions and of continuous time hold the truth."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import emjax as em
from benchmarks.coverage import as_row, of_samples, print_coverage

SETS = 2000
_SETS_PER_CALL = 20
_SUBJECTS, _VISITS = 600, 5


class Study(NamedTuple):
    name: str
    truth: Any
    extras: dict[str, Any]


def studies() -> Iterator[Study]:
    random, rows = np.random.default_rng(0), _SUBJECTS * _VISITS
    panel = {"lengths": [_VISITS] * _SUBJECTS, "gate_x": random.normal(size=rows)}
    items = em.Bernoulli(probability=[[0.15, 0.2, 0.1, 0.3], [0.8, 0.85, 0.7, 0.9]])
    gates = {"gate": em.SoftmaxGate(), "initial_gate": em.SoftmaxGate()}
    values = {"initial_gate": [[0, 0], [-0.4, 0.7]]}
    values["gate"] = [[[0, 0], [-1.2, 0.6]], [[0, 0], [1.0, -0.4]]]
    truth = em.HMM(items, 2, **gates).with_parameters(values)
    ages = {"initial_x": random.normal(size=(_SUBJECTS, 1)).repeat(_VISITS, 0)}
    yield Study("Latent transitions, both gates", truth, panel | ages)

    time = random.uniform(0.3, 1.5, (_SUBJECTS, _VISITS)).cumsum(1).ravel()
    rates, coef = np.array([[0, 0.4, 0.1], [0.3, 0, 0.3], [0, 0, 0]]), np.zeros((3, 3, 1))
    coef[0, 1], coef[1, 2] = 0.4, -0.3
    moves = em.Rates(rates, covariates_on=[(0, 1), (1, 2)], rates=rates, rate_coef=coef)
    truth = em.MarkovChain(transition=moves, initial=[0.6, 0.4, 0])
    yield Study("Continuous time, seen, a covariate", truth, panel | {"time": time})

    rates, levels = rates[:2, :2], em.Gaussian("diag", mean=[0, 2.5], covariance=[1, 1.5])
    truth = em.HMM(levels, transition=em.Rates(rates, rates=rates), initial=[0.6, 0.4])
    yield Study("Continuous time, hidden", truth, {"lengths": panel["lengths"], "time": time})


def coverage(study: Study) -> list[str]:
    rows = _SUBJECTS * _VISITS
    found = of_samples(study.truth, rows, study.extras, SETS, _SETS_PER_CALL)
    return as_row(study.name, rows, *found, True)


def main() -> None:
    print_coverage(SETS, map(coverage, studies()))
