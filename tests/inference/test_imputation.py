"""Multiple imputation: the draws' distribution, the tables' form, and Rubin's rules."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import emjax as em
from emjax.inference.imputation import drawn_rows
from emjax.models.model import as_model
from tests.helpers import table
from tests.laws import table as laws_table
from tests.laws.cells import cell_of

AIR = table("airquality").iloc[:, :4]
WITH_GAPS = [
    model
    for model, feature in laws_table.published_cells()
    if feature == "missing" and "autoregress" not in model
]


@pytest.fixture(scope="module")
def air():
    fit = em.fit(em.Gaussian(), AIR)
    return fit, fit.imputations(60)


@pytest.mark.quick_cases("StudentT", "LatentTrait, alone", "HMM of Categorical", "StateSpace")
@pytest.mark.parametrize("name", WITH_GAPS)
def test_cells_drawn_anew_leave_a_sample_of_the_model(name):
    """So the completed rows are as likely as the true ones, and neither less nor more."""
    cell, rng = cell_of(name, "plain"), np.random.default_rng(0)
    model, extras = as_model(cell.start), cell.rows.arguments()
    del extras["y"]
    is_missing, changes = rng.random(cell.rows.columns["y"].shape) < 0.4, []
    for seed in range(40):
        y = np.array(cell.start.sample(seed, len(is_missing), **extras), float)
        data = model.read(em.Data(np.where(is_missing, np.nan, y), **extras))
        whole = drawn_rows(model, jax.random.key(100 + seed), data)
        assert_array_equal(whole[~is_missing], y[~is_missing])
        pair = [cell.start.log_prob(em.Data(own, **extras)).sum() for own in (whole, y)]
        changes.append(pair[0] - pair[1])
    assert np.isfinite(changes).all()
    assert abs(np.mean(changes)) < 4 * stats.sem(changes)


def test_pooling_airquality_gives_the_maximum_likelihood_estimates_and_their_errors(air):
    fit, tables = air
    pooled = em.pool([em.fit(em.Gaussian(), whole) for whole in tables])
    for name, errors in fit.standard_errors().items():
        assert_allclose(pooled.standard_errors()[name], errors, rtol=0.12)
        assert (abs(pooled.parameters()[name] - fit.model.parameters()[name]) < errors / 3).all()
    assert pooled.missing_information["mean"][0] > 0.08 > pooled.missing_information["mean"][3]
    assert "pooled over 60 imputations" in pooled.summary()


def test_the_rules_are_those_of_rubin_and_of_barnard_and_rubin(air):
    fits = [em.fit(em.GLM(), em.Data(t["ozone"], x=t[["wind"]])) for t in air[1][:5]]
    values = np.array([fit.model.coef for fit in fits])
    within = np.mean([fit.standard_errors()["coef"] ** 2 for fit in fits], 0)
    increase = 1.2 * values.var(0, ddof=1) / within
    error, rubin = np.sqrt(within * (1 + increase)), 4 * (1 + 1 / increase) ** 2
    observed = 151 / 153 * 150 / (1 + increase)
    df = rubin * observed / (rubin + observed)
    found = em.pool(fits).to_frame()[:2]
    assert_allclose(found["estimate"], values.mean(0))
    assert_allclose(found["standard_error"], error)
    assert_allclose(found["df"], df)
    assert_allclose(found[["low", "high"]].T, stats.t.interval(0.95, df, values.mean(0), error))
    assert_allclose(found["missing_information"], (increase + 2 / (df + 3)) / (increase + 1))
    assert_allclose(em.pool(fits, df=np.inf).df["coef"], rubin)


@pytest.mark.thorough
def test_the_draws_carry_the_uncertainty_of_the_parameters():
    y = np.r_[np.random.default_rng(0).normal(size=30), np.full(3000, np.nan)]
    means = [whole[30:].mean() for whole in em.fit(em.Gaussian(), y).imputations(200)]
    assert np.std(means) == pytest.approx(np.std(y[:30]) / 30**0.5, rel=0.15)


def test_a_frame_keeps_its_index_its_values_and_its_gaps(air):
    first, second = air[1][:2]
    assert first.index.equals(AIR.index)
    assert not first.isna().any(axis=None)
    assert first.where(AIR.notna()).equals(AIR)
    assert AIR["ozone"].isna().sum() == (first["ozone"] != second["ozone"]).sum() == 37
    again, other = (air[0].imputations(60, seed=seed)[0] for seed in (0, 1))
    assert again.equals(first)
    assert not other.equals(first)


@pytest.mark.thorough
@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_each_column_keeps_its_type_if_it_can(library):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "size": pd.array(rng.integers(0, 1000, 80), "Int64"),
            "count": pd.array(rng.poisson(30, 80), "Int64"),
            "kind": pd.Categorical(rng.choice(["b", "a"], 80), ["b", "a"]),
            "word": rng.choice(["no", "yes"], 80),
            "flag": pd.array(rng.random(80) < 0.5, "boolean"),
        },
        index=rng.permutation(80) + 100,
    ).mask(rng.random((80, 5)) < 0.2)
    arrow = pa.Table.from_pandas(frame, preserve_index=False)
    given = {"pandas": frame, "polars": pl.from_arrow(arrow), "pyarrow": arrow}[library]
    parts = {"a": (em.Gaussian(), ["size"]), "b": (em.Poisson(), ["count"])}
    model = em.Independent(parts | {"c": (em.Categorical(), ["kind", "word", "flag"])})
    whole = em.fit(model, given).imputations(2)[0]
    assert type(whole) is type(given)
    before, after = (
        own.schema.types if library == "pyarrow" else own.dtypes for own in (given, whole)
    )
    assert list(before)[1:] == list(after)[1:]
    found = whole if library == "pandas" else whole.to_pandas().set_index(frame.index)
    assert not found.isna().any(axis=None)
    assert (found["size"] % 1 > 0).sum() == frame["size"].isna().sum()
    for name, column in frame.items():
        assert found[name][column.notna()].tolist() == column.dropna().tolist()


@pytest.mark.thorough
def test_arrays_series_and_sequences_come_back_as_they_were_given():
    ozone = AIR["ozone"]
    assert em.fit(em.Gamma(), ozone.to_numpy()).imputations(2)[0].shape == (153,)
    series = em.fit(em.Gamma(), ozone).imputations(2)[0]
    assert (series.name, (series > 0).all()) == ("ozone", True)
    model = em.HMM(em.Gamma(), 2)
    months = em.fit(model, [ozone[:100].to_frame(), ozone[100:].to_frame()]).imputations(2)[0]
    assert pd.concat(months)["ozone"].where(ozone.notna()).equals(ozone)
    assert months[0].notna().all(axis=None)
    order = np.random.default_rng(0).permutation(153)
    long = em.Data(ozone.to_numpy()[order], sequence=order // 100, time=order)
    whole = em.fit(model, long).imputations(2)[0]
    assert_array_equal(np.where(np.isnan(long.y), np.nan, whole.y), long.y)
    in_order = em.Data(whole.y[np.argsort(order)], lengths=[100, 53])
    assert em.fit(model, whole).log_likelihood == pytest.approx(
        em.fit(model, in_order).log_likelihood
    )


@pytest.mark.thorough
def test_data_keep_their_covariates_and_each_copy_of_a_row_is_drawn():
    sleep = table("sleepstudy")
    y = sleep["reaction"].mask(np.arange(180) % 7 == 0)
    model = em.MixedEffects("days", reml=True)
    fit = em.fit(model, em.Data(y, x=sleep[["days"]], groups=sleep["subject"]))
    pooled = em.pool(em.fit(model, whole) for whole in fit.imputations(10))
    assert_allclose(pooled.standard_errors()["coef"], fit.standard_errors()["coef"], rtol=0.1)
    counted = em.Data([1, 3, np.nan], weights=[20, 20, 60])
    whole = em.fit(em.Poisson(), counted).imputations(2)[0]
    assert (whole.n_rows, whole.weights) == (100, None)
    assert len(np.unique(whole.y[40:])) > 3


@pytest.mark.thorough
def test_components_are_matched_before_they_are_pooled():
    faithful = em.datasets.load("faithful").data
    fit = em.fit(em.Mixture(em.Gaussian(), 2), faithful)
    swapped = em.fit(fit.model.reorder([1, 0]), faithful)
    assert swapped.model.weights[0] > 0.5
    pooled = em.pool([fit, swapped])
    for name, errors in fit.standard_errors().items():
        assert_allclose(pooled.standard_errors()[name], errors, rtol=1e-3)


def test_bad_input_is_named(air):
    fit, tables = air
    whole = em.fit(em.Gaussian(), tables[0])
    with pytest.raises(ValueError, match="no missing cells"):
        whole.imputations()
    with pytest.raises(ValueError, match="count must be"):
        fit.imputations(0)
    with pytest.raises(ValueError, match="at least two"):
        em.pool([whole])
    with pytest.raises(TypeError, match="not DataFrame"):
        em.pool(tables)
    with pytest.raises(ValueError, match="fit 1 differs from fit 0 in its number of rows"):
        em.pool([whole, em.fit(em.Gaussian(), tables[1][:100])])
    with pytest.raises(ValueError, match="in its columns"):
        em.pool([whole, em.fit(em.Gaussian(), tables[1].iloc[:, ::-1])])
