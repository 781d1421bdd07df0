"""Formulas, shared entries, surveys and diagnostics on the command line."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import emjax as em
from emjax.cli import main
from tests.helpers import APPLIED, table

DATA = Path(__file__).parents[1] / "data"
CHEATING = Path(em.datasets.__file__).parent / "cheating.csv"


def test_a_formula_with_a_shared_effect_and_its_predictions(run, capsys):
    expected = APPLIED["betablocker: 3 binomial classes of centres, treatment shared (flexmix)"]
    file, formula = DATA / "betablocker.csv", ["--formula", "deaths ~ treatment"]
    flags = "--family binomial --trials total --groups center --shared coef[treatment]"
    found = json.loads(run("fit", file, formula, flags, "--components 3 --json --save fit.emjax"))
    assert found["log_likelihood"] == pytest.approx(expected["log_likelihood"], abs=1e-4)
    assert (found["n_parameters"], found["columns_left_out"]) == (6, [])

    treated = table("betablocker").query("treatment == 'Treated'")
    treated.to_csv("new.csv", index=False)
    labelled = pd.read_csv(io.StringIO(run("predict fit.emjax new.csv --fitted-to", file, formula)))
    data = em.Data(treated["deaths"], x=np.ones(22), trials=treated["total"])
    np.testing.assert_array_equal(labelled["component"], em.load("fit.emjax").model.predict(data))
    assert main(["predict", "fit.emjax", "new.csv"]) == 1
    assert "give the same --formula" in capsys.readouterr().err


def test_text_answers_are_reported_and_drawn_by_name(run):
    formula = ["--formula", "lieexam + liepaper + fraud + copyexam ~ 1"]
    flags = "--family categorical --components 1:2 --diagnostics --save fit.emjax"
    printed = run("select", CHEATING, formula, flags)
    for part in (
        "-440.03",
        "SABIC",
        "relative entropy",
        "probabilities[fraud, yes]",
        "Left out: gpa",
    ):
        assert part in printed
    assert set(pd.read_csv(io.StringIO(run("sample fit.emjax"))).to_numpy().ravel()) == {
        "no",
        "yes",
    }


def test_survey_columns_give_the_librarys_errors(run):
    rows = table("cbpp").assign(region=lambda rows: np.where(rows["herd"] > 7, "north", "south"))
    rows.to_csv("herds.csv", index=False)
    flags = "--columns incidence --sampling-weights size --strata region --clusters herd"
    found = json.loads(
        run("fit herds.csv --family poisson --components 1 --json --diagnostics", flags)
    )
    design = {"sampling_weights": rows["size"], "strata": rows["region"], "clusters": rows["herd"]}
    expected = em.fit(em.Poisson(), em.Data(rows["incidence"], **design)).standard_errors()
    np.testing.assert_allclose(found["standard_errors"]["rate"][0], expected["rate"])
    assert found["diagnostics"]["sizes"] == [pytest.approx(56)]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--formula", "deaths ~ log(deaths - 3)"], "is not finite on line 2"),
        (["--formula", "deaths ~ totl"], "'totl'"),
        (["--formula", "deaths ~ 1", "--response", "deaths"], "takes the place of"),
        (["--columns", "deaths", "--shared", "sigma"], "a name in shared must be one of"),
    ],
)
def test_mistakes_are_named(flags, message, capsys):
    assert main(["fit", str(DATA / "betablocker.csv"), "--components", "2", *flags]) == 1
    assert message in capsys.readouterr().err


def test_a_survey_counts_the_clusters_whose_rows_are_left_out(run, capsys):
    y = np.random.default_rng(0).poisson(5, 40).astype(float)
    frame = pd.DataFrame({"y": y, "c": np.arange(40) // 4, "s": (np.arange(40) + 8) // 12})
    is_gap = frame["c"].isin([1, 2])
    frame.assign(y=frame["y"].mask(is_gap)).to_csv("gaps.csv", index=False)
    flags = "fit gaps.csv --columns y --family poisson --components 1 --strata s --clusters c"
    assert main(flags.split()) == 1
    assert "or give --single-cluster center" in capsys.readouterr().err

    found = json.loads(run(flags, "--single-cluster center --json"))["standard_errors"]["rate"]
    design = {"strata": frame["s"], "clusters": frame["c"], "single_cluster": "center"}
    expected = em.fit(em.Poisson(), em.Data(y, sampling_weights=~is_gap, **design))
    np.testing.assert_allclose(np.ravel(found), expected.standard_errors()["rate"], rtol=1e-6)


def test_predict_reads_what_sample_wrote_and_other_spellings(run):
    answers = ["+ve", "-", "a b", "a\u00a0b", "A b"] * 4
    pd.DataFrame({"=1+1": answers, "@b": answers}).to_csv("odd.csv", index=False)
    printed = run("fit odd.csv --family categorical --components 1 --no-errors --save fit.emjax")
    assert "'A b', 'a b' are taken as different levels" in printed
    assert len(em.load("fit.emjax").model.family.levels[0]) == 4
    run("sample fit.emjax --rows 30 --output drawn.csv")
    assert run("predict fit.emjax drawn.csv").startswith("'=1+1,'@b,component")
    assert len(run("predict fit.emjax odd.csv").splitlines()) == 21


def test_time_ratios_are_printed_or_refused_before_the_fit(run, capsys):
    lung = CHEATING.with_name("lung.csv")
    flags = "--response time --covariates sex --components 1 --exponentiate"
    printed = run("fit", lung, flags, "--family log-logistic")
    table = em.datasets.load("lung")
    fit = em.fit(em.GLM("loglogistic"), em.Data(table["time"], x=table["sex"]))
    line = next(line for line in printed.splitlines() if "exp(coef[sex])" in line)
    assert float(line.split()[1]) == pytest.approx(np.exp(fit.model.coef[1]), abs=1e-3)
    assert main(["fit", str(lung), *flags.split()]) != 0
    assert "no ratios to exponentiate" in capsys.readouterr().err
