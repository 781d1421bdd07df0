"""Tests of a model against a richer one (McLachlan & Ng 5.3)."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import jax
import numpy as np
import scipy
from jaxtyping import ArrayLike, PyTree

from emjax.api.frequencies import doubt_about_weights
from emjax.api.result import Fit
from emjax.data.data import Data
from emjax.data.levels import DESIGNS
from emjax.engine.loop import State
from emjax.engine.options import read_task
from emjax.execution.replicates import Chunk, Replicates, for_replicates
from emjax.execution.scheduler import Job
from emjax.families.components import StandsAlone
from emjax.families.status import Status, warn
from emjax.inference.bootstrap import check_failures
from emjax.inference.fitted import Fitted
from emjax.inference.tables import Reported, Summary, frame, p_value_text, report
from emjax.models.model import Model
from emjax.models.nesting import differing_count, frees_covariances, resizes
from emjax.models.switching import Switching
from emjax.parameters.prior import has_prior
from emjax.runtime.aliases import UserData
from emjax.runtime.arguments import one_of, whole_number
from emjax.runtime.compiling import compiled
from emjax.runtime.precision import cast
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace
from emjax.search.refits import refit
from emjax.search.starts import plan_methods

_USABLE = (Status.CONVERGED, Status.MAX_ITER, Status.EMPTY)
"""A component that is not needed may well end empty, or creep."""


@dataclass(frozen=True, eq=False, repr=False)
class LikelihoodRatioTest(Reported):
    """The result of `likelihood_ratio_test`. It prints as a table.

    Attributes:
        statistic: Twice the gain in log-likelihood.
        p_value: The chance of a gain at least as large, if the null model is true.
        df: The number of parameters that the alternative adds.
        method: "bootstrap" or "chi_squared".
        n_failed: How many replicates reached no regular maximum, and were left out.
        replicates: The statistics of the replicates that were kept, of shape `(kept,)`.
    """

    statistic: float
    p_value: float
    df: int
    method: str
    n_failed: int
    replicates: np.ndarray

    def to_frame(self, library: str = "pandas") -> UserData:
        """Convert the result to a data frame.

        Args:
            library: "pandas" or "polars".

        Returns:
            A frame of one row, with every attribute but `replicates`.
        """
        return frame({n: [v] for n, v in vars(self).items() if n != "replicates"}, library)

    def _report(self) -> Summary:
        rows = [
            ["method", "statistic", "df", "p"],
            [self.method, f"{self.statistic:.3f}", str(self.df), p_value_text(self.p_value)],
        ]
        if self.method == "bootstrap":
            rows[0] += ["replicates", "failed"]
            rows[1] += [f"{len(self.replicates):,}", f"{self.n_failed:,}"]
        return report("Likelihood-ratio test", [rows])


def likelihood_ratio_test(
    null: Fit,
    alternative: Fit,
    *,
    method: str = "bootstrap",
    replicates: int = 999,
    restarts: int = 8,
    init: str | Sequence[str] | None = None,
    tol: float = 1e-4,
    seed: int = 0,
    progress: bool | None = None,
) -> LikelihoodRatioTest:
    """Test a fit against that of a richer model, which contains it, to the same data.

    In the bootstrap, each model is fitted to the replicates with the algorithm, `max_iter` and
    search of its observed fit, at the depth that `restarts` sets.

    Args:
        null: The fit of the simpler model.
        alternative: The fit of the richer model.
        method: "bootstrap" fits both to data drawn from `null`. "chi_squared" is for regular
            comparisons, and is refused when any numbers of components or states differ.
        replicates: How many data sets to draw.
        restarts: The starts of each fit to a replicate. Too few make the p-value too small.
        init: The method that makes those starts, as for `fit`.
        tol: A replicate's fit stops when the log-likelihood still to be gained is below this.
        seed: The same seed gives the same replicates.
        progress: Whether to show a bar, as for `fit`.

    Returns:
        The `statistic`, its `p_value` and `df`, and the statistics of the `replicates`.

    Examples:
        >>> import emjax as em
        >>> null = em.fit(em.Poisson(rate=3.0), [2, 3, 5, 6], fixed="rate")
        >>> alternative = em.fit(em.Poisson(), [2, 3, 5, 6])
        >>> test = em.likelihood_ratio_test(null, alternative, method="chi_squared")
        >>> round(test.statistic, 3), test.df, round(test.p_value, 3)
        (1.206, 1, 0.272)
    """
    one_of("method", method, ("bootstrap", "chi_squared"))
    _check_pair(null, alternative)
    statistic = max(2 * (alternative.log_likelihood - null.log_likelihood), 0)
    df = alternative.n_parameters - null.n_parameters
    if method == "chi_squared":
        if counted := differing_count(null._fitted.model, alternative._fitted.model):
            raise RefusalError(
                f"the statistic is not chi-squared when the numbers of {counted} differ; "
                "use method='bootstrap'"
            )
        if doubt := doubt_about_weights(null._fitted.live().rows(), scaled_too=False):
            warn(doubt)
        p_value = float(scipy.special.chdtrc(df, statistic))
        return LikelihoodRatioTest(statistic, p_value, df, method, 0, np.empty(0))

    count, seed = whole_number("replicates", replicates, 1), whole_number("seed", seed, 0)
    restarts = whole_number("restarts", restarts, 1)
    both = null._fitted.live(), alternative._fitted.live()
    rows = [fitted.rows().repeated("the bootstrap test") for fitted in both]
    can_start_from_null = _only_grows(*both, *rows)
    sources = [Replicates(fitted.model, own) for fitted, own in zip(both, rows)]

    def fit_to(drawn: Data, chunk: Chunk, which: int, smaller: State | None) -> Job[PyTree]:
        fitted, own = both[which], rows[which]
        model, task = fitted.template, fitted.task
        model = model.without_start(task.fixed) if isinstance(model, Switching) else model
        task = read_task(model, own, task.fixed, task.algorithm, "gain", tol, task.max_iter)
        # The two models may read different covariates.
        sets, task = _with_responses_of(model, drawn, own), cast(task, own.y.dtype)
        methods = tuple(plan_methods(model, own, init, restarts))
        return refit(sources[which], model, task, sets, methods, chunk, fitted.searches, smaller)

    def job_of(chunk: Chunk) -> Job[PyTree]:
        drawn = sources[0].simulated(chunk)
        low, first = yield from fit_to(drawn, chunk, 0, None)
        high, second = yield from fit_to(drawn, chunk, 1, low if can_start_from_null else None)
        return high.log_likelihood - low.log_likelihood, np.stack([first, second], 1)

    n_chunks = -(-count // sources[1].chunk_size(restarts, count))
    gains, statuses = for_replicates(job_of, count, -(-count // n_chunks), seed, progress)
    is_usable = np.isin(statuses, _USABLE).all(1)
    check_failures(statuses[~is_usable].max(1), count)
    drawn = np.maximum(2 * gains[is_usable], 0)
    p_value = (1 + np.count_nonzero(drawn >= statistic)) / (1 + len(drawn))
    return LikelihoodRatioTest(statistic, float(p_value), df, method, count - len(drawn), drawn)


@compiled()
def _with_responses_of(model: Model, drawn: Data, data: Data) -> Data:
    """Stack copies of a model's own data, each with the responses of one drawn data set."""

    def one(drawn: Data) -> Data:
        own = replace(data, y=drawn.y, labels=None if data.labels is None else drawn.labels)
        return model.with_lags_of(own, drawn.y)

    return jax.vmap(one)(drawn)


