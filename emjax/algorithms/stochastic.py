"""Stochastic EM, after Celeux & Diebolt (1985)."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree, UInt32

from emjax.algorithms.algorithm import Algorithm, M, Proposal, Scored, Task
from emjax.core.arguments import whole_number
from emjax.core.data import Data
from emjax.core.draws import split_raw
from emjax.core.flags import worst_status
from emjax.core.model import Model
from emjax.core.module import Module
from emjax.core.parameters import Fixed
from emjax.core.trees import in_any_lane, select


class _Walk(Module):
    key: UInt32[Array, "..."]
    count: Int[Array, ""]
    latent: PyTree


class StochasticEM(Algorithm):
    """EM on one random draw of the missing data, which can wander out of a poor local maximum.

    Args:
        steps: How long it wanders. Plain EM then finishes from the best point that it passed.
    """

    is_shareable: ClassVar[bool] = False

    steps: int = eqx.field(static=True)

    def __init__(self, *, steps: int = 200):
        self.steps = whole_number("steps", steps, 1)

    def check(self, model: Model, data: Data, fixed: Fixed) -> None:
        super().check(model, data, fixed)
        model.require_sampler("StochasticEM")

    def head_start(self) -> int:
        return self.steps + 32

    def first(self, start: M, task: Task, key: PRNGKeyArray) -> Proposal[M]:
        key, own = split_raw(key)
        return Proposal(start, True, _Walk(key, jnp.int32(0), start.first_latent(task.blocks, own)))

    def next(self, scored: Scored[M], task: Task) -> Proposal[M]:
        walk: _Walk = scored.proposal.memory
        here, score, (key, own) = scored.proposal.model, scored.score, split_raw(walk.key)
        best = select(scored.kept, here, scored.previous)
        # An empty or collapsed component would never recover, so the walk goes back.
        status = worst_status(here.flags(score.counts, task.blocks.profile, task.fixed))
        here = select(jnp.isfinite(score.log_likelihood) & (status == 0), here, best)

        def wander() -> tuple[M, PyTree]:
            drawn, blocks, latent = here.draw_missing(task.blocks, own, walk.latent)
            return here.m_step(drawn, blocks, task.fixed), latent

        wanders = walk.count < self.steps
        drawn, latent = jax.lax.cond(in_any_lane(wanders), wander, lambda: (here, walk.latent))
        finish = select(walk.count == self.steps, best, scored.image(task))
        # Scoring the best point again gains nothing, which must not look like convergence.
        following = _Walk(key, walk.count + 1, latent)
        return Proposal(select(wanders, drawn, finish), walk.count > self.steps, following)
