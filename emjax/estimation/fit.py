"""`fit`: the host-side shell of checks, starts, rounds, threads and warnings around the loop."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from emjax.algorithms.algorithm import Algorithm, M
from emjax.core.arguments import whole_number
from emjax.core.class_model import ClassModel
from emjax.core.data import Data
from emjax.core.model import Model
from emjax.core.precision import cast, full_precision, to_host
from emjax.core.problem import Problem, check_row_count, pose
from emjax.core.reading import column_label
from emjax.core.status import FitWarning, Status
from emjax.core.trees import is_traced, replace, take
from emjax.estimation.outcomes import Outcome, Outcomes
from emjax.estimation.result import Fit
from emjax.fitting.batches import Runner, make_plan
from emjax.fitting.options import DEFAULT_MAX_ITER, read_max_iter, read_settings
from emjax.fitting.progress import progress_bar
from emjax.fitting.restarts import Race
from emjax.fitting.starts import make_starts, plan_methods
from emjax.fitting.workers import Workers, available_threads
from emjax.inference.evidence import Evidence

_SAME_MAXIMUM, _SAME_BY_DRAWS = 1e-3, 0.1


class Options(NamedTuple):
    """The keywords of `fit`."""

    restarts: int = 32
    init: str | Sequence[str] | None = None
    seed: int = 0
    algorithm: Algorithm | None = None
    stop: str = "gain"
    tol: float | None = None
    max_iter: int = DEFAULT_MAX_ITER
    fixed: str | Iterable[str] = ()
    threads: int | None = None
    progress: bool | None = None

    def check(self) -> None:
        whole_number("restarts", self.restarts, 1)
        whole_number("seed", self.seed, 0)
        whole_number("threads", 1 if self.threads is None else self.threads, 1)


def fit(
    model: M,
    data: Any,
    *,
    restarts: int = 32,
    init: str | Sequence[str] | None = None,
    seed: int = 0,
    algorithm: Algorithm | None = None,
    stop: str = "gain",
    tol: float | None = None,
    max_iter: int = DEFAULT_MAX_ITER,
    fixed: str | Iterable[str] = (),
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit[M]:
    """Fit a model by maximum likelihood from many starts, and keep the best regular maximum.

    Args:
        model: A parameter that it has is the start; one that it lacks is initialised.
        data: A `Data`, or an array, list or data frame of shape `(rows, columns)`.
        restarts: The number of starts. A model that leaves nothing to chance has just one.
        init: The method of `initialize` that makes the starts, or a list to take in turn.
            The default mixes them all.
        seed: The same seed gives the same fit.
        algorithm: `SQUAREM()`, the default, or `EM()`, `QuasiNewton()`, `StochasticEM()`,
            `ClassificationEM()`, `IncrementalEM()` or `MonteCarloEM()`.
        stop: "gain" stops when the log-likelihood still to be gained is below `tol` (1e-8).
            "parameters" stops when no parameter moves by `tol` of its own scale (1e-6).
            "emmix" stops when ten iterations change the log-likelihood by less than `tol` of
            itself (1e-6).
        tol: The rule's tolerance. With 0, every start runs exactly `max_iter` iterations.
        max_iter: The most iterations that one start may make.
        fixed: The names of given parameters to hold at their values.
        threads: How many cores to use. The default is all of them.
        progress: Whether to show a bar. By default a long fit shows one at a terminal or in a
            notebook.

    Warns:
        FitWarning: If the best start did not converge to a regular maximum inside the bounds.
    """
    options = Options(
        restarts, init, seed, algorithm, stop, tol, max_iter, fixed, threads, progress
    )
    result = fit_problem(pose(model, data, fixed), options)
    warn_of_concerns(result, options)
    return result


def warn_of_concerns(result: Fit, options: Options) -> None:
    asked_for_a_count = options.tol == 0 or options.max_iter == 0
    as_asked = result.converged or (result.status == Status.MAX_ITER and asked_for_a_count)
    for concern in result._concerns(with_advice=not as_asked):
        warnings.warn(concern, FitWarning, stacklevel=3)


def fit_problem(problem: Problem[M], options: Options) -> Fit[M]:
    model, data, fixed, names, prepared_names, given = problem
    if is_traced((model, data)):
        raise TypeError("fit runs on the host; under jit, vmap or grad use emjax.solve")
    data, kept = _weighted_rows(data)
    check_row_count(model, data)
    named = replace(data, names=prepared_names)
    _refuse_unseen_columns(named)
    model.check_estimable(named, fixed)
    options.check()
    methods, seed = plan_methods(model, data, options.init, options.restarts), int(options.seed)
    threads = options.threads or available_threads()
    settings = read_settings(model, data, options.algorithm, options.stop, options.tol, fixed)
    model, settings = cast(to_host((model, settings)), data.y.dtype)
    plan = make_plan(model, data, settings, len(methods), threads)

    with (
        full_precision(),
        Workers(threads) as workers,
        progress_bar(len(methods), options.progress) as bar,
    ):
        blocks = jax.device_get(settings.algorithm.cut(model, data, plan.block_rows, plan.n_shares))
        starts = make_starts(model, data, blocks.profile, methods, seed, workers)
        race = Race(
            starts, Runner(blocks, settings, plan, workers), read_max_iter(options.max_iter), seed
        )
        race.run(bar)
        states, best = race.states, race.winner()
        log_likelihood = race.runner.log_likelihood(take(states, best))
        fitted, counts = to_host(take((states.model, states.counts), best))
        if problem.may_sort():
            fitted, counts = to_host(fitted.in_canonical_order(counts))

    ends = zip(methods, race.statuses(), race.heights.tolist(), states.n_iter.tolist())
    outcomes = Outcomes(Outcome(*end) for end in ends)
    if outcomes[best].status == Status.NON_FINITE:
        subject = "the start" if len(outcomes) == 1 else f"all {len(outcomes)} starts"
        raise ValueError(f"{subject} failed. {_cause_of_failure(take(starts, best), given)}")
    margin = _SAME_BY_DRAWS if settings.algorithm.is_noisy else _SAME_MAXIMUM
    is_in_order = (
        isinstance(model, ClassModel)
        and blocks.tiling is None
        and settings.algorithm.always_ascends
    )
    rows = data.n_rows if is_in_order else to_host(data)
    return Fit(
        model=fitted.named(names),
        log_likelihood=log_likelihood,
        status=outcomes[best].status,
        n_iter=outcomes[best].n_iter,
        trace=np.concatenate(race.traces[best]) * (1 if model.has_likelihood() else np.nan),
        start=to_host(take(starts, best)).named(names),
        starts=outcomes,
        n_agreed=outcomes.agreeing_with(outcomes[best], margin + 10 * float(states.rounding[best])),
        n_missing=_count_missing(given),
        _evidence=Evidence(
            fitted, model, settings, counts, named.header(), blocks, plan.n_shares, rows, kept
        ),
    )


def _weighted_rows(data: Data) -> tuple[Data, np.ndarray | None]:
    """The rows that have weight, as host arrays of one dtype. A sequence keeps all its steps."""
    data = cast(jax.tree.map(np.asarray, data), data.y.dtype)
    if data.weights is None or data.weights.all() or data.positions is not None:
        return data, None
    kept = np.asarray(data.weights > 0)
    return data.only(kept), kept


def _count_missing(data: Data) -> int:
    by_row = np.isnan(data.y).sum(1) if data.has_missing else np.zeros(1)
    return int((by_row * (True if data.weights is None else np.asarray(data.weights) > 0)).sum())


def _cause_of_failure(start: Model, data: Data) -> str:
    """Name the first row that the start rules out, if that is what went wrong."""
    try:
        impossible = np.isneginf(start.log_prob(data))
    except (ValueError, TypeError):  # The start itself is not finite, or has no likelihood.
        return Status.NON_FINITE.advice
    if impossible.shape != (data.n_rows,):
        return Status.NON_FINITE.advice
    rows = np.flatnonzero(impossible & (True if data.weights is None else data.weights > 0))
    if not rows.size:
        return Status.NON_FINITE.advice
    return (
        f"The likelihood was not finite: the observation at {data.place(rows[0])} has probability "
        "zero. EM keeps a probability of zero, so check the zeros of the start, and any labels."
    )


def _refuse_unseen_columns(data: Data) -> None:
    for column in data.unseen_columns():
        raise ValueError(f"{column_label(data.columns, column)} has no values; leave it out")
