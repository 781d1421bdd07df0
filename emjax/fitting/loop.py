"""The one iteration loop. It reports trouble as a status, since nothing can raise under vmap."""

from typing import Generic

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from emjax.algorithms.algorithm import Algorithm, M, Proposal
from emjax.core.blocks import Blocks, Profile
from emjax.core.coordinates import Chart
from emjax.core.flags import any_collapse, worst_status
from emjax.core.parameters import Fixed
from emjax.core.posterior import Counts, Expectation
from emjax.core.precision import epsilon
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
    counts: Counts
    log_likelihood: Float[Array, ""]
    history: Float[Array, " HISTORY"]
    """Of the objective: the log-likelihood plus any log-prior."""
    rounding: Float[Array, ""]
    n_iter: Int[Array, ""]
    status: Int[Array, ""]
    proposal: Proposal[M]
    rule_memory: PyTree

    @property
    def objective(self) -> Float[Array, ""]:
        return self.history[..., -1]


def begin(start: M, settings: Settings) -> State[M]:
    """The state before iteration 0, the pass that scores the start."""
    zero = jnp.zeros_like(settings.tol)
    return State(
        model=start,
        counts=jnp.zeros(start.n_latent, zero.dtype),
        log_likelihood=zero - jnp.inf,
        history=jnp.full(HISTORY, -jnp.inf, zero.dtype),
        rounding=zero,
        n_iter=jnp.int32(-1),
        status=jnp.int32(RUNNING),
        proposal=settings.algorithm.first(start, zero.dtype),
        rule_memory=RULES[settings.stop].first(zero),
    )


def is_due(state: State, until: Int[Array, ""] | int) -> Array:
    return (state.status == int(RUNNING)) & (state.n_iter < until)


def advance(state: State[M], score: Expectation, blocks: Blocks, settings: Settings) -> State[M]:
    """Finish one iteration, given the E-step of the proposed parameters."""
    proposal, fixed, profile = state.proposal, settings.fixed, blocks.profile
    log_prior = proposal.model.log_prior(score.log_likelihood.dtype)
    objective = score.log_likelihood + log_prior
    gain, finite = objective - state.objective, jnp.isfinite(objective)
    # A floor that binds breaks EM's ascent, and leaves the likelihood too rough to refine.
    collapsed = any_collapse(proposal.model.flags(score.counts, profile, fixed))
    rounding = score.rounding + epsilon(objective) * jnp.abs(log_prior)
    ascends = jnp.where(
        proposal.is_em_step,
        collapsed | (gain >= -_slack(rounding + state.rounding, profile)),
        ~collapsed & (gain >= 0),
    )
    kept = finite & ascends
    history = jnp.append(state.history[1:], jnp.where(kept, objective, state.objective))

    def charts(model: M) -> Chart[M]:
        return Chart(model, fixed, profile)

    resolution = rounding + jnp.where(collapsed, 1e-6 * profile.total_weight, 0)
    move = Move(
        history,
        proposal.is_em_step,
        lambda: charts(state.model).locate(proposal.model),
        resolution,
        profile,
    )
    tol = jnp.asarray(settings.tol)
    met, rule_memory = RULES[settings.stop].is_met(state.rule_memory, move, tol)
    status = jnp.where(met & (tol > 0), Status.CONVERGED, RUNNING)
    failure = jnp.where(finite, Status.DECREASED, Status.NON_FINITE)
    image = proposal.model.m_step(score, blocks, fixed)
    return State(
        model=select(kept, proposal.model, state.model),
        counts=jnp.where(kept, score.counts, state.counts),
        log_likelihood=jnp.where(kept, score.log_likelihood, state.log_likelihood),
        history=history,
        rounding=jnp.where(kept, rounding, state.rounding),
        n_iter=state.n_iter + 1,
        status=jnp.where(proposal.is_em_step & ~kept, failure, status).astype(jnp.int32),
        proposal=settings.algorithm.next(proposal, kept, state.model, image, charts),
        rule_memory=rule_memory,
    )


def run(
    state: State[M], blocks: Blocks, settings: Settings, until: Int[Array, ""] | int
) -> State[M]:
    """Iterate until the run ends or has made `until` iterations."""
    return jax.lax.while_loop(
        lambda state: is_due(state, until),
        lambda state: advance(state, state.proposal.model.e_step(blocks), blocks, settings),
        state,
    )


def verdict(state: State, blocks: Blocks, settings: Settings) -> Int[Array, ""]:
    """The status to report: a degenerate model is worse news than how its run stopped."""
    flags = state.model.flags(state.counts, blocks.profile, settings.fixed)
    return jnp.maximum(state.status, worst_status(flags))


def _slack(rounding: Float[Array, ""], profile: Profile) -> Float[Array, ""]:
    """The largest fall that rounding explains, the rounding of the parameters included."""
    coarseness = ((epsilon(rounding) * profile.centre / profile.spread) ** 2).sum()
    return 100 * (rounding + profile.total_weight * coarseness)
