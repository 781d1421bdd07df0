"""The matrix exponential and its derivatives, against SciPy and closed forms."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm, expm_frechet
from scipy.stats import poisson

from emjax.numerics import exponential
from emjax.runtime.precision import full_precision

chances, slopes = jax.jit(exponential.chances), jax.jit(exponential.slopes)
SPANS = np.array([0, 1e-9, 0.01, 0.3, 1, 2.5])


@pytest.fixture(autouse=True)
def in_double_precision():
    with full_precision():
        yield


def generator(rates):
    return rates - np.diag(rates.sum(1))


@pytest.mark.parametrize("n_matrices", [1, len(SPANS)])
@pytest.mark.parametrize("speed", [0.3, 40])
def test_chances_and_slopes_are_scipys_in_any_unit_of_time(n_matrices, speed):
    random = np.random.default_rng(0)
    is_move = (random.random((4, 4, 1)) < 0.7) & ~np.eye(4, dtype=bool)[..., None]
    rates = speed * random.exponential(size=(4, 4, n_matrices)) * is_move
    weights = random.random((4, 4, len(SPANS)))
    each = [generator(rates[..., i % n_matrices]) for i in range(len(SPANS))]
    expected = np.dstack([expm(q * t) for q, t in zip(each, SPANS)])
    triples = zip(each, SPANS, np.moveaxis(weights, -1, 0))
    by_row = np.dstack([t * expm_frechet(q.T * t, w)[1] for q, t, w in triples])
    total = by_row if n_matrices > 1 else by_row.sum(-1, keepdims=True)
    for unit in 1, 3.15e7:
        assert_allclose(chances(rates / unit, SPANS * unit), expected, 1e-11, 1e-15)
        assert_allclose(slopes(rates / unit, SPANS * unit, weights) / unit, total, 1e-10, 1e-15)


@pytest.mark.parametrize("speed", [1, 100])
def test_repeated_eigenvalues_and_tiny_chances_keep_their_digits(speed):
    """At equal rates along a line, the number of moves is Poisson."""
    rates = speed * np.eye(4, k=1)[..., None]
    found = np.asarray(chances(rates, SPANS))[0]
    assert_allclose(found[:3], poisson.pmf(np.c_[:3], speed * SPANS), 1e-12)
    assert_allclose(found[3], poisson.sf(2, speed * SPANS), 1e-12)


def test_stiff_rates_and_their_derivatives_in_both_modes():
    """Two states swap a billion times for each time that the second leaks into a third."""

    def survival(log_leak):
        rates = np.array([[0, 1e9, 0], [1e9, 0, 0], [0, 0, 0]]) + jax.numpy.exp(log_leak) * leak
        return exponential.chances(rates[..., None], np.array([3.0]))[0, :2, 0].sum()

    leak, expected = np.outer([0, 1, 0], [0, 0, 1]), np.exp(-1.5)
    assert survival(0.0) == pytest.approx(expected, rel=1e-8)
    assert jax.grad(survival)(0.0) == pytest.approx(-1.5 * expected, rel=1e-7)
    assert jax.hessian(survival)(0.0) == pytest.approx(0.75 * expected, rel=1e-7)
