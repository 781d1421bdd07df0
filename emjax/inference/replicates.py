"""Data sets like the one that was fitted, and batches of fits to them."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from emjax.data.blocks import Blocks
from emjax.data.capacity import block_rows_in
from emjax.data.data import Data
from emjax.data.survey import Design
from emjax.engine.algorithms.algorithm import Task
from emjax.engine.loop import State
from emjax.execution.plan import make_plan
from emjax.execution.progress import progress_bar
from emjax.execution.runner import ReplicateRunner
from emjax.execution.runs import Runs
from emjax.execution.scheduler import Job, run_job, together
from emjax.execution.workers import available_threads
from emjax.models.latent.engine import Definition
from emjax.models.model import Model
from emjax.models.nesting import with_twins
from emjax.models.switching import Switching
from emjax.parameters.restrictions import Fixed
from emjax.runtime.aliases import ByRow, Tree
from emjax.runtime.compiling import Effort, compiled
from emjax.runtime.notices import silenced
from emjax.runtime.trees import concatenated, replace, take
from emjax.search.growth import catch_up
from emjax.search.race import Race
from emjax.search.search import Search, depth_for, may_gain
from emjax.search.starts import draw_starts, sample_for_starts

_CHUNK_FLOATS = 2**23
_DRAWN_ROWS = 128
_SEARCHES_AT_ONCE = 64
_CLEARLY_LOWER = 0.01


class Chunk(NamedTuple):
    """Some replicates, by number. Each has its own seed, so chunks do not affect the results."""

    seed: np.uint32
    numbers: UInt32[np.ndarray, " replicates"]

    def keys(self, purpose: Any) -> PRNGKeyArray:
        """Make a random key for each replicate, different for each `purpose`."""
        keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(self.seed), self.numbers)
        return jax.vmap(jax.random.fold_in, (0, None))(keys, purpose)


def for_replicates(
    job_of: Callable[[Chunk], Job[Tree]], count: int, size: int, seed: int, progress: bool | None
) -> Tree:
    """Run a job for each chunk of `size` replicates, and join the first `count` results."""
    chunks = np.arange(size * -(-count // size), dtype=np.uint32).reshape(-1, size)
    done = itertools.count(size, size)

    def reported(numbers: np.ndarray) -> Job[Tree]:
        result = yield from job_of(Chunk(np.uint32(seed % 2**32), numbers))
        report(min(next(done), count), None)
        return result

    with progress_bar(count, progress, "replicate") as report, silenced(progress is False):
        results = run_job(together(map(reported, chunks), 2), available_threads())
    return take(concatenated(results), slice(count))


def chunk_size(model: Model, data: Data, copies: int, most: int) -> int:
    """Choose how many replicates, each with so many starts, are held in memory together."""
    floats = copies * data.n_rows * (data.n_columns + model.n_latent + model.traits.held_floats)
    return int(np.clip(_CHUNK_FLOATS // floats, 1, most))


def refit(
    model: Model,
    task: Task,
    sets: Data,
    methods: tuple[str, ...],
    chunk: Chunk,
    searches: bool = False,
    n_rows: int | None = None,
    smaller: State | None = None,
) -> Job[tuple[State, np.ndarray]]:
    """Fit a model to each of several data sets, and return the winners' states and statuses.

    With `n_rows`, the rows of each set beyond so many are only padding. `smaller` has the fits of a
    model that this one contains, and a fit that ends below its own is started again from that.
    """
    count, seed = len(chunk.numbers), int(chunk.seed)
    plan = make_plan(model, take(sets, 0), task, count * len(methods), available_threads())
    if n_rows is not None:
        capacity = sets.y.shape[1]
        plan = make_plan(model, take(sets, 0), task, 1024, plan.threads, capacity // 4)
        block_rows = block_rows_in(take(sets, 0), capacity, 64)
        plan = plan._replace(width=min(count, 16), block_rows=block_rows)
    starts, blocks = jax.device_get(_begin(model, task, sets, chunk, methods, plan.block_rows))
    if n_rows is not None:
        blocks = replace(blocks, n_filled=np.full(count, -(-n_rows // plan.block_rows), np.int32))
    starts = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), starts)
    data_sets, first = np.repeat(np.arange(count), len(methods)), chunk.numbers[0] * len(methods)
    race = Race(Runs(starts, ReplicateRunner(task.on(blocks), plan), seed, data_sets, first), count)

    def searched(group: int) -> Job[None]:
        generator, members = (
            np.random.default_rng([seed, chunk.numbers[group]]),
            race.members[group],
        )
        sample = sample_for_starts(model, take(sets, group), generator)
        own = Race(race.runs.only(members))
        search = Search(
            own, model, sample, seed + int(chunk.numbers[group]), depth_for(len(members))
        )
        if is_searched[group]:
            yield from search.job()
        if smaller is not None and lags[group]:
            low = take(smaller, group)
            start = partial(with_twins, model, low.model)
            yield from catch_up(search, low.log_likelihood, low.counts, start)
        race.runs.adopt(members[search.best], own.runs, search.best)

    yield from race.job()
    is_searched, best = may_gain(race, model) if searches else np.zeros(count, bool), race.winners()
    heights = -np.inf if smaller is None else smaller.log_likelihood
    lags = race.runs.states.log_likelihood[best] + _CLEARLY_LOWER < heights
    groups = np.flatnonzero(is_searched | lags).tolist()
    yield from together(map(searched, groups), _SEARCHES_AT_ONCE)
    return take((race.runs.states, race.runs.statuses), race.winners())


@compiled("methods", "block_rows")
def _begin(
    model: Model, task: Task, sets: Data, chunk: Chunk, methods: tuple[str, ...], block_rows: int
) -> tuple[Model, Blocks]:
    def one(data: Data, key: PRNGKeyArray) -> tuple[Model, Blocks]:
        blocks = task.algorithm.cut(model, data, block_rows)
        return draw_starts(model, data, blocks.scales, key, methods), blocks

    return jax.vmap(one)(sets, chunk.keys(1))


def simulated(model: Model, data: Data, chunk: Chunk, n_rows: int | None = None) -> Data:
    """Draw several data sets from a model, each with the covariates and gaps of `data`.

    With `n_rows`, the rows are independent, and those beyond so many are only padding.
    """
    if n_rows is None:
        return _simulated.at(Effort.MODEST, model, data, chunk, np.uint32(2))
    # Drawing is dear, so it goes a slice at a time and leaves most of the padding alone.
    slices = [take(data, slice(i, i + _DRAWN_ROWS)) for i in range(0, n_rows, _DRAWN_ROWS)]
    drawn = [
        _simulated.at(Effort.MODEST, model, rows, chunk, np.uint32(2 + number))
        for number, rows in enumerate(slices)
    ]
    drawn += drawn[-1:] * (data.n_rows // _DRAWN_ROWS - len(drawn))
    sets = jax.tree.map(lambda *parts: np.concatenate(parts, 1), *drawn)
    return replace(sets, weights=np.where(np.arange(data.n_rows) < n_rows, sets.weights, 0))


@compiled()
def _simulated(model: Model, data: Data, chunk: Chunk, purpose: UInt32[Array, ""]) -> Data:
    return jax.vmap(lambda key: model.draw(key, data))(chunk.keys(purpose))


def resampled(model: Model, data: Data, chunk: Chunk, n_rows: int, design: Design | None) -> Data:
    """Draw data sets, with replacement, from the independent units in the first `n_rows` rows."""
    generators = [np.random.default_rng([int(chunk.seed), number]) for number in chunk.numbers]
    if design is None:
        copies = _copies(take(data, slice(n_rows)), generators)
    else:
        copies = np.array(list(map(design.resampled, generators)), data.y.dtype)
    return _each_resampled(model, data, np.pad(copies, ((0, 0), (0, data.n_rows - n_rows))))


@compiled()
def _each_resampled(model: Model, data: Data, copies: Float[Array, "replicates rows"]) -> Data:
    return jax.vmap(partial(_resampled, model, data))(copies)


def units_and_weights(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Give the independent unit of each row, and how often each unit counts."""
    units = np.asarray(data.units())
    if data.unit == "group" or data.weights is None:
        return units, np.ones(units.max() + 1)
    weights = np.zeros(units.max() + 1)
    np.maximum.at(weights, units, np.asarray(data.weights))
    return units, weights


