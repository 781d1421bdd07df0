"""`fit`: the host-side shell of checks, starts, rounds, threads and warnings around the loop."""

from collections.abc import Iterable, Sequence

from jax.sharding import Mesh

from emjax.api.attempt import Attempt, Options
from emjax.api.result import Fit, FitInterrupted
from emjax.api.summary import concerns
from emjax.data.streams import Stream, as_stream
from emjax.engine.algorithms.algorithm import Algorithm
from emjax.engine.options import DEFAULT_MAX_ITER
from emjax.execution.checkpoints import Checkpoint, digest, digest_rows
from emjax.execution.progress import progress_bar
from emjax.execution.shards.processes import Processes, read_mesh
from emjax.execution.shards.scan import Scan
from emjax.families.fittable import F
from emjax.families.status import Status, warn
from emjax.models.model import as_model
from emjax.models.problem import Problem, validate
from emjax.runtime.aliases import UserData
from emjax.runtime.archive import AnyPath
from emjax.runtime.notices import silenced
from emjax.runtime.refusals import RefusalError


def fit(
    model: F,
    data: UserData,
    *,
    restarts: int = 32,
    init: str | Sequence[str] | None = None,
    search: bool = True,
    seed: int = 0,
    algorithm: Algorithm | None = None,
    stop: str = "gain",
    tol: float | None = None,
    max_iter: int = DEFAULT_MAX_ITER,
    fixed: str | Iterable[str] = (),
    threads: int | None = None,
    progress: bool | None = None,
    mesh: Mesh | Sequence | None = None,
    checkpoint: AnyPath | None = None,
    checkpoint_every: float = 60.0,
) -> Fit[F]:
    """Fit a model by maximum likelihood from many starts, and keep the best regular maximum.

    Args:
        model: A parameter that it has is the start; one that it lacks is initialised.
        data: A `Data`, or an array, list or data frame of shape `(rows, columns)`. For more
            than memory holds: a `Stream`, a memory-mapped array, or the paths of Parquet files.
        restarts: The number of starts. A model that leaves nothing to chance has just one.
        init: The method of `initialize` that makes the starts, or a list to take in turn.
            The default mixes them all.
        search: Whether to go on from the best runs by moves, unless most starts agree. The
            budget for that grows with `restarts`.
        seed: The same seed gives the same fit.
        algorithm: `Anderson()`, the default, or `EM()`, `SQUAREM()`, `QuasiNewton()`,
            `StochasticEM()`, `ClassificationEM()`, `IncrementalEM()` or `MonteCarloEM()`.
        stop: "gain" stops when the log-likelihood still to be gained is below `tol` (1e-8).
            "parameters" stops when no parameter moves by `tol` of its own scale (1e-6).
            "emmix" stops when ten iterations change the log-likelihood by less than `tol` of
            itself (1e-6).
        tol: The rule's tolerance. With 0, every start runs exactly `max_iter` iterations.
        max_iter: The most iterations that one start may make.
        fixed: What to hold at its given value: parameters, or entries such as "mean[0, waiting]".
        threads: How many cores to use. The default is all that the process may use.
        progress: Whether to show a bar. By default a long fit shows one at a terminal or in a
            notebook.
        mesh: A `jax.sharding.Mesh`, or a list of devices, over which to divide the rows; or the
            starts, if its axis is named "starts". Over several processes, each gives its own rows.
        checkpoint: A file in which to keep the fit's state. If it exists, the fit goes on from it.
        checkpoint_every: The least time between two writes, in seconds.

    Returns:
        A `Fit`: the fitted model, its log-likelihood, and how each start ended.

    Raises:
        FitInterrupted: After Ctrl-C, once the round has ended. It holds the best fit so far.

    Warns:
        FitWarning: If the best start did not converge to a regular maximum inside the bounds.

    Examples:
        >>> import emjax as em
        >>> fit = em.fit(em.Mixture(em.Poisson(), 2), [1, 2, 3, 11, 12, 13] * 20)
        >>> sorted(fit.model.family.rate.ravel().round(1).tolist())
        [2.0, 12.0]
    """
    options = Options(**{k: v for k, v in locals().items() if k in Options._fields})
    options.check()
    own = as_model(model)
    mesh, stream = read_mesh(mesh), as_stream(data, own.unit == "sequence")
    by_rows = mesh is not None and mesh.axis_names == ("rows",)
    with silenced(progress is False):
        if stream is None and not by_rows:
            result = fit_problem(validate(model, data, fixed), options)
        elif mesh is not None and not by_rows:
            raise RefusalError("a mesh of starts needs the rows in memory")
        else:
            scan = Scan(own, stream or Stream([data]), fixed, seed, Processes.on(mesh))
            result = fit_problem(scan.problem, options, scan)
        warn_of_concerns(result, options)
    return result


def warn_of_concerns(result: Fit, options: Options) -> None:
    """Warn of a fit's flags, and of its status unless it ended as the options asked."""
    asked_for_a_count = options.tol == 0 or options.max_iter == 0
    as_asked = result.converged or (result.status == Status.MAX_ITER and asked_for_a_count)
    for concern in concerns(result, with_advice=not as_asked):
        warn(concern)


def fit_problem(problem: Problem, options: Options, scan: Scan | None = None) -> Fit:
    """Fit a checked problem, with a progress bar, checkpoints and an answer to Ctrl-C."""
    attempt = Attempt(problem, options, scan)
    work, checkpoint, count = attempt.work, _checkpoint(attempt), len(attempt.methods)
    with progress_bar(count, options.progress) as report:

        def tick() -> None:
            race = work.race
            report(count - max(race.n_running, 1), max(int(race.runs.states.n_iter.max()), 0))

        is_finished = work.run(tick, checkpoint)
    if not is_finished:
        raise FitInterrupted(attempt.result())
    return attempt.refined_result()


def _checkpoint(attempt: Attempt) -> Checkpoint | None:
    """Check that all processes fit the same problem, and open its checkpoint if one is wanted."""
    options, scan, processes = attempt.options, attempt.scan, attempt.work.layouts.processes
    if options.checkpoint is None and processes.count == 1:
        return None
    problem = attempt.model, attempt.task, attempt.methods
    settings = digest((*problem, int(options.seed), options.search))
    if len(set(processes.gather(settings))) > 1:
        raise RefusalError("every process must be given the same model and options")
    if options.checkpoint is None:
        return None
    rows = processes.attempt(lambda: digest_rows(scan.batches() if scan else [attempt.data]))
    identity = {"data": digest(rows), "settings": settings}
    return Checkpoint(options.checkpoint, options.checkpoint_every, identity, processes)
