"""Stochastic EM, after Celeux & Diebolt (1985).

A model with classes draws the rows' labels and makes the ordinary E-step on labelled data, so this
needs nothing from a family.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree, UInt32

from emjax.data.data import Data
from emjax.engine.algorithms.algorithm import Algorithm, Evaluation, Proposal, Task
from emjax.engine.m_step import m_step
from emjax.families.flags import worst_status
from emjax.models.abilities import DrawsMissing
from emjax.models.model import Model
from emjax.numerics.draws import split_raw
from emjax.runtime.arguments import whole_number
from emjax.runtime.trees import Module, anywhere_in_batch, select


class _Walk(Module):
    key: UInt32[Array, "..."]
    count: Int[Array, ""]
    latent: PyTree


class StochasticEM(Algorithm):
    """EM on one random draw of the missing data (Celeux & Diebolt 1985).

    The noise lets it wander out of a poor local maximum.

    Args:
        steps: How long it wanders. Plain EM then finishes from the best point that it passed.

    Examples:
        >>> import emjax as em
        >>> start, counts = em.Linkage(theta=0.5), [125, 18, 20, 34]
        >>> solution = em.solve(start, counts, algorithm=em.StochasticEM(steps=20))
        >>> round(float(solution.model.theta), 3)
        0.627
    """

    rows = "whole"

    steps: int = eqx.field(static=True)

    def __init__(self, *, steps: int = 200):
        self.steps = whole_number("steps", steps, 1)

    def check(self, model: Model, data: Data, task: Task) -> None:
        super().check(model, data, task)
        if not isinstance(model, DrawsMissing):
            raise TypeError(
                f"StochasticEM needs missing data to draw, and {model.describe()} has none"
            )
        model.require_sampler("StochasticEM")

    def head_start(self) -> int:
        return self.steps + 32

    def first(self, start: Any, task: Task, key: PRNGKeyArray) -> Proposal:
        key, own = split_raw(key)
        return Proposal(start, True, _Walk(key, jnp.int32(0), start.first_latent(task.blocks, own)))

    def next(self, evaluation: Evaluation, task: Task) -> Proposal:
        walk: _Walk = evaluation.proposal.memory
        here, expectation = evaluation.proposal.model, evaluation.expectation
        key, own = split_raw(walk.key)
        best = select(evaluation.kept, here, evaluation.previous)
        # An empty or collapsed component would never recover, so the walk goes back.
        status = worst_status(here.flags(expectation.counts, task.blocks.scales, task.fixed))
        here = select(jnp.isfinite(expectation.log_likelihood) & (status == 0), here, best)

        def wander() -> tuple[Model, PyTree]:
            drawn, blocks, latent = here.draw_missing(task.blocks, own, walk.latent)
            return m_step(here, drawn, blocks, task.fixed), latent

        wanders = walk.count < self.steps
        any_wanders = anywhere_in_batch(wanders)
        drawn, latent = jax.lax.cond(any_wanders, wander, lambda: (here, walk.latent))
        finish = select(walk.count == self.steps, best, evaluation.em_step(task))
        # Evaluating the best point again gains nothing, which must not look like convergence.
        following = _Walk(key, walk.count + 1, latent)
        return Proposal(select(wanders, drawn, finish), walk.count > self.steps, following)
