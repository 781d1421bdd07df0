"""The one iteration loop. It reports trouble as a status, since nothing can raise under vmap."""

from typing import Generic

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from emjax.algorithms.algorithm import Algorithm, M, Proposal
from emjax.core.blocks import Blocks
from emjax.core.coordinates import Chart
from emjax.core.model import Expectation, Fixed
from emjax.core.status import Status
from emjax.core.trees import select
from emjax.fitting.stopping import RULES, Move

HISTORY = 64
"""How many log-likelihoods a state remembers, and so the longest round that can be traced."""

RUNNING = Status.MAX_ITER
"""A run holds this status until something else ends it."""


class Settings(eqx.Module):
    """How to iterate. Numbers are leaves, so changing them compiles nothing."""

    algorithm: Algorithm
    tol: Float[ArrayLike, ""]
    stop: str = eqx.field(static=True)
    fixed: Fixed = eqx.field(static=True)


class State(eqx.Module, Generic[M]):
    model: M
    history: Float[Array, " HISTORY"]
    rounding: Float[Array, ""]
    n_iter: Int[Array, ""]
    status: Int[Array, ""]
    proposal: Proposal[M]
    rule_memory: PyTree

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        return self.history[..., -1]


def begin(start: M, settings: Settings) -> State[M]:
    """The state before iteration 0, the pass that scores the start."""
    zero = jnp.zeros_like(settings.tol)
    return State(
        model=start,
        history=jnp.full(HISTORY, -jnp.inf, zero.dtype),
        rounding=zero,
        n_iter=jnp.int32(-1),
        status=jnp.int32(RUNNING),
        proposal=settings.algorithm.first(start),
        rule_memory=RULES[settings.stop].first(zero),
    )


def is_due(state: State, until: Int[Array, ""] | int) -> Array:
    return (state.status == int(RUNNING)) & (state.n_iter < until)


def advance(state: State[M], score: Expectation, blocks: Blocks, settings: Settings) -> State[M]:
    """Finish one iteration, given the E-step of the proposed parameters."""
    proposal, fixed = state.proposal, settings.fixed
    gain = score.log_likelihood - state.log_likelihood
    finite, floored = jnp.isfinite(score.log_likelihood), score.floored > 0
    ascends = jnp.where(
        proposal.is_em_step,
        floored | (gain >= -_slack(score, state, blocks)),
        ~floored & (gain >= 0),
    )
    kept = finite & ascends
    log_likelihood = jnp.where(kept, score.log_likelihood, state.log_likelihood)
    history = jnp.append(state.history[1:], log_likelihood)

    def change() -> Array:
        return Chart(state.model, fixed).locate(proposal.model)

    move = Move(history, proposal.is_em_step, change, score.rounding, blocks.profile)
    tol = jnp.asarray(settings.tol)
    met, rule_memory = RULES[settings.stop].is_met(state.rule_memory, move, tol)
    status = jnp.where(met & (tol > 0), Status.CONVERGED, RUNNING)
    failure = jnp.where(finite, Status.DECREASED, Status.NON_FINITE)
    image = proposal.model.m_step(score.statistics, blocks, fixed)
    return State(
        model=select(kept, proposal.model, state.model),
        history=history,
        rounding=jnp.where(kept, score.rounding, state.rounding),
        n_iter=state.n_iter + 1,
        status=jnp.where(proposal.is_em_step & ~kept, failure, status).astype(jnp.int32),
        proposal=settings.algorithm.next(proposal, kept, state.model, image, fixed),
        rule_memory=rule_memory,
    )


def run(state: State[M], blocks: Blocks, settings: Settings, until: Int[Array, ""]) -> State[M]:
    """Iterate until the run ends or has made `until` iterations."""
    return jax.lax.while_loop(
        lambda state: is_due(state, until),
        lambda state: advance(state, state.proposal.model.e_step(blocks), blocks, settings),
        state,
    )


def verdict(state: State, blocks: Blocks, settings: Settings) -> Int[Array, ""]:
    """The status to report: a degenerate model is worse news than how its run stopped."""
    degeneracy = state.model.degeneracy(blocks.profile, settings.fixed).max()
    return jnp.maximum(state.status, degeneracy)


def _slack(score: Expectation, state: State, blocks: Blocks) -> Float[Array, ""]:
    """The largest fall that rounding explains, the rounding of the parameters included."""
    eps = jnp.finfo(score.rounding.dtype).eps
    profile = blocks.profile
    coarseness = ((eps * profile.centre / profile.spread) ** 2).sum()
    return 100 * (score.rounding + state.rounding + profile.total_weight * coarseness)
