"""Tests of coefficients, ratios, names, counts of subjects, and how each result prints."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats

import emjax as em

LUNG = em.datasets.load("lung").table
LIFETIMES = em.Data.from_formula("time ~ age + sex", LUNG, censored=LUNG["status"] == 1)
CHICKS = pd.DataFrame(em.datasets.load("chickweight").table)
COUNTS = [1, 2, 3, 11, 12, 13] * 20


@pytest.fixture(scope="module")
def loglogistic():
    return em.fit(em.GLM("loglogistic"), LIFETIMES)


@pytest.fixture(scope="module")
def counts_fit():
    return em.fit(em.Mixture(em.Poisson(), 2), COUNTS, restarts=2)


@pytest.fixture(scope="module")
def cure():
    colon = pd.DataFrame(em.datasets.load("colon").table)
    terms = {"gate": "many_nodes", "censored": colon["recurred"] == 0}
    model = {"ill": em.GLM("loglogistic"), "cured": em.PointMass(np.inf)}
    data = em.Data.from_formula("days ~ male", colon, **terms)
    return em.fit(em.Mixture(model, gate=em.SoftmaxGate()), data, restarts=2)


def test_a_log_logistic_regression_and_its_tests_are_survregs(loglogistic):
    """The figures are from R's survival 3.5: survreg(Surv(time, status) ~ age + sex)."""
    table = loglogistic.to_frame().set_index("name")
    assert loglogistic.log_likelihood == pytest.approx(-1152.89722532, abs=1e-6)
    np.testing.assert_allclose(table["z"][:3], [11.117704991, -1.815440876, 3.402146956], 1e-4)
    np.testing.assert_allclose(table["p_value"][1:3], [6.945618416e-02, 6.685867589e-04], 1e-3)
    assert table.loc["sigma", ["z", "p_value"]].isna().all()
    medians = loglogistic.model.quantile([[0.1], [0.5], [0.9]], x=[[60, 1]]).ravel()
    np.testing.assert_allclose(medians, [74.94963153, 259.69802068, 899.84514360], 1e-5)


def test_ratios_keep_their_tests_and_leave_other_parameters_alone(loglogistic):
    plain, ratios = loglogistic.to_frame(), loglogistic.to_frame(exponentiate=True)
    assert ratios["is_ratio"].tolist() == [True, True, True, False]
    ends = ["estimate", "low", "high"]
    np.testing.assert_allclose(ratios[ends][:3], np.exp(plain[ends][:3]))
    pd.testing.assert_frame_equal(ratios[["name", "z", "p_value"]], plain[["name", "z", "p_value"]])
    pd.testing.assert_series_equal(ratios.iloc[3][plain.columns], plain.iloc[3])
    by_delta = loglogistic.delta(lambda model: np.e**model.coef, scale="log").to_frame()
    np.testing.assert_allclose(ratios[by_delta.columns[1:]][:3], by_delta.iloc[:, 1:], 1e-8)
    assert "exp(coef[sex])" in loglogistic.summary(exponentiate=True)


def test_only_logs_of_ratios_are_exponentiated(counts_fit):
    generator = np.random.default_rng(0)
    x = generator.normal(size=200)
    y = x + generator.normal(size=200) > 0
    probit = em.fit(em.GLM("binomial", link="probit"), em.Data(y, x=x))
    peer = sm.Probit(y, sm.add_constant(x)).fit(disp=0)
    np.testing.assert_allclose(probit.to_frame()["p_value"], peer.pvalues, 1e-3)
    for fit in probit, counts_fit:
        with pytest.raises(ValueError, match="no coefficients under a log, logit or cloglog link"):
            fit.summary(exponentiate=True)
    assert "p_value" not in counts_fit.to_frame()


