import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import emjax as em
from emjax.cli import main
from emjax.cli.parser import RESPONSES
from emjax.families.regression import responses
from emjax.runtime import code_space, executables
from tests.helpers import IRIS_MAXIMUM, PEERS, table

IRIS_FILE = Path(em.datasets.__file__).parent / "iris.csv"
DATA = Path(__file__).parents[1] / "data"


def test_fit_save_plot_predict_and_sample(run):
    printed = run("fit", IRIS_FILE, "--components 3 --save iris.emjax --plot iris.png")
    assert "Used 150 rows of: sepal_length, sepal_width, petal_length, petal_width" in printed
    assert "Left out: species (text)" in printed
    assert "-180.185" in printed
    assert Path("iris.png").read_bytes().startswith(b"\x89PNG")

    iris = table("iris")
    iris[::-1][list(iris)[::-1]].to_csv("reversed.csv", sep=";", decimal=",", index=False)
    labelled = pd.read_csv(io.StringIO(run("predict iris.emjax reversed.csv")))[::-1]
    np.testing.assert_array_equal(labelled["component"], em.load("iris.emjax").model.predict(iris))
    np.testing.assert_array_equal(labelled["sepal_width"], iris["sepal_width"])
    run("sample iris.emjax --rows 2000 --output drawn.csv")
    np.testing.assert_allclose(pd.read_csv("drawn.csv").mean(), iris.iloc[:, :4].mean(), atol=0.15)


def test_json_holds_the_librarys_numbers(run, iris_fit):
    found = json.loads(run("fit", IRIS_FILE, "--components 3 --json"))
    assert found["log_likelihood"] == pytest.approx(IRIS_MAXIMUM)
    assert (found["rows_used"], found["columns_left_out"]) == (150, ["species"])
    np.testing.assert_allclose(found["parameters"]["mean"], iris_fit.model.family.mean)
    np.testing.assert_allclose(found["standard_errors"]["mean"], iris_fit.standard_errors()["mean"])


def test_select(run):
    printed = run("select", IRIS_FILE, "--components 1:5 --no-errors")
    assert "Best by bic: Mixture(Gaussian('full'), 2)" in printed
    assert "580.84" in printed


def test_a_regression_codes_text_and_leaves_out_rows_with_gaps(run, capsys):
    trials = pd.read_csv(DATA / "betablocker.csv")
    trials["treatment"] = np.where(trials["treatment"].isin([1, "Treated"]), "treated", "control")
    pd.concat([trials, pd.DataFrame({"deaths": [3], "total": [9]})]).to_csv(
        "trials.csv", index=False
    )
    flags = "--family binomial --response deaths --trials total --covariates treatment --restarts 4"
    found = json.loads(run("fit trials.csv --components 2 --json --no-errors --save fit", flags))
    assert found["log_likelihood"] == pytest.approx(PEERS["betablocker_binomial_glm_2"]["loglik"])
    assert (found["covariates"], found["lines_left_out"]) == (["treatment=treated"], [46])

    labels = json.loads(run("predict fit trials.csv --json"))["component"]
    assert (set(labels[:-1]), labels[-1]) == ({0, 1}, None)
    trials.replace("control", "placebo").to_csv("other.csv", index=False)
    assert main(["predict", "fit", "other.csv"]) == 1
    assert "holds 'placebo', which the fit never saw" in capsys.readouterr().err


def test_an_hmm_reads_interleaved_sequences_with_a_gap(run):
    runs = np.random.default_rng(0).poisson(np.repeat([[2, 9], [9, 2]], 20, 0)).astype(float)
    runs[5, 1] = np.nan
    pd.DataFrame({"who": ["b", "a"] * 40, "count": runs.ravel()}).to_csv("runs.csv", index=False)
    flags = "--states 2 --family poisson --sequence who --restarts 2 --no-errors --save fit"
    assert "Unobserved: 1 row with missing cells, on line 13" in run("fit runs.csv", flags)
    fit = em.load("fit")
    assert fit.log_likelihood == pytest.approx(fit.model.log_prob(list(runs.T)).sum())
    states = pd.read_csv(io.StringIO(run("predict fit runs.csv")))["state"]
    np.testing.assert_array_equal(states, fit.model.predict(list(runs.T)).reshape(2, 40).T.ravel())


