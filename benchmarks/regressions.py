"""A mixture of Poisson regressions against R's flexmix, to the same log-likelihood."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import emjax as em
from benchmarks.harness import SAME_HEIGHT, best_times, has_r_package, print_race, seconds

ROWS, COVARIATES, COMPONENTS, STARTS = 50_000, 8, 3, 10


def simulate() -> tuple[np.ndarray, np.ndarray]:
    generator = np.random.default_rng(0)
    x = generator.normal(size=(ROWS, COVARIATES))
    labels = generator.choice(COMPONENTS, ROWS, p=[0.5, 0.3, 0.2])
    slopes = 0.25 * generator.normal(size=(COMPONENTS, COVARIATES))
    return generator.poisson(np.exp(0.5 + labels + (x * slopes[labels]).sum(1))), x


def fit_peer(y: np.ndarray, x: np.ndarray, target: float) -> tuple[float, str]:
    """Its time at the loosest tolerance that reaches the target, and a description."""
    with tempfile.TemporaryDirectory() as folder:
        path, header = Path(folder) / "rows.csv", ["y", *(f"x{j}" for j in range(COVARIATES))]
        np.savetxt(path, np.c_[y, x], delimiter=",", header=",".join(header), comments="")
        for tolerance in ("1e-7", "1e-8", "1e-9"):
            script = Path(__file__).with_name("flexmix.R")
            command = ["Rscript", script, path, str(COMPONENTS), str(STARTS), tolerance]
            elapsed, height, version = subprocess.check_output(command, text=True).split()
            if abs(float(height) - target) < SAME_HEIGHT:
                return float(elapsed), f"flexmix {version}, tolerance {tolerance}"
    raise AssertionError(f"flexmix did not reach the log-likelihood {target}")


def main() -> None:
    if not has_r_package("flexmix"):
        print("\nSkipped: the regression benchmark needs R and flexmix (Debian: r-cran-flexmix).")
        return
    y, x = simulate()
    model = em.Mixture(em.GLM("poisson"), COMPONENTS)
    job = partial(em.fit, model, em.Data(y, x=x), restarts=STARTS, progress=False)
    cold, warm = seconds(job), best_times({"emjax": job})["emjax"]
    peer, described = fit_peer(y, x, job().log_likelihood)
    title = "Three Poisson regressions: 50,000 rows, 8 covariates, 10 starts"
    print_race(title, described, peer, warm, cold)
