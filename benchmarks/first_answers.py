"""Small problems at default settings, as whole scripts: with imports, and with any compilation."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import emjax as em
from benchmarks.harness import (
    SAME_HEIGHT,
    best_times,
    has_r_package,
    in_fresh_process,
    print_table,
    run_r,
    seconds,
)

REPEATS = 3
TOLERANCES = 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8

FIT = """
import emjax as em
fit = em.fit({model}, y)
{more}
print(fit.log_likelihood)
"""
SELECT = """
import emjax as em
structures = "EII VII EEI VEI EVI VVI EEE VEE EVE VVE EEV VEV EVV VVV".split()
print(-em.select([em.Gaussian(name) for name in structures], y).best.bic)
"""
SCIKIT_LEARN = """
from sklearn.mixture import GaussianMixture
fit = GaussianMixture(3, n_init=32, tol={tol}, max_iter=5000, reg_covar=0, random_state=0).fit(y)
print(fit.score(y) * len(y))
"""
HMMLEARN = """
from hmmlearn.hmm import GaussianHMM
options = dict(n_iter=5000, tol={tol}, covars_prior=0, implementation="scaling")
print(max(GaussianHMM(3, random_state=seed, **options).fit(y).score(y) for seed in range(32)))
"""


class Script(NamedTuple):
    """Code that reads `y` and prints the height that it has reached."""

    code: str
    y: np.ndarray

    def run(self, cache: Path | str = "") -> tuple[float, float]:
        """The seconds that the whole process took, and what it printed."""
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder) / "y.npy", self.y)
            code = f"import numpy; y = numpy.load({str(path)!r})\n{self.code}"
            variables = os.environ | {"EMJAX_CACHE_DIR": str(cache)}
            begin = time.perf_counter()
            printed = subprocess.check_output([sys.executable, "-c", code], env=variables)
            return time.perf_counter() - begin, float(printed)


def cold_and_warm(own: Script, earlier: Script, repeats: int) -> tuple[float, float, float]:
    """The best times with an empty cache and with what `earlier` left in it, and the height."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        earlier.run(folder / "earlier")
        cold = [own.run(folder / f"cold{i}") for i in range(repeats)]
        copies = [shutil.copytree(folder / "earlier", folder / f"warm{i}") for i in range(repeats)]
        warm = list(map(own.run, copies))
    (height,) = {height for _, height in cold + warm}
    return min(cold)[0], min(warm)[0], height


def peer_seconds(code: str, y: np.ndarray, height: float) -> float:
    """The peer's best time at the loosest tolerance that brings it to `height`."""
    for tol in TOLERANCES:
        script = Script(code.format(tol=tol), y)
        if (first := script.run())[1] > height - SAME_HEIGHT:
            break
    assert abs(first[1] - height) < SAME_HEIGHT, (first, height)
    return min(first, *(script.run() for _ in range(REPEATS - 1)))[0]


def row(task: str, cold: float, warm: float, peer_name: str, peer: float) -> list[str]:
    times = (f"{value:.1f}" for value in (cold, warm, peer))
    return [task, peer_name, *times, f"{peer / cold:.2g}x", f"{peer / warm:.2g}x"]


def clusters(rows: int, seed: int) -> np.ndarray:
    """Three groups in three columns, which overlap a little."""
    return np.random.default_rng(seed).normal(size=(rows, 3)) + 3 * np.eye(3)[np.arange(rows) % 3]


def mixture() -> list[str]:
    def script(k: int, y: np.ndarray) -> Script:
        return Script(FIT.format(model=f"em.Mixture(em.Gaussian(), {k})", more="fit.summary()"), y)

    y, other = clusters(145, 0), clusters(200, 1)
    *times, height = cold_and_warm(script(3, y), script(2, other), REPEATS)
    peer = peer_seconds(SCIKIT_LEARN, y, height)
    return row("3 Gaussians and their summary; 145 rows, 3 columns", *times, "scikit-learn", peer)


def returns(steps: int, seed: int) -> np.ndarray:
    """A series with calm, ordinary and wild spells, like the daily returns of a share index."""
    generator = np.random.default_rng(seed)
    states = generator.integers(3, size=steps)[np.cumsum(generator.random(steps) < 0.02)]
    return generator.normal(0, np.array([0.5, 0.9, 1.7])[states])[:, None]


def hmm() -> list[str]:
    def script(k: int, y: np.ndarray) -> Script:
        return Script(FIT.format(model=f"em.HMM(em.Gaussian(), {k})", more=""), y)

    y = returns(2780, 0)
    *times, height = cold_and_warm(script(3, y), script(2, returns(1500, 1)), REPEATS)
    return row(
        "HMM of 3 states; 2,780 steps", *times, "hmmlearn", peer_seconds(HMMLEARN, y, height)
    )


def selection(name: str) -> list[str]:
    y = em.datasets.load(name).data.y
    *times, height = cold_and_warm(Script(SELECT, y), Script(SELECT, y[20:]), 1)
    runs: list[list[str]] = []
    peer = best_times({"R": lambda: runs.append(run_r("mclust.R", [y], "select"))}, REPEATS)["R"]
    assert -height < float(runs[0][1]) + SAME_HEIGHT
    return row(f"`select` on {name}, 14 by 9: BIC {-height:.2f}", *times, "mclust", peer)


