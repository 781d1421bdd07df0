"""One step of stepwise EM (Cappé & Moulines 2009; Liang & Klein 2009), as a pure function."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from emjax.data.blocks import Blocks
from emjax.data.responsibilities import Expectation
from emjax.engine.m_step import keeps_statistics, m_step, m_step_from
from emjax.families.flags import worst_status
from emjax.families.status import Status
from emjax.models.model import M
from emjax.models.row_model import RowModel
from emjax.parameters.coordinates import Chart, imposed
from emjax.parameters.priming import primed, with_maximizers_of
from emjax.parameters.restrictions import Fixed
from emjax.runtime.aliases import Scalar
from emjax.runtime.precision import epsilon
from emjax.runtime.trees import replace, select

_EARLY_STEPS = 16
"""For so many steps, an irregular estimate is put down to the few rows seen, and is not taken."""


class Memory(NamedTuple):
    """All that stepwise EM carries from one batch to the next."""

    model: RowModel
    """The model at which the next E-step is taken."""
    average: RowModel
    """The estimate that is reported. Its noise shrinks as that of a fit to all the rows does."""
    statistics: tuple[Expectation, Expectation] | None
    """The statistics per row behind `model` and `average`, if the M-step has a closed form."""
    n_rows: Scalar
    weight: Scalar


class Schedule(NamedTuple):
    """How the steps shrink."""

    decay: Scalar
    step_rows: Scalar
    """The rows that count as one step, if a batch has fewer."""
    least_rows: Scalar
    """The rows to see before the first M-step."""


def begin(start: RowModel, blank: Blocks, fixed: Fixed | None) -> Memory:
    """Make the memory before any batch. Only the form of the `blank` rows matters.

    `fixed` is None if single entries are held or tied, under which no statistics are kept.
    """
    start, zero = primed(start), jnp.zeros_like(blank.scales.total_weight)
    if fixed is None or not keeps_statistics(start, blank, fixed):
        return Memory(start, start, None, zero, zero)
    none = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: start.e_step(blank)))
    return Memory(start, start, (none, none), zero, zero)


def advance(memory: Memory, blocks: Blocks, schedule: Schedule, fixed: Fixed) -> Memory:
    """Move the estimate a shrinking part of the way towards what one batch says."""
    model, weight = imposed(memory.model, fixed), blocks.scales.total_weight
    rows = (blocks.stack.weights > 0).sum(dtype=weight.dtype)
    n_rows, seen = memory.n_rows + rows, memory.weight + weight
    count = jnp.maximum(n_rows / jnp.maximum(rows, schedule.step_rows), 1)
    fraction = weight / seen
    # The average weighs each step by its number, so that the early ones fade.
    lengths = jnp.minimum(fraction * count ** (1 - schedule.decay), 1), fraction * (2 - fraction)
    average, expectation = imposed(memory.average, fixed), model.e_step(blocks)

    def blended(base: RowModel, old: Expectation, length: Scalar) -> tuple[RowModel, Expectation]:
        """Move the statistics behind a model towards the batch's, and make an M-step from them."""
        own = jax.tree.map(lambda total: total / weight, expectation)
        new = base.recentred_expectation(own, model)
        blend = jax.tree.map(lambda a, b: a + length * (b - a), old, new)
        # Scaled up to the rows seen, so that a prior weighs what it should.
        whole = jax.tree.map(lambda mean: mean * seen, blend)
        scales = replace(blocks.scales, total_weight=seen)
        moved = m_step_from(base, whole, scales, fixed)
        status = worst_status(moved.flags(whole.counts, scales, fixed))
        is_degenerate = (status == int(Status.EMPTY)) | (status == int(Status.COLLAPSED))
        waits = (n_rows < schedule.least_rows) | (is_degenerate & (count < _EARLY_STEPS))
        moved = select(waits, base, moved)
        return moved, moved.recentred_expectation(blend, base)

    # A batch of censored rows has other statistics than those that are kept.
    if (kept := memory.statistics) and _form(kept[0]) == _form(expectation):
        stepped, of_model = blended(model, kept[0], lengths[0])
        average, of_average = blended(average, kept[1], lengths[1])
        stepped, kept = _off_the_boundary(stepped, model), (of_model, of_average)
    else:
        length = jnp.minimum(lengths[0], rows / schedule.least_rows)
        stepped = _towards(model, m_step(model, expectation, blocks, fixed), length, blocks, fixed)
        average = _towards(average, stepped, lengths[1], blocks, fixed)
    return select(weight == 0, memory, Memory(stepped, average, kept, n_rows, seen))


def _form(tree: Expectation) -> object:
    return jax.tree.structure(tree), [leaf.shape for leaf in jax.tree.leaves(tree)]


def _off_the_boundary(model: M, earlier: M) -> M:
    """Stop just short of a new probability of zero, which would rule out rows that are to come."""
    constraints, before = model.constraints(None), earlier.parameters()

    def short(name: str, value: Array) -> Array:
        gap = jnp.clip(before[name] - value, -epsilon(value), epsilon(value))
        is_edge = constraints[name].of_one_state().on_boundary(value)
        return jnp.where(is_edge, value + gap, value)

    return model.updated({name: short(name, value) for name, value in model.parameters().items()})


def _towards(model: M, target: M, length: Scalar, blocks: Blocks, fixed: Fixed) -> M:
    chart = Chart(model, fixed, blocks.scales)
    return with_maximizers_of(target, chart.at(length * chart.locate(target)))
