"""Data sets like the one that was fitted, laid out for batches of runs.

Each replicate is a run with its own data, so a batch holds as many data sets as runs.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from emjax.data.blocks import Block, Blocks
from emjax.data.capacity import block_rows_in, capacity_for, is_small, next_power_of_two
from emjax.data.data import Data
from emjax.data.survey import Design
from emjax.engine.algorithms.algorithm import Task
from emjax.execution.plan import Plan, in_lanes, make_plan
from emjax.execution.progress import progress_bar
from emjax.execution.runner import ReplicateRunner
from emjax.execution.scheduler import Job, run_job, together
from emjax.execution.workers import available_threads
from emjax.models.idle import Padding
from emjax.models.model import Model
from emjax.models.row_model import RowModel
from emjax.runtime.aliases import ByRow, Tree
from emjax.runtime.compiling import Effort, compiled
from emjax.runtime.notices import silenced
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import concatenated, replace, take

_CHUNK_FLOATS = 2**23
_DRAWN_ROWS = 128
_MATCHED_ROWS = 2048
_PADDED_CHUNK = 64
_MOST_MILLISECONDS_IN_LANES = 0.5


class Chunk(NamedTuple):
    """Some replicates, by number. Each has its own seed, so chunks do not affect the results."""

    seed: np.uint32
    numbers: UInt32[np.ndarray, " replicates"]

    def keys(self, purpose: int | Array) -> PRNGKeyArray:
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


class Replicates:
    """Draws data sets like the one that a model was fitted to, and lays them out for runs."""

    def __init__(self, model: Model, data: Data, plan: Plan | None = None):
        """Given the fit's `plan`, small data are padded, so that other sizes share the code."""
        self.n_rows, self.k, capacity = data.n_rows, model.n_latent, capacity_for(data)
        self.is_padded = bool(plan and plan.row_capacity and is_small(data, capacity))
        self.padding = plan.own_padding(model) if plan and self.is_padded else Padding()
        self._skips_padding = self.is_padded and data.positions is None
        if capacity and self.is_padded:
            steps = next_power_of_two(self.n_rows, 256)
            data = data.padded(capacity if self._skips_padding else steps)
        self._model, self._data = self.padding.added(model), data

    def chunk_size(self, n_starts: int, wanted: int) -> int:
        """Choose how many replicates, each with so many starts, are held in memory together."""
        model, data = self._model, self._data
        floats = data.n_rows * (data.n_columns + model.n_latent + model.traits.held_floats)
        most = _PADDED_CHUNK if self.is_padded else min(wanted, 1024)
        return int(np.clip(_CHUNK_FLOATS // (n_starts * floats), 1, most))

    def simulated(self, chunk: Chunk) -> Data:
        """Draw data sets from the model, each with the covariates and gaps of the data."""
        if not self._model.traits.has_set_times:
            raise RefusalError(
                "with states that are exact, the times are outcomes, so the parametric bootstrap "
                "and the bootstrap test cannot draw rows at them; use the nonparametric bootstrap"
            )
        draw, data = partial(_simulated.at, Effort.MODEST, self._model), self._data
        if not self._skips_padding:
            return draw(data, chunk, np.uint32(2))
        # Drawing is dear, so it goes a slice at a time and leaves most of the padding alone.
        slices = (take(data, slice(i, i + _DRAWN_ROWS)) for i in range(0, self.n_rows, _DRAWN_ROWS))
        drawn = [draw(rows, chunk, np.uint32(2 + number)) for number, rows in enumerate(slices)]
        drawn += drawn[-1:] * (data.n_rows // _DRAWN_ROWS - len(drawn))
        sets = jax.tree.map(lambda *parts: np.concatenate(parts, 1), *drawn)
        is_real = np.arange(data.n_rows) < self.n_rows
        return replace(sets, weights=np.where(is_real, sets.weights, 0))

    def resampled(self, chunk: Chunk, design: Design | None) -> Data:
        """Draw data sets, with replacement, from the independent units of the data."""
        generators = [np.random.default_rng([int(chunk.seed), number]) for number in chunk.numbers]
        if design is None:
            copies = _copies(take(self._data, slice(self.n_rows)), generators)
        else:
            copies = np.array(list(map(design.resampled, generators)), self._data.y.dtype)
        copies = np.pad(copies, ((0, 0), (0, self._data.n_rows - self.n_rows)))
        return _resampled(self._model, self._data, copies)

    def plan(self, model: Model, task: Task, sets: Data, n_starts: int) -> Plan:
        """Lay out fits to some data sets, each from so many starts."""
        first, count, threads = take(sets, 0), len(sets.y), available_threads()
        if not self._skips_padding:
            plan = make_plan(model, first, task, count * n_starts, threads)
            is_small_work = (
                plan.milliseconds < _MOST_MILLISECONDS_IN_LANES and count * n_starts > 16
            )
            return in_lanes(plan, model, first, first.n_rows) if is_small_work else plan
        plan = make_plan(model, first, task, 1024, threads, first.n_rows // 4)
        block_rows = block_rows_in(first, first.n_rows, 64)
        return in_lanes(plan, model, first, first.n_rows // 4)._replace(block_rows=block_rows)

    def runner(self, task: Task, blocks: Blocks, plan: Plan) -> ReplicateRunner:
        """Make the runner of a task on the blocks of some data sets."""
        if self._skips_padding:
            n_filled = -(-self.n_rows // plan.block_rows)
            blocks = replace(blocks, n_filled=np.full(len(blocks.stack.y), n_filled, np.int32))
        return ReplicateRunner(task.on(blocks), plan)

    def overlaps(self, refitted: Model) -> Float[np.ndarray, "replicates k k"]:
        """Measure how far the components of the model and of its refits claim the same rows."""
        step = -(-self._data.n_rows // _MATCHED_ROWS) if self._data.unit == "row" else 1
        probe = take(self._data, slice(0, step * _MATCHED_ROWS, step))
        return np.asarray(_overlaps(self._model, refitted, probe))[:, : self.k, : self.k]

    def estimate(self, parameters: dict[str, Array]) -> Model:
        """Make a model of the fitted kind and size from the parameters at which a refit ended."""
        return self.padding.removed(self._model.updated(parameters))


@compiled()
def _overlaps(model: RowModel, refitted: RowModel, probe: Data) -> Float[Array, "replicates k k"]:
    def resp(model: RowModel) -> Array:
        return model.row_responsibilities(Block.of(probe)) * probe.frequencies**0.5

    return jax.lax.map(lambda own: resp(model) @ resp(own).T, refitted)


@compiled()
def _simulated(model: Model, data: Data, chunk: Chunk, purpose: UInt32[Array, ""]) -> Data:
    return jax.vmap(lambda key: model.draw(key, data))(chunk.keys(purpose))


@compiled()
def _resampled(model: Model, data: Data, by_replicate: Float[Array, "replicates rows"]) -> Data:
    def one(copies: ByRow) -> Data:
        """Count each row, with its sequence or group, `copies` times as often."""
        if not model.traits.takes_weights:
            rows, counts = jnp.arange(data.n_rows), copies.astype(jnp.int32)
            return take(data, jnp.repeat(rows, counts, total_repeat_length=len(rows)))
        steps = None if data.unit_weights is None else data.unit_weights * copies
        if data.unit == "group":
            return replace(data, unit_weights=copies if steps is None else steps)
        return replace(data, weights=data.frequencies * copies, unit_weights=steps)

    return jax.vmap(one)(by_replicate)


def units_and_weights(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Give the independent unit of each row, and how often each unit counts."""
    units = np.asarray(data.units())
    if data.unit == "group" or data.weights is None:
        return units, np.ones(units.max() + 1)
    weights = np.zeros(units.max() + 1)
    np.maximum.at(weights, units, np.asarray(data.weights))
    return units, weights


def _copies(data: Data, generators: list[np.random.Generator]) -> np.ndarray:
    """Draw the factor by which each replicate multiplies each row's weight.

    A unit with a whole weight stands for so many units. Any other is drawn as one, with its weight.
    """
    units, weights = units_and_weights(data)
    are_counts = (weights == np.round(weights)).all()
    odds = weights if are_counts else (weights > 0).astype(float)
    drawn = [own.multinomial(round(odds.sum()), odds / odds.sum()) for own in generators]
    return (np.array(drawn) / np.where(odds > 0, odds, 1))[:, units].astype(data.y.dtype)
