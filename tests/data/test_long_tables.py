"""A long table, in any order, against the same rows sorted by hand and given with lengths."""

import datetime
from decimal import Decimal

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import emjax as em
from tests.helpers import assert_same

LENGTHS = [30, 12, 1, 25, 40, 12]
N = sum(LENGTHS)
WHO = np.repeat(np.arange(len(LENGTHS)), LENGTHS)
WHEN = np.concatenate([np.arange(length) + 3 * i for i, length in enumerate(LENGTHS)])
ROWS = np.random.default_rng(0).permutation(N)
"""The sorted row that each row of the table holds."""

CHAIN = em.HMM(em.Poisson(rate=[2.0, 9.0]), initial=[0.5, 0.5], transition=[[0.8, 0.2], [0.3, 0.7]])
Y = np.random.default_rng(1).poisson(np.where(np.arange(N) // 4 % 2, 9, 2)).astype(float)
GAPPED = np.where(np.arange(N) % 17 == 5, np.nan, Y)


def long(y=Y, **by_row):
    others = {name: values[ROWS] for name, values in by_row.items()}
    return em.Data(y[ROWS], **{"sequence": WHO[ROWS], "time": WHEN[ROWS]} | others)


def by_hand(y=Y, **others):
    return em.Data(y, lengths=LENGTHS, **others)


def test_an_hmm_answers_for_each_row_in_the_order_of_the_table():
    data, expected = long(GAPPED), by_hand(GAPPED)
    assert_array_equal(data.y[:, 0], GAPPED[ROWS])
    for method in "log_prob", "predict", "predict_proba", "filter", "impute", "expectation", "cdf":
        ask = getattr(CHAIN, method)
        assert_array_equal(ask(data), ask(expected)[ROWS], method)
    assert_array_equal(CHAIN.impute(long()), Y[ROWS, None])
    assert_array_equal(
        CHAIN.sample_states(0, data, 2), CHAIN.sample_states(0, expected, 2)[:, ROWS]
    )
    p = np.linspace(0.05, 0.95, N)
    assert_array_equal(CHAIN.quantile(p[ROWS], data), CHAIN.quantile(p, expected)[ROWS])
    assert_array_equal(CHAIN.sequence_log_prob(data), CHAIN.sequence_log_prob(expected))


def test_a_state_space_model_and_a_mixture_of_chains_do_too():
    ones = dict.fromkeys(["transition_noise", "loadings", "noise", "initial_covariance"], 1)
    level = em.StateSpace(1, transition=0.8, offset=5, initial_mean=0, **ones)
    data, expected = long(GAPPED), by_hand(GAPPED)
    for found, wanted in zip(level.smooth(data), level.smooth(expected)):
        assert_array_equal(found, wanted[ROWS])
    rates = {"rate": [[[2.0], [9.0]], [[3.0], [8.0]]], "weights": [0.4, 0.6]}
    mixture = em.Mixture(CHAIN, 2).with_parameters(rates)
    assert_array_equal(mixture.predict_proba(data), mixture.predict_proba(expected)[ROWS])


def test_time_alone_is_one_sequence_which_a_forecast_continues():
    data = em.Data(Y[ROWS], time=ROWS)
    assert_array_equal(CHAIN.log_prob(data), CHAIN.log_prob(Y)[ROWS])
    assert_array_equal(CHAIN.forecast(data, 2).probabilities, CHAIN.forecast(Y, 2).probabilities)


def test_without_a_time_the_rows_of_a_sequence_keep_their_order():
    rows = np.argsort(WHEN, kind="stable")
    found = CHAIN.log_prob(em.Data(Y[rows], sequence=WHO[rows]))
    assert_array_equal(found, CHAIN.log_prob(by_hand())[rows])


def test_a_table_can_be_traced():
    found = jax.jit(CHAIN.log_prob)(long())
    assert_allclose(found, CHAIN.log_prob(by_hand())[ROWS], rtol=1e-4)


DAYS = np.datetime64("2024-03-01") + WHEN
NAMES = np.array(list("abcdef"))[WHO]


@pytest.mark.parametrize(
    ("sequence", "time"),
    [
        (NAMES, DAYS),
        (pd.Categorical(NAMES, list("fedcba")), WHEN / 10),
        (np.datetime64("2020-01-01") + WHO, DAYS.astype(object)),
        (10**18 + WHO, 10**18 + WHEN),
        (WHO / 2, np.array(list(map(Decimal, WHEN.tolist())))),
        (WHO, np.datetime64("2020-01") + WHEN),
        (WHO, np.datetime64("2020-01-01", "ns") + WHEN),
        (WHO, WHEN * np.timedelta64(1, "h")),
        (pl.Series(NAMES, dtype=pl.Categorical), pl.Series(DAYS)),
        (pa.array(NAMES), pa.array(DAYS)),
        (NAMES, pd.DatetimeIndex(DAYS).tz_localize("Europe/Oslo")),
    ],
)
def test_ids_and_times_may_be_of_any_kind(sequence, time):
    own = (v.take(ROWS) if isinstance(v, pa.Array) else v[ROWS] for v in (sequence, time))
    data = em.Data(Y[ROWS], **dict(zip(("sequence", "time"), own)))
    assert_array_equal(CHAIN.sequence_log_prob(data), CHAIN.sequence_log_prob(by_hand()))


def test_each_row_knows_the_days_since_its_last_step():
    days = [datetime.date(2024, 3, day) for day in (9, 1, 5, 2)]
    data = em.Data([0, 1, 2, 3], sequence=list("aaba"), time=days)
    assert data.elapsed.tolist() == [7, 0, 0, 1]


def test_a_fit_is_that_of_the_sorted_rows_and_reads_and_gives_rows_in_the_tables_order(tmp_path):
    found, expected = (em.fit(CHAIN, data) for data in (long(), by_hand()))
    assert found.log_likelihood == expected.log_likelihood
    assert_array_equal(found.residuals(), expected.residuals()[ROWS])
    errors = expected.standard_errors("sandwich", clusters=WHO // 2)
    shuffled = pd.Series(WHO[ROWS] // 2)
    for clusters in shuffled, shuffled.tolist(), pl.Series(shuffled), pa.array(shuffled):
        assert_same(found.standard_errors("sandwich", clusters=clusters), errors, rtol=1e-12)
    gapped = np.where(np.arange(N) == 7, np.nan, WHO[ROWS])
    with pytest.raises(ValueError, match=r"clusters has no value in row 7$"):
        found.standard_errors("sandwich", clusters=gapped)
    with pytest.raises(ValueError, match=r"clusters has no value in row 7$"):
        em.standard_errors(found.model, long(), method="sandwich", clusters=gapped)
    em.save(tmp_path / "fit", found)
    assert_array_equal(em.load(tmp_path / "fit").model.predict(long()), found.model.predict(long()))


@pytest.mark.thorough
def test_surveys_bootstraps_and_held_out_splits_are_those_of_the_sorted_rows():
    design = {"sampling_weights": 1.0 + WHO, "strata": WHO % 2}
    found, expected = (em.fit(CHAIN, own(**design)) for own in (long, by_hand))
    assert_same(found.standard_errors(), expected.standard_errors(), rtol=1e-9)
    pure = em.standard_errors(found.model, long(), method="sandwich", clusters=WHO[ROWS] // 2)
    wanted = em.standard_errors(found.model, by_hand(), method="sandwich", clusters=WHO // 2)
    assert_same(pure, wanted, rtol=1e-12)
    found, expected = (em.fit(CHAIN, own()).bootstrap(8).parameters for own in (long, by_hand))
    assert_same(found, expected, rtol=0)
    options = {"components": [1, 2], "criterion": "held_out", "restarts": 2}
    found, expected = (em.select(em.HMM(em.Poisson(), 1), f(), **options) for f in (long, by_hand))
    assert [row.held_out for row in found.table] == [row.held_out for row in expected.table]


@pytest.mark.thorough
def test_three_step_matches_an_outcome_in_the_tables_order():
    y = Y + 6 * (WHO % 2)
    start = em.Mixture(CHAIN, 2).with_parameters(
        {"rate": [[[2.0], [9.0]], [[8.0], [15.0]]], "weights": [0.5, 0.5]}
    )
    outcome = np.array([1.0, 5, 2, 7, 0, 4])[WHO]
    found = em.three_step(em.fit(start, long(y), fixed="initial"), outcome=outcome[ROWS])
    expected = em.three_step(em.fit(start, by_hand(y), fixed="initial"), outcome=outcome)
    assert_same(found.parameters(), expected.parameters(), rtol=1e-12)


def test_an_autoregression_takes_its_lags_within_each_sequence():
    glm = em.GLM(coef=[[1.0, 0.5], [6.0, 0.1]], sigma=[2.0, 3.0])
    model = em.HMM.autoregressive(glm, initial=CHAIN.initial, transition=CHAIN.transition)
    assert_array_equal(model.log_prob(long()), model.log_prob(by_hand())[ROWS])


def test_a_stream_of_tables_keeps_the_order_of_each_and_may_not_split_a_sequence():
    def batches(is_first):
        spans = ROWS[is_first[ROWS]], ROWS[~is_first[ROWS]]
        return [em.Data(Y[own], sequence=NAMES[own], time=WHEN[own]) for own in spans], spans

    stream, spans = batches(WHO < 3)
    assert_allclose(CHAIN.log_prob(stream), CHAIN.log_prob(by_hand())[np.concatenate(spans)])
    for read in CHAIN.log_prob, lambda stream: em.fit(CHAIN, stream):
        with pytest.raises(ValueError, match="sequence 'b' is in more than one batch"):
            read(batches(np.arange(N) < 35)[0])


@pytest.mark.thorough
def test_a_parquet_stream_sorts_each_sequence_by_time(tmp_path):
    rows = ROWS[np.argsort(-WHO[ROWS], kind="stable")]
    pd.DataFrame({"y": Y, "who": NAMES, "day": DAYS}).iloc[rows].to_parquet(tmp_path / "a.parquet")
    fit = em.fit(CHAIN, em.Stream.parquet(tmp_path, sequence="who", time="day"))
    assert fit.log_likelihood == pytest.approx(em.fit(CHAIN, by_hand()).log_likelihood, abs=1e-7)


def test_uneven_times_are_warned_of_and_taken_as_steps():
    with pytest.warns(UserWarning, match="ends in row 0 is 3, and the shortest is 1.*Add a row"):
        found = CHAIN.log_prob(em.Data([9, 1, 2], time=[5, 1, 2]))
    assert_array_equal(found, CHAIN.log_prob([1, 2, 9])[[2, 0, 1]])


def test_errors_and_warnings_name_the_rows_of_the_table():
    row, weights = 7, np.ones(N)
    is_there = np.arange(N) == ROWS[row]
    nested = em.Mixture(CHAIN, 2, weights=[0.5, 0.5])
    for model in CHAIN, nested:
        with pytest.raises(ValueError, match=f"y holds -1 in row {row},"):
            model.log_prob(long(np.where(is_there, -1, Y)))
    with pytest.raises(ValueError, match=f"labels holds 5 in row {row};"):
        em.fit(CHAIN, long(labels=np.where(is_there, 5, -1)))
    with pytest.raises(ValueError, match=f"weights holds 0.5 in row {row};"):
        em.fit(CHAIN, long(weights=np.where(is_there, 0.5, weights)))
    zeros = CHAIN.with_parameters({"rate": [0.0, 0.0]})
    with pytest.raises(
        ValueError, match=rf"the observation at row {row} \(sequence 0, time 16\) has"
    ):
        em.fit(zeros, long(1.0 * is_there))
    with pytest.warns(em.FitWarning, match=f"first row {row}\\."):
        zeros.predict(long(1.0 * is_there))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sequence": list("aba"), "time": [1, 1, 1]}, "time is the same in row 0 and in row 2"),
        ({"sequence": ["a", None, "b"]}, "sequence has no value in row 1"),
        ({"sequence": np.array(["a", 1, 2], object)}, "sequence must hold values of one kind"),
        ({"sequence": [1, 2]}, r"sequence must have shape \(3,\)"),
        ({"time": [1, 2, np.nan]}, "time has no value in row 2"),
        (
            {"time": pd.to_datetime(["2024-01-01", None, "2024-01-03"])},
            "time has no value in row 1",
        ),
        ({"time": [1, 2, np.inf]}, "time holds inf in row 2"),
        ({"time": ["1 May", "2 May", "3 May"]}, "numbers or dates, not text such as '1 May'"),
        ({"sequence": list("aba"), "time": [1, 2, None]}, r"row 2 \(sequence a\)"),
        ({"sequence": [0, 0, 1], "lengths": [2, 1]}, "sequence is for one long table"),
        ({"sequence": [0, 0, 1], "weights": [1, 2]}, r"weights must have shape \(3,\)"),
        ({"time": [3, 2, 1]}, "the data have sequences in time, which Mixture"),
        ({"sequence": [1, 0, 1]}, "the data have sequences, which Mixture"),
    ],
)
def test_bad_tables_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        em.fit(em.Mixture(em.Poisson(), 2), em.Data([1, 2, 3], **arguments))


def test_traced_times_are_refused():
    with pytest.raises(TypeError, match="time cannot be traced"):
        jax.jit(lambda time: em.Data([1, 2], time=time))(np.arange(2))


def table():
    return pd.DataFrame({"y": GAPPED, "dose": np.sqrt(Y), "who": NAMES, "day": DAYS}).iloc[ROWS]


def test_a_formula_names_the_columns_and_keeps_the_steps_that_were_not_observed():
    data = em.Data.from_formula("y ~ .", table(), sequence="who", time="day")
    glm = em.GLM("poisson", coef=[[0.5, 0.2], [1.0, 0.4]])
    model = em.HMM(glm, initial=CHAIN.initial, transition=CHAIN.transition)
    expected = model.log_prob(by_hand(GAPPED, x=np.sqrt(Y)))[ROWS]
    assert_array_equal(model.log_prob(data), expected)
    some = table().who.to_numpy() == "d"
    assert_allclose(model.log_prob(data.encode(table()[some])), expected[some])
    with pytest.raises(ValueError, match="sequence must be"):
        data.encode(table().drop(columns="who"))


def test_a_formulas_lag_follows_each_sequence_whose_first_rows_only_serve_as_lags():
    data = em.Data.from_formula(
        "y ~ lag(dose) + np.log1p(lag(dose, 2))", table(), sequence="who", time="day"
    )
    doses = table().sort_values("day").groupby("who").dose
    expected = pd.concat([doses.shift(1), np.log1p(doses.shift(2))], axis=1).loc[table().index]
    assert_array_equal(data.kept, expected.notna().all(axis=1))
    assert_array_equal(data.x, expected.dropna())
    reversed_rows = data.encode(table().iloc[::-1])
    assert_array_equal(reversed_rows.x, data.x[::-1])
    assert CHAIN.prepared(CHAIN.read(data)).n_rows == N - 11


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ np.cumsum(dose)", r"np.cumsum\(dose\) depends on the order of the rows"),
        ("y ~ dose.shift(1, fill_value=0)", "depends on the order of the rows"),
        ("dose ~ y", f"row {np.isnan(GAPPED[ROWS]).argmax()} lacks a covariate, and is a step"),
    ],
)
def test_a_formula_that_would_break_the_sequences_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        em.Data.from_formula(formula, table(), sequence="who", time="day")
