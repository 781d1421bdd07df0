"""The flags of item response models, mixed models and imputation."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import emjax as em
from emjax.cli import main
from tests.families.test_latent_trait import AGREEMENT, drawn, zeros_of
from tests.helpers import LATENT, table

DATA = Path(em.datasets.__file__).parent


def fitted(run, *arguments):
    return json.loads(run("fit", *arguments, "--components 1 --json"))


def test_items_of_text_and_their_scores(run):
    answers = table("science").astype(int)
    answers.map(lambda code: AGREEMENT[code - 1]).to_csv("items.csv", index=False)
    flags = f"--traits 1 --levels {','.join(AGREEMENT)} --save fit --plot items.png --no-errors"
    found = fitted(run, "items.csv", flags)
    assert found["log_likelihood"] == pytest.approx(LATENT["science_graded"]["log_likelihood"])
    scores = pd.read_csv(io.StringIO(run("predict fit items.csv")))[["trait_0", "trait_0_sd"]]
    model = em.LatentTrait().with_parameters(
        {n: v[0] for n, v in found["parameters"].items() if n != "weights"}
    )
    assert_allclose(scores, np.hstack(model.scores(answers)), atol=1e-6)


@pytest.mark.thorough
def test_a_confirmatory_rasch_model(run):
    y, a, _ = drawn(300, 6, 3, 2, correlation=0.5)
    pd.DataFrame(y, columns=list("abcdef")).to_csv("items.csv", index=False)
    flags = "--traits 2 --items partial-credit --rasch --correlated"
    found = fitted(run, "items.csv", flags, "--measured-by a,b,c --measured-by d,e,f --no-errors")
    model = em.LatentTrait(
        2, "partial_credit", discrimination=a, shared="discrimination", correlated=True
    )
    expected = em.fit(model, y, fixed=zeros_of(a))
    assert found["log_likelihood"] == pytest.approx(expected.log_likelihood)
    assert found["n_parameters"] == expected.n_parameters == 15


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("epil_poisson", "--response seizures --family poisson --random-effects"),
        ("sleepstudy_reml", "--response reaction --random-effects days --reml"),
    ],
)
def test_mixed_models(run, name, flags):
    table(name.partition("_")[0]).to_csv("rows.csv", index=False)
    found = fitted(run, "rows.csv --groups subject --save fit --plot fit.png", flags)
    assert found["log_likelihood"] == pytest.approx(LATENT[name]["log_likelihood"])
    assert len(run("sample fit rows.csv").splitlines()) == 1 + found["n_observations"]


@pytest.mark.thorough
def test_imputing_and_pooling(run):
    flags = "--columns ozone,wind,temp --impute whole.csv --imputations 5"
    fitted(run, DATA / "airquality.csv", flags)
    whole, given = pd.read_csv("whole.csv"), pd.concat([table("airquality")] * 5, ignore_index=True)
    assert whole["ozone"].notna().all()
    assert_allclose(whole[given.columns].where(given.notna()), given)
    found = fitted(run, "whole.csv --response ozone --covariates wind --pool imputation")
    copies = (own for _, own in whole.groupby("imputation"))
    expected = em.pool(em.fit(em.GLM(), em.Data(own["ozone"], x=own[["wind"]])) for own in copies)
    assert_allclose(found["standard_errors"]["coef"][0], expected.standard_errors()["coef"], 1e-6)
    assert found["n_imputations"] == 5
    assert "over 5 imputations" in run(
        "fit whole.csv --components 1 --columns ozone --pool imputation"
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--rasch", "--rasch needs --traits"),
        ("--traits 1 --family poisson", "no other family"),
        ("--traits 2 --correlated", "need --measured-by"),
        ("--traits 2 --measured-by work", "once for each trait"),
        ("--traits 2 --measured-by work --measured-by future", "no --measured-by lists 'comfort'"),
        ("--reml", "--reml needs fit, with --random-effects"),
        ("--groups work --random-effects --response future --family gamma", "--family must be"),
        ("--imputations 3", "needs --impute"),
        ("--impute out.csv", "no missing cells"),
        ("--pool work --save fit", "--pool takes no --save"),
    ],
)
def test_flags_that_do_not_go_together(flags, message, run, capsys):
    assert main(["fit", str(DATA / "science.csv"), "--components", "1", *flags.split()]) == 1
    assert message in capsys.readouterr().err
