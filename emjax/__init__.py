"""emjax: fast EM on JAX, with batched restarts and standard errors."""

from emjax import datasets as datasets
from emjax.algorithms.em import EM
from emjax.algorithms.squarem import SQUAREM
from emjax.core.data import Data
from emjax.core.status import FitWarning, Status
from emjax.estimation.fit import fit
from emjax.estimation.result import Fit
from emjax.families.gaussian import Gaussian
from emjax.fitting.solve import Solution, solve, step
from emjax.fitting.starts import initialize
from emjax.inference.information import standard_errors
from emjax.models.mixture import Mixture

__version__ = "0.1.0"

__all__ = [
    "EM",
    "SQUAREM",
    "Data",
    "Fit",
    "FitWarning",
    "Gaussian",
    "Mixture",
    "Solution",
    "Status",
    "fit",
    "initialize",
    "solve",
    "standard_errors",
    "step",
]
