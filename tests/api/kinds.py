"""A model of every built-in kind, with data to score, and some whole fits.

Run it at a release, with a new folder within `tests/io/format_1`, to freeze those not yet there.
"""

import json
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

import emjax as em
from emjax.models.model import as_model
from emjax.parameters import prior
from tests.families.grid import CASES
from tests.helpers import WAITING, table

ROWS = 32
FORMAT_1 = Path(__file__).parents[1] / "io" / "format_1"


def network(outputs, seed=0):
    return eqx.nn.MLP(1, outputs, 3, 1, key=jax.random.key(seed))


TEMPLATES = {
    "networks": lambda seed=1: em.Mixture(
        em.NeuralRegression(network(1, seed)), 2, gate=em.NeuralGate(network(2, seed))
    ),
    "density": lambda: em.Mixture(
        [em.Density(lambda y: -(y**2).sum()), em.Categorical()], prior=lambda p: -p["weights"][0]
    ),
}


def log_prior(model):
    with jax.enable_x64(True):
        return float(prior.log_prior(as_model(model), float))


def kinds():
    """Each name, a model, and the arguments of its `Data`."""
    x, counts = np.linspace(-1, 1, ROWS), np.arange(ROWS) % 7
    for name, case in CASES.items():
        model = em.Mixture(case.family, weights=[0.4, 0.6]).with_parameters(case.truth)
        extras = {key: values[:ROWS] for key, values in case.extras.items()}
        yield name, model, {"y": model.sample(0, ROWS, **extras), **extras}
    forwards = {"initial": [1, 0], "transition": [[0.9, 0.1], [0, 1]]}
    steady = em.NormalInverseWishart(scale=0.1, df=3)
    spaced = em.LanePrior(df=3, scale=1, spacing=2, shrinkage=1)
    poisson = em.Poisson(prior=em.GammaPrior(shape=2, rate=1))
    gate = em.SoftmaxGate(maximizer=em.Newton(steps=2, blockwise=True))
    wave, subjects = np.c_[np.sin(7 * x) + x, np.cos(5 * x), x**3], np.arange(ROWS) // 4
    words = np.array(["low", "middle", "high"])[counts % 3]
    growth = {"y": wave[:, 0] + subjects % 3, "x": x, "groups": subjects}
    others = {
        "alone": (em.Gaussian("diag", prior=steady), {"y": x, "columns": ["größe"]}),
        "lanes": (em.Mixture(em.Lanes(prior=spaced), 3, prior=em.Dirichlet(2)), {"y": x}),
        "assortment": (
            em.Mixture({"zero": em.PointMass(0), "counts": (poisson, 2), "noise": em.Uniform()}),
            {"y": counts},
        ),
        "gate": (em.Mixture(em.GLM(link="log"), 2, gate=gate), {"y": counts + 1, "gate_x": x}),
        "hmm": (
            em.HMM(em.Poisson(), **forwards, prior=em.Dirichlet(2), initial_prior=em.Dirichlet(3)),
            {"y": counts},
        ),
        "gmm_hmm": (em.HMM(em.Mixture(em.Gaussian("tied"), 2), 2, initial="stationary"), {"y": x}),
        "autoregressive": (
            em.HMM.autoregressive(
                em.GLM("poisson"), 2, order=2, lag_scale="log1p", gate=em.SoftmaxGate()
            ),
            {"y": counts},
        ),
        "linkage": (em.Linkage(), {"y": [125, 18, 20, 34]}),
        "two_way_table": (em.TwoWayTable(), {"y": [[10, 15, 17], [22, 23, np.nan]]}),
        "incomplete_normal": (em.IncompleteNormal(), {"y": [1, 3, np.nan]}),
        "transmitters": (
            em.Transmitters(2, noise="log_normal", power=3),
            {"y": counts + 1, "x": np.c_[x, x**2]},
        ),
        "networks": (TEMPLATES["networks"](0), {"y": counts, "x": x}),
        "density": (TEMPLATES["density"](), {"y": counts + 10}),
        "state_space": (em.StateSpace(2), {"y": wave, "x": counts, "lengths": [20, 12]}),
        "dynamic_factors": (em.StateSpace(1, "diag"), {"y": wave}),
        "mixed_effects": (em.MixedEffects([0]), growth),
        "growth_mixture": (em.Mixture(em.MixedEffects([0]), 2, shared="sigma"), growth),
        "ordinal": (em.GLM("ordinal", levels=["low", "middle", "high"]), {"y": words, "x": x}),
        "glm_multinomial": (em.Mixture(em.GLM("multinomial"), 2), {"y": counts % 3, "x": x}),
        "text_levels": (em.Mixture(em.Categorical(), 2), {"y": words}),
        "shared_entries": (
            em.Mixture(em.GLM("poisson"), 2, shared=("coef[x0]", "weights")),
            {"y": counts, "x": x},
        ),
        "shared_gmm_hmm": (
            em.HMM(em.Mixture(em.Gaussian("diag"), 2), 2, shared="covariance"),
            {"y": wave},
        ),
        "vector_autoregression": (em.HMM.autoregressive(em.GLM(), 2), {"y": wave[:, :2]}),
        "cure": (
            em.Mixture({"ill": em.Weibull(), "cured": em.PointMass(np.inf)}),
            {"y": counts + 1, "censored": counts == 6},
        ),
    }
    for name, (model, data) in others.items():
        yield name, em.initialize(model, em.Data(**data), 0), data


