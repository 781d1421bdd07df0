"""Runners for a stream, and for starts that are divided over a mesh."""

import math
from collections.abc import Callable
from functools import partial

import jax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import ArrayLike, PyTree

from emjax.engine.algorithms.algorithm import Task
from emjax.engine.loop import State
from emjax.execution.plan import Plan
from emjax.execution.runner import Bar, Batch, Progress, Runner, e_step, run
from emjax.execution.shards.streamed import Reader
from emjax.execution.workers import Workers
from emjax.runtime.compiling import Effort


class StreamRunner(Runner):
    """Advances all the runs that are due with one reading of a stream."""

    def __init__(self, task: Task, plan: Plan, reader: Reader):
        super().__init__(task, plan)
        self.reader = reader

    def batch_size(self, n_chosen: int, n_runs: int) -> int:
        return next(width for width in (1, math.ceil(n_runs / 4), n_runs) if width >= n_chosen)

    def advance(self, batch: Batch, workers: Workers, tick: Callable[[], None]) -> Progress:
        on_chunk = partial(e_step.at, Effort.FULL, batch.states, self.task.on(None))
        with self.reader.raising():
            total = self.reader.total(on_chunk, workers, tick)
            return jax.block_until_ready(self.finish_pass(batch, total))


class StartsRunner(Runner):
    """Advances each device's own runs, on its own copy of all the rows."""

    def __init__(self, task: Task, plan: Plan, mesh: Mesh):
        self.task = jax.device_put(task, jax.NamedSharding(mesh, PartitionSpec()))
        self.plan, self.mesh = plan._replace(queue=None), mesh

    def batch_size(self, n_chosen: int, n_runs: int) -> int:
        return self.plan.width * self.mesh.size

    def advance(self, batch: Batch, workers: Workers, tick: Callable[[], None]) -> Progress:
        return Progress(*_run_on_mesh(batch.states, self.task, batch.until, batch.bar, self.mesh))


@partial(jax.jit, static_argnames="mesh")
def _run_on_mesh(states: State, task: Task, until: ArrayLike, bar: Bar, mesh: Mesh) -> PyTree:
    own, whole = PartitionSpec("starts"), PartitionSpec()
    specs = {"in_specs": (own, whole, own, own), "out_specs": own}
    on_device = jax.shard_map(
        lambda *a: run.function(*a, None)[:2], mesh=mesh, check_vma=False, **specs
    )
    return on_device(states, task, until, bar)
