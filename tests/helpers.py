"""Data and textbook formulas that the tests share. Nothing here calls the engine's numerics."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import emjax as em

REFERENCE = Path(__file__).parent / "reference"
PUBLISHED = json.loads((REFERENCE / "published.json").read_text())
PEERS = json.loads((REFERENCE / "peers.json").read_text())
APPLIED = json.loads((REFERENCE / "applied.json").read_text())
LATENT = json.loads((REFERENCE / "latent_variables.json").read_text())
PANELS = json.loads((REFERENCE / "panels.json").read_text())
STRUCTURES = ["full", "tied", "diag", "spherical"]

IRIS = em.datasets.load("iris").data.y
IRIS_MAXIMUM = -180.185477
WAITING = em.datasets.load("geyser")["waiting"]


def table(name):
    if name in em.datasets.names():
        return pd.DataFrame(em.datasets.load(name).table)
    return pd.read_csv(Path(__file__).parent / "data" / f"{name}.csv")


def slope_towards(model, target, data, weights=1):
    """For each parameter, the log-likelihood's derivative along the line to its target."""
    slopes = {}
    for name, value in model.parameters().items():
        step = 1e-4 * (np.reshape(target[name], value.shape) - value)
        ends = [model.with_parameters({name: value + s}).log_prob(data) for s in (step, -step)]
        slopes[name] = np.sum(weights * (ends[0] - ends[1])) / 2e-4
    return slopes


def mixture(k, structure="full"):
    return em.Mixture(em.Gaussian(structure), k)


def iris_start(structure="full", data=IRIS):
    """The species' means, with a broad covariance."""
    spread = data.var(0)
    covariance = {
        "full": np.tile(np.diag(spread), (3, 1, 1)),
        "tied": np.diag(spread),
        "diag": np.tile(spread, (3, 1)),
        "spherical": np.full(3, spread.mean()),
    }[structure]
    family = em.Gaussian(structure, mean=data.reshape(3, 50, -1).mean(1), covariance=covariance)
    return em.Mixture(family, weights=[0.3, 0.3, 0.4])


def full_covariances(structure, covariance, k, d):
    if structure in ("full", "tied"):
        return np.broadcast_to(covariance, (k, d, d))
    return np.reshape(covariance, (k, -1, 1)) * np.eye(d)


def log_joint(structure, parameters, y):
    """log(weight * density) for each row and component, by SciPy."""
    mean = parameters["mean"]
    covariances = full_covariances(structure, parameters["covariance"], *mean.shape)
    densities = [multivariate_normal(m, c).logpdf(y) for m, c in zip(mean, covariances)]
    return np.log(parameters["weights"]) + np.column_stack(densities)


def log_likelihood(structure, parameters, y):
    return logsumexp(log_joint(structure, parameters, y), axis=1).sum()


def numerical_covariance(function, point, steps):
    """The inverse of minus the Hessian, by central differences."""
    moves = np.diag(steps)
    hessian = np.empty((len(point), len(point)))
    for i, j in zip(*np.triu_indices(len(point))):
        a, b = moves[i], moves[j]
        corners = [function(point + s * a + t * b) * s * t for s in (1, -1) for t in (1, -1)]
        hessian[i, j] = hessian[j, i] = sum(corners) / (4 * steps[i] * steps[j])
    return np.linalg.inv(-hessian)


def assert_same(actual, expected, **tolerances):
    assert list(actual) == list(expected)
    for name in expected:
        assert np.shape(actual[name]) == np.shape(expected[name]), name
        np.testing.assert_allclose(actual[name], expected[name], err_msg=name, **tolerances)


def two_clusters(gap, deviation, dtype=np.float64):
    """150 rows by 4 columns, like iris, so that the compiled code is shared."""
    noise = np.random.default_rng(0).normal(size=(150, 4)) * deviation
    return (noise + gap * (np.arange(150) >= 70)[:, None]).astype(dtype)
