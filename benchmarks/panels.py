"""Chains in continuous time against msm, and semi-Markov chains against the ordinary HMM."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np

import emjax as em
from benchmarks.harness import (
    SAME_HEIGHT,
    best_times,
    has_r_package,
    in_fresh_process,
    peak_megabytes,
    print_table,
    run_r,
    seconds,
    seconds_per_iteration,
)

warnings.simplefilter("ignore", em.FitWarning)

ALLOWED = np.array([[0, 1, 0, 1], [1, 0, 1, 1], [0, 1, 0, 1], [0, 0, 0, 0]])
_RATES = [[0, 0.13, 0, 0.05], [0.24, 0, 0.3, 0.08], [0, 0.15, 0, 0.33], [0, 0, 0, 0]]
_SEEN_AS = [[0.9, 0.1, 0, 0], [0.1, 0.8, 0.1, 0], [0, 0.1, 0.9, 0], [0, 0, 0, 1]]
_VISITS, _SUBJECTS = 6, 100_000
_ITERATIONS = 20


def model_named(name: str) -> em.HMM:
    if name == "hidden":
        rates = em.Rates(np.triu(ALLOWED), exact=[3])
        return em.HMM(
            em.Categorical(probabilities=_SEEN_AS), transition=rates, initial=np.eye(4)[0]
        )
    options = {"exact": [3] * (name != "panel"), "covariates_on": [(0, 1), (0, 3)]}
    return em.MarkovChain(transition=em.Rates(ALLOWED, **options), initial="given")


def transplants(*covariates: str) -> np.ndarray:
    cav = em.datasets.load("cav")
    return np.column_stack([cav[name] for name in ("id", "time", "state", *covariates)])


def simulated(n_subjects: int) -> np.ndarray:
    """Give rows like the transplants', at times that all differ. None comes after a death."""
    time = np.random.default_rng(0).uniform(0.5, 2, (n_subjects, _VISITS)).cumsum(1).ravel()
    truth = em.MarkovChain(transition=em.Rates(ALLOWED, rates=_RATES), initial="given")
    states = 1 + np.ravel(truth.sample(0, lengths=[_VISITS] * n_subjects, time=time))
    is_kept = (np.roll(states, 1) < 4) | (np.arange(len(time)) % _VISITS == 0)
    return np.column_stack([np.arange(len(time)) // _VISITS, time, states])[is_kept]


def fit_rows(name: str, rows: np.ndarray) -> em.Fit:
    gate_x = rows[:, 3:] if rows.shape[1] > 3 else None
    data = em.Data(rows[:, 2], sequence=rows[:, 0], time=rows[:, 1], gate_x=gate_x)
    return em.fit(model_named(name), data)


def against_msm(title: str, name: str, rows: np.ndarray, repeats: int) -> list[str]:
    """Time both from the table to the estimate. msm scores only where no time is exact."""
    job = partial(fit_rows, name, rows)
    first, own = seconds(job), best_times({"emjax": job}, max(repeats, 3))["emjax"]
    methods = "optim" if name != "panel" else "fisher" if len(rows) > 10**4 else "fisher,optim"
    found = np.array(run_r("msm.R", [rows], name, repeats, methods), float).reshape(-1, 2)
    peer, height = found[found[:, 0].argmin()]
    assert -1e-3 < job().log_likelihood - height < SAME_HEIGHT, (job().log_likelihood, found)
    return [title, f"{peer:.3g}", f"{own:.3g}", f"{peer / own:.0f}x", f"{first:.1f}"]


def races() -> Iterator[list[str]]:
    yield against_msm("cav", "panel", transplants(), 15)
    yield against_msm("cav, exact deaths", "exact", transplants(), 15)
    with_covariates = transplants("sex", "donor_age", "rejections")
    yield against_msm("cav, exact deaths, 3 covariates", "covariates", with_covariates, 1)
    yield against_msm("cav, exact deaths, misclassified", "hidden", transplants(), 1)
    yield against_msm(f"{_SUBJECTS:,} subjects", "panel", simulated(_SUBJECTS), 1)


def with_stays(dwell: em.Poisson | em.NegativeBinomial) -> em.HMM:
    family = em.Gaussian("diag", mean=[0.0, 2.0, 5.0], covariance=np.ones(3))
    return em.HMM(family, initial=np.ones(3) / 3, transition=(1 - np.eye(3)) / 2, dwell=dwell)


def iterate(model: em.HMM, data: em.Data, count: int) -> None:
    fit = em.fit(model, data, algorithm=em.EM(), max_iter=count, tol=0)
    assert fit.n_iter == count, fit.status


def semi_markov(n_sequences: int, n_steps: int) -> list[str]:
    """Time an iteration where the mean stays are 7 to 26 steps, and the longest are about 50."""
    models = {"poisson": with_stays(em.Poisson(rate=[6.0, 15.0, 25.0]))}
    lengths = [n_steps] * n_sequences
    data = em.Data(models["poisson"].sample(0, lengths=lengths), lengths=lengths)
    models["negative"] = with_stays(em.NegativeBinomial(mean=[6.0, 15.0, 20.0], shape=[50.0] * 3))
    moves = 0.85 * np.eye(3) + 0.05
    models["hmm"] = em.HMM(models["poisson"].family, initial=np.ones(3) / 3, transition=moves)
    fits = {name: partial(iterate, model, data) for name, model in models.items()}
    each = seconds_per_iteration(fits, dict.fromkeys(fits, _ITERATIONS))
    own = [1e9 * each[name] / sum(lengths) for name in ("hmm", "poisson", "negative")]
    ratios = [cell for time in own[1:] for cell in (f"{time:.0f}", f"{time / own[0]:.1f}x")]
    return [f"{n_sequences:,} of {n_steps:,}", f"{own[0]:.0f}", *ratios]


def peak_of(kind: str, size: int) -> list[str]:
    """Give the size of the data, and the peak of the process before and after a fit."""
    if kind == "Rates":
        rows = simulated(size)
        job = partial(fit_rows, "panel", rows)
    else:
        model, lengths = with_stays(em.Poisson(rate=[6.0, 15.0, 25.0])), [400] * size
        rows = np.asarray(model.sample(0, lengths=lengths))
        job = partial(iterate, model, em.Data(rows, lengths=lengths), 3)
    before = peak_megabytes()
    job()
    return [f"{own:,.0f}" for own in (len(rows), before, peak_megabytes())]


def main() -> None:
    if has_r_package("msm"):
        header = ["Data and model", "msm, s", "emjax warm, s", "Ratio", "emjax first fit, s"]
        print_table("Continuous time, from the table to the estimate", header, races())
    else:
        print("\nR's msm is not installed, so continuous time has no peer.")
    header = ["Sequences", "HMM", "Poisson stays", "Ratio", "Negative binomial stays", "Ratio"]
    sizes = (256, 400), (2560, 400), (1, 100_000), (1, 1_000_000)
    rows = (semi_markov(*size) for size in sizes)
    print_table("An iteration with 3 Gaussian states, in ns for each step", header, rows)
    sizes = ("Rates", _SUBJECTS), ("Rates", 10 * _SUBJECTS), ("dwell", 1000), ("dwell", 10_000)
    header = ["Chain", "Sequences", "Rows", "Before the fit", "After it"]
    rows = ([kind, f"{n:,}", *in_fresh_process(peak_of, kind, n)] for kind, n in sizes)
    print_table("Peak memory of the whole process, in MB", header, rows)
