"""Beta, Composition, VonMises and VonMisesFisher, at the ends of their ranges."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import emjax as em
from emjax.families.von_mises_fisher import UnitVectors
from emjax.numerics import shares, spheres


@pytest.mark.parametrize("parts", [2, 5, 1000])
@pytest.mark.parametrize(("dtype", "most", "rtol"), [("float64", 6, 1e-6), ("float32", 2, 2e-3)])
@pytest.mark.quick_cases("float64-6-1e-06-5")
def test_a_dirichlets_expected_logs_give_back_its_concentration(parts, dtype, most, rtol):
    rng = np.random.default_rng(0)
    ends = rng.uniform(-2.5, most, (2, 300, 1))
    alpha = 10 ** (ends[0] + (ends[1] - ends[0]) * rng.random((300, parts)) ** 3)
    logs = special.digamma(alpha) - special.digamma(alpha.sum(1, keepdims=True))
    with jax.enable_x64(True):
        found = jax.jit(shares.estimate)(logs.astype(dtype))
    assert found.dtype == dtype
    np.testing.assert_allclose(found, alpha, rtol=rtol)


@pytest.mark.parametrize("d", [2, 3, 30, 1000])
@pytest.mark.quick_cases("3", "1000")
def test_the_spheres_integrals_are_the_bessel_functions(d):
    kappa, order = np.geomspace(200 if d == 1000 else 1e-2, 1e7, 80), d / 2 - 1
    peak = order * np.log(kappa) - d / 2 * np.log(2 * np.pi) - np.log(special.ive(order, kappa))
    gap = 1 - special.ive(order + 1, kappa) / special.ive(order, kappa)

    @jax.jit
    def ours(kappa, gap):
        inverted = spheres.concentration_for(gap, d, 1e-8)
        return spheres.log_peak(kappa, d), spheres.mean_gap(kappa, d), inverted

    with jax.enable_x64(True):
        for found, expected, rtol in zip(ours(kappa, gap), (peak, gap, kappa), (1e-11, 1e-7, 1e-7)):
            np.testing.assert_allclose(found, expected, rtol=rtol)
    for found, expected in zip(ours(np.float32(kappa), np.float32(gap)), (peak, gap, kappa)):
        np.testing.assert_allclose(found, expected, rtol=2e-4, atol=2e-5)


def test_unit_vectors_coordinates_go_there_and_back():
    rng = np.random.default_rng(0)
    value, other = (v / np.linalg.norm(v, axis=1)[:, None] for v in rng.normal(size=(2, 9, 4)))
    sphere = UnitVectors(0.3)
    with jax.enable_x64(True):
        back = jax.jit(lambda a, b: sphere.displace(a, sphere.difference(a, b)))(value, other)
    np.testing.assert_allclose(back, other, atol=1e-12)


def on_sphere(d, kappa, rows=300, seed=0):
    pole = np.random.default_rng(seed).normal(size=d)
    return stats.vonmises_fisher(pole / np.linalg.norm(pole), kappa).rvs(rows, random_state=seed)


@pytest.mark.thorough
@pytest.mark.parametrize(("d", "kappas"), [(3, [2, 1e4, 1e8]), (1000, [400, 1e4, 1e8])])
def test_a_sharp_or_wide_sphere_is_fitted_in_float32(d, kappas):
    for kappa in kappas:
        y = on_sphere(d, kappa)
        length = np.linalg.norm(y.mean(0))
        fit = em.fit(em.VonMisesFisher(), y.astype(np.float32))
        found = float(fit.model.concentration)
        gap = 1 - special.ive(d / 2, found) / special.ive(d / 2 - 1, found)
        assert fit.converged
        assert fit.model.direction.dtype == np.float32
        assert gap == pytest.approx(1 - length, rel=1e-3)
        np.testing.assert_allclose(fit.model.direction, y.mean(0) / length, atol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("kappa", [0.5, 1e6])
def test_draws_on_the_sphere_have_scipys_angles(kappa):
    pole = np.array([0.6, 0, -0.8, 0, 0])
    ours = em.VonMisesFisher(direction=pole, concentration=kappa).sample(0, 4000)
    theirs = stats.vonmises_fisher(pole, kappa).rvs(4000, random_state=0)
    for axis in pole, np.eye(5)[1]:
        assert stats.ks_2samp(ours @ axis, theirs @ axis).pvalue > 0.001


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("family", "row"),
    [(em.Beta(), [0.3]), (em.Composition(), [0.2, 0.8]), (em.VonMisesFisher(), [0.6, 0.8])],
    ids=["beta", "composition", "sphere"],
)
def test_identical_rows_are_a_collapse(family, row):
    with pytest.warns(em.FitWarning):
        assert em.fit(family, [row] * 20).status == em.Status.COLLAPSED


def test_a_missing_angle_is_the_circular_mean():
    family = em.VonMises(direction=[[0, 3], [0, -3]], concentration=2.0)
    filled = em.Mixture(family, weights=[0.5, 0.5]).impute([[0.2, np.nan]])
    assert abs(filled[0, 1]) == pytest.approx(np.pi)


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        (em.Beta(), [0.5, 0], "0 in row 1.*strictly between 0 and 1.*Hurdle"),
        (em.Beta(), [0.5, 1], "1 in row 1.*strictly between 0 and 1"),
        (em.Composition(), [[0.5, 0.5], [0, 1]], "row 1, column 0.*exactly 0"),
        (em.Composition(), [[0.5, 0.5], [-1, 2]], "row 1, column 0.*positive"),
        (em.Composition(), [[0.5, 0.5], [30, 70]], "row 1 of y sums to 100.*sum to 1"),
        (em.Composition(), [[0.5, 0.5], [0.5, np.nan]], "missing cells"),
        (em.Composition(), [1, 1], "use Beta"),
        (em.VonMisesFisher(), [[1, 0], [3, 4]], "row 1 of y has length 5.*unit length"),
        (em.VonMisesFisher(direction=[1, 1]), [[1, 0], [0, 1]], "direction must be of unit length"),
        (em.VonMisesFisher(), [1, -1], "use VonMises"),
        (em.Weibull(), [1, 0], "0 in row 1.*positive"),
        (em.GLM("weibull"), [1, 0], "0 in row 1.*positive"),
    ],
)
def test_mistakes_are_named(family, y, message):
    with pytest.raises(ValueError, match=message):
        em.fit(family, y)


def test_degrees_are_noticed():
    with pytest.raises(em.FitWarning, match="radians"):
        em.fit(em.VonMises(), [10, 200, 350])
