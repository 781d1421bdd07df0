"""What the stand-ins for scikit-learn's two Gaussian mixtures share."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags

from emjax.data.data import Data
from emjax.engine.options import read_task
from emjax.execution.placement import place_in_memory
from emjax.execution.progress import progress_bar
from emjax.execution.runs import Runs
from emjax.execution.scheduler import Job, Round, run_job
from emjax.execution.workers import available_threads
from emjax.families.status import Status
from emjax.models.mixture import Mixture
from emjax.parameters.restrictions import NOTHING_FIXED
from emjax.runtime.aliases import UserData
from emjax.runtime.notices import warn_caller
from emjax.runtime.precision import full_precision, to_host
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import take
from emjax.sklearn.converters import from_sklearn
from emjax.sklearn.estimator import checked_rows
from emjax.sklearn.ridged_em import UntilSmallChange

_Estimator = TypeVar("_Estimator", bound=Any)

_COLLAPSED = (
    "A component has an ill-defined empirical covariance: its rows leave no spread in some "
    "direction. Raise reg_covar, rescale the columns, or use fewer components."
)


class End(NamedTuple):
    """Where one run stopped."""

    parameters: Any
    """The result of its last M-step."""
    lower_bounds: np.ndarray
    """scikit-learn's `lower_bound` in each iteration."""
    status: Status


class StandIn(ABC):
    """Goes before one of scikit-learn's mixtures among the bases, and replaces its iterations."""

    @abstractmethod
    def _cold_starts(self, rows: np.ndarray) -> list[Any]:
        """Have scikit-learn check the arguments against the rows, and make each start in turn."""

    @abstractmethod
    def _warm_start(self, rows: np.ndarray) -> Any:
        """Read the present attributes as a start."""

    @abstractmethod
    def _ends(self, rows: np.ndarray, starts: list[Any], earlier_bound: float) -> list[End]:
        """Run from each start. The first lower bound is compared with `earlier_bound`."""

    @abstractmethod
    def _adopt(self, values: Any, dtype: np.dtype) -> None:
        """Set the attributes that describe the mixture, in the precision of the data."""

    @property
    def model_(self) -> Mixture:
        """The `emjax.Mixture` that has the present `weights_`, `means_` and `covariances_`."""
        return from_sklearn(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()  # pyright: ignore[reportAttributeAccessIssue]
        tags.array_api_support = False
        return tags

    def fit(self: _Estimator, X: UserData, y: UserData = None) -> _Estimator:
        """Fit the mixture to the rows of `X`.

        Args:
            X: The rows, shape `(rows, columns)`.
            y: Ignored.

        Returns:
            This estimator, fitted.
        """
        self._validate_params()
        rows = checked_rows(self, X, fitting=True, allows_nan=False)
        if is_warm := self.warm_start and hasattr(self, "converged_"):
            self._check_warm_start(rows)
        starts = [self._warm_start(rows)] if is_warm else self._cold_starts(rows)
        values, bounds, has_converged = starts[-1], [], False
        if self.max_iter:
            ends = self._ends(rows, starts, self.lower_bound_ if is_warm else -math.inf)
            if any(end.status == Status.NON_FINITE for end in ends):
                raise RefusalError(_COLLAPSED)
            values, trace, status = max(ends, key=lambda end: end.lower_bounds[-1])
            bounds, has_converged = trace.tolist(), status == Status.CONVERGED
        self._adopt(values, rows.dtype)
        self.converged_, self.n_iter_ = has_converged, len(bounds)
        self.lower_bounds_, self.lower_bound_ = bounds, bounds[-1] if bounds else -math.inf
        if self.max_iter and not has_converged:
            warn_caller(
                "Best performing initialization did not converge. Raise max_iter or tol.",
                ConvergenceWarning,
            )
        return self

    def _check_warm_start(self: Any, rows: np.ndarray) -> None:
        k, d = self.n_components, rows.shape[1]
        shapes = {"full": (k, d, d), "tied": (d, d), "diag": (k, d), "spherical": (k,)}
        found = [np.shape(own) for own in (self.weights_, self.means_, self.precisions_cholesky_)]
        if found != [(k,), (k, d), shapes[self.covariance_type]]:
            raise RefusalError(
                "warm_start needs the n_components, covariance_type and columns of the last fit"
            )
        if len(rows) < k:
            raise RefusalError(f"n_components is {k}, but the data have only {len(rows)} rows")

    def _run(
        self: Any, rows: np.ndarray, models: list[Mixture], steps: UntilSmallChange, earlier: float
    ) -> list[End]:
        """Run from all the models, in float64, for at least one iteration.

        `earlier` is the objective that the first is compared with.
        """
        data: Any = Data(np.asarray(rows, np.float64))
        # The engine counts the pass that evaluates the start as iteration 0.
        task = read_task(models[0], data, NOTHING_FIXED, steps, "gain", 0, self.max_iter - 1)
        with full_precision():
            placed = place_in_memory(models[0], data, task, len(models), available_threads())
            models = [to_host(placed.plan.padding.added(model)) for model in models]
            runs = Runs(jax.tree.map(lambda *own: np.stack(own), *models), placed.runner(task), 0)
        runs.states.history[:, -1] = earlier
        with progress_bar(len(runs), bool(self.verbose)) as report:

            def job() -> Job[None]:
                while len(chosen := np.flatnonzero(runs.unfinished())):
                    report(len(runs) - len(chosen), None)
                    yield [Round(runs, chosen, placed.plan.round_length)]

            run_job(job(), placed.plan.threads)
        ends, statuses = runs.states.proposal.model, runs.states.status
        return [End(take(ends, i), runs.trace(i), Status(statuses[i])) for i in range(len(runs))]

    # As in `MixtureEstimator`, every method takes a `y`. Here it is ignored.

    def fit_predict(self, X: UserData, y: UserData = None) -> np.ndarray:
        """Fit the mixture to the rows of `X`, and find each one's most probable component."""
        return self.fit(X).predict(X)

    def predict(self, X: UserData, y: UserData = None) -> np.ndarray:
        """Find the most probable component of each row of `X`."""
        return super().predict(X)  # pyright: ignore[reportAttributeAccessIssue]

    def predict_proba(self, X: UserData, y: UserData = None) -> np.ndarray:
        """Compute each component's responsibility for each row of `X`."""
        return super().predict_proba(X)  # pyright: ignore[reportAttributeAccessIssue]

    def score_samples(self, X: UserData, y: UserData = None) -> np.ndarray:
        """Compute the log-density of each row of `X`."""
        return super().score_samples(X)  # pyright: ignore[reportAttributeAccessIssue]


def covariances_of(estimator: Any) -> np.ndarray:
    """Give, in float64, the covariances that scikit-learn's E-step would go by."""
    factors = np.array(estimator.precisions_cholesky_, np.float64)
    if estimator.covariance_type in ("full", "tied") and factors.ndim > 1:
        roots = np.linalg.inv(factors)
        return roots.mT @ roots
    return factors**-2


def precisions_of(covariances: np.ndarray, estimator: Any) -> tuple[np.ndarray, np.ndarray]:
    """Give the triangular factors of the precisions, and the precisions. Raise if singular."""
    if estimator.covariance_type in ("full", "tied"):
        try:
            factors = np.triu(np.linalg.inv(np.linalg.cholesky(covariances).mT))
        except np.linalg.LinAlgError:
            raise RefusalError(_COLLAPSED) from None
        return factors, factors @ factors.mT
    if not (covariances > 0).all():
        raise RefusalError(_COLLAPSED)
    return covariances**-0.5, 1 / covariances
