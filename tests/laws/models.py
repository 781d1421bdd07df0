"""The rows of the table of laws. A new model gets every law, under every feature, by one row."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import emjax as em
from tests.families.grid import CASES, MATRICES
from tests.laws import units as u


class Subject(NamedTuple):
    build: Callable
    """Makes the model without parameters. It takes `prior`, and if it has classes more keywords."""
    truth: dict
    units: dict = {}  # noqa: RUF012
    """How each parameter follows the response's origin and scale. Empty if those are set."""
    reads: tuple = ()
    """Which of "x", "initial_x", "offset", "trials" and "time" its rows carry."""
    unit: str = "row"
    """What is independent: a "row", a "group" or a "sequence"."""
    covariates: Callable | None = u.of_terms
    """How the parameters follow the origin and scale of x; None if they cannot."""
    continuous: list | slice = slice(None)
    """The columns that `units` speaks of."""
    far: float = 1e7
    """How far x is moved."""
    sizes: list | None = None
    """The rows of its units, where the usual would leave too few units."""
    exempt: tuple = ()
    """The names of the laws that its criterion does not obey, since that is no likelihood."""


def mixture(family, truth, **settings):
    return Subject(partial(em.Mixture, family, 2), {"weights": [0.4, 0.6]} | truth, **settings)


def of_grid(name, continuous=slice(None), **units):
    """A mixture of two, of a family whose density is checked against SciPy's."""
    family, truth, *_, extras = CASES[name]
    return mixture(family, truth, units=units, reads=tuple(extras), continuous=continuous)


def hmm(family, truth, kind=em.HMM, **settings):
    chain = {"initial": [0.5, 0.5], "transition": [[0.8, 0.2], [0.3, 0.7]]}
    return Subject(partial(kind, family, 2), chain | truth, unit="sequence", **settings)


def counts_under(chain, reads=(), **arguments):
    """An HMM of counts, whose chain has other parts than the usual."""
    build = partial(em.HMM, em.Poisson(), 2, **arguments)
    return Subject(build, chain | {"rate": [[1], [9]]}, reads=reads, unit="sequence", sizes=SHORT)


class Logistic(em.Family):
    centre: jax.Array = em.parameter(em.Real())
    scale: jax.Array = em.parameter(em.Positive(lower=1e-12, collapses=True))

    def log_density(self, y):
        z = (y[0] - self.centre) / self.scale
        return -2 * jnp.logaddexp(z / 2, -z / 2) - jnp.log(self.scale)

    def initial(self, y, weights):
        centre = weights @ y[:, 0]
        return {"centre": centre, "scale": weights @ jnp.abs(y[:, 0] - centre)}

    def simulate(self, key):
        return self.centre + self.scale * jax.random.logistic(key, (1,), self.scale.dtype)


NORMAL = {"mean": u.location, "covariance": u.variance}
LINE = {"coef": u.linear, "sigma": u.spread}
MEANS = [[0, 0], [4, 2]]
GROWTH = {
    "units": LINE | {"random_covariance": u.variance},
    "reads": ("x",),
    "unit": "group",
    "covariates": u.of_random_slope,
    # The intercept's variance grows as its square, so further out a start has lost its digits.
    "far": 1e3,
}
EFFECTS = np.array([[1, 0.2], [0.2, 0.5]])
PROFILE = np.array([[1.2, 2], [-1.2, -2]] * 4)
SHORT = [6, 6, 9, 9]
BOTH_WAYS, RATES = em.Rates([[0, 1], [1, 0]]), {"rates": [[0, 0.3], [0.5, 0]]}
EVEN, STICKY = {"initial": [0.5, 0.5]}, {"transition": [[0.8, 0.2], [0.3, 0.7]]}
SIGNAL = {"transition": [[0.7]], "transition_noise": [[1]], "loadings": [[1], [0.7], [-1.2]]}
SIGNAL |= {"offset": [1, 0, 2], "initial_mean": [0], "initial_covariance": [[2]]}
STATE_UNITS = {"offset": u.location, "loadings": u.spread, "noise": u.variance}