def _resampled(model: Model, data: Data, copies: ByRow) -> Data:
    """Count each row, with its sequence or group, `copies` times as often."""
    if isinstance(model, Definition) and "weights" not in model.uses():
        rows = jnp.arange(data.n_rows)
        return take(data, jnp.repeat(rows, copies.astype(jnp.int32), total_repeat_length=len(rows)))
    steps = None if data.unit_weights is None else data.unit_weights * copies
    if data.unit == "group":
        return replace(data, unit_weights=copies if steps is None else steps)
    return replace(data, weights=data.frequencies * copies, unit_weights=steps)


@compiled()
def with_responses_of(model: Model, drawn: Data, data: Data) -> Data:
    """Stack copies of a model's own data, each with the responses of one drawn data set."""

    def one(drawn: Data) -> Data:
        own = replace(data, y=drawn.y, labels=None if data.labels is None else drawn.labels)
        return model.with_lags_of(own, drawn.y)

    return jax.vmap(one)(drawn)


def without_start(model: Model, fixed: Fixed) -> Model:
    """Forget the given values that would decide where a fit to other data begins."""
    return model.without_start(fixed) if isinstance(model, Switching) else model


def _copies(data: Data, generators: list[np.random.Generator]) -> np.ndarray:
    """Draw the factor by which each replicate multiplies each row's weight.

    A unit with a whole weight stands for so many units. Any other is drawn as one, with its weight.
    """
    units, weights = units_and_weights(data)
    are_counts = (weights == np.round(weights)).all()
    odds = weights if are_counts else (weights > 0).astype(float)
    drawn = [own.multinomial(round(odds.sum()), odds / odds.sum()) for own in generators]
    return (np.array(drawn) / np.where(odds > 0, odds, 1))[:, units].astype(data.y.dtype)
