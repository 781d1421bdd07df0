"""The one iteration loop. It reports trouble as a status, since nothing can raise under vmap.

An iteration is one pass over the rows. `advance` takes the E-step of a proposal and returns the
next state, however that E-step was made. `solve` and small fits iterate in compiled code. Large
fits return to the host after each pass, so that threads can share the rows.

The loop is the safeguard, and an algorithm only chooses proposals: one that is not an EM step is
kept only if it ascends. The log-likelihood that is reported is always that of parameters that were
evaluated.
"""

from typing import Generic

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from emjax.data.blocks import Blocks
from emjax.data.responsibilities import Expectation
from emjax.engine.algorithms.algorithm import Evaluation, Proposal, Task
from emjax.engine.stopping import RULES, Move
from emjax.families.flags import any_collapse, stall_flags, worst_status
from emjax.families.status import Status
from emjax.models.latent.sampling import Sampler
from emjax.models.model import M
from emjax.parameters.priming import primed
from emjax.parameters.scales import Scales
from emjax.runtime import hardware
from emjax.runtime.aliases import Counts, Free
from emjax.runtime.loops import in_strides
from emjax.runtime.precision import epsilon
from emjax.runtime.trees import Module, replace, select, take

HISTORY = 128
"""How many objectives a state remembers, and so the longest round that can be traced."""

LEAST_HISTORY = 11
"""How many objectives the stopping rules need."""

RUNNING = Status.MAX_ITER
"""A run holds this status until something else ends it."""


class State(Module, Generic[M]):
    """All that one run carries from an iteration to the next."""

    model: M
    counts: Counts
    log_likelihood: Float[Array, ""]
    history: Float[Array, " HISTORY"]
    """The latest objectives (log-likelihood plus any log-prior), the newest last."""
    rounding: Float[Array, ""]
    n_iter: Int[Array, ""]
    status: Int[Array, ""]
    proposal: Proposal[M]
    rule_memory: PyTree

    @property
    def objective(self) -> Float[Array, ""]:
        """The current model's log-likelihood plus any log-prior."""
        return self.history[..., -1]


def begin(start: M, task: Task, key: PRNGKeyArray, history: int = HISTORY) -> State[M]:
    """Make the state before iteration 0, which is the pass that evaluates the start."""
    start = task.chart(start).imposed() if task.fixed.restrictions else start
    start, zero = primed(start), jnp.zeros_like(task.tol)
    return State(
        model=start,
        counts=jnp.zeros(start.n_latent, zero.dtype),
        log_likelihood=zero - jnp.inf,
        history=jnp.full(history, -jnp.inf, zero.dtype),
        rounding=zero,
        n_iter=jnp.int32(-1),
        status=jnp.int32(RUNNING),
        proposal=task.algorithm.first(start, task, jax.random.key_data(key)),
        rule_memory=RULES[task.stop].first(zero),
    )


def is_due(state: State, until: Int[Array, ""] | int) -> Array:
    """Say whether a run is still going and has made fewer than `until` iterations."""
    return (state.status == int(RUNNING)) & (state.n_iter < until)


def e_step(state: State, task: Task) -> Expectation:
    """Make the algorithm's E-step at the proposed parameters, over all of the task's rows."""
    return task.blocks.total(lambda shard: task.algorithm.e_step(state.proposal, task.on(shard)))


def advance(state: State[M], expectation: Expectation, task: Task) -> State[M]:
    """Finish one iteration, given the E-step at the proposed parameters."""
    state, evaluation = judge(state, expectation, task)
    proposal = task.algorithm.next(evaluation, task)
    if proposal.is_needless is None:
        return replace(state, proposal=proposal)
    ends = proposal.is_needless & (state.status == int(RUNNING))
    return replace(state, proposal=proposal, status=jnp.where(ends, 0, state.status))


