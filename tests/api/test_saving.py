"""What was saved opens whole. The files in format_1 are a promise: never write them again."""

import errno
import io
import json
import os
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import emjax as em
from emjax.cli import main
from tests.api.kinds import FORMAT_1, TEMPLATES, log_prior
from tests.helpers import IRIS, PEERS, assert_same

EXPECTED = {
    name: entry | {"path": listing.with_name(f"{name}.emjax")}
    for listing in sorted(FORMAT_1.rglob("expected.json"))
    for name, entry in json.loads(listing.read_text()).items()
}


@pytest.mark.parametrize("name", EXPECTED)
def test_format_1_opens_and_saves_again_to_the_same_model(name, tmp_path):
    like, expected = TEMPLATES[name]() if name in TEMPLATES else None, EXPECTED[name]
    model = em.load(expected["path"], like=like)
    assert model.describe() == expected["description"]
    height = model.log_prob(em.Data(**expected["data"])).sum()
    assert height == pytest.approx(expected["log_likelihood"], rel=1e-11)
    assert log_prior(model) == pytest.approx(expected["log_prior"], rel=1e-11)

    em.save(tmp_path / "again", model)
    again = em.load(tmp_path / "again", like=like)
    assert jax.tree.structure(again) == jax.tree.structure(model)
    assert_same(again.parameters(), model.parameters(), rtol=0)


def test_a_fit_in_format_1_keeps_its_results():
    fit = em.load(FORMAT_1 / "fit.emjax")
    assert fit.log_likelihood == pytest.approx(PEERS["geyser_gaussian_hmm_2"]["loglik"])
    assert (fit.converged, len(fit.starts), fit.model.columns) == (True, 32, ("waiting",))


@pytest.mark.parametrize("summary", sorted(FORMAT_1.rglob("*.txt")), ids=lambda path: path.stem)
def test_a_fit_in_format_1_keeps_its_summary(summary):
    fit = em.load(summary.with_suffix(".emjax"))
    saved = summary.read_text(encoding="utf-8").splitlines()
    for now, then in zip(
        map(str.split, fit.summary().splitlines()), map(str.split, saved), strict=True
    ):
        assert now[: len(then)] == then
        is_tested = bool(then) and then[0].startswith(("estimate", "coef[", "gate["))
        assert len(now) - len(then) in ((0, 2) if is_tested else (0,))


def test_a_fit_in_format_1_says_that_it_lacks_its_subjects():
    with pytest.raises(ValueError, match="saved without its number of subjects"):
        _ = em.load(FORMAT_1 / "fit.emjax").bic_units


def test_a_fit_that_the_command_saved_in_format_1_predicts_as_it_did(capsys):
    saved, table = FORMAT_1 / "command_line.emjax", FORMAT_1.parents[1] / "data/betablocker.csv"
    assert main(["predict", str(saved), str(table)]) == 0
    predicted = pd.read_csv(io.StringIO(capsys.readouterr().out))
    pd.testing.assert_frame_equal(predicted, pd.read_csv(FORMAT_1 / "command_line.csv"), rtol=1e-9)
    assert "-0.2392 0.0686 -0.3737 -0.1047" in " ".join(em.load(saved).summary().split())


def test_a_fit_comes_back_whole_and_without_its_data(iris_fit, tmp_path):
    em.save(path := tmp_path / "iris.emjax", iris_fit)
    em.save(path, em.load(path))
    fit = em.load(path)
    assert fit.summary(level=0.9) == iris_fit.summary(level=0.9)
    assert (fit.starts, fit.icl, fit.trace.tolist()) == (
        iris_fit.starts,
        iris_fit.icl,
        iris_fit.trace.tolist(),
    )
    np.testing.assert_array_equal(fit.covariance(), iris_fit.covariance())
    np.testing.assert_array_equal(fit.model.predict(IRIS), iris_fit.model.predict(IRIS))
    assert_same(fit.start.parameters(), iris_fit.start.parameters(), rtol=0)
    with pytest.raises(ValueError, match="needs the data"):
        fit.standard_errors("sandwich")


class Own(em.Family):
    rate: jax.Array = em.parameter(em.Positive())


def test_a_users_class_loads_through_a_template(tmp_path):
    em.save(path := tmp_path / "own", em.Mixture(Own(rate=[1, 2]), weights=[0.3, 0.7]))
    assert em.load(path, like=em.Mixture(Own(), 2)).family.rate.tolist() == [1, 2]
    for like in None, em.Mixture(em.Poisson(), 2):
        with pytest.raises(ValueError, match="holds a Own, whose code is not saved; pass like="):
            em.load(path, like=like)


def test_any_damage_is_noticed_or_harmless(tmp_path):
    whole, path = (FORMAT_1 / "poisson.emjax").read_bytes(), tmp_path / "damaged"
    expected, refusals = em.load(FORMAT_1 / "poisson.emjax").parameters(), []
    for place in range(0, len(whole), 3):
        for content in (
            whole[:place],
            whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :],
        ):
            path.write_bytes(content)
            try:
                assert_same(em.load(path).parameters(), expected, rtol=0)
            except ValueError as error:
                refusals.append(str(error))
    assert len(refusals) > len(whole) / 2
    assert all(" is damaged" in text or " is not an emjax file" in text for text in refusals)


def rewritten(path, change):
    with zipfile.ZipFile(FORMAT_1 / "poisson.emjax") as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return path


def test_foreign_and_newer_files_are_refused_and_no_code_runs(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "sprung",)

    np.save(trap := io.BytesIO(), np.array([Trap()]), allow_pickle=True)
    np.savez(tmp_path / "other.npz", a=1)
    changes = {
        "does not hold numbers": lambda name, old: trap.getvalue() if name.endswith("npy") else old,
        "format 2, .* upgrade emjax": lambda _, old: old.replace(b'"version": 1', b'"version": 2'),
        "does not know": lambda _, old: old.replace(b'"Poisson"', b'"os.system"'),
    }
    for message, change in changes.items():
        with pytest.raises(ValueError, match=message):
            em.load(rewritten(tmp_path / "changed", change))
    with pytest.raises(ValueError, match="is not an emjax file"):
        em.load(tmp_path / "other.npz")
    assert not (tmp_path / "sprung").exists()


def test_a_full_disk_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    em.save(path := tmp_path / "model", em.Poisson(rate=1))
    for owner, name in (np.lib.format, "write_array"), (os, "fsync"):
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, full)
            with pytest.raises(OSError, match=r"No space left.*model"):
                em.save(path, em.Poisson(rate=2))
        assert em.load(path).rate == 1
        assert list(tmp_path.iterdir()) == [path]
