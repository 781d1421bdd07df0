"""Where a fit's rows lie, and which runner advances runs there."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from emjax.data.capacity import (
    SMALL_CAPACITIES,
    capacity_for,
    cut_with_capacity,
    next_power_of_two,
    with_repeats_merged,
)
from emjax.data.cutting import in_slices, uncut
from emjax.data.data import Data
from emjax.data.moments import moments_of, scales_of
from emjax.data.patterns import by_pattern
from emjax.engine.algorithms.algorithm import Task
from emjax.execution.plan import Plan, make_plan, may_pad, plan_with_capacity
from emjax.execution.runner import Runner
from emjax.execution.shards.mesh import shard
from emjax.execution.shards.runners import StartsRunner, StreamRunner
from emjax.execution.shards.scan import Scan
from emjax.execution.shards.streamed import Reader
from emjax.execution.shards.summary import DataSummary
from emjax.families.elliptical.base import structure_of
from emjax.families.elliptical.metrics import Dense
from emjax.models.model import Model
from emjax.parameters.parametrised import with_members
from emjax.parameters.scales import Scales
from emjax.runtime import hardware
from emjax.runtime.precision import full_precision, to_host
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace, take

_LEAST_BYTES = 10**8


class Borrowed:
    """Arrays that are still the user's, with a checksum that tells if they have been changed."""

    def __init__(self, data: Data):
        self._data, self._checksum = data, _checksum(data)

    def checked(self) -> Data:
        """Give the rows. Raise if they are no longer those that were fitted."""
        if _checksum(self._data) != self._checksum:
            raise RefusalError(
                "the data have been changed since the fit, which keeps no copy of so many rows; "
                "ask for this before changing them, or fit a copy"
            )
        return self._data