def fits():
    """Each name, and the arguments of `fit`."""
    chicks = em.Data.from_formula("weight ~ time", table("chickweight"), groups="chick")
    lung = table("lung").assign(alive=lambda rows: rows.status == 1)
    lifetimes = em.Data.from_formula("time ~ age + sex", lung, censored="alive")
    rows = np.arange(len(WAITING))
    survey = em.Data(WAITING, sampling_weights=1 + rows % 3, strata=rows // 100, clusters=rows // 9)
    process = em.Mixture(em.Gaussian(), 6, prior=em.DirichletProcess(1.0))
    yield "fit", (em.HMM(em.Gaussian("diag"), 2), em.Data(WAITING, columns=["waiting"])), {}
    yield "growth_fit", (em.Mixture(em.MixedEffects(["time"]), 2), chicks), {"restarts": 8}
    yield "survival_fit", (em.GLM("weibull"), lifetimes), {}
    yield "survey_fit", (em.Mixture(em.Gaussian("diag"), 2, shared="covariance"), survey), {}
    yield "variational_fit", (process, WAITING), {"algorithm": em.Variational()}
    yield (
        "state_space_fit",
        (em.StateSpace(1, transition=1, loadings=1), table("airquality")[["temp"]]),
        {"fixed": ("transition", "loadings")},
    )
    yield (
        "held_entry_fit",
        (em.Mixture(em.Gaussian("diag", mean=[[55.0], [80.0]])), WAITING),
        {"fixed": "mean[0]"},
    )


if __name__ == "__main__":
    folder, expected = Path(sys.argv[1]), {}
    frozen = {path.stem for path in FORMAT_1.rglob("*.emjax")}
    folder.mkdir()
    for name, model, data in kinds():
        if name in frozen:
            continue
        em.save(folder / f"{name}.emjax", model)
        expected[name] = {
            "description": model.describe(),
            "data": {key: np.asarray(value).tolist() for key, value in data.items()},
            "log_likelihood": float(model.log_prob(em.Data(**data)).sum()),
            "log_prior": log_prior(model),
        }
    for name, arguments, options in fits():
        if name not in frozen:
            em.save(folder / f"{name}.emjax", fit := em.fit(*arguments, **options))
            (folder / f"{name}.txt").write_text(fit.summary(), encoding="utf-8")
    lines = (f"{json.dumps(name)}:{json.dumps(entry)}" for name, entry in expected.items())
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
