"""How to lay out the work of a fit. Fits of the same shapes get one plan, and share code."""

import math
from typing import NamedTuple

import numpy as np

from emjax.data.capacity import (
    SMALL_CAPACITIES,
    block_rows_in,
    capacity_for,
    is_small,
    next_power_of_two,
)
from emjax.data.cutting import can_share
from emjax.data.data import Data
from emjax.engine.algorithms.algorithm import Task
from emjax.families.gaussian import Gaussian
from emjax.models.idle import Padding, can_idle, usual_capacity
from emjax.models.model import Model, block_rows_for, most_copies
from emjax.parameters.parametrised import n_free
from emjax.runtime import hardware
from emjax.runtime.compiling import Effort

_WORK_PER_MILLISECOND = 1e7
_PASSES_OF_NEWTON, _PASSES_WITH_GAPS = 20, 4

USUAL_STARTS, _MANY_STARTS = 32, 128
_SHORTEST_QUEUE, _LONGEST_QUEUE, _QUEUED_PARAMETERS = 16, 128, 2**15
"""A call copies its whole queue, however few runs are in it."""
_LANES, _LANES_IF_DEAR, _DEAR_MILLISECONDS = 8, 4, 0.15
"""Lanes share an iteration's fixed cost, but stand idle beside the last run of a queue."""
_BRIEF_MILLISECONDS = 0.3
"""Code is left unoptimised only if a pass for all the starts takes less than this."""
_UNTUNED_MILLISECONDS = 5.0
_MOST_IDLE_MILLISECONDS = 48.0
"""Idle components are added only if a pass for all starts, times the capacity, takes less."""


class Plan(NamedTuple):
    """How to lay out the work. It depends on shapes alone, and never on the values."""

    width: int
    """The number of runs that iterate side by side."""
    block_rows: int
    n_shares: int
    """How many threads can split one pass. With 1, a whole round runs in one compiled call."""
    round_length: int
    is_wide: bool
    """Whether some matrices are large enough for BLAS to start threads of its own."""
    effort: Effort
    threads: int
    milliseconds: float
    """A rough cost of one run's iteration. It sets budgets of work, so is never measured."""
    row_capacity: int | None = None
    """The number of rows that the code is compiled for, if it serves any number up to that."""
    padding: Padding = Padding()
    """The form in which models are run."""
    has_cheap_idle: bool = False
    """Whether idle components cost so little that errors and replicates get them too."""
    queue: int | None = None
    """The number of runs in a batch, if they are more than `width` and take turns in its lanes."""

    @property
    def has_lanes(self) -> bool:
        """Whether a run that pauses makes way for another within one compiled call."""
        return self.queue is not None

    @property
    def batch_size(self) -> int:
        """The number of runs that one compiled call advances."""
        return self.queue or self.width

    def tuned(self) -> "Plan":
        """Adapt the plan to work that will go on for long enough to repay optimised code."""
        return self._replace(effort=Effort.LIGHT) if self.effort is Effort.LEAST else self

    def own_padding(self, model: Model) -> Padding:
        """Choose the padding for work on one estimate, which shares nothing with a series."""
        return Padding(usual_capacity(model.n_latent) if self.has_cheap_idle else None)


def make_plan(
    model: Model, data: Data, task: Task, n_starts: int, threads: int, n_rows: int | None = None
) -> Plan:
    """Lay out a fit from its estimated cost. Give `n_rows` if `data` is only a sample."""
    hardware.require_type(data.y.dtype)
    n_rows = n_rows or data.n_rows
    milliseconds = _milliseconds(model, data, n_rows)
    is_large = milliseconds > 1
    # Small passes need a wide batch to hide the fixed cost of an iteration. Large ones need only
    # enough runs to share the features, and each idle run is dear.
    widest = 16 if is_large else int(np.clip(1 / milliseconds, 4, 64))
    if data.positions is not None and is_large:
        # The segments of a chain's tile already fill the vector units. A filter's steps do not.
        widest = 1 if model.traits.repays_tuning else 8
    widest = most_copies(model, data.n_rows, min(hardware.widened(widest), 1024))
    n_batches = threads * math.ceil(n_starts / (threads * widest))
    width = math.ceil(n_starts / n_batches)
    n_shares = min(threads, math.ceil(2 * milliseconds)) if is_large else 1
    is_shareable = task.algorithm.rows != "whole" and model.traits.adds_over_rows
    # An accelerator fills itself, and would only wait for the host after every pass.
    if not (is_shareable and hardware.is_cpu() and can_share(data, n_shares)):
        n_shares = 1
    round_length = 16 if milliseconds > 0.1 or n_starts > 512 else 64
    block_rows = block_rows_for(model, data.header(), width)
    is_brief = milliseconds * max(n_starts, USUAL_STARTS) < _BRIEF_MILLISECONDS
    # Unoptimised, Newton's steps lose more time in a race than they save in compiling.
    is_light = n_starts < _MANY_STARTS and (model.traits.has_closed_form or n_starts == 1)
    effort = (Effort.LEAST if is_light else Effort.MODEST) if is_brief else Effort.FULL
    is_lone = is_brief and n_starts == 1
    effort = effort if model.traits.repays_tuning or is_lone else Effort.MODEST
    if model.traits.is_slow_to_compile and n_starts == 1 and milliseconds < _UNTUNED_MILLISECONDS:
        n_shares, effort = 1, Effort.LEAST
    is_wide, cost = data.n_columns >= 32 or is_large, iteration_milliseconds(model, data, n_rows)
    return Plan(width, block_rows, n_shares, round_length, is_wide, effort, threads, cost)