class Placed(NamedTuple):
    """The rows of a fit, laid out for passes. A fit keeps them for inference."""

    blocks: Any
    """`Blocks`, or anything else with their `scales` and `total`."""
    plan: Plan
    rows: Data | Borrowed | int | None = None
    """The data, if they are in memory; or only their number, if the blocks hold them in order."""
    reader: Reader | None = None

    def runner(self, task: Task, mesh: Mesh | None = None) -> Runner:
        """Make the runner of a task on these rows. A mesh divides the starts among devices."""
        task = task.on(self.blocks)
        if self.reader:
            return StreamRunner(task, self.plan, self.reader)
        return Runner(task, self.plan) if mesh is None else StartsRunner(task, self.plan, mesh)

    def data(self) -> Data:
        """Give the rows in their order. Raise if they are not in memory."""
        if self.rows is None:
            raise RefusalError(
                "this needs the rows in memory, and the fit was to a stream or on a mesh"
            )
        if isinstance(self.rows, Borrowed):
            return self.rows.checked()
        return uncut(self.blocks, self.rows) if isinstance(self.rows, int) else self.rows

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Compute in full precision, and raise whatever fails as compiled code reads a stream."""
        if self.reader and self.rows is not None:
            self.data()  # Borrowed rows must not have changed.
        with full_precision(), self.reader.raising() if self.reader else nullcontext():
            yield


def distinct_rows(model: Model, data: Data, task: Task) -> Data:
    """Merge equal rows into weights, where the fit allows it and it pays."""
    return with_repeats_merged(data) if may_pad(model, task) else data


def place_in_memory(
    model: Model,
    data: Data,
    task: Task,
    n_starts: int,
    threads: int,
    scales: Scales | None = None,
    distinct: Data | None = None,
) -> Placed:
    """Cut rows that are in memory into blocks.

    A sample comes with the `scales` of all the rows. `distinct` spares a call of `distinct_rows`.
    """
    rows, scales = distinct or distinct_rows(model, data, task), scales or scales_of(data)
    is_dense = any(form and form.metric is Dense for form in map(structure_of, with_members(model)))
    patterns = is_dense and may_pad(model, task) and hardware.is_cpu() and by_pattern(rows)
    plan = plan_with_capacity(model, patterns[0] if patterns else rows, task, n_starts, threads)
    if patterns:
        rows, block_rows = patterns
        capacity = plan.row_capacity or capacity_for(rows)
        blocks = cut_with_capacity(rows, scales, block_rows, capacity or 0)
        blocks = replace(blocks, stack=replace(blocks.stack, has_one_pattern=True))
        plan = plan._replace(block_rows=block_rows, row_capacity=capacity)
        return Placed(blocks, plan, _kept(data))
    if plan.row_capacity is None:
        blocks = jax.device_get(task.algorithm.cut(model, rows, plan.block_rows, plan.n_shares))
        blocks = replace(blocks, scales=scales)
    else:
        blocks = cut_with_capacity(rows, scales, plan.block_rows, plan.row_capacity)
    in_order = model.traits.adds_over_rows and data.unit == "row" and blocks.n_minibatches == 1
    is_whole = in_order and rows is data and data.n_rows > SMALL_CAPACITIES[-1]
    return Placed(blocks, plan, data.n_rows if is_whole else _kept(data))


def can_borrow(model: Model, data: Data, task: Task) -> bool:
    """Say whether rows in memory are better read as a stream is, than copied into blocks.

    Newton's steps and missing cells make each pass dear enough to repay the copy.
    """
    is_cheap = model.traits.has_closed_form and not data.has_missing and data.unit == "row"
    return may_pad(model, task) and hardware.is_cpu() and is_cheap and _is_dear_to_copy(data)


def place_borrowed(model: Model, data: Data, task: Task, n_starts: int, threads: int) -> Placed:
    """Make ready to read rows in memory a chunk at a time, in each pass."""
    plan = make_plan(model, data, task, n_starts, 1)._replace(threads=threads)
    first_row = DataSummary.of(take(data, slice(1)), 0)
    summary = dataclasses.replace(first_row, n_rows=data.n_rows, moments=moments_of(data))
    reader = Reader(lambda: [data], summary, plan.block_rows, threads)
    return Placed(reader.streamed(), plan, Borrowed(data), reader)


def place_in_shards(
    scan: Scan, task: Task, n_starts: int, threads: int, mesh: Mesh | None
) -> Placed:
    """Divide rows over a mesh, or without one make ready to read them again for each pass."""
    if task.algorithm.rows == "whole":
        name = type(task.algorithm).__name__
        raise RefusalError(f"{name} needs all the rows in one place; use EM or the default")
    if mesh is None and not hardware.can_call_back():
        raise RefusalError(f"reading a stream {hardware.NO_CALLBACKS}")
    hardware.assume_bytes(min(scan.processes.gather(hardware.device_bytes())))
    model, rows = scan.problem.model, scan.reservoir.rows
    plan = make_plan(model, rows, task, n_starts, 1, scan.summary.n_rows)
    if mesh is not None:
        return Placed(shard(scan, mesh, plan.block_rows), plan)
    reader = Reader(scan.batches, scan.summary, plan.block_rows, threads)
    return Placed(reader.streamed(), plan._replace(threads=threads), reader=reader)


def as_a_step(data: Data, batch_rows: int) -> Data:
    """Pad the rows of one step of online EM to one of a few sizes, so that steps share code."""
    return data.unnamed().padded(batch_rows * next_power_of_two(-(-data.n_rows // batch_rows)))


def _kept(data: Data) -> Data | Borrowed:
    return Borrowed(data) if _is_dear_to_copy(data) else to_host(data)


def _is_dear_to_copy(data: Data) -> bool:
    """Say whether some rows take too much memory to be copied lightly."""
    return sum(array.nbytes for array in jax.tree.leaves(data)) >= _LEAST_BYTES


def _checksum(data: Data) -> int:
    sums = (
        np.add.reduce(array.view(f"u{array.itemsize}"), None, np.uint64)
        for rows in in_slices(data, 2**12)
        for array in jax.tree.leaves(rows)
    )
    return hash(tuple(map(int, sums)))
