"""Finite mixtures: each row comes from one of k components."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from emjax.data.blocks import Block, Blocks
from emjax.data.data import Data
from emjax.data.lanes import Lengths
from emjax.data.responsibilities import Expectation, Responsibilities
from emjax.data.steps import Lags
from emjax.families.components import families_in
from emjax.families.family import Family
from emjax.families.flags import Flag
from emjax.families.kernels import expect, kernel_of
from emjax.families.support import Support, support_of
from emjax.models import membership
from emjax.models.checks import drawn_by, for_unseen_rows
from emjax.models.component import ClassShares, Component
from emjax.models.gates import ConstantGate, Gate
from emjax.models.ruled_out import Classifying, fewest_outside
from emjax.models.switching import Switching
from emjax.models.tails import can_draw_truncated, draw_truncated
from emjax.numerics.draws import pick
from emjax.numerics.maximizer import Maximizer
from emjax.numerics.special import log_sum, times_log
from emjax.parameters.dirichlet import Dirichlet, draw_given, log_kernel, pseudo_counts
from emjax.parameters.parametrised import require_parameters
from emjax.parameters.prior import PriorLike
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, ByRow, Scalar, UserData
from emjax.runtime.compiling import compiled
from emjax.runtime.precision import call, optional_floats
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import array_module, is_traced, replace


class Mixture(Switching[Gate], Classifying):
    """A finite mixture: each row comes from one of `k` components (McLachlan & Peel 2000).

    Args:
        family: The distribution of the components, whose parameters have a leading component
            axis. For different families, a list or dict of them: each entry is one component,
            or a pair `(family, count)`. Their parameters are then named "key.name". It may also be
            a model: an `HMM` or a `StateSpace`, to cluster whole sequences, or another `Mixture`.
            An inner parameter whose name this model has too is then "inner.weights".
        n_components: The number of components. It may be left out if the rest shows it.
        weights: The mixing weights, shape `(k,)`. Left out, they are initialised.
        gate: A `SoftmaxGate` or `NeuralGate`, for mixing weights that depend on covariates.
        shared: What all the components have in common: a parameter such as "sigma", an entry such
            as "coef[dose]", or a tuple of them. An entry is spelt without its component.
        prior: A `Dirichlet` for the weights, or any function from `parameters()` to a log-prior.
        maximizer: The `Newton` or `Optax` for the M-step under a prior that is not conjugate.

    Examples:
        >>> import emjax as em
        >>> model = em.Mixture(em.Poisson(rate=[2.0, 12.0]), weights=[0.5, 0.5])
        >>> model.predict([1, 13]).tolist()
        [0, 1]
        >>> round(float(model.log_prob([3])[0]), 2)
        -2.4
    """

    def __init__(
        self,
        family: Family | Component | Sequence[Any] | Mapping[str, Any],
        n_components: int | None = None,
        *,
        weights: UserData = None,
        gate: Gate | None = None,
        shared: str | Iterable[str] = (),
        prior: PriorLike = None,
        maximizer: Maximizer | None = None,
    ):
        if gate is not None and (not isinstance(gate, Gate) or weights is not None):
            raise TypeError(
                "gate must be an emjax.SoftmaxGate() or NeuralGate, and takes the place of weights"
            )
        self._set_options(prior, maximizer)
        self.selector = gate or ConstantGate(weights=optional_floats(weights, "weights"))
        self._adopt(family, n_components, shared)
        self.selector = self.selector.sized(self.n_components)

    @property
    def n_components(self) -> int:
        """The number of components."""
        return self.n_latent

    @property
    def gate(self) -> Gate:
        """The gate, which gives the mixing weights of each row."""
        return self.selector

    @property
    def weights(self) -> Float[Array, " k"] | None:
        """The mixing weights, shape `(k,)`; None if a gate makes them vary."""
        return self.gate.parameters().get("weights")

    def predict(self, data: UserData, *, inner: bool = False) -> Int[Array, " rows"]:
        """Find the most probable component of each row. A group's or a sequence's rows share one.

        Args:
            data: The observations, in any form that `fit` takes.
            inner: If the components are models, whether to give instead each row's class or state
                within its most probable component.

        Returns:
            The labels, shape `(rows,)`.
        """
        if not inner and self._lacks_responses(data):
            return self.predict_proba(data).argmax(1).astype(np.int32)
        return self.for_each_row("row_inner_labels" if inner else "row_labels", data)

    def predict_proba(self, data: UserData, *, inner: bool = False) -> Float[Array, "rows k *m"]:
        """Compute the probability of each component, given each row.

        A row without any response, such as `data.encode` makes of a new subject's covariates, gets
        the probabilities of the gate alone.

        Args:
            data: The observations, in any form that `fit` takes.
            inner: If the components are models with `m` classes or states, whether to divide each
                component's probability among those.

        Returns:
            Probabilities of shape `(rows, k)`, or with `inner` `(rows, k, m)`. A row sums to one.
        """
        if inner or not self._lacks_responses(data):
            return super().predict_proba(data, inner=inner)
        require_parameters(self)
        rows = self.read(data)
        of_gate = call(_gate_probabilities, rows.y, *for_unseen_rows(self, rows))
        if not (is_seen := np.asarray(~np.isnan(rows.y).all(1))).any():
            return of_gate
        seen, units = rows.only(is_seen), np.asarray(rows.units())
        posterior = super().predict_proba(replace(seen, has_missing=bool(np.isnan(seen.y).any())))
        places = np.full(units.max() + 1, -1)  # A group's rows share those of any that was seen.
        places[units[is_seen]] = np.arange(seen.n_rows)
        xp = array_module(of_gate, posterior)
        return xp.where(places[units, None] < 0, of_gate, posterior[places[units]])

    def _lacks_responses(self, data: UserData) -> bool:
        """Say whether some rows have no response, and the components could not read them."""
        if not isinstance(data, Data) or not data.has_missing or is_traced(data):
            return False
        if self.inner or all(family.takes_missing for family in families_in(self)):
            return False
        return bool(np.isnan(data.y).all(1).any())

    def simulate(
        self, key: PRNGKeyArray | int, n: int | None = None, **extras: UserData
    ) -> tuple[Array, Array]:
        """Draw rows, with the components that they came from.

        Args:
            key: A JAX random key or an integer seed.
            n: The number of rows. It may be left out if one of `extras` has an entry to a row.
            **extras: The covariates, `offset`, `trials`, `groups`, `lengths`, `sequence` and
                `time`, as in `Data`.

        Returns:
            The rows, shape `(n, columns)`, and their labels, shape `(n,)`.
        """
        y, labels = drawn_by(_simulate, self, key, n, extras)
        return self.with_text(y), labels

    # The likelihood and the two steps

    def log_joint(self, block: Block) -> ByComponent:
        """Compute the joint log-density of each row, or its group, with each component."""
        log_densities = kernel_of(self.components).log_densities(block)
        return membership.log_joint(self.gate.log_weights(block), log_densities, block)

    def row_log_weights(self, block: Block) -> Float[Array, "k #rows"]:
        return self.given_own_label(self.gate.log_weights(block), block)

    def row_log_prob(self, block: Block) -> ByRow:
        log_prob = jnp.where(membership.leads(block), jax.nn.logsumexp(self.log_joint(block), 0), 0)
        return log_prob if block.truncation is None else log_prob - self.row_log_chance_seen(block)

    def row_log_chance_seen(self, block: Block) -> ByRow:
        return jnp.where(membership.leads(block), self._log_chance_seen(block), 0)

    def _log_chance_seen(self, block: Block) -> ByRow:
        """Give the log-probability that a row, or its whole group, is within its truncation."""
        inside, unlabelled = self.components.log_chances_seen(block), replace(block, labels=None)
        return log_sum(membership.log_joint(self.gate.log_weights(block), inside, unlabelled))

    def _truncated(self, log_likelihood: Scalar, block: Block) -> Scalar:
        """Make a block's log-likelihood conditional on its rows' having been seen at all."""
        if block.truncation is None:
            return log_likelihood
        return (
            log_likelihood - times_log(membership.draws(block), self._log_chance_seen(block)).sum()
        )

    def _nearest_log_joint(self, block: Block) -> tuple[ByComponent, ByRow]:
        """Leave the fewest cells out of each row or group that make it possible, and count them."""
        n_outside, others = support_of(self.components, block)
        log_joint = membership.log_joint(self.gate.log_weights(block), others, block)
        unlabelled = replace(block, labels=None)  # Like log-densities, counts add over a group.
        n_outside = membership.log_joint(jnp.zeros_like(others), n_outside, unlabelled)
        fewest = fewest_outside(n_outside, log_joint > -jnp.inf)
        return jnp.where(n_outside == fewest, log_joint, -jnp.inf), fewest

    def support(self, block: Block) -> Support:
        log_joint, n_outside = self._nearest_log_joint(block)
        return Support(n_outside[None], jax.nn.logsumexp(log_joint, 0)[None])

    def evidence(self, block: Block) -> tuple[ByComponent, Bool[Array, " rows"]]:
        log_joint, n_left_out = self._nearest_log_joint(block)
        return log_joint, n_left_out > 0

    def row_responsibilities(self, block: Block, evidence: PyTree = None) -> ByComponent:
        log_joint = self.log_joint(block) if evidence is None else evidence
        # A row that no component can produce says nothing about which did.
        possible = (log_joint > -jnp.inf).any(0)
        return jax.nn.softmax(jnp.where(possible, log_joint, self.gate.log_weights(block)), 0)

    def row_labels(self, block: Block, evidence: PyTree = None) -> Int[Array, " rows"]:
        return self.row_responsibilities(block, evidence).argmax(0)

    def row_draws(
        self, block: Block, keys: PRNGKeyArray, evidence: PyTree = None
    ) -> Int[Array, "keys rows"]:
        """Draw each row's or group's component once for each key, given the data."""
        resp, leaders = self.row_responsibilities(block, evidence), membership.leaders(block)
        uniforms = partial(jax.random.uniform, shape=leaders.shape, dtype=resp.dtype)
        return jax.vmap(lambda key: pick(resp, uniforms(key)[leaders]))(keys)

    def complete_log_likelihood(self, block: Block, resp: ByComponent) -> Scalar:
        gating = self.gate.weighted_log_densities(block, membership.as_draws(resp, block))
        emitted = self.components.weighted_log_densities(block, resp)
        return self._truncated(gating.sum() + emitted.sum(), block)

    def e_step(self, blocks: Blocks) -> Expectation:
        def weigh(log_densities: ByComponent, block: Block) -> tuple[ByComponent, Scalar]:
            log_joint = membership.log_joint(self.gate.log_weights(block), log_densities, block)
            resp, log_likelihood = membership.weigh(log_joint, block)
            return resp, self._truncated(log_likelihood, block)

        return expect(self.components, blocks, weigh)

    def _gate_responsibilities(self, responsibilities: Responsibilities) -> Responsibilities:
        """Restate responsibilities for the gate, which counts draws of a component, not rows."""
        draws = responsibilities.through(lambda b, resp: (b, membership.as_draws(resp, b)))
        counts = draws.counts if draws.unit_counts is None else draws.unit_counts
        return draws._replace(counts=counts + pseudo_counts(self.prior))

    def maximize_parts(
        self, statistics: PyTree, responsibilities: Responsibilities, fixed: Fixed
    ) -> Self:
        gate = self.gate.maximize(self._gate_responsibilities(responsibilities), fixed)
        family = self.components.m_step(statistics, responsibilities, fixed)
        return replace(self, selector=gate, components=family)

    def draw_with_labels(self, key: PRNGKeyArray, block: Block) -> tuple[Array, Int[Array, " n"]]:
        """Draw a component for each row or group of a block, and then the rows."""
        label_key, row_key = jax.random.split(key)
        logits = self.gate.log_weights(block)
        labels = jax.random.categorical(label_key, logits, axis=0, shape=block.weights.shape)
        labels = labels.astype(jnp.int32)[membership.leaders(block)]
        return self.components.draw_components(row_key, labels, block), labels

    def draw(self, key: PRNGKeyArray, data: Data) -> Data:
        if can_draw_truncated(data):
            return draw_truncated(self, key, data)
        y, labels = self.draw_with_labels(key, Block.of(data))
        return membership.relabelled(self.with_lags_of(data.as_observed(key, y), y), labels)

    def assign(self, blocks: Blocks, key: PRNGKeyArray | None) -> Int[Array, "blocks rows"]:
        def drawn(block: Block, uniforms: ByRow) -> Int[Array, " rows"]:
            own = uniforms if block.groups is None else uniforms[block.groups]
            return pick(self.row_responsibilities(block), own)

        if key is None:
            return blocks.map(lambda block: self.row_labels(block).astype(jnp.int32))
        weights = blocks.stack.weights
        return blocks.map(drawn, jax.random.uniform(key, weights.shape, weights.dtype))

    def draw_posterior(
        self, key: PRNGKeyArray, expectation: Expectation, blocks: Blocks, fixed: Fixed
    ) -> Self:
        first, second = jax.random.split(key)
        statistics, counts = expectation.statistics, expectation.counts
        draws = counts if expectation.unit_counts is None else expectation.unit_counts
        family = self.components.draw_stack(first, statistics, counts, fixed)
        drawn = replace(self, components=family)
        if "weights" in fixed:
            return drawn
        return drawn.updated({"weights": draw_given(second, draws, self.prior)})

    def log_certainty(self, blocks: Blocks) -> Scalar:
        return blocks.sum(
            lambda b: jnp.log(self.row_responsibilities(b).max(0)) @ membership.draws(b)
        )

    def takes_dirichlet(self, prior: Dirichlet) -> bool:
        return isinstance(self.gate, ConstantGate) and prior.fits((self.n_components,))

    def dirichlet_log_density(self) -> Scalar:
        return log_kernel(self.prior, self.gate.parameters()["weights"])

    # Starts and ends

    def start_selector(self, block: Block, resp: ByComponent, scales: Scales) -> Gate:
        totals = jnp.where(self.in_use(), resp.sum(1), 0)
        return self.gate.start(totals / totals.sum(), block)

    def data_flags(self, responsibilities: Responsibilities, fixed: Fixed) -> list[Flag]:
        if self.prior is not None and not self.prior.is_conjugate:
            return []
        gating = self.gate.data_flags(self._gate_responsibilities(responsibilities), fixed)
        return gating + self.components.data_flags(responsibilities, fixed)

    def is_exchangeable(self) -> bool:
        counts = self.prior.concentration if isinstance(self.prior, Dirichlet) else None
        if counts is not None and (is_traced(counts) or np.ptp(counts) > 0):
            return False
        return self.has_alike_components()

    def typical_shares(self) -> ClassShares:
        return super().typical_shares() if self.weights is None else self.weights

    # Meeting the data

    def own_lags(self) -> Lags | None:
        return self.inner and self.inner.model.own_lags()

    def known_lengths(self) -> Lengths | None:
        return self.inner and self.inner.lengths

    def in_sequences(self, data: Data) -> Data:
        """Make each sequence a group, whose rows share a component."""
        if data.groups is not None:
            raise RefusalError(f"{self.describe()} gives each sequence a class, so takes no groups")
        data = super().in_sequences(data)
        return replace(data, groups=data.units())

    def impute(self, data: UserData) -> Float[Array, "rows columns"]:
        return self.impute_steps(data) if self.unit == "sequence" else super().impute(data)

    def uses(self) -> set[str]:
        return super().uses() | {"groups", "unit_weights"}


@compiled()
def _gate_probabilities(model: Mixture, data: Data) -> Float[Array, "rows k"]:
    weights = jnp.exp(model.row_log_weights(Block.of(data)))
    return jnp.broadcast_to(weights, (model.n_components, data.n_rows)).T


@compiled()
def _simulate(model: Mixture, key: PRNGKeyArray, data: Data) -> tuple[Array, Array]:
    y, labels = model.draw_with_labels(key, Block.of(data))
    return y.astype(data.y.dtype), labels