def _are_equal(a: ArrayLike | None, b: ArrayLike | None) -> bool:
    return a is b or (a is not None and b is not None and np.array_equal(a, b, equal_nan=True))


def _only_grows(null: Fitted, alternative: Fitted, rows: Data, others: Data) -> bool:
    """Say whether the alternative is the null with more components, or freer covariances."""
    if any(own.fixed or has_prior(own.model) for own in (null, alternative)):
        return False
    same_rows = all(_are_equal(getattr(rows, n), getattr(others, n)) for n in DESIGNS)
    both = alternative.model, null.model
    larger, smaller = (model.updated(dict.fromkeys(model.parameters())) for model in both)
    is_larger = resizes(larger, smaller) or frees_covariances(larger, smaller)
    return same_rows and is_larger and larger.n_latent >= smaller.n_latent


def _check_pair(null: Fit, alternative: Fit) -> None:
    for name, fit in {"null": null, "alternative": alternative}.items():
        if not isinstance(fit, Fit):
            raise TypeError(f"{name} must be the result of emjax.fit, not {type(fit).__name__}")
        has_likelihood = fit._fitted.model.traits.has_likelihood
        if not (has_likelihood and fit._fitted.live().task.algorithm.maximizes_likelihood):
            raise RefusalError(f"the {name} fit is not by maximum likelihood")
        fit._fitted.live().refuse_survey("a likelihood-ratio test")
        if fit.status not in _USABLE:
            raise RefusalError(f"the {name} fit is {fit.status}. {fit.status.advice}")
    both = (fit._fitted.live().rows() for fit in (null, alternative))
    pairs = zip(*((data.y, data.weights, data.positions) for data in both))
    if not all(_are_equal(*pair) for pair in pairs):
        raise RefusalError("the two fits are not to the same rows")
    for one, other in permutations(fit._fitted.live() for fit in (null, alternative)):
        family, others = (getattr(own.model, "components", own.model) for own in (one, other))
        if isinstance(family, StandsAlone):
            family.require_comparable(one.rows(), others, other.rows())
    if alternative.n_parameters <= null.n_parameters:
        raise RefusalError(
            f"the alternative has {alternative.n_parameters} parameters, and needs more than the "
            f"null's {null.n_parameters}"
        )
    is_worse = alternative.log_likelihood < null.log_likelihood - 0.01
    if is_worse and not has_prior(null._fitted.model):
        raise RefusalError(
            "the alternative fits worse, so it does not contain the null or needs more restarts"
        )