def test_a_held_coefficient_has_no_test_and_a_surveys_are_t_tests():
    generator = np.random.default_rng(0)
    x, y = generator.normal(size=(80, 2)), generator.poisson(2, 80)
    data = em.Data(y, x=x, clusters=np.arange(80) % 8)
    fit = em.fit(em.GLM("poisson", coef=[0, 0, 0.1]), data, fixed="coef[x1]")
    table = fit.to_frame()
    np.testing.assert_allclose(table["p_value"][:2], 2 * stats.t.sf(abs(table["z"][:2]), 7))
    assert np.isnan(table["z"][2])


def test_components_keep_their_names(cure, tmp_path):
    em.save(tmp_path / "cure.emjax", cure)
    for fit in cure, em.load(tmp_path / "cure.emjax"):
        lines = [line.split()[0] for line in fit.summary().splitlines()[-7:]]
        assert lines == [
            *("ill", "ill.coef[intercept]", "ill.coef[male]", "ill.sigma"),
            *("cured", "gate[intercept]", "gate[many_nodes]"),
        ]
    assert cure.to_frame()["component"].tolist() == ["cured"] * 2 + ["ill"] * 3
    assert cure.model.component_names == ("ill", "cured")
    assert "P(cured)" in repr(cure.diagnostics())


def test_a_new_patients_chance_of_a_cure_has_the_gates_error(cure):
    patient = em.Data([np.nan], x=[1.0], gate_x=[0.0])
    found = cure.delta(lambda model: model.predict_proba(patient)[0, 1], scale="logit")
    ends = special.expit(cure.intervals()["gate"][1, 0])
    np.testing.assert_allclose([found.low, found.high], ends)


def test_text_labels_are_numbered_in_order_and_name_the_components(tmp_path):
    names = np.array(["low", None, None, "high", "", None] * 20)
    numbers = [1, -1, -1, 0, -1, -1] * 20
    model = em.Mixture(em.Poisson(), 2)
    fit, plain = (em.fit(model, em.Data(COUNTS, labels=own)) for own in (names, numbers))
    assert fit.log_likelihood == plain.log_likelihood
    assert {"high", "low"} <= set(fit.summary().splitlines())
    em.save(tmp_path / "named.emjax", fit)
    loaded = em.load(tmp_path / "named.emjax")
    assert loaded.summary() == fit.summary()
    # On its own, "low" would be number 0.
    only_low = em.Data([12, 12], labels=["low", None])
    assert loaded.model.predict(only_low).tolist() == [1, 0]
    turned = fit.model.reorder([1, 0])
    assert turned.component_names == ("low", "high")
    assert turned.predict(only_low).tolist() == [0, 1]
    with pytest.raises(ValueError, match=r"holds 'middle', but .* named 'high', 'low'"):
        fit.model.predict(em.Data([5], labels=["middle"]))
    with pytest.raises(ValueError, match=r"3 classes .* for only 2 components"):
        em.fit(model, em.Data([1, 5, 9], labels=["a", "b", "c"]))


def test_text_labels_follow_a_category_a_dict_or_each_sequence():
    ordered = pd.Categorical(["low", "high", None], ["low", "high"])
    assert em.Data([1, 2, 3], labels=ordered).labels.tolist() == [0, 1, -1]
    for labels in ["b", -1, "a"], np.array(["b", np.nan, "a"]), np.array(["b", -1, "a"]):
        assert em.Data([1, 2, 3], labels=labels).labels.tolist() == [1, -1, 0]
    parts = {"zero": em.Poisson(rate=1.0), "busy": em.Poisson(rate=9.0)}
    model = em.Mixture(parts, weights=[0.5, 0.5])
    assert model.predict(em.Data([1, 9], labels=["busy", "zero"])).tolist() == [1, 0]
    steps = em.Data([np.ones(2), np.ones(3)], labels=[["b", None], ["a", "a", "b"]])
    assert steps.labels.tolist() == [1, -1, 0, 0, 1]


