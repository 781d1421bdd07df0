"""emjax: fast EM on JAX, with batched restarts and standard errors."""

from emjax import datasets as datasets
from emjax.algorithms.classification import ClassificationEM
from emjax.algorithms.em import EM
from emjax.algorithms.incremental import IncrementalEM
from emjax.algorithms.monte_carlo import MonteCarloEM
from emjax.algorithms.quasi_newton import QuasiNewton
from emjax.algorithms.squarem import SQUAREM
from emjax.algorithms.stochastic import StochasticEM
from emjax.core.constraints import Positive, PositiveDefinite, Probability, Real, Simplex, SumToZero
from emjax.core.data import Data
from emjax.core.dirichlet import Dirichlet
from emjax.core.family import Family
from emjax.core.gradient_steps import Optax
from emjax.core.newton import Newton
from emjax.core.parameters import parameter
from emjax.core.status import FitWarning, Status
from emjax.core.streams import Stream
from emjax.estimation.augmentation import sample_posterior
from emjax.estimation.fit import fit
from emjax.estimation.likelihood_ratio import likelihood_ratio_test
from emjax.estimation.online import fit_online
from emjax.estimation.result import Fit, FitInterrupted
from emjax.estimation.selection import select
from emjax.families.binomial import Bernoulli, Binomial
from emjax.families.categorical import Categorical
from emjax.families.composite.independent import Independent
from emjax.families.dirichlet_multinomial import DirichletMultinomial
from emjax.families.exponential import Exponential
from emjax.families.factor_analyzer import FactorAnalyzer
from emjax.families.gamma import Gamma
from emjax.families.gaussian import Gaussian, NormalInverseWishart
from emjax.families.gumbel import Gumbel
from emjax.families.known import Density, PointMass, Uniform
from emjax.families.lanes import LanePrior, Lanes
from emjax.families.location_model import LocationModel
from emjax.families.log_normal import LogNormal
from emjax.families.multinomial import Multinomial
from emjax.families.negative_binomial import NegativeBinomial
from emjax.families.poisson import GammaPrior, Poisson
from emjax.families.regression.glm import GLM
from emjax.families.regression.neural import NeuralRegression
from emjax.families.student_t import StudentT
from emjax.fitting.gradients import Implicit, Unrolled
from emjax.fitting.solve import Solution, solve, step
from emjax.fitting.starts import initialize
from emjax.inference.draws import PosteriorDraws
from emjax.inference.errors import standard_errors
from emjax.io.saving import load, save
from emjax.models.gates import SoftmaxGate
from emjax.models.hmm.model import HMM
from emjax.models.latent.grouped_counts import GroupedCounts, Linkage
from emjax.models.latent.incomplete_normal import IncompleteNormal
from emjax.models.latent.model import ExponentialFamily, LatentModel
from emjax.models.latent.transmitters import Transmitters
from emjax.models.latent.two_way_table import TwoWayTable
from emjax.models.mixture import Mixture
from emjax.models.neural_gate import NeuralGate

__version__ = "0.1.0"

__all__ = [
    "EM",
    "GLM",
    "HMM",
    "SQUAREM",
    "Bernoulli",
    "Binomial",
    "Categorical",
    "ClassificationEM",
    "Data",
    "Density",
    "Dirichlet",
    "DirichletMultinomial",
    "Exponential",
    "ExponentialFamily",
    "FactorAnalyzer",
    "Family",
    "Fit",
    "FitInterrupted",
    "FitWarning",
    "Gamma",
    "GammaPrior",
    "Gaussian",
    "GroupedCounts",
    "Gumbel",
    "Implicit",
    "IncompleteNormal",
    "IncrementalEM",
    "Independent",
    "LanePrior",
    "Lanes",
    "LatentModel",
    "Linkage",
    "LocationModel",
    "LogNormal",
    "Mixture",
    "MonteCarloEM",
    "Multinomial",
    "NegativeBinomial",
    "NeuralGate",
    "NeuralRegression",
    "Newton",
    "NormalInverseWishart",
    "Optax",
    "PointMass",
    "Poisson",
    "Positive",
    "PositiveDefinite",
    "PosteriorDraws",
    "Probability",
    "QuasiNewton",
    "Real",
    "Simplex",
    "SoftmaxGate",
    "Solution",
    "Status",
    "StochasticEM",
    "Stream",
    "StudentT",
    "SumToZero",
    "Transmitters",
    "TwoWayTable",
    "Uniform",
    "Unrolled",
    "fit",
    "fit_online",
    "initialize",
    "likelihood_ratio_test",
    "load",
    "parameter",
    "sample_posterior",
    "save",
    "select",
    "solve",
    "standard_errors",
    "step",
]