MODELS = {
    "Gaussian": of_grid("gaussian", **NORMAL),
    "Gaussian, diagonal": mixture(
        em.Gaussian("diag"), {"mean": MEANS, "covariance": [[1, 2], [1.5, 1]]}, units=NORMAL
    ),
    "Gaussian, VEE": mixture(
        em.Gaussian("VEE"),
        {"mean": MEANS, "covariance": np.multiply.outer([1, 0.5], MATRICES[0])},
        units=NORMAL,
    ),
    "StudentT": of_grid("student_t", mean=u.location, scale=u.variance),
    "FactorAnalyzer": of_grid(
        "factor_analyzer", mean=u.location, loadings=u.spread, noise=u.variance
    ),
    "LocationModel": of_grid("location_model", [0, 2], **NORMAL),
    "Lanes": mixture(
        em.Lanes(),
        {"first": 1, "spacing": 4, "variance": 1},
        units={"first": u.location, "spacing": u.spread, "variance": u.variance},
    ),
    "Poisson": of_grid("poisson"),
    "NegativeBinomial": of_grid("negative_binomial"),
    "Bernoulli": of_grid("bernoulli"),
    "Binomial": of_grid("binomial"),
    "Categorical": of_grid("categorical"),
    "Multinomial": of_grid("multinomial"),
    "DirichletMultinomial": of_grid("dirichlet_multinomial"),
    "Exponential": of_grid("exponential", rate=u.rate),
    "Gamma": of_grid("gamma", mean=u.spread),
    "LogNormal": of_grid("log_normal", mu=u.log_location),
    "Weibull": of_grid("weibull", scale=u.spread),
    "Gumbel": of_grid("gumbel_min", location=u.location, scale=u.spread),
    "Beta": of_grid("beta"),
    "VonMises": of_grid("von_mises"),
    "VonMisesFisher": of_grid("von_mises_fisher"),
    "Composition": of_grid("composition"),
    "Hurdle": of_grid("hurdle_poisson"),
    "Independent": of_grid(
        "independent", [1], **{"size.mean": u.location, "size.covariance": u.variance}
    ),
    "Poisson and PointMass": mixture({"zero": em.PointMass(), "n": em.Poisson()}, {"n.rate": [4]}),
    "Gaussian and Uniform": mixture(
        {"noise": em.Uniform(-10, 10), "signal": em.Gaussian("diag")},
        {"signal.mean": [1], "signal.covariance": [1]},
    ),
    "your own Family": mixture(
        Logistic(),
        {"centre": [0, 6], "scale": [0.5, 1]},
        units={"centre": u.location, "scale": u.spread},
    ),
    "GLM, gaussian": of_grid("glm_gaussian", **LINE),
    "GLM, poisson": of_grid("glm_poisson"),
    "GLM, binomial": of_grid("glm_binomial"),
    "GLM, weibull": of_grid("glm_weibull", coef=u.log_linear),
    "GLM, loglogistic": of_grid("glm_loglogistic", coef=u.log_linear),
    "GLM, several columns": of_grid("glm_several_columns", coef=u.linear, covariance=u.variance),
    "GLM, ordinal, alone": Subject(
        partial(em.GLM, "ordinal", levels=3),
        {"coef": [0.8], "thresholds": [-0.5, 1]},
        reads=("x",),
        covariates=u.of_thresholds,
    ),
    "GLM, multinomial, alone": Subject(
        partial(em.GLM, "multinomial", levels=3), {"coef": [[0.2, 1], [-0.3, -0.7]]}, reads=("x",)
    ),
    "NeuralRegression, alone": Subject(
        partial(em.NeuralRegression, eqx.nn.Linear(1, 1, key=jax.random.key(0))),
        {"network.weight": [[2.0]], "network.bias": [1.0], "sigma": 1.0},
        reads=("x",),
        covariates=None,
    ),
    "MixedEffects": mixture(
        em.MixedEffects([0]),
        {"coef": [[0, 1], [9, -1]], "random_covariance": [EFFECTS] * 2, "sigma": [0.3, 0.4]},
        **GROWTH,
    ),
    "MixedEffects, alone": Subject(
        partial(em.MixedEffects, [0]),
        {"coef": [2, 1], "random_covariance": EFFECTS, "sigma": 0.5},
        **GROWTH,
    ),
    "MixedEffects, REML, alone": Subject(
        partial(em.MixedEffects, [0], reml=True),
        {"coef": [2, 1], "random_covariance": EFFECTS, "sigma": 0.5},
        **GROWTH,
        exempt=("consistency", "origin_and_scale", "by_merged_rows"),
    ),
    "MixedEffects, poisson": mixture(
        em.MixedEffects(response="poisson"),
        {"coef": [[1, 0.5], [3.5, -0.3]], "random_covariance": [[[0.3]], [[0.2]]]},
        reads=("x", "offset"),
        unit="group",
    ),
    "MixedEffects, binomial, alone": Subject(
        partial(em.MixedEffects, [0], response="binomial"),
        {"coef": [0.3, 0.6], "random_covariance": EFFECTS / 2},
        **GROWTH | {"units": {}, "reads": ("x", "trials")},
    ),
    "MixedEffects, ordinal, alone": Subject(
        partial(em.MixedEffects, response="ordinal", levels=3),
        {"coef": [0.8], "random_covariance": [[1.0]], "thresholds": [-0.5, 1]},
        reads=("x",),
        unit="group",
        covariates=u.of_thresholds,
    ),
    "LatentTrait": mixture(
        em.LatentTrait(items="partial_credit", levels=3),
        {"discrimination": np.full((2, 8, 1), 0.8), "intercept": [PROFILE, -PROFILE]},
    ),
    "LatentTrait, alone": Subject(
        partial(em.LatentTrait, levels=[3, 3, 2, 3]),
        {"discrimination": [1, 1.5, 1.2, 0.9], "intercept": [[1, -1], [0, -1], [0.5, 0], [1, 0]]},
    ),
    "LatentTrait, two traits, alone": Subject(
        partial(em.LatentTrait, 2, levels=4),
        {
            "discrimination": [[1.4, 0], [0.3, 1.4]] * 4,
            "intercept": np.tile([1.5, 0, -1.5], (8, 1)),
        },
    ),
    "HMM of Gaussians": hmm(em.Gaussian(), CASES["gaussian"].truth, units=NORMAL),
    "HMM of Categorical": hmm(CASES["categorical"].family, CASES["categorical"].truth),
    "HMM of mixtures": hmm(
        em.Mixture(em.Gaussian("diag"), 2),
        {
            "weights": [[0.4, 0.6], [0.5, 0.5]],
            "mean": [[[0], [5]], [[10], [16]]],
            "covariance": np.ones((2, 2, 1)),
        },
        units=NORMAL,
    ),
    "HMM, autoregressive": hmm(
        em.GLM(),
        {"coef": [[0, 0.4], [5, -0.2]], "sigma": [0.5, 1]},
        em.HMM.autoregressive,
        units={"coef": u.one_lag, "sigma": u.spread},
    ),
    "HMM, gated first state": counts_under(
        STICKY | {"initial_gate": [[0, 0], [0.2, 0.7]]},
        ("initial_x",),
        initial_gate=em.SoftmaxGate(),
    ),
    "HMM, continuous time": counts_under(EVEN | RATES, ("time",), transition=BOTH_WAYS),
    "HMM, semi-Markov": counts_under(
        EVEN | {"transition": [[0, 1], [1, 0]], "dwell.rate": [[1], [2.5]]}, dwell=em.Poisson()
    ),
    "MarkovChain": Subject(partial(em.MarkovChain, 2), EVEN | STICKY, unit="sequence"),
    "MarkovChain, continuous time": Subject(
        partial(em.MarkovChain, transition=BOTH_WAYS, initial="given"),
        RATES,
        reads=("time",),
        unit="sequence",
    ),
    "StateSpace": Subject(
        partial(em.StateSpace, 1, "diag"),
        SIGNAL | {"coef": [[1], [0], [-0.5]], "noise": [0.5, 1, 0.7]},
        STATE_UNITS | {"coef": u.spread},
        ("x",),
        "sequence",
        u.of_offset,
    ),
    "Mixture of HMMs": mixture(
        em.HMM(em.Gaussian("diag"), 2),
        {
            "initial": [[0.5, 0.5], [0.4, 0.6]],
            "transition": [[[0.8, 0.2], [0.3, 0.7]], [[0.4, 0.6], [0.5, 0.5]]],
            "mean": [[[0], [5]], [[2], [9]]],
            "covariance": np.ones((2, 2, 1)),
        },
        units=NORMAL,
        unit="sequence",
        sizes=SHORT,
    ),
    "Mixture of autoregressions": mixture(
        em.HMM.autoregressive(em.GLM(), 1),
        {
            "initial": [[1], [1]],
            "transition": [[[1]], [[1]]],
            "coef": [[[0, 0.6]], [[4, -0.5]]],
            "sigma": [[0.5], [1]],
        },
        units={"coef": u.one_lag, "sigma": u.spread},
        unit="sequence",
        sizes=SHORT,
    ),
    "Mixture of MarkovChains": mixture(
        em.MarkovChain(2, initial="given"),
        {"transition": [[[0.85, 0.15], [0.2, 0.8]], [[0.2, 0.8], [0.85, 0.15]]]},
        unit="sequence",
        sizes=SHORT,
    ),
    "Mixture of continuous-time HMMs": mixture(
        em.HMM(em.Poisson(), transition=BOTH_WAYS, initial="stationary"),
        {"rates": [[[0, 0.3], [0.5, 0]], [[0, 0.4], [0.2, 0]]], "rate": [[[1], [20]], [[8], [45]]]},
        reads=("time",),
        unit="sequence",
        sizes=SHORT,
    ),
    "Mixture of semi-Markov HMMs": mixture(
        em.HMM(em.Poisson(), 2, dwell=em.Poisson()),
        EVEN
        | {"transition": [[0, 1], [1, 0]], "dwell.rate": [[[1], [2]], [[2], [1]]]}
        | {"rate": [[[1], [20]], [[8], [45]]]},
        unit="sequence",
        sizes=SHORT,
    ),
    "Mixture of StateSpace": mixture(
        em.StateSpace(1, "diag"),
        SIGNAL
        | {"transition": [[[0.7]], [[-0.4]]], "offset": [[1, 0, 2], [-1, -1.4, 4.4]]}
        | {"noise": [0.5, 1, 0.7]},
        units=STATE_UNITS,
        unit="sequence",
        sizes=SHORT,
    ),
    "Mixture of mixtures": mixture(
        em.Mixture(em.Gaussian("diag"), 2),
        {
            "inner.weights": [[0.4, 0.6], [0.5, 0.5]],
            "mean": [[[0], [5]], [[10], [16]]],
            "covariance": np.ones((2, 2, 1)),
        },
        units=NORMAL,
        unit="group",
    ),
    "IncompleteNormal, a LatentModel": Subject(
        em.IncompleteNormal,
        {"mean": [1, 2], "variance": [1, 3]},
        {"mean": u.location, "variance": u.variance},
    ),
}
