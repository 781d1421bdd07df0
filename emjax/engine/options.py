"""The options of the loop, checked before anything is compiled."""

import numbers
from typing import Any

import numpy as np

from emjax.data.data import Data
from emjax.engine.algorithms.algorithm import Algorithm, Task
from emjax.engine.algorithms.anderson import Anderson
from emjax.engine.algorithms.monte_carlo import MonteCarloEM
from emjax.engine.stopping import RULES
from emjax.models.model import Model
from emjax.parameters.restrictions import Fixed
from emjax.runtime.arguments import one_of, whole_number
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced

DEFAULT_MAX_ITER = 5000
_MOST_ITERATIONS = np.iinfo(np.int32).max - 1000


def read_task(
    model: Model,
    data: Data,
    fixed: Fixed,
    algorithm: Algorithm | None,
    stop: str,
    tol: Any,
    max_iter: Any,
) -> Task:
    """Check the options of the loop, and fill in their defaults. The task has no blocks yet."""
    if not is_traced(max_iter):
        max_iter = np.int64(min(whole_number("max_iter", max_iter, 0), _MOST_ITERATIONS))
    max_iter = max_iter.astype(np.int32)
    if algorithm is None:
        algorithm = Anderson() if model.traits.has_e_step else MonteCarloEM()
    if not isinstance(algorithm, Algorithm):
        raise TypeError(f"algorithm must be an object such as emjax.EM(), not {algorithm!r}")
    one_of("stop", stop, RULES)
    usual = algorithm.default_tol(stop)
    tol = usual if tol is None else tol
    if not is_traced(tol):
        if not isinstance(tol, numbers.Real) and getattr(tol, "shape", None) != ():
            raise TypeError(f"tol must be a number, not {tol!r}")
        if not 0 <= float(tol) < np.inf:
            raise RefusalError(f"tol must be finite and not negative, not {tol}")
        tol = np.array(float(tol))
    task = Task(algorithm, tol.astype(float), max_iter, stop, fixed)
    algorithm.check(model, data, task)
    return task
