"""Monte Carlo EM (Wei & Tanner 1990), with a sample that grows as in Booth & Hobert (1999).

No sample is stored: each draw adds only its score. The M-step maximises over the last draw of each
chain, tilted to have the slope of the whole sample (`models/latent/sampling.py`).
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray, PyTree, UInt32

from emjax.data.data import Data
from emjax.data.responsibilities import Expectation
from emjax.engine.algorithms.algorithm import Algorithm, Evaluation, Proposal, Task
from emjax.models.latent.engine import require_draws
from emjax.models.latent.sampling import CHAINS, Sampler
from emjax.models.model import M, Model
from emjax.numerics.draws import split_raw
from emjax.numerics.linalg import solve_by_magnitude
from emjax.runtime.arguments import whole_number
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import Module

_GROWTH = 1.5
_AGREEMENTS = 3


class _Progress(Module):
    key: UInt32[Array, "..."]
    latents: PyTree
    length: Int[Array, ""]
    """The length of each chain in the next iteration."""
    n_met: Int[Array, ""]


class MonteCarloEM(Algorithm):
    """EM whose E-step averages over a `LatentModel`'s draws (Wei & Tanner 1990).

    It needs no likelihood. Independent chains measure their own noise, and the sample grows by half
    whenever that noise swamps the step (after Booth & Hobert 1999). The run stops when, three times
    running, the estimated log-likelihood still to be gained plus its noise is below `tol`, which is
    1e-3 by default.

    Args:
        draws: The size of the first sample.
        max_draws: The size beyond which it does not grow.

    Examples:
        >>> import emjax as em
        >>> start, counts = em.Linkage(theta=0.5), [125, 18, 20, 34]
        >>> solution = em.solve(start, counts, algorithm=em.MonteCarloEM())
        >>> round(float(solution.model.theta), 1)
        0.6
    """

    always_ascends = False
    noise = 0.1

    draws: int = eqx.field(static=True)
    max_draws: int = eqx.field(static=True)

    def __init__(self, *, draws: int = 128, max_draws: int = 1_000_000):
        self.draws = whole_number("draws", draws, 1)
        self.max_draws = whole_number("max_draws", max_draws, self.draws)

    def check(self, model: Model, data: Data, task: Task) -> None:
        require_draws(model, "MonteCarloEM", data)

    def default_tol(self, stop: str) -> float:
        if stop != "gain":
            raise RefusalError("MonteCarloEM has its own stopping rule; leave out stop")
        return 1e-3

    def first(self, start: M, task: Task, key: PRNGKeyArray) -> Proposal[M]:
        key, own = split_raw(key)
        latents = Sampler(start, task.blocks, task.fixed).begin(own)
        progress = _Progress(key, latents, jnp.int32(-(-self.draws // CHAINS)), jnp.int32(0))
        return Proposal(start, False, progress, jnp.array(False))

    def e_step(self, proposal: Proposal, task: Task) -> Expectation:
        return proposal.model.likelihood_only(task.blocks)

    def next(self, evaluation: Evaluation[M], task: Task) -> Proposal[M]:
        progress: _Progress = evaluation.proposal.memory
        key, own = split_raw(progress.key)
        sampler = Sampler(evaluation.proposal.model, task.blocks, task.fixed)
        sample = sampler.run(own, progress.latents, progress.length)

        # Louis's identity turns the gradient, and its noise, into units of log-likelihood.
        slopes = jnp.vstack([sample.gradient, sample.by_chain - sample.gradient])
        gains = (slopes * solve_by_magnitude(sampler.information(sample), slopes)).sum(-1) / 2
        remaining, noise = gains[0], gains[1:].sum() / (CHAINS * (CHAINS - 1))
        grown = jnp.minimum(jnp.ceil(progress.length * _GROWTH), -(-self.max_draws // CHAINS))
        is_met = remaining + noise < task.tol
        is_swamped = (remaining < 4 * noise) & ~is_met
        length = jnp.where(is_swamped, grown.astype(jnp.int32), progress.length)
        n_met = jnp.where(is_met, progress.n_met + 1, 0)
        following = _Progress(key, sample.latents, length, n_met)
        return Proposal(sampler.maximize(sample), False, following, n_met >= _AGREEMENTS)  # pyright: ignore