def test_a_time_orders_each_sequence_and_the_output_keeps_the_files_order(run, capsys):
    runs = np.random.default_rng(0).poisson(np.repeat([[2, 9], [9, 2]], 20, 0))
    days = np.datetime64("2024-01-01") + np.delete(np.arange(41), 30).repeat(2)
    rows = np.random.default_rng(1).permutation(80)
    whole = pd.DataFrame({"who": ["b", "a"] * 40, "day": days, "count": runs.ravel()})
    whole.iloc[rows].to_csv("runs.csv", index=False)
    flags = "--states 2 --family poisson --time day --restarts 2 --no-errors"
    said = run("fit runs.csv --sequence who --save fit", flags)
    assert "Ordered by: day" in said
    assert any(
        f"gap that ends on line {rows.tolist().index(row) + 2} is 2" in said for row in (60, 61)
    )
    fit = em.load("fit")
    assert fit.log_likelihood == pytest.approx(fit.model.log_prob(list(runs.T)).sum())
    states = pd.read_csv(io.StringIO(run("predict fit runs.csv")))["state"]
    expected = fit.model.predict(list(runs.T)).reshape(2, 40).T.ravel()
    np.testing.assert_array_equal(states, expected[rows])
    for more, message in {
        "": "time is the same on line",
        "--time who": "a time must be a number, or a date",
        "--sequence who --formula count~np.cumsum(count)": "depends on the order of the rows",
    }.items():
        assert main(f"fit runs.csv {flags} {more}".split()) == 1
        assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit absent.csv --components 2", "absent.csv: No such file"),
        ("fit data.csv", "required: --components"),
        ("fit data.csv --components 100000", "from 1 to 1,000"),
        ("select data.csv --components 5:2", "the range 5:2 is empty"),
        ("fit data.csv --components 9", "only 4 rows"),
        ("fit data.csv --components 2 --columns alpah", "did you mean 'alpha'"),
        ("fit data.csv --components 2 --columns name", "line 2, column 'name' holds 'w'"),
        ("fit data.csv --components 2 --family poisson", "holds -4 on line 6, column 'beta'"),
        ("fit data.csv --components 2 --family gauss", "needs one of gaussian"),
        ("fit data.csv --components 2 --covariates beta", "--covariates needs --response"),
        ("fit data.csv --components 2 --save data.csv", "would be lost"),
        ("fit data.csv --components 2 --save no/such", "its folder does not exist"),
        ("fit data.csv --components 2 --plot fit.doc", "ends in .png"),
        ("fit wide.csv --components 2", "past the limit"),
        ("predict data.csv data.csv", "not an emjax file"),
    ],
)
def test_a_mistake_gets_one_line_and_a_failing_exit(run, capsys, arguments, message):
    Path("data.csv").write_text("alpha,beta,name\n1,2,w\n2,5,x\n\n3,1,y\n4,-4,z\n")
    np.savetxt("wide.csv", np.random.default_rng(0).random((3, 3000)), "%.2f", ",")
    with pytest.raises(SystemExit) as caught:
        sys.exit(main(arguments.split()))
    printed = capsys.readouterr()
    assert caught.value.code
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert message in printed.err


def test_help_imports_no_jax():
    command = [sys.executable, "-X", "importtime", "-m", "emjax", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--components" in done.stdout
    assert " jax" not in done.stderr


def test_mistakes_in_files_and_flags_wait_for_no_jax(tmp_path):
    (tmp_path / "data.csv").write_text("alpha,name\n1,w\n2,x\n")
    (tmp_path / "empty.csv").touch()
    (tmp_path / "broken.xlsx").write_bytes(b"PK\x03\x04 and no more")
    em.save(tmp_path / "model", em.Poisson(rate=3))
    mistakes = {
        "select absent.csv --plot fit.png": "absent.csv: No such file",
        "select .": "emjax: .",
        "select empty.csv": "empty",
        "select broken.xlsx": "broken.xlsx",
        "select data.csv --columns alpah": "did you mean 'alpha'",
        "select data.csv --columns name": "holds 'w'",
        "select data.csv --lags 1": "--lags needs --response",
        "select data.csv --response alpha --family gumbel": "--family must be one of",
        "fit data.csv --components 2 --covariance all": "fit takes one --covariance",
        "select data.csv --save no/such": "its folder does not exist",
        "predict absent data.csv": "absent: No such file",
        "predict data.csv model": "data.csv is not an emjax file",
        "predict model absent.csv --no-cache": "absent.csv: No such file",
        "sample model --output .": "it is a folder",
    }
    script = (
        "import sys, emjax.data.files.writing; from emjax.cli import main; "
        "assert all(main(line.split()) == 1 for line in sys.argv[1:]); "
        "assert not {'jax', 'equinox'} & set(sys.modules)"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(em.__file__).parents[1])}
    command = [sys.executable, "-c", script, *mistakes]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for message, line in zip(mistakes.values(), done.stderr.splitlines(), strict=True):
        assert message in line


def test_the_parser_knows_the_librarys_responses():
    assert set(RESPONSES.values()) == {*responses.RESPONSES, "multinomial", "ordinal"}


def test_compiled_code_is_kept_on_disk_unless_refused(tmp_path):
    em.save(tmp_path / "model", em.Poisson(rate=3))
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    del environment["EMJAX_CACHE_DIR"]
    environment.pop("TF_CPP_MIN_LOG_LEVEL", None)  # A shell lacks it, but importing JAX sets it.
    command = [sys.executable, "-m", "emjax", "sample", tmp_path / "model", "--rows", "3"]
    drawn = subprocess.check_output([*command, "--no-cache"], env=environment)
    assert len(drawn.split()) == 4
    assert not (tmp_path / "cache").exists()
    for _ in "cold", "warm":
        done = subprocess.run(command, env=environment, capture_output=True, check=True)
        assert (done.stdout, done.stderr) == (drawn, b"")
        assert any((tmp_path / "cache" / "emjax").glob("*")) == executables.is_tested()


@pytest.mark.parametrize("variable", ["EMJAX_CACHE_DIR", "JAX_COMPILATION_CACHE_DIR"])
def test_no_cache_lasts_for_one_command(run, tmp_path, monkeypatch, variable):
    monkeypatch.delenv("EMJAX_CACHE_DIR")
    monkeypatch.setenv(variable, str(tmp_path / "cache"))
    monkeypatch.setattr(code_space, "LOADED", {})
    em.save("model", em.Poisson(rate=3))
    before = dict(os.environ)
    run("sample model --no-cache")
    assert main(["predict", "model", str(IRIS_FILE), "--no-cache"]) == 1
    assert dict(os.environ) == before
    assert not list(tmp_path.rglob("*.emjax-code"))