def judge(state: State[M], expectation: Expectation, task: Task) -> tuple[State[M], Evaluation[M]]:
    """Keep or reject the proposal, and apply the stopping rule."""
    proposal = state.proposal
    scales: Scales = task.blocks.scales
    penalty = task.algorithm.penalty(proposal, expectation, task)
    objective: Array = expectation.log_likelihood + penalty
    gain, finite = objective - state.objective, jnp.isfinite(objective)
    # A floor that binds breaks EM's ascent, and leaves the likelihood too rough to refine.
    collapsed = any_collapse(task.algorithm.flags(proposal.model, expectation.counts, task))
    rounding: Array = expectation.rounding + epsilon(objective) * jnp.abs(penalty)
    is_level = gain >= -_slack(rounding + state.rounding, scales)
    ascends = jnp.where(proposal.is_em_step, collapsed | is_level, ~collapsed & (gain >= 0))
    trusting = not task.algorithm.always_ascends
    kept = finite & (ascends | trusting)
    history = jnp.append(state.history[1:], jnp.where(kept, objective, state.objective))

    resolution = jnp.where(collapsed, rounding + 1e-6 * scales.total_weight, rounding)

    def change() -> Free:
        return task.chart(state.model).locate(proposal.model)

    move = Move(history, proposal.is_em_step, change, resolution, scales)
    tol = jnp.asarray(task.tol)
    met, rule_memory = RULES[task.stop].is_met(state.rule_memory, move, tol)
    status = jnp.where(met & (tol > 0), Status.CONVERGED, RUNNING)
    failure = jnp.where(finite, Status.DECREASED, Status.NON_FINITE)
    status = jnp.where((proposal.is_em_step | trusting) & ~kept, failure, status)
    following = State(
        model=select(kept, proposal.model, state.model),
        counts=jnp.where(kept, expectation.counts, state.counts),
        log_likelihood=jnp.where(kept, expectation.log_likelihood, state.log_likelihood),
        history=history,
        rounding=jnp.where(kept, rounding, state.rounding),
        n_iter=state.n_iter + 1,
        status=status.astype(jnp.int32),
        proposal=proposal,
        rule_memory=rule_memory,
    )
    return following, Evaluation(proposal, expectation, gain, kept, state.model)


def run(state: State[M], task: Task, until: Int[Array, ""] | int) -> State[M]:
    """Iterate until the run ends or has made `until` iterations."""

    def iterate(state: State[M]) -> State[M]:
        return advance(state, e_step(state, task), task)

    return in_strides(lambda own: is_due(own, until), iterate, state, turns_per_test(state, task))


def turns_per_test(states: State, task: Task) -> int:
    """Choose how many iterations some runs make between two tests for their end."""
    if not isinstance(task.blocks, Blocks):  # Shards are large, or are read through the host.
        return 1
    return hardware.turns_per_test(task.blocks.stack.y.size * states.counts.size)


def final_status(state: State, task: Task) -> Int[Array, ""]:
    """Give the status to report: a degenerate model is worse news than how its run stopped."""
    flags = task.algorithm.flags(state.model, state.counts, task)
    # A step from a collapsed model may well descend, since the floor there breaks EM's ascent.
    is_excused = (state.status == int(Status.DECREASED)) & any_collapse(flags)
    status = jnp.where(is_excused, 0, state.status)
    return jnp.maximum(status, worst_status(flags + stall_flags(state.model)))


def concluded(state: State[M], task: Task) -> State[M]:
    """Give a state its true log-likelihood, if the run tracked something else; or NaN if none."""
    if not state.model.traits.has_likelihood:
        return replace(state, log_likelihood=state.log_likelihood * jnp.nan)
    if task.algorithm.maximizes_likelihood:
        return state
    return replace(state, log_likelihood=state.model.log_likelihood(task.blocks))


def objectives(states: State, base: Int[Array, ""], task: Task) -> Float[Array, " runs"]:
    """Give each run's objective; without a likelihood, an estimate relative to run `base`."""
    if states.model.traits.has_likelihood:
        return states.objective
    sampler = Sampler(take(states.model, base), task.blocks, task.fixed)
    return jax.lax.map(lambda model: sampler.objective_gain(jax.random.key(0), model), states.model)


def _slack(rounding: Float[Array, ""], scales: Scales) -> Float[Array, ""]:
    """Give the largest fall that rounding explains, the rounding of the parameters included."""
    coarseness = ((epsilon(rounding) * scales.centre / scales.std) ** 2).sum()
    return 100 * (rounding + scales.total_weight * coarseness)
