"""Seeded draws of ties, outliers and units: a fit is finite, and says if it is irregular."""

import warnings

import numpy as np
import pytest

import emjax as em

N = 96


def awkward(kind, generator):
    d = 4 if kind == "vectors" else 1
    y = generator.standard_t(generator.choice([2, 30]), size=(N, d))
    y += generator.integers(2, size=(N, 1)) * generator.exponential(3)
    if kind in ("positive", "counts"):
        y = np.exp(np.clip(y, -5, 5) * generator.random())
    y[generator.integers(N, size=generator.integers(2))] *= 10.0 ** generator.integers(5)
    if kind == "counts":
        return generator.poisson(y)
    return (np.round(y, generator.integers(4)) + 0.001) * 10.0 ** generator.integers(-4, 5)


@pytest.mark.parametrize(
    ("family", "kind"),
    [
        (em.Gumbel(), "real"),
        (em.GLM("gamma"), "positive"),
        (em.GLM("negative_binomial"), "counts"),
        (em.FactorAnalyzer(1), "vectors"),
        (em.Gaussian("VEV"), "vectors"),
    ],
    ids=lambda value: value if isinstance(value, str) else value.describe(),
)
@pytest.mark.quick_cases("GLM('gamma')-positive")
def test_every_fit_ends_finite(family, kind):
    for seed in range(10):
        generator = np.random.default_rng(seed)
        x = (generator.normal(size=N) + 10 * generator.normal()) * 10.0 ** generator.integers(-3, 4)
        data = em.Data(awkward(kind, generator), x=x if isinstance(family, em.GLM) else None)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = em.fit(em.Mixture(family, 2), data, restarts=4, init="random_rows", max_iter=500)
        assert all(np.isfinite(value).all() for value in fit.model.parameters().values()), seed
        assert max(start.status for start in fit.starts) < em.Status.DECREASED, seed
        assert {warning.category for warning in caught} <= {em.FitWarning}, seed
        assert fit.converged or caught, seed
