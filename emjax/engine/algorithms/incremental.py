"""Incremental EM, after Neal & Hinton (1998), as in McLachlan & Ng 5.5."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from emjax.data.blocks import Blocks
from emjax.data.cutting import cut_evenly
from emjax.data.data import Data
from emjax.data.responsibilities import Expectation
from emjax.engine.algorithms.algorithm import Algorithm, Evaluation, Proposal, Task
from emjax.engine.m_step import keeps_statistics, m_step_from
from emjax.families.elliptical.base import structure_of
from emjax.models.mixture import Mixture
from emjax.models.model import M, Model
from emjax.models.row_model import RowModel
from emjax.runtime.arguments import whole_number
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import Module, replace, select

_NEEDED = "that can be kept, which IncrementalEM needs; use EM or Anderson"


class _Statistics(Module):
    by_block: Expectation
    """Each block's statistics, all stated about the locations of `origin`, the start."""
    origin: RowModel
    is_filled: Bool[Array, ""]


class IncrementalEM(Algorithm):
    """EM that makes an M-step after each block of consecutive rows (Neal & Hinton 1998).

    An iteration is one scan of the blocks, and the first scan is a plain EM step. Each scan also
    takes a pass for its log-likelihood.

    Args:
        blocks: The number of blocks. By default it is the number of rows to the power 2/5 for full
            covariances, 3/8 for a common one, and otherwise 1/3 (Ng & McLachlan 2003).

    Examples:
        >>> import emjax as em
        >>> start = em.Mixture(em.Poisson(rate=[1, 10]), weights=[0.5, 0.5])
        >>> solution = em.solve(start, [1, 21, 3, 23] * 5, algorithm=em.IncrementalEM(blocks=2))
        >>> solution.model.family.rate.ravel().round(2).tolist()
        [2.0, 22.0]
    """

    always_ascends = False
    rows = "whole"

    blocks: int | None = eqx.field(static=True)

    def __init__(self, *, blocks: int | None = None):
        self.blocks = None if blocks is None else whole_number("blocks", blocks, 1)

    def check(self, model: Model, data: Data, task: Task) -> None:
        if not isinstance(model, Mixture) or data.groups is not None:
            raise TypeError("IncrementalEM needs a Mixture of independent rows, without groups")
        if data.censoring or data.truncation:
            raise TypeError(f"censored or truncated rows have no statistics {_NEEDED}")
        if (self.blocks or 1) > data.n_rows:
            raise RefusalError(
                f"blocks is {self.blocks}, but the data have only {data.n_rows} rows"
            )

    def cut(self, model: Model, data: Data, block_rows: int, n_shares: int = 1) -> Blocks:
        count = self.blocks or max(round(data.n_rows ** _block_exponent(model)), 1)
        return cut_evenly(data, block_rows, count)

    def first(self, start: M, task: Task, key: PRNGKeyArray) -> Proposal[M]:
        assert isinstance(start, RowModel)
        if not keeps_statistics(start, task.blocks, task.fixed):
            raise TypeError(
                f"the M-step of {start.describe()} has no closed form in statistics {_NEEDED}"
            )
        shapes = jax.eval_shape(lambda: start.e_step(task.blocks))
        count = task.blocks.n_minibatches
        by_block = jax.tree.map(lambda s: jnp.zeros((count, *s.shape), s.dtype), shapes)
        return Proposal(start, True, _Statistics(by_block, start, jnp.array(False)))

    def next(self, evaluation: Evaluation[M], task: Task) -> Proposal[M]:
        stored: _Statistics = evaluation.proposal.memory
        count, origin = task.blocks.n_minibatches, stored.origin

        def update(carry: tuple, block: tuple) -> tuple[tuple, Expectation]:
            (model, total), (index, old) = carry, block
            own = model.e_step(replace(task.blocks, share=index, n_shares=count))
            own = origin.recentred_expectation(own, model)
            total = jax.tree.map(lambda whole, out, into: whole - out + into, total, old, own)
            recentred = model.recentred_expectation(total, origin)
            moved = m_step_from(model, recentred, task.blocks.scales, task.fixed)
            return (select(stored.is_filled | (index == count - 1), moved, model), total), own

        first = evaluation.proposal.model, jax.tree.map(lambda each: each.sum(0), stored.by_block)
        blocks = jnp.arange(count, dtype=jnp.int32), stored.by_block
        (model, _), by_block = jax.lax.scan(update, first, blocks)
        return Proposal(model, True, _Statistics(by_block, origin, jnp.array(True)))


def _block_exponent(model: Model) -> float:
    """Give the power of the number of rows that Ng & McLachlan take for the number of blocks."""
    form = structure_of(model.components)
    if form is None or form.n_axes < 2:
        return 1 / 3
    return 3 / 8 if form.is_shared else 2 / 5
