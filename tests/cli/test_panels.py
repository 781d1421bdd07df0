"""The flags of a chain reach the published figures, and its saved fits label rows."""

import io
import json
from pathlib import Path

import pandas as pd
import pytest

import emjax as em
from emjax.cli import main
from tests.helpers import PANELS, table

CAV, PBC, GEYSER = (
    Path(em.datasets.__file__).parent / f"{name}.csv" for name in ("cav", "pbcseq", "geyser")
)
VISITS = "--columns state --sequence id --time time --components 4 --rates"
SEEN = f"{VISITS} --markov --initial given --allowed 1:2,1:4,2:1,2:3,2:4,3:2,3:4"
COMMANDS = {
    "cav_panel": (CAV, SEEN),
    "cav_covariates": (CAV, f"{SEEN} --exact 4 --gate sex,donor_age,rejections --gate-on 1:2,1:4"),
    "cav_misclassified": (
        CAV,
        f"{VISITS} --misclassified 1:2,2:1,2:3,3:2 --initial 1 --exact 4",
        "--allowed 1:2,1:4,2:3,2:4,3:4",
    ),
    "pbcseq_latent_transition": (
        PBC,
        "--columns hepato,spiders --family bernoulli --sequence id --components 2",
        "--gate age10,treated --initial-gate age10,female --diagnostics --visit 1",
    ),
}


@pytest.mark.quick_cases("cav_covariates")
@pytest.mark.parametrize("name", COMMANDS)
def test_flags_reach_the_peers_maximum(run, name):
    found = json.loads(run("fit", *COMMANDS[name], "--json --save fit.emjax --plot fit.png"))
    assert found["log_likelihood"] == pytest.approx(PANELS[name]["log_likelihood"], abs=1e-4)
    assert found["n_parameters"] == PANELS[name]["n_parameters"]
    labelled = pd.read_csv(io.StringIO(run("predict fit.emjax", COMMANDS[name][0])))
    assert len(labelled) == len(pd.read_csv(COMMANDS[name][0])) and Path("fit.png").exists()
    assert labelled.notna().iloc[:, -1].all()


@pytest.mark.thorough
def test_classes_of_text_states_and_dwell_times_are_the_librarys(run):
    pbc = table("pbcseq").assign(liver=lambda t: t["hepato"].map({0: "normal", 1: "large"}))
    pbc.to_csv("pbc.csv", index=False)
    flags = "--columns liver --sequence id --markov --components 2 --classes 2 --save fit.emjax"
    found = json.loads(run("fit pbc.csv", flags, "--json --plot fit.png"))
    fit = em.fit(em.Mixture(em.MarkovChain(2), 2), em.Data(pbc["liver"], sequence=pbc["id"]))
    assert found["log_likelihood"] == pytest.approx(fit.log_likelihood)
    assert set(pd.read_csv(io.StringIO(run("sample fit.emjax --rows 200")))["liver"]) <= {
        "normal",
        "large",
    }

    flags = "--columns waiting --sequence --components 2 --dwell poisson --json"
    fit = em.fit(em.HMM(em.Gaussian(), 2, dwell=em.Poisson()), table("geyser")["waiting"])
    found = json.loads(run("fit", GEYSER, flags))
    assert found["log_likelihood"] == pytest.approx(fit.log_likelihood)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (f"{SEEN} --exact 5", "--exact names '5', and the states are 1, 2, 3, 4"),
        (f"{VISITS} --markov --allowed 1:2,2:3,3:4", "sequence 100046"),
        ("--columns state --sequence id --markov --components 3", "has 4 states, not 3"),
        ("--columns state --markov --components 4", "--sequence"),
        ("--columns state --sequence id --markov --rates --components 4", "--time"),
        ("--columns state --sequence id --markov --exact 4 --components 4", "--rates"),
    ],
)
def test_mistakes_are_named(capsys, flags, message):
    assert main(["fit", str(CAV), *flags.split()]) != 0
    assert message in capsys.readouterr().err
