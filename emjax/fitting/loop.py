"""The one iteration loop. It reports trouble as a status, since nothing can raise under vmap."""

from typing import Generic

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from emjax.algorithms.algorithm import Algorithm, M, Proposal, Scored, Task
from emjax.core.blocks import Blocks, Profile
from emjax.core.coordinates import Chart
from emjax.core.flags import any_collapse, worst_status
from emjax.core.maximizer import primed
from emjax.core.module import Module
from emjax.core.parameters import Fixed
from emjax.core.posterior import Counts, Expectation
from emjax.core.precision import epsilon
from emjax.core.status import Status
from emjax.core.trees import replace, select, take
from emjax.fitting.stopping import RULES, Move
from emjax.models.latent.sampling import Sampler

HISTORY = 64
"""How many log-likelihoods a state remembers, and so the longest round that can be traced."""

LEAST_HISTORY = 11
"""What the stopping rules need."""

RUNNING = Status.MAX_ITER
"""A run holds this status until something else ends it."""


class Settings(Module):
    """How to iterate. Numbers are leaves, so changing them compiles nothing."""

    algorithm: Algorithm
    tol: Float[ArrayLike, ""]
    stop: str = eqx.field(static=True)
    fixed: Fixed = eqx.field(static=True)

    def task(self, blocks: Blocks) -> Task:
        return Task(blocks, self.fixed, jnp.asarray(self.tol))


class State(Module, Generic[M]):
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


def begin(
    start: M, blocks: Blocks, settings: Settings, key: PRNGKeyArray, history: int = HISTORY
) -> State[M]:
    """The state before iteration 0, the pass that scores the start."""
    start, zero = primed(start), jnp.zeros_like(settings.tol)
    return State(
        model=start,
        counts=jnp.zeros(start.n_latent, zero.dtype),
        log_likelihood=zero - jnp.inf,
        history=jnp.full(history, -jnp.inf, zero.dtype),
        rounding=zero,
        n_iter=jnp.int32(-1),
        status=jnp.int32(RUNNING),
        proposal=settings.algorithm.first(start, settings.task(blocks), jax.random.key_data(key)),
        rule_memory=RULES[settings.stop].first(zero),
    )


def is_due(state: State, until: Int[Array, ""] | int) -> Array:
    return (state.status == int(RUNNING)) & (state.n_iter < until)


def score(state: State, blocks: Blocks, settings: Settings) -> Expectation:
    return blocks.total(lambda part: settings.algorithm.score(state.proposal, settings.task(part)))


def advance(state: State[M], found: Expectation, blocks: Blocks, settings: Settings) -> State[M]:
    """Finish one iteration, given the score of the proposed parameters."""
    state, scored = judge(state, found, blocks, settings)
    proposal = settings.algorithm.next(scored, settings.task(blocks))
    if proposal.is_needless is None:
        return replace(state, proposal=proposal)
    ends = proposal.is_needless & (state.status == int(RUNNING))
    return replace(state, proposal=proposal, status=jnp.where(ends, 0, state.status))


def judge(
    state: State[M], score: Expectation, blocks: Blocks, settings: Settings
) -> tuple[State[M], Scored[M]]:
    """Keep or reject the proposal, and apply the stopping rule."""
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
    trusting = not settings.algorithm.always_ascends
    kept = finite & (ascends | trusting)
    history = jnp.append(state.history[1:], jnp.where(kept, objective, state.objective))

    resolution = rounding + jnp.where(collapsed, 1e-6 * profile.total_weight, 0)
    move = Move(
        history,
        proposal.is_em_step,
        lambda: Chart(state.model, fixed, profile).locate(proposal.model),
        resolution,
        profile,
    )
    tol = jnp.asarray(settings.tol)
    met, rule_memory = RULES[settings.stop].is_met(state.rule_memory, move, tol)
    status = jnp.where(met & (tol > 0), Status.CONVERGED, RUNNING)
    failure = jnp.where(finite, Status.DECREASED, Status.NON_FINITE)
    following = State(
        model=select(kept, proposal.model, state.model),
        counts=jnp.where(kept, score.counts, state.counts),
        log_likelihood=jnp.where(kept, score.log_likelihood, state.log_likelihood),
        history=history,
        rounding=jnp.where(kept, rounding, state.rounding),
        n_iter=state.n_iter + 1,
        status=jnp.where((proposal.is_em_step | trusting) & ~kept, failure, status).astype(
            jnp.int32
        ),
        proposal=proposal,
        rule_memory=rule_memory,
    )
    return following, Scored(proposal, score, gain, kept, state.model)


def run(
    state: State[M], blocks: Blocks, settings: Settings, until: Int[Array, ""] | int
) -> State[M]:
    """Iterate until the run ends or has made `until` iterations."""
    return jax.lax.while_loop(
        lambda state: is_due(state, until),
        lambda state: advance(state, score(state, blocks, settings), blocks, settings),
        state,
    )


def verdict(state: State, blocks: Blocks, settings: Settings) -> Int[Array, ""]:
    """The status to report: a degenerate model is worse news than how its run stopped."""
    flags = state.model.flags(state.counts, blocks.profile, settings.fixed)
    return jnp.maximum(state.status, worst_status(flags))


def concluded(state: State[M], blocks: Blocks, settings: Settings) -> State[M]:
    """With its true log-likelihood, where the run has scored something else."""
    if not state.model.has_likelihood():
        return replace(state, log_likelihood=state.log_likelihood * jnp.nan)
    if settings.algorithm.scores_likelihood:
        return state
    return replace(state, log_likelihood=state.model.log_likelihood(blocks))


def heights(
    states: State, base: Int[Array, ""], blocks: Blocks, settings: Settings
) -> Float[Array, " runs"]:
    """What runs are compared by. Without a likelihood, it is estimated relative to one run's."""
    if states.model.has_likelihood():
        return states.objective
    sampler = Sampler(take(states.model, base), blocks, settings.fixed)
    return jax.lax.map(lambda model: sampler.rise_to(jax.random.key(0), model), states.model)


def _slack(rounding: Float[Array, ""], profile: Profile) -> Float[Array, ""]:
    """The largest fall that rounding explains, the rounding of the parameters included."""
    coarseness = ((epsilon(rounding) * profile.centre / profile.spread) ** 2).sum()
    return 100 * (rounding + profile.total_weight * coarseness)
