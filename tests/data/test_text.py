"""Text and category columns, against the same data coded as numbers by hand."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats
from scipy.special import logsumexp

import emjax as em
from tests.helpers import assert_same, table

ANSWERS = table("cheating").drop(columns="gpa")
ORDER = ["low", "mid", "high"]
CELLS = ["mid", "high", None, "low", "mid", "high", "mid"]


@pytest.fixture(scope="module")
def cheating():
    return em.fit(em.Mixture(em.Categorical(), 2), ANSWERS)


def test_text_answers_reach_the_published_maximum(cheating):
    assert cheating.log_likelihood == pytest.approx(-440.0271, abs=1e-4)  # Linzer & Lewis (2011)
    assert cheating.model.family.levels == (("no", "yes"),) * 4
    assert "probabilities[fraud, yes]" in cheating.summary()


def test_plots_name_the_levels(cheating):
    ax = em.plot.density(cheating, column="fraud")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["no", "yes"]
    plt.close("all")


def test_new_rows_are_coded_by_name(cheating):
    model, rows = cheating.model, ANSWERS.tail(3)
    expected = model.predict_proba((rows == "yes").to_numpy(float))
    backwards = rows.astype(pd.CategoricalDtype(["yes", "no"]))[rows.columns[::-1]]
    for same in rows, backwards.assign(when=pd.Timestamp(0)), em.Data(backwards), rows.to_numpy():
        np.testing.assert_array_equal(model.predict_proba(same), expected)


def test_what_the_model_does_not_know_is_named(cheating):
    with pytest.raises(ValueError, match=r"'maybe' in row 0, column 'fraud'.*'no', 'yes'"):
        cheating.model.predict(ANSWERS.assign(fraud="maybe"))
    with pytest.raises(TypeError, match="'fraud' holds numbers, but the model knows it as text"):
        cheating.model.predict(ANSWERS.assign(fraud=1))
    with pytest.raises(TypeError, match=r"column 'species' of y must be numeric.*'setosa'"):
        em.fit(em.Mixture(em.Gaussian(), 2), table("iris"))
    with pytest.raises(ValueError, match="needs two levels, but column 0 has 3"):
        em.fit(em.Bernoulli(), ORDER)


def test_levels_are_drawn_imputed_and_saved_by_name(cheating, tmp_path):
    em.save(tmp_path / "fit.emjax", cheating)
    loaded = em.load(tmp_path / "fit.emjax")
    drawn = loaded.model.sample(0, 200)

    assert loaded.summary() == cheating.summary()
    assert set(drawn.ravel()) == {"no", "yes"}
    codes = jax.jit(lambda key: loaded.model.sample(key, 5))(jax.random.key(0))
    assert set(np.unique(codes)) <= {0, 1}
    np.testing.assert_array_equal(loaded.model.log_prob(drawn), cheating.model.log_prob(drawn))
    assert loaded.model.impute(ANSWERS.head(1).assign(fraud=None)).tolist() == [["no"] * 4]


@pytest.mark.parametrize(
    "column",
    [
        pd.Series(pd.Categorical(CELLS, [*ORDER, "unused"]), name="a"),
        pd.DataFrame({"a": pd.Categorical(CELLS, ORDER, ordered=True)}),
        pl.DataFrame({"a": pl.Series(CELLS, dtype=pl.Enum(ORDER))}),
        pa.table({"a": pa.array(pd.Categorical(CELLS, ORDER))}),
    ],
    ids=["series", "pandas", "polars", "arrow"],
)
def test_a_category_keeps_its_order(column):
    fit = em.fit(em.Categorical(), column)
    assert fit.model.levels == (tuple(ORDER),)
    assert (fit.n_parameters, fit.n_missing) == (2, 1)
    np.testing.assert_allclose(fit.model.probabilities, [[1 / 6, 3 / 6, 2 / 6]])


def test_plain_text_is_sorted_unless_the_family_gives_an_order():
    for column in CELLS, pl.Series(CELLS, dtype=pl.Categorical), [c or " " for c in CELLS]:
        assert em.fit(em.Categorical(), column).model.levels == (("high", "low", "mid"),)
    model = em.Categorical(ORDER, probabilities=[[0.0, 0.25, 0.75]])
    np.testing.assert_allclose(np.exp(model.log_prob(["high", "mid"])), [0.75, 0.25])
    assert set(model.sample(0, 50).ravel()) == {"mid", "high"}


@pytest.mark.parametrize("kind", ["bernoulli", "location"])
def test_mixed_columns_fit_as_their_codes_do(kind):
    coded = table("birthwt")[["smoke", "bwt"]]
    texts = coded.assign(smoke=coded["smoke"].map({0: "no", 1: "yes"}))
    parts = {"habit": (em.Bernoulli(), "smoke"), "size": (em.Gaussian(), "bwt")}
    model = em.Independent(parts) if kind == "bernoulli" else em.LocationModel(["smoke"])
    fit = em.fit(model, texts)

    assert_same(fit.model.parameters(), em.fit(model, coded).model.parameters())
    assert "yes]" in fit.summary(standard_errors=False)
    assert set(fit.model.sample(0, 40)[:, 0]) == {"no", "yes"}


def test_an_hmm_of_times_and_text_agrees_with_the_forward_recursion():
    rows = table("speed")[["rt", "corr"]]
    sequences = [rows[:168], rows[168:302], rows[302:]]
    family = em.Independent({"rt": (em.Gaussian(), "rt"), "corr": (em.Categorical(), "corr")})
    fit = em.fit(em.HMM(family, 2), sequences)
    values, total = fit.model.parameters(), 0
    for own in sequences:
        deviations = values["rt.covariance"].ravel() ** 0.5
        densities = stats.norm.logpdf(own[["rt"]], values["rt.mean"].ravel(), deviations)
        is_wrong = (own["corr"] == "inc").to_numpy(int)
        densities += np.log(values["corr.probabilities"][:, 0, is_wrong]).T
        with np.errstate(divide="ignore"):
            forward = np.log(values["initial"]) + densities[0]
        for density in densities[1:]:
            forward = logsumexp(forward[:, None] + np.log(values["transition"]), 0) + density
        total += logsumexp(forward)

    assert fit.log_likelihood == pytest.approx(total, abs=1e-8)
    assert fit.log_likelihood > -296.2
    assert set(fit.model.simulate(0, 100).y[:, 1]) == {"cor", "inc"}


def test_a_streams_batches_share_one_coding():
    batches = [pd.DataFrame({"a": cells}) for cells in (["no", "yes"], ["yes", "yes"])]
    fit = em.fit(em.Categorical(), em.Stream(batches))
    np.testing.assert_allclose(fit.model.probabilities, [[0.25, 0.75]])
    with pytest.raises(ValueError, match=r"batch 1.*'no' in row 0"):
        em.fit(em.Categorical(), em.Stream(batches[::-1]))


SPELLINGS = ["tr\u00e8s bien", "tre\u0300s bien", "tr\u00e8s\u00a0bien ", "mal"]


def test_unicode_forms_and_spaces_make_one_level():
    model = em.fit(em.Categorical(), SPELLINGS).model
    assert model.levels == (("mal", "tr\u00e8s bien"),)
    np.testing.assert_allclose(
        np.exp(model.log_prob([" mal", *SPELLINGS])), [0.25, *[0.75] * 3, 0.25]
    )
    np.testing.assert_allclose(em.fit(em.Bernoulli(), SPELLINGS).model.probability, [0.75])
    assert em.Data(np.zeros(4), groups=SPELLINGS).groups.tolist() == [1, 1, 1, 0]


def test_a_model_that_knows_spellings_apart_keeps_them_apart():
    model = em.Categorical(SPELLINGS, probabilities=[[0.1, 0.2, 0.3, 0.4]])
    for rows in SPELLINGS, em.Data(SPELLINGS):
        np.testing.assert_allclose(np.exp(model.log_prob(rows)), [0.1, 0.2, 0.3, 0.4])


def test_levels_that_differ_in_case_or_a_stop_get_a_warning():
    with pytest.warns(UserWarning, match="'OFTEN', 'often', 'often.' are taken as different"):
        fit = em.fit(em.Categorical(), ["often", "OFTEN", "often.", "never"])
    assert fit.n_parameters == 3
