"""emjax: fast EM on JAX, with batched restarts and standard errors."""

from emjax import datasets as datasets
from emjax.algorithms.em import EM
from emjax.algorithms.squarem import SQUAREM
from emjax.core.constraints import Positive, PositiveDefinite, Probability, Real, Simplex
from emjax.core.data import Data
from emjax.core.dirichlet import Dirichlet
from emjax.core.family import Family
from emjax.core.newton import Newton
from emjax.core.parameters import parameter
from emjax.core.status import FitWarning, Status
from emjax.estimation.fit import fit
from emjax.estimation.result import Fit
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
from emjax.families.poisson import Poisson
from emjax.families.regression.glm import GLM
from emjax.families.student_t import StudentT
from emjax.fitting.solve import Solution, solve, step
from emjax.fitting.starts import initialize
from emjax.inference.information import standard_errors
from emjax.models.gates import SoftmaxGate
from emjax.models.hmm.model import HMM
from emjax.models.mixture import Mixture

__version__ = "0.1.0"

__all__ = [
    "EM",
    "GLM",
    "HMM",
    "SQUAREM",
    "Bernoulli",
    "Binomial",
    "Categorical",
    "Data",
    "Density",
    "Dirichlet",
    "DirichletMultinomial",
    "Exponential",
    "FactorAnalyzer",
    "Family",
    "Fit",
    "FitWarning",
    "Gamma",
    "Gaussian",
    "Gumbel",
    "Independent",
    "LanePrior",
    "Lanes",
    "LocationModel",
    "LogNormal",
    "Mixture",
    "Multinomial",
    "NegativeBinomial",
    "Newton",
    "NormalInverseWishart",
    "PointMass",
    "Poisson",
    "Positive",
    "PositiveDefinite",
    "Probability",
    "Real",
    "Simplex",
    "SoftmaxGate",
    "Solution",
    "Status",
    "StudentT",
    "Uniform",
    "fit",
    "initialize",
    "parameter",
    "solve",
    "standard_errors",
    "step",
]