@pytest.mark.thorough
def test_a_streams_batches_share_their_text_labels():
    names = pd.Series(["low", None, None, "high", None, None] * 20)
    whole, model = em.Data(COUNTS, labels=names), em.Mixture(em.Poisson(), 2)

    def stream(labels):
        return em.Stream([em.Data(COUNTS[s], labels=labels[s]) for s in np.s_[:3, 3:6, 6:]])

    fit = em.fit(model, stream(names.astype("category")))
    assert fit.log_likelihood == pytest.approx(em.fit(model, whole).log_likelihood)
    with pytest.raises(ValueError, match="give labels as a category"):
        em.fit(model, stream(names))


def test_subjects_are_counted_and_saved(counts_fit, tmp_path):
    weights = CHICKS.assign(weight=CHICKS["weight"].where(CHICKS["chick"] != 7))
    fit = em.fit(em.MixedEffects(), em.Data(weights["weight"], groups=weights["chick"]))
    assert fit.n_units == 49
    assert fit.bic_units == pytest.approx(3 * np.log(49) - 2 * fit.log_likelihood)
    em.save(tmp_path / "chicks.emjax", fit)
    summary = em.load(tmp_path / "chicks.emjax").summary()
    assert "observations in 49 groups" in summary
    assert f"BIC by groups    {fit.bic_units:.2f}" in summary
    survey = em.Data(CHICKS["weight"], groups=CHICKS["chick"], sampling_weights=CHICKS["chick"])
    assert em.fit(em.MixedEffects(), survey).n_units == 50
    assert (counts_fit.n_units, counts_fit.bic_units) == (120, counts_fit.bic)


def test_select_can_count_sequences():
    data = em.Data(COUNTS, lengths=[3] * 40, weights=[2, 1, 0, 1] * 10)
    chain, options = em.HMM(em.Poisson(), 1), {"criterion": "bic_units", "restarts": 2}
    found = em.select(chain, data, components=[1, 2], **options)
    assert found.best.n_units == 40
    table = found.to_frame()
    expected = np.log(40) * table["n_parameters"] - 2 * table["log_likelihood"]
    np.testing.assert_allclose(table["bic_units"], expected)
    assert "BIC by sequences" in repr(found)
    assert "BIC by sequences" in repr(found.diagnostics())
    with pytest.raises(ValueError, match="one sequence, so bic_units has no penalty"):
        em.select(chain, COUNTS, components=1, **options)


def test_delta_on_a_log_or_logit_scale_gives_the_parameters_own_intervals(counts_fit):
    intervals = counts_fit.intervals()
    rates = counts_fit.delta(lambda model: model.family.rate, scale="log")
    np.testing.assert_allclose(np.stack([rates.low, rates.high], -1), intervals["rate"])
    share = counts_fit.delta(lambda model: {"first": model.weights[0]}, scale="logit")
    np.testing.assert_allclose([share.low["first"], share.high["first"]], intervals["weights"][0])
    assert rates.to_frame()["name"].tolist() == ["value[0, 0]", "value[1, 0]"]
    assert repr(share).splitlines()[1].split()[:2] == [
        "first",
        f"{counts_fit.model.weights[0]:.4f}",
    ]
    with pytest.raises(ValueError, match="scale='logit' needs values between 0 and 1"):
        counts_fit.delta(lambda model: model.family.rate, scale="logit")


def test_results_print_as_tables_at_a_prompt_and_in_a_notebook(counts_fit):
    null = em.fit(em.Poisson(rate=6.0), COUNTS, fixed="rate")
    free = em.fit(em.Poisson(), COUNTS)
    results = {
        "estimate": counts_fit,
        "starts": counts_fit.starts,
        "97.5%": counts_fit.delta(lambda model: model.weights),
        "fraction": counts_fit.missing_information(),
        "statistic": em.likelihood_ratio_test(null, free, method="chi_squared"),
        "R-hat": em.sample_posterior(em.Linkage(), [125, 18, 20, 34]),
        "std. error": em.three_step(counts_fit, outcome=COUNTS),
    }
    for heading, result in results.items():
        assert heading in str(result)
        assert f">{heading}</th>" in result._repr_html_()
