"""Variational Bayes for mixtures of conjugate families.

The model is an ordinary `Mixture` of posterior means, and the posterior lies in the proposal's
memory, so starts, moves and samples need to know nothing of it. A start becomes the posterior after
rows with just the statistics that it expects.

Merges and deletions are proposals, as leaps are. So they run under `jit` and on streams, and the
loop keeps only those that raise the bound.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from emjax.data.data import EXTRAS, Data
from emjax.data.responsibilities import Expectation
from emjax.engine.algorithms.algorithm import Algorithm, Evaluation, Proposal, Task
from emjax.engine.variational.catalogue import require_conjugate
from emjax.engine.variational.leaps import Secants
from emjax.engine.variational.mean_field import MeanField, Posterior
from emjax.engine.variational.merges import Merge, best_merge
from emjax.families.flags import Flag
from emjax.models.mixture import Mixture
from emjax.models.model import M, Model
from emjax.parameters.prior import has_general_prior
from emjax.parameters.scales import Scales
from emjax.parameters.zeros import given_zeros
from emjax.runtime.aliases import Counts, Scalar
from emjax.runtime.compiling import compiled
from emjax.runtime.trees import select

_EARLY_GAIN, _EARLY_GAIN_OF_A_ROW, _LATE_GAIN = 0.5, 1e-4, 0.01
"""There are two sweeps of merges. In each, one is tried whenever a step gains less than this."""
_SWEEPS = 2
_MOST_TRIAL_STEPS, _PATIENCE = 16, 10
"""A merge is given up if so many steps at its present pace would leave it behind."""
_STEPS_BEFORE_A_LEAP = 3
_LEAST_ROWS_IN_USE = 0.5


class _Trial(NamedTuple):
    """A merge that is being refined, and has not yet raised the bound."""

    pair: Bool[Array, "k k"]
    age: Int[Array, ""]
    """The steps that it has had, or 0 if there is no trial."""
    gain: Scalar


class _Memory(NamedTuple):
    posterior: Posterior
    """The posterior whose means are proposed."""
    fallback: Posterior
    """The step from the current posterior."""
    is_leap: Bool[Array, ""]
    secants: Secants
    trial: _Trial
    tried: Bool[Array, "k k"]
    """The pairs whose merge has failed in this sweep."""
    sweep: Int[Array, ""]


class Variational(Algorithm):
    """Variational Bayes for a mixture, under which surplus components empty themselves.

    It raises a lower bound on the log marginal likelihood (Attias 2000; Blei & Jordan 2006), which
    `fit.trace` holds with every constant. The fitted model has the posterior means. Steps are
    extrapolated, and components that share a cluster are merged, wherever that raises the bound.

    It serves mixtures of `Gaussian`, `Poisson`, `Exponential`, `Bernoulli`, `Binomial`,
    `Categorical`, `Multinomial`, and `Independent` of those. The weights may have a `Dirichlet` or
    a `DirichletProcess` as their prior. Priors that are left out are weak ones.

    Examples:
        >>> import emjax as em
        >>> model = em.Mixture(em.Poisson(), 6, prior=em.DirichletProcess(1.0))
        >>> fit = em.fit(model, [1, 2, 3, 21, 22, 23] * 20, algorithm=em.Variational())
        >>> fit.model.family.rate[:2, 0].round().tolist()
        [2.0, 22.0]
    """

    maximizes_likelihood = False
    rows = "padded"

    def check(self, model: Model, data: Data, task: Task) -> None:
        if not isinstance(model, Mixture):
            raise TypeError(
                f"Variational needs a Mixture, not {model.describe()}; "
                "a family alone is Mixture(family, 1)"
            )
        if "weights" not in model.gate.parameter_names():
            raise TypeError("Variational has no conjugate update for a gate")
        if has_general_prior(model):
            raise TypeError("Variational needs conjugate priors, not a function as prior")
        if task.fixed.restrictions:
            raise TypeError(
                "Variational has no conjugate update for entries that are shared or partly fixed"
            )
        for name in given_zeros(model).keys() - set(task.fixed):
            raise TypeError(f"Variational has no conjugate update that keeps the zeros of {name}")
        require_conjugate(model.components, data.n_columns)
        for name in EXTRAS:
            if name not in ("labels", "trials") and getattr(data, name) is not None:
                raise TypeError(f"Variational has no conjugate update for data with {name}")
        if data.design is not None:
            raise TypeError("Variational needs independent rows, not a survey's")

    def check_size(self, model: Model, data: Data) -> None:
        """Any component may stay empty, so their number is only a cap."""

    def first(self, start: M, task: Task, key: PRNGKeyArray) -> Proposal[M]:
        field, k = MeanField(start, task), start.n_latent
        posterior, no = field.imagined(), jnp.array(False)
        no_pair = jnp.zeros((k, k), bool)
        trial = _Trial(no_pair, jnp.int32(0), jnp.zeros_like(task.tol))
        sweep = jnp.int32(0 if _may_merge(start, task) else _SWEEPS)
        memory = _Memory(posterior, posterior, no, Secants.none(posterior), trial, no_pair, sweep)
        return Proposal(field.mean(posterior), True, memory)

    def e_step(self, proposal: Proposal, task: Task) -> Expectation:
        return MeanField(proposal.model, task).e_step(proposal.memory.posterior, task.blocks)

    def penalty(self, proposal: Proposal, expectation: Expectation, task: Task) -> Scalar:
        return -MeanField(proposal.model, task).divergence(proposal.memory.posterior)

    def flags(self, model: Model, counts: Counts, task: Task) -> list[Flag]:
        # Under proper priors nothing collapses, and an empty component is an answer.
        return MeanField(model, task).factor.flags(counts)

    def next(self, evaluation: Evaluation[M], task: Task) -> Proposal[M]:
        known: _Memory = evaluation.proposal.memory
        field, kept, trial = (
            MeanField(evaluation.proposal.model, task),
            evaluation.kept,
            known.trial,
        )
        stepped = field.m_step(known.posterior, evaluation.expectation)
        gain = evaluation.gain / field.unit
        fallback, was_trial = select(kept, stepped, known.fallback), trial.age > 0

        # A merge may take some steps to pass the current bound.
        pace = jnp.where(trial.age > 1, gain - trial.gain, jnp.inf)
        persists = was_trial & ~kept & (trial.age < _MOST_TRIAL_STEPS) & (-gain < _PATIENCE * pace)
        # One that gains next to nothing may only have grown back, and must not be tried for ever.
        is_slow = ~(gain >= _slow_gain(known.sweep, evaluation, field, task))
        has_failed = was_trial & is_slow & ~persists
        is_changed = was_trial & ~is_slow & trial.pair.any(0)
        tried = (known.tried | (has_failed & trial.pair)) & ~is_changed & ~is_changed[:, None]

        has_settled = ~was_trial & (kept | ~known.is_leap) & is_slow
        merge = Merge(stepped, trial.pair)
        if _may_merge(field.model, task):
            merge = best_merge(field, stepped, evaluation.expectation.extra, tried)
        is_due = has_settled & (known.sweep < _SWEEPS)
        merges, ends_sweep = is_due & merge.pair.any(), is_due & ~merge.pair.any()
        age = jnp.where(persists, trial.age + 1, merges.astype(jnp.int32))
        trial = _Trial(jnp.where(merges, merge.pair, trial.pair), age, gain)

        secants = known.secants.judged(known.is_leap, kept).forgotten(was_trial & kept)
        secants = select(was_trial & ~kept, secants, secants.after(known.posterior, stepped))
        # The stopping rules judge by plain steps.
        may_end = known.is_leap & (evaluation.gain < task.tol * task.blocks.scales.row_weight)
        leaps = kept & ~merges & ~may_end & (secants.n_known >= _STEPS_BEFORE_A_LEAP)
        posterior = select(leaps, secants.leap(field, stepped), fallback)
        posterior = select(merges, merge.posterior, select(persists, stepped, posterior))

        sweep = known.sweep + ends_sweep
        memory = _Memory(posterior, fallback, leaps, secants, trial, tried & ~ends_sweep, sweep)
        # Only an EM step can end a run, so none is called one while merges remain.
        return Proposal(field.mean(posterior), ~leaps & (sweep >= _SWEEPS), memory)

    def final_flags(self, model: Model, counts: Counts, task: Task) -> list[Flag]:
        return _flags(model, counts, task)

    def occupied(self, counts: Counts, scales: Scales) -> tuple[int, ...]:
        least = _LEAST_ROWS_IN_USE * np.asarray(scales.row_weight)
        return tuple(np.flatnonzero(np.asarray(counts) >= least).tolist())

    def reason_for_no_errors(self) -> str:
        return (
            "The estimates are posterior means. No standard errors or intervals are given, since "
            "the variational posterior takes the labels to be independent of the parameters, and "
            "so is too narrow. For those, give the number of components in use to fit or to "
            "sample_posterior."
        )


@compiled()
def _flags(model: Model, counts: Counts, task: Task) -> list[Flag]:
    return task.algorithm.flags(model, counts, task)


def _may_merge(model: Model, task: Task) -> bool:
    """Say whether components may trade rows: nothing that is fixed gives them a place."""
    return model.n_latent > 1 and all(name.endswith("covariance") for name in task.fixed)


def _slow_gain(sweep: Array, evaluation: Evaluation, field: MeanField, task: Task) -> Scalar:
    """Give the gain of a step below which the run has settled enough to judge a merge."""
    early = _EARLY_GAIN + _EARLY_GAIN_OF_A_ROW * task.blocks.scales.total_weight / field.unit
    least = jnp.maximum(evaluation.expectation.rounding / field.unit, _LATE_GAIN)
    return jnp.where(sweep == 0, jnp.maximum(early, least), least)