def may_pad(model: Model, task: Task) -> bool:
    """Say whether a fit's rows may be merged, and padded to a size that other fits have."""
    return task.algorithm.rows == "padded" and model.traits.adds_over_rows


def plan_with_capacity(model: Model, data: Data, task: Task, n_starts: int, threads: int) -> Plan:
    """Lay out a fit in memory so that, as far as possible, other sizes share its code."""
    capacity = capacity_for(data) if may_pad(model, task) else None
    plan = make_plan(model, data, task, n_starts, threads)
    if capacity is None:
        return plan
    if not is_small(data, capacity):
        return plan._replace(row_capacity=capacity, block_rows=min(plan.block_rows, capacity))
    if n_starts >= _MANY_STARTS:  # They repay code that is made for their exact sizes.
        return plan
    # Plan for a usual size within the capacity, so that all sizes get the same plan.
    usual_rows, plan = capacity // 4, plan._replace(row_capacity=capacity)
    padding = Padding()
    # A chain's work grows with the cube of its states, so only the smallest share their code.
    is_few = data.positions is None or model.n_latent <= usual_capacity(1)
    if is_few and can_idle(model) and not task.fixed.restrictions:
        padded = model.resized(usual_capacity(model.n_latent))  # pyright: ignore[reportAttributeAccessIssue]
        # Newton's steps cost more for each component than its share of a pass suggests.
        dearness = 1 if model.traits.has_closed_form and not data.has_missing else 23
        milliseconds = USUAL_STARTS * dearness * _milliseconds(padded, data, usual_rows)
        if padded.n_latent * milliseconds < _MOST_IDLE_MILLISECONDS:
            model, padding = padded, Padding(padded.n_latent)
    if _milliseconds(model, data, capacity) > 4 and data.positions is None:  # Many columns.
        return plan._replace(
            block_rows=block_rows_in(data, capacity, plan.block_rows, model.n_latent)
        )
    cost, plan = plan.milliseconds, make_plan(model, data, task, USUAL_STARTS, threads, usual_rows)
    if n_starts > 1:
        plan = in_lanes(plan, model, data, usual_rows)
        plan = plan._replace(effort=Effort.LEAST) if _is_soon_over(model, data) else plan
    else:
        is_brief = USUAL_STARTS * _milliseconds(model, data, usual_rows) < _BRIEF_MILLISECONDS
        plan = plan._replace(width=1, n_shares=1, effort=Effort.LEAST if is_brief else Effort.LIGHT)
    usual_block = block_rows_for(model, data.header(), plan.width)
    plan = plan._replace(block_rows=block_rows_in(data, capacity, usual_block, model.n_latent))
    plan = plan._replace(padding=padding, has_cheap_idle=padding.capacity is not None)
    return plan._replace(milliseconds=cost, row_capacity=capacity)


def in_lanes(plan: Plan, model: Model, data: Data, n_rows: int) -> Plan:
    """Adapt a plan to many runs on so few rows that they are best queued for a few lanes."""
    fitting = next_power_of_two(_QUEUED_PARAMETERS // (2 * n_free(model, data.header()) + 1) + 1)
    queue = int(np.clip(fitting, _SHORTEST_QUEUE, _LONGEST_QUEUE))
    is_dear = iteration_milliseconds(model, data, n_rows) > _DEAR_MILLISECONDS
    width = min(hardware.widened(_LANES_IF_DEAR if is_dear else _LANES), queue)
    return plan._replace(width=width, queue=queue, n_shares=1, effort=Effort.LIGHT)


def _is_soon_over(model: Model, data: Data) -> bool:
    """Say whether a race is likely to take less time, unoptimised, than optimising it would.

    Gaussian mixtures are fitted so often, with the same code, that they repay it all the same.
    """
    is_common = data.positions is None and type(getattr(model, "components", None)) is Gaussian
    is_tiny = model.n_latent <= usual_capacity(1) and data.n_rows <= SMALL_CAPACITIES[0]
    is_cheap = iteration_milliseconds(model, data, SMALL_CAPACITIES[0] // 4) < _DEAR_MILLISECONDS
    return is_tiny and is_cheap and not is_common


def iteration_milliseconds(model: Model, data: Data, n_rows: int) -> float:
    """Estimate the time of one run's iteration over so many rows like these, on one core.

    `benchmarks/estimates.py` holds it against the clock.
    """
    beside_the_pass = 0.006 + 2e-4 * min(n_free(model, data.header()), 1000)
    one_pass = _milliseconds(model, data, n_rows)
    passes = _passes(model, data)
    # Small data take several sweeps, to join a chain's short segments. Newton's steps take none.
    sweeps = 0 if data.positions is None else 0.04 + min(2 * one_pass, 1)
    return passes * one_pass + sweeps + passes ** (1 / 3) * beside_the_pass


def _passes(model: Model, data: Data) -> int:
    """Estimate how many plain passes an iteration is worth."""
    if not model.traits.has_closed_form or model.unit == "group":
        return _PASSES_OF_NEWTON if data.positions is None else _PASSES_OF_NEWTON // 3
    return _PASSES_WITH_GAPS if data.has_missing else 1


def _milliseconds(model: Model, data: Data, n_rows: int) -> float:
    """Estimate the time of one pass over so many rows like these, for one start."""
    work = n_free(model, data.header()) + 32 * model.n_latent + 16 * model.traits.held_floats
    return n_rows * work / _WORK_PER_MILLISECOND


def for_a_series(plan: Plan, padding: Padding) -> Plan:
    """Adapt a plan to many fits, which repay optimised code and refill each other's batches."""
    return plan.tuned()._replace(round_length=16, padding=padding)
