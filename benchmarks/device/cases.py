"""The fits that are checked and timed. Their data come from NumPy's frozen generator."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

import emjax as em

Answer = Mapping[str, Any]


def clusters(dtype: str, rows: int = 600, columns: int = 3) -> np.ndarray:
    random = np.random.RandomState(0)
    mixing = np.eye(columns) + 0.3 * random.normal(size=(columns, columns))
    centres = 5 * random.choice(3, (rows, 1), p=[0.5, 0.3, 0.2])
    return (random.normal(size=(rows, columns)) @ mixing + centres).astype(dtype)


def gaussian_start(columns: int = 3) -> em.Mixture:
    mean = np.repeat([[1.0], [4.0], [9.0]], columns, 1)
    family = em.Gaussian(mean=mean, covariance=np.tile(2 * np.eye(columns), (3, 1, 1)))
    return em.Mixture(family, weights=np.full(3, 1 / 3))


def regimes(dtype: str, rows: int = 1000) -> np.ndarray:
    random = np.random.RandomState(1)
    states = np.cumsum(random.random(rows) < 0.1) % 2
    return (3 * states + random.normal(size=rows)).astype(dtype)


def fitted(model: Any, data: Any, **options: Any) -> Answer:
    fit = em.fit(model, data, **{"restarts": 4, "search": False, "progress": False} | options)
    return {"log-likelihood": fit.log_likelihood, **fit.model.parameters()}


def gaussians(dtype: str) -> Answer:
    return fitted(em.Mixture(em.Gaussian(), 3), clusters(dtype))


def student_t(dtype: str) -> Answer:
    random = np.random.RandomState(2)
    y = random.normal(size=(600, 2)) / np.sqrt(random.chisquare(4, (600, 1)) / 4)
    y[:200] += 8
    return fitted(em.Mixture(em.StudentT(mean=[[1.0, 1], [7, 7]])), y.astype(dtype))


def latent_classes(dtype: str) -> Answer:
    random = np.random.RandomState(3)
    y = random.binomial(2, random.choice([0.25, 0.7], (800, 1)), (800, 5))
    return fitted(em.Mixture(em.Categorical(), 2), y.astype(dtype))


def gated_regressions(dtype: str) -> Answer:
    random = np.random.RandomState(4)
    x = random.normal(size=500)
    y = np.where(random.logistic(size=500) < x, 5 - x, 2 * x) + random.normal(size=500) / 2
    model = em.Mixture(em.GLM(coef=[[0.0, 1], [4, 0]]), gate=em.SoftmaxGate())
    return fitted(model, em.Data(y.astype(dtype), x=x.astype(dtype)))


def hidden_markov(dtype: str) -> Answer:
    return fitted(em.HMM(em.Gaussian("diag"), 2), regimes(dtype))


def state_space(dtype: str) -> Answer:
    random = np.random.RandomState(5)
    y = np.cumsum(random.normal(size=200)) + 1.5 * random.normal(size=200)
    model = em.StateSpace(
        1, transition=1, loadings=1, initial_mean=0, initial_covariance=4, offset=0
    )
    held = "transition", "loadings", "initial_mean", "initial_covariance", "offset"
    return fitted(model, y.astype(dtype), fixed=held, restarts=1)


def mixed_effects(dtype: str) -> Answer:
    random, groups, time = np.random.RandomState(6), np.arange(360) // 6, np.arange(360) % 6
    level, slope = random.normal([[2], [1]], [[1.5], [0.5]], (2, 60))[:, groups]
    y = level + slope * time + random.normal(size=360)
    data = em.Data(y.astype(dtype), x=time.astype(dtype), groups=groups)
    return fitted(em.MixedEffects(slopes=[0]), data)


def censoring(dtype: str) -> Answer:
    lifetimes = 10 * np.random.RandomState(7).weibull(1.5, 400)
    data = em.Data(np.minimum(lifetimes, 12).astype(dtype), censored=lifetimes > 12)
    return fitted(em.Weibull(), data)


def stream(dtype: str) -> Answer:
    """Newton's steps on a stream call back from the device for each chunk."""
    y = np.random.RandomState(8).gamma(3, 2, 3000).astype(dtype)
    return fitted(em.Gamma(), em.Stream(np.split(y, 3)))


def gradient(dtype: str) -> Answer:
    y = clusters(dtype)

    def first_mean(scale: Any) -> Any:
        return em.solve(gaussian_start(), y * scale + scale**2).model.family.mean[0].sum()

    with jax.enable_x64(dtype == "float64"):
        return {"slope": np.asarray(jax.jit(jax.grad(first_mean))(np.ones(3, dtype)))}


def standard_errors(dtype: str) -> Answer:
    return em.fit(em.Mixture(em.Gaussian(), 3), clusters(dtype), restarts=4).standard_errors()


CHECKS: dict[str, Callable[[str], Answer]] = {
    check.__name__.replace("_", " "): check
    for check in (
        *(gaussians, standard_errors, student_t, latent_classes, gated_regressions, hidden_markov),
        *(state_space, mixed_effects, censoring, stream, gradient),
    )
}


def many_small_fits() -> Callable[[], Any]:
    sets = clusters("float32", 2000 * 200, 2).reshape(2000, 200, 2)
    solved = jax.jit(jax.vmap(partial(em.solve, gaussian_start(2), tol=0, max_iter=20)))
    return lambda: np.mean(jax.device_get(solved(sets).log_likelihood))


def many_starts(model: Any, y: np.ndarray) -> Callable[[], Any]:
    options = {"restarts": 16, "init": "kmeans++", "algorithm": em.EM(), "tol": 0, "max_iter": 20}
    return lambda: fitted(model, y, **options)["log-likelihood"]


TIMED: dict[str, Callable[[], Callable[[], Any]]] = {
    "2,000 mixtures of 200 rows": many_small_fits,
    "16 starts, 100,000 rows by 8": lambda: many_starts(
        em.Mixture(em.Gaussian(), 3), clusters("float32", 100_000, 8)
    ),
    "16 starts, HMM of 50,000 steps": lambda: many_starts(
        em.HMM(em.Gaussian("diag"), 2), regimes("float32", 50_000)
    ),
}
"""Each makes a job of 20 iterations in float32, which returns a log-likelihood."""
