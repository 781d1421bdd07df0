import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import emjax as em
from tests.helpers import IRIS, full_covariances, iris_start, slope_towards

HOLES = np.random.default_rng(0).random(IRIS.shape) < 0.2
HOLES[7] = True
Y = np.where(HOLES, np.nan, IRIS)


def marginal(row, mean, matrix, df):
    seen = ~np.isnan(row)
    if not seen.any():
        return 0.0
    law = (mean[seen], matrix[np.ix_(seen, seen)])
    return (stats.multivariate_t(*law, df) if df else stats.multivariate_normal(*law)).logpdf(
        row[seen]
    )


def completed(row, mean, matrix):
    seen = ~np.isnan(row)
    return mean + matrix[:, seen] @ np.linalg.solve(matrix[np.ix_(seen, seen)], (row - mean)[seen])


@pytest.mark.parametrize(("structure", "df"), [("full", None), ("diag", None), ("full", 4.0)])
def test_the_fit_maximises_the_likelihood_of_the_observed_cells(structure, df):
    start, name = em.solve(iris_start(structure), IRIS).model, "covariance"
    if df:
        weights, mean, scale = start.parameters().values()
        start, name = (
            em.Mixture(em.StudentT(mean=mean, scale=scale, df=df), weights=weights),
            "scale",
        )
    fit = em.fit(start, Y, fixed=["df"] * bool(df), tol=1e-12)
    values = fit.model.parameters()
    laws = list(zip(values["mean"], full_covariances(structure, values[name], 3, 4)))
    joint = np.log(values["weights"]) + [[marginal(row, *law, df) for law in laws] for row in Y]

    assert fit.converged
    assert fit.n_missing == HOLES.sum()
    assert f"missing cells    {HOLES.sum()}" in fit.summary(standard_errors=False)
    assert fit.log_likelihood == pytest.approx(logsumexp(joint, 1).sum(), abs=1e-8)
    target = {key: value * (1.01 if key != "weights" else 1) for key, value in values.items()}
    slopes = slope_towards(fit.model, target | {"weights": [0.3, 0.3, 0.4], "df": [4] * 3}, Y)
    assert max(map(abs, slopes.values())) < 1e-4
    expectations = [[completed(row, *law) for law in laws] for row in Y]
    imputed = fit.model.impute(Y)
    np.testing.assert_allclose(imputed, np.einsum("nk,nkd->nd", softmax(joint, 1), expectations))
    np.testing.assert_array_equal(imputed[~HOLES], IRIS[~HOLES])


def test_independent_columns_use_the_cells_that_they_have():
    generator = np.random.default_rng(0)
    y = np.c_[
        generator.poisson(4, 90),
        generator.choice([2, 5, 9], 90, p=[0.2, 0.6, 0.2]),
        generator.lognormal(size=90),
    ]
    y[generator.random(y.shape) < 0.3] = np.nan
    parts = {
        "n": (em.Poisson(), "n"),
        "kind": (em.Categorical(), "kind"),
        "size": (em.LogNormal(), "size"),
    }
    data = em.Data(y, columns=list(parts))
    fit = em.fit(em.Independent(parts), data)
    model = fit.model
    assert "kind.probabilities[kind, 9]" in fit.summary(standard_errors=False)
    values, logs = model.parameters(), np.log(y[:, 2])

    shares = [(y[:, 1] == code).sum() / np.isfinite(y[:, 1]).sum() for code in (2, 5, 9)]
    np.testing.assert_allclose(values["kind.probabilities"][0], shares)
    found = [values[name].item() for name in ("n.rate", "size.mu", "size.sigma")]
    np.testing.assert_allclose(
        found, [np.nanmean(y[:, 0]), np.nanmean(logs), np.nanstd(logs)], 1e-6
    )
    fills = [found[0], 5, np.exp(found[1] + found[2] ** 2 / 2)]
    np.testing.assert_allclose(model.impute(data), np.where(np.isnan(y), fills, y))


def test_under_jit_missing_cells_are_declared():
    height = jax.jit(lambda y: em.step(iris_start("diag"), em.Data(y, has_missing=True))[1])(Y)
    assert height == pytest.approx(iris_start("diag").log_prob(Y).sum(), rel=1e-5)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (em.Mixture(em.FactorAnalyzer(1), 2), r"FactorAnalyzer\(1\) cannot handle missing"),
        (em.Multinomial(), r"row 1, column 2; Multinomial\(\) cannot"),
        (
            em.Independent([(em.Poisson(), [0, 1]), (em.Multinomial(), [2, 3])]),
            r"column '2'; Multinomial",
        ),
    ],
)
def test_other_families_refuse_by_name(model, message):
    with pytest.raises(ValueError, match=message):
        em.fit(model, [[1, 2, 3, 4], [1, 2, np.nan, 5], [0, 1, 2, 3]])


def test_a_column_with_no_values_is_named():
    with pytest.raises(ValueError, match="column 1 has no values"):
        em.fit(em.Gaussian(), np.c_[IRIS[:, 0], np.full(150, np.nan)])