def newton_steps() -> list[list[str]]:
    generator, groups = np.random.default_rng(0), np.arange(400) % 2
    x = generator.normal(size=400)
    cases = {
        "em.StudentT()": generator.standard_t(5, 400) + 6 * groups,
        "em.Gamma()": generator.gamma(4, 1 + 5 * groups),
        "em.NegativeBinomial()": generator.negative_binomial(5, 0.6 - 0.45 * groups),
        'em.GLM("poisson")': np.c_[generator.poisson(np.exp(x / 2 + 2 * groups)), x],
    }
    rows = []
    for family, y in cases.items():
        code = FIT.format(model=f"em.Mixture({family}, 2)", more="")
        code = f"import emjax; y = emjax.Data(y[:, 0], x=y[:, 1:])\n{code}" if y.ndim > 1 else code
        cold, warm, _ = cold_and_warm(Script(code, y), Script(code, y[50:]), 1)
        rows.append([family, f"{cold:.1f}", f"{warm:.1f}"])
    return rows


def new_models() -> dict[str, Script]:
    """Five scripts that each fit a model of another kind, and print its summary."""
    generator, rows = np.random.default_rng(0), np.arange(300)
    x, noise = generator.normal(size=(300, 2)), generator.normal(size=300)
    lifetimes = np.exp(1 + x @ [0.5, -0.3]) * generator.weibull(1.5, 300)
    intercepts, slopes = generator.normal(size=(2, 30))[:, rows // 10]
    is_second = generator.random(300) < 1 / (1 + np.exp(-2 * x[:, 1]))
    series, states = np.zeros(300), np.cumsum(generator.random(300) < 0.05) % 2
    for step, state in enumerate(states):
        series[step] = (0.8, -0.3)[state] * series[step - 1] + (0.5, 1.5)[state] * noise[step]
    profiles = np.repeat([[0.15, 0.15], [0.85, 0.85], [0.15, 0.85]], 4, 1)
    cases = {
        "Weibull regression": (
            'em.GLM("weibull")',
            "em.Data(y[:, 0].clip(0, 5), x=y[:, 1:], censored=y[:, 0] > 5)",
            np.c_[lifetimes, x],
        ),
        "mixed model": (
            "em.MixedEffects(slopes=[0])",
            "em.Data(y[:, 0], x=y[:, 1:], groups=numpy.arange(len(y)) // 10)",
            np.c_[intercepts + (1 + slopes / 2) * x[:, 0] + noise, x],
        ),
        "2 Poisson experts": (
            'em.Mixture(em.GLM("poisson"), 2, gate=em.SoftmaxGate())',
            "em.Data(y[:, 0], x=y[:, 1:])",
            np.c_[generator.poisson(np.exp(x[:, 0] / 2 + 2 * is_second)), x],
        ),
        "switching autoregression": ("em.HMM.autoregressive(em.GLM(), 2)", "y", series),
        "3 latent classes": (
            "em.Mixture(em.Categorical(), 3)",
            "y",
            (generator.random((600, 8)) < profiles[np.arange(600) % 3]).astype(int),
        ),
    }
    fit = partial(FIT.format, more="fit.summary()")
    return {
        name: Script(f"import emjax as em; y = {data}\n{fit(model=model)}", y)
        for name, (model, data, y) in cases.items()
    }


def exploring() -> list[list[str]]:
    times = {name: cold_and_warm(own, own, 1)[:2] for name, own in new_models().items()}
    times["all five"] = np.sum(list(times.values()), 0)
    return [[name, f"{cold:.1f}", f"{warm:.1f}"] for name, (cold, warm) in times.items()]


def later_calls() -> list[str]:
    y, compilations = np.random.default_rng(0).normal(size=(532, 3)), []
    y[::2] += 4
    fit = em.fit(em.Mixture(em.Gaussian(), 3), y[:145])
    fit.summary(), fit.model.log_prob(y)
    assert fit.n_agreed < 16  # So it has searched, and compiled the moves.
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compilations.append(event) if "backend_compile" in event else None
    )
    sizes = (300, 2), (350, 3), (400, 4), (470, 2), (532, 3)
    fits = seconds(
        lambda: [em.fit(em.Mixture(em.Gaussian(), k), y[:n]).summary() for n, k in sizes]
    )
    one_row = np.median([seconds(partial(fit.model.log_prob, y[:1])) for _ in range(500)])
    return [str(len(compilations)), f"{fits / len(sizes):.2f}", f"{1000 * one_row:.2f}"]


def main() -> None:
    tasks = [mixture, hmm]
    if has_r_package("mclust"):
        tasks += [partial(selection, "iris"), partial(selection, "faithful")]
    times = ["Cold, s", "Cached, s", "Peer, s", "Ratio, cold", "Ratio, cached"]
    print_table("Whole scripts", ["Task", "Peer", *times], (task() for task in tasks))
    print_table("A new model and its summary", ["Model", *times[:2]], exploring())
    print_table("Two components by Newton steps, 400 rows", ["Family", *times[:2]], newton_steps())
    print_table(
        "After one fit: five more, of 300 to 532 rows and 2 to 4 components; then scoring one row",
        ["Compilations", "A fit and its summary, s", "One row, ms"],
        [in_fresh_process(later_calls)],
    )
