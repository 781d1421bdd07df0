"""Passes over a fit's rows at its estimate. They run on padded shapes, and return the real ones."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from emjax.data.blocks import Blocks
from emjax.data.capacity import padded_steps
from emjax.data.data import Data
from emjax.engine.algorithms.algorithm import Task
from emjax.execution.placement import Placed
from emjax.execution.workers import Workers
from emjax.families.flags import Flag
from emjax.models.model import Model, block_rows_for
from emjax.models.switching import Switching
from emjax.parameters.entries import flat_places
from emjax.runtime.aliases import Counts, Scalar, Tree
from emjax.runtime.compiling import compiled
from emjax.runtime.precision import call, to_host
from emjax.runtime.trees import add, replace, take

_FEW_ROWS = 2**16
"""One pass over fewer rows would not repay compiling a chain's fast recursions."""


@dataclass(frozen=True, eq=False)
class Passes:
    """An estimate and its rows, in the form whose code other sizes and structures share."""

    model: Model
    counts: Counts
    placed: Placed
    task: Task

    @cached_property
    def blocks(self) -> Blocks:
        """The blocks; for padded sequences, a tile in which recursions have a set length."""
        blocks = self.placed.blocks
        if self.placed.plan.row_capacity is None or not blocks.tiling:
            return blocks
        rows = padded_steps(self.placed.data())
        in_order = self.model.cut(rows, block_rows_for(self._padded, rows.header()))
        return replace(in_order, scales=blocks.scales)

    def total(self, function: Callable[[Blocks], Tree]) -> Tree:
        """Add up a compiled function of the rows on the host, with threads sharing the blocks."""
        count = self.placed.plan.n_shares
        shares = jax.device_put(self.blocks).shares(count) if count > 1 else [self.blocks]
        with Workers(count) as workers, self.placed.reading():
            return add(*to_host(workers.map(function, shares)))

    def log_likelihood(self) -> float:
        """Compute the log-likelihood of the estimate."""
        is_brief = not isinstance(self.blocks, Blocks) or self.blocks.stack.weights.size < _FEW_ROWS
        with self.placed.reading():
            return float(_log_likelihood(self._padded, self.blocks, is_brief=is_brief))

    def log_likelihood_of(self, bound: Model, data: Data) -> float:
        """Compute the log-likelihood of other data, given the estimate as it is bound to them."""
        return float(call(_log_likelihood_of, data.y, self.placed.plan.padding.added(bound), data))

    def log_certainty(self) -> float:
        """Compute the log-probability of the likeliest labels given the data, for ICL."""
        if not self.model.traits.has_selector:
            return 0.0
        with self.placed.reading():
            return float(_log_certainty(self._padded, self.blocks))

    @cached_property
    def flags(self) -> list[Flag]:
        """Every irregularity of the estimate. The marks of their entries come flattened."""
        arguments = self._padded, self._counts_of(self._padded), self.task.on(self.blocks)
        with self.placed.reading():
            flags = to_host(self.task.algorithm.final_flags(*arguments))
        values, own = self.model.parameters(), slice(self.model.n_latent)

        def trimmed(flag: Flag) -> Flag:
            entries = {n: np.ravel(mask)[: values[n].size] for n, mask in flag.entries.items()}
            raised, columns = take((flag.raised, flag.columns), own)
            return replace(flag, raised=raised, columns=columns, entries=entries)

        return list(map(trimmed, flags))

    @cached_property
    def for_derivatives(self) -> tuple[Model, Counts, Int[np.ndarray, " entries"]]:
        """The model to differentiate, its counts, and where the estimate's entries lie in it."""
        # The weight of a lone component is exactly known, which idle ones would hide.
        padding = self.placed.plan.own_padding(self.model)
        model = padding.added(self.model) if self.model.n_latent > 1 else self.model
        real, places = self.model.parameters(), flat_places(model)
        own = [places[name][tuple(map(slice, real[name].shape))] for name in places]
        return model, self._counts_of(model), np.concatenate([np.zeros(0, int), *own], None)

    def differentiable(self) -> Placed:
        """Lay out the rows so that any gradient works, in the estimate's own coordinates."""
        placed, plan = self.placed, self.placed.plan
        if placed.reader and placed.rows is not None:
            rows = placed.data()
            return Placed(self.model.cut(rows, plan.block_rows), plan, rows.n_rows)
        if plan.row_capacity is None:
            return placed
        plan = plan._replace(row_capacity=None, has_cheap_idle=False, n_shares=1)
        return placed._replace(blocks=self.blocks.trimmed(), plan=plan)

    @cached_property
    def _padded(self) -> Model:
        return self.placed.plan.padding.added(self.model)

    def _counts_of(self, padded: Model) -> Any:
        return np.pad(self.counts, (0, padded.n_latent - len(self.counts)))


@compiled("is_brief")
def _log_likelihood(model: Model, blocks: Blocks, is_brief: bool = True) -> Scalar:
    return blocks.total(lambda shard: model.log_likelihood(replace(shard, is_brief=is_brief)))


@compiled()
def _log_likelihood_of(model: Model, data: Data) -> Scalar:
    blocks = model.cut(data.with_masked_rows_filled(), block_rows_for(model, data.header()))
    return _log_likelihood.function(model, blocks)


@compiled()
def _log_certainty(model: Switching, blocks: Blocks) -> Scalar:
    return blocks.total(model.log_certainty)
