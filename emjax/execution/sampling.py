"""When starts are tried on a sample of the rows, and how large it is.

Rows are drawn by priority (`data/reservoir.py`). That takes one pass, nests the samples, and gives
a stream the same sample as its rows would get in memory. A sample's weights add up to those of all
the rows, so priors keep their strength, and `Scales.row_weight` scales every tolerance.
"""

import math

import numpy as np

from emjax.data.cutting import in_slices
from emjax.data.data import Data
from emjax.data.reservoir import Reservoir
from emjax.engine.algorithms.algorithm import Task
from emjax.execution.plan import iteration_milliseconds
from emjax.models.model import Model
from emjax.models.switching import Switching
from emjax.parameters.parametrised import n_free
from emjax.runtime.refusals import RefusalError

_STRETCH, _LONGEST_WHOLE = 256, 2**14
_LEAST_UNITS = 16
_LEAST_MILLISECONDS = 2.0
_GROWTH, _MOST_FLOATS = 64, 2**22


def first_size(model: Model, data: Data) -> int:
    """Choose the rows of the first sample: enough to estimate a small component roughly."""
    k = model.n_latent
    each = max(40 * n_free(model, data.header()) / (k * data.n_columns), 128)
    size = max(4096 if data.positions is None else 16384, 1024 * math.ceil(k * each / 1024))
    return min(size, largest_size(model, data))


def largest_size(model: Model, data: Data) -> int:
    """Choose the rows of the largest sample, which is all that is kept of a stream."""
    least = 2048 * math.ceil(model.n_latent / 16) * (1 if data.positions is None else 4)
    return max(min(_GROWTH * least, _MOST_FLOATS // data.n_columns // 1024 * 1024), least)


class Sampler:
    """Keeps the largest sample of the batches that it is shown."""

    def __init__(self, model: Model, seed: int, rank: int = 0):
        self.model, self.generator = model, np.random.default_rng([seed, rank, 1])
        self.stretch = _LONGEST_WHOLE if _needs_whole_sequences(model) else _STRETCH
        self.least_groups = max(2 * model.n_latent, _LEAST_UNITS)
        self.parts: list[Reservoir] = []

    def add(self, batch: Data) -> None:
        """Draw from one more batch."""
        drawn = Reservoir.of(batch, self.generator, self.stretch)
        drawn = drawn.above(self.parts[0].threshold if self.parts else 0)
        size = largest_size(self.model, batch)
        # A copy, since a stream may write its next batch over this one.
        self.parts.append(drawn.cut_to(size, self.least_groups).copied())
        if sum(part.rows.n_rows for part in self.parts) > 1.5 * size:
            self.parts = [self.joined(self.parts)]

    def joined(self, parts: list[Reservoir]) -> Reservoir:
        """Make one sample of the `parts` of one or more samplers."""
        whole = Reservoir.merged(parts)
        return whole.cut_to(largest_size(self.model, whole.rows), self.least_groups)


def reservoir_of(model: Model, data: Data, seed: int) -> Reservoir:
    """Draw the largest sample of rows in memory, as it would be drawn from a stream of them."""
    sampler = Sampler(model, seed)
    for batch in in_slices(data) if data.unit == "row" else [data]:
        sampler.add(batch)
    return sampler.joined(sampler.parts)


def may_sample(model: Model, task: Task, data: Data, n_rows: int) -> bool:
    """Say whether a sample would save work on so many rows like `data`, and leave the end exact."""
    return (
        task.algorithm.rows != "whole"
        and model.n_latent > 1
        and not model.is_anchored()
        and min(float(task.tol), int(task.max_iter)) > 0
        and n_rows >= 4 * first_size(model, data)
        and iteration_milliseconds(model, data, n_rows) >= _LEAST_MILLISECONDS
    )


def is_enough(reservoir: Reservoir, model: Model, task: Task) -> bool:
    """Say whether the first sample holds enough to be fitted."""
    sample = reservoir.cut_to(first_size(model, reservoir.rows))
    if not sample.threshold or sample.count_units() < _LEAST_UNITS:
        return False
    if _needs_whole_sequences(model) and np.max(reservoir.rows.positions) >= _LONGEST_WHOLE - 1:  # pyright: ignore
        return False
    try:
        model.check_estimable(sample.sample(), task.fixed)
    except RefusalError:  # Such as a column that is constant but for a few rows.
        return False
    return True


def _needs_whole_sequences(model: Model) -> bool:
    return isinstance(model, Switching) and model.selector.needs_whole_sequences()
