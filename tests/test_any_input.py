"""Seeded draws of family, structure, shape, units, ties, outliers and gaps.

Every draw must fit, but for those that `refusal_of` names. Spoilt copies must each get one refusal.
"""

import faulthandler
import warnings

import numpy as np
import pytest

import emjax as em
from emjax.runtime.refusals import RefusalError

FAMILIES = [
    *((em.Gaussian(form), "real") for form in ("full", "tied", "diag", "EVE")),
    (em.StudentT(), "real"),
    (em.FactorAnalyzer(1), "real"),
    (em.Gumbel(), "real"),
    (em.GLM("gaussian"), "real"),
    (em.Gamma(), "positive"),
    (em.LogNormal(), "positive"),
    (em.Exponential(), "positive"),
    (em.Poisson(), "counts"),
    (em.NegativeBinomial(), "counts"),
    (em.GLM("poisson"), "counts"),
    (em.Multinomial(), "counts"),
    (em.DirichletMultinomial(), "counts"),
    (em.Categorical(), "levels"),
    (em.Bernoulli(), "binary"),
]


def draw_rows(kind, shape, generator):
    y = generator.standard_t(generator.choice([2, 30]), size=shape)
    y += generator.integers(3, size=(len(y), 1)) * generator.exponential(3)
    if kind in ("levels", "binary"):
        levels = np.digitize(y, generator.normal(size=1 if kind == "binary" else 2).cumsum())
        levels[0] = levels.max()
        return levels.astype(float)
    if kind != "real":
        y = np.exp(np.clip(y, -5, 5) * generator.random())
    y[generator.integers(len(y), size=generator.integers(3))] *= 10.0 ** generator.integers(5)
    if kind == "counts":
        return generator.poisson(y).astype(float)
    y = np.round(y, generator.integers(4)) + 0.001
    return y * 10.0 ** generator.integers(-6, 7, shape[1])


@pytest.fixture(autouse=True)
def killed_if_it_hangs():
    faulthandler.dump_traceback_later(600, exit=True, file=2)
    yield
    faulthandler.cancel_dump_traceback_later()


def draws_of(seed):
    """Yield a model, and five sets of responses and covariates for it."""
    generator, (family, kind) = np.random.default_rng(seed), FAMILIES[seed]
    is_regression = isinstance(family, em.GLM)
    structure = em.HMM if generator.random() < 0.25 else em.Mixture
    model = structure(family, int(generator.integers(2, 6)))
    shape = generator.choice([12, 220, 220]), 1 if is_regression else generator.integers(3, 6)
    has_gaps = family.takes_missing and generator.random() < 0.3
    for _ in range(5):
        y = draw_rows(kind, shape, generator)
        y[generator.random(shape) < 0.1 * has_gaps] = np.nan
        x = generator.normal(size=len(y)) * 10.0 ** generator.integers(-3, 4)
        yield model, y, x if is_regression else None


def refusal_of(family, y):
    """Give the one refusal that a draw may get, by the manual's limit on principal axes."""
    spreads = np.nanstd(y, 0)
    if getattr(family, "structure", None) == "EVE" and spreads.max() > 2e7 * spreads.min():
        return f"column {spreads.argmax()} varies .* as much as column {spreads.argmin()}, too much"
    return None


@pytest.mark.quick_cases("11")
@pytest.mark.parametrize("seed", range(len(FAMILIES)))
def test_a_draw_has_a_finite_fit_that_converges_or_warns(seed):
    for draw, (model, y, x) in enumerate(draws_of(seed)):
        data, options = em.Data(y, x=x), {"restarts": 8, "max_iter": 100, "seed": draw}
        if refusal := refusal_of(model.family, y):
            with pytest.raises(RefusalError, match=refusal):
                em.fit(model, data, **options)
            continue
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = em.fit(model, data, **options)
        assert all(np.isfinite(value).all() for value in fit.model.parameters().values()), draw
        assert fit.status < em.Status.DECREASED, draw
        assert {warning.category for warning in caught} <= {em.FitWarning}, draw
        assert fit.converged or caught, draw
        if fit.status != em.Status.COLLAPSED:
            assert fit.model.log_prob(data).sum() == pytest.approx(fit.log_likelihood), draw


NEEDS = {
    "positive": "needs (positive values|values that are not negative)",
    "counts": "needs counts: whole numbers that are not negative",
    "binary": "needs 0 or 1",
}


def spoilt(family, kind, y):
    """Yield copies of `y` with one fault each, and the refusal that each must get."""

    def with_cells(place, value):
        copy = y.copy()
        copy[place] = value
        return copy

    yield y[:1], r"n_(components|states) is \d, but the data have only 1 row"
    yield with_cells(np.s_[3, 0], np.inf), "y holds inf in row 3, column 0; values must be finite"
    if kind in NEEDS:
        yield with_cells(np.s_[3, 0], -1.5), f"y holds -1.5 in row 3, column 0; .* {NEEDS[kind]}"
    if isinstance(family, em.Gaussian | em.StudentT | em.FactorAnalyzer):
        yield with_cells(np.s_[:, 0], 1), "column 0 is constant, so its variance is zero"
    if family.takes_missing:
        yield with_cells(np.s_[:, 0], np.nan), "column 0 has (no|0 distinct) values"
    else:
        yield with_cells(np.s_[3, 0], np.nan), "row 3, column 0; .* cannot handle missing cells"


@pytest.mark.parametrize("seed", range(len(FAMILIES)))
def test_a_spoilt_draw_gets_the_refusal_that_names_its_fault(seed):
    model, whole, x = next(draws_of(seed))
    for y, refusal in spoilt(*FAMILIES[seed], whole):
        with pytest.raises(RefusalError, match=refusal):
            em.fit(model, em.Data(y, x=None if x is None else x[: len(y)]))
