"""Many components of unequal size: how often a fit is as good as EM from the true parameters."""

import warnings

import numpy as np

import emjax as em

warnings.simplefilter("ignore")

SHAPES = (20, 2), (30, 3), (40, 5), (50, 2)
"""Components and columns."""
ROWS_EACH, RUNS = 200, 10


def simulate(k: int, d: int, seed: int) -> tuple[em.Mixture, np.ndarray]:
    """Weights span a factor of 20 and widths one of 2. Some neighbours overlap."""
    generator = np.random.default_rng([k, d, seed])
    weights = 20 ** generator.random(k)
    weights /= weights.sum()
    mean = generator.uniform(size=(k, d)) * 9 * k ** (1 / d)
    shapes = np.eye(d) + generator.normal(size=(k, d, d)) / (3 * d**0.5)
    shapes *= 0.7 * 2 ** generator.random((k, 1, 1))
    labels = generator.choice(k, k * ROWS_EACH, p=weights)
    y = mean[labels] + (shapes[labels] @ generator.normal(size=(len(labels), d, 1)))[..., 0]
    return em.Mixture(em.Gaussian(mean=mean, covariance=shapes @ shapes.mT), weights=weights), y


def by_emjax(y: np.ndarray, k: int, search: bool = True) -> float:
    return em.fit(em.Mixture(em.Gaussian(), k), y, search=search, progress=False).log_likelihood
