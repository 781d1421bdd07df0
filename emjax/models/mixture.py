"""Finite mixtures: each row comes from one of k components."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from emjax.core.arguments import whole_number
from emjax.core.blocks import Block, Blocks, ByRow, Profile
from emjax.core.constraints import Constraint
from emjax.core.data import Data, Header, Names
from emjax.core.family import Family
from emjax.core.flags import Flag
from emjax.core.model import Model
from emjax.core.newton import Newton
from emjax.core.parameters import Fixed, Layout
from emjax.core.posterior import ByComponent, Counts, Expectation, Posterior, Scalar
from emjax.core.precision import optional_floats
from emjax.core.status import Status
from emjax.core.trees import replace
from emjax.families.composite.assortment import Assortment
from emjax.models import membership
from emjax.models.dirichlet import Dirichlet
from emjax.models.gates import ConstantGate, Gate

_EMPTY_ROWS = 1e-3
_UNLABELLED_SHARE = 0.3


class Mixture(Model):
    """A finite mixture.

    Args:
        family: The distribution of the components, whose parameters have a leading component
            axis. For different families, a list or dict of them: each entry is one component,
            or a pair `(family, count)`. Their parameters are then named "key.name".
        n_components: The number of components. It may be left out if the rest shows it.
        weights: The mixing proportions, shape `(k,)`. Left out, they are initialised.
        gate: A `SoftmaxGate`, for proportions that depend on covariates.
        prior: A `Dirichlet` for the weights, or any function from `parameters()` to a log-prior.
        maximizer: The `Newton` that makes the M-step under a prior that is not conjugate.
    """

    family: Family
    gate: Gate
    n_components: int = eqx.field(static=True)

    def __init__(
        self,
        family: Family | Sequence[Any] | Mapping[str, Any],
        n_components: int | None = None,
        *,
        weights: Any = None,
        gate: Gate | None = None,
        prior: Any = None,
        maximizer: Newton | None = None,
    ):
        if isinstance(family, list | tuple | Mapping):
            family = Assortment(family)
        if not isinstance(family, Family):
            raise TypeError(f"family must be a family such as emjax.Gaussian(), not {family!r}")
        if gate is not None and (not isinstance(gate, Gate) or weights is not None):
            raise TypeError("gate must be an emjax.SoftmaxGate(), and takes the place of weights")
        self.set_options(prior, maximizer)
        self.gate = gate or ConstantGate(weights=optional_floats(weights, "weights"))
        k = _implied_count(family, self.gate) if n_components is None else n_components
        self.n_components = whole_number("n_components", k, 1)
        self.family = family.named(Names()).stacked(self.n_components)

    @property
    def weights(self) -> Float[Array, " k"] | None:
        """The mixing proportions, unless a gate makes them vary."""
        return self.gate.parameters().get("weights")

    def predict(self, data: Any) -> Int[Array, " rows"]:
        """The most probable component of each row."""
        return self.for_each_row("row_labels", data)

    def predict_proba(self, data: Any) -> Float[Array, "rows k"]:
        """The posterior probability of each component, for each row."""
        return self.for_each_row("row_posteriors", data)

    # The parameters

    @property
    def n_latent(self) -> int:
        return self.n_components

    def parameter_names(self) -> tuple[str, ...]:
        return (*self.gate.parameter_names(), *self.family.parameter_names())

    def parameters(self) -> dict[str, Array]:
        return self.gate.parameters() | self.family.parameters()

    def updated(self, parameters: Mapping[str, Array]) -> Self:
        others = dict(parameters)
        gating = {name: others.pop(name) for name in self.gate.parameter_names() if name in others}
        return replace(self, gate=self.gate.updated(gating), family=self.family.updated(others))

    def layout(self, header: Header) -> Layout:
        k = self.n_components
        return self.gate.stacked_layout(k, header) | self.family.stacked_layout(k, header)

    def constraints(self, profile: Profile | None) -> dict[str, Constraint]:
        return self.gate.constraints(profile) | self.family.constraints(profile)

    def prior_holders(self) -> list[Model]:
        return super().prior_holders() + self.family.prior_holders()

    # The likelihood and the two steps

    def _log_joint(self, block: Block) -> ByComponent:
        log_densities = self.family.kernel().log_densities(block)
        return membership.log_joint(self.gate.log_weights(block), log_densities, block)

    def row_log_prob(self, block: Block) -> ByRow:
        return jnp.where(membership.leads(block), jax.nn.logsumexp(self._log_joint(block), 0), 0)

    def row_posteriors(self, block: Block) -> ByComponent:
        log_joint = self._log_joint(block)
        # A row that no component can produce says nothing about which did.
        possible = (log_joint > -jnp.inf).any(0)
        return jax.nn.softmax(jnp.where(possible, log_joint, self.gate.log_weights(block)), 0)

    def row_labels(self, block: Block) -> Int[Array, " rows"]:
        return self.row_posteriors(block).argmax(0)

    def row_imputations(self, block: Block) -> Float[Array, "columns rows"]:
        return block.filled(self.family.impute_components(block, self.row_posteriors(block)))

    def complete_log_likelihood(self, block: Block, weights: ByComponent) -> Scalar:
        gating = self.gate.scores(block, membership.as_draws(weights, block))
        return gating.sum() + self.family.scores(block, weights).sum()

    def e_step(self, blocks: Blocks) -> Expectation:
        def weigh(log_densities: ByComponent, block: Block) -> tuple[ByComponent, Scalar]:
            log_joint = membership.log_joint(self.gate.log_weights(block), log_densities, block)
            return membership.weigh(log_joint, block)

        return self.family.expect(blocks, weigh)

    def _gate_posterior(self, posterior: Posterior) -> Posterior:
        """The gate counts draws of a component, where the family counts rows."""
        draws = posterior.through(lambda block, shares: (block, membership.as_draws(shares, block)))
        counts = (
            draws.sum(lambda _, shares: shares.sum(-1)) if posterior.is_grouped else draws.counts
        )
        if isinstance(self.prior, Dirichlet):
            counts += self.prior.concentration - 1
        return draws._replace(counts=counts)

    def maximize_parts(self, statistics: PyTree, posterior: Posterior, fixed: Fixed) -> Self:
        gate = self.gate.maximize(self._gate_posterior(posterior), fixed)
        return replace(self, gate=gate, family=self.family.maximize(statistics, posterior, fixed))

    def draw(self, key: PRNGKeyArray, block: Block) -> Float[Array, "n columns"]:
        label_key, row_key = jax.random.split(key)
        logits = self.gate.log_weights(block)
        labels = jax.random.categorical(label_key, logits, axis=0, shape=block.weights.shape)
        return self.family.draw_components(row_key, labels.astype(jnp.int32), block)

    def log_certainty(self, blocks: Blocks) -> Scalar:
        return blocks.sum(lambda b: jnp.log(self.row_posteriors(b).max(0)) @ membership.draws(b))

    # Starts and ends

    def embed(self, block: Block, profile: Profile) -> Float[Array, "features rows"]:
        return self.family.embed(block, profile)

    def is_anchored(self) -> bool:
        return self.family.is_anchored()

    def anchors(self, profile: Profile) -> Float[Array, "features k"] | None:
        return self.family.anchors(profile)

    def start(self, block: Block, labels: Int[Array, " rows"], profile: Profile) -> Self:
        if block.labels is not None:
            labels = jnp.where(block.labels < 0, labels, block.labels)
        cells = jax.nn.one_hot(labels, self.n_components, dtype=block.weights.dtype, axis=0)
        weights = cells * block.weights
        # A cell that got no row starts as a faint copy of the whole sample.
        weights = jnp.where(weights.any(1, keepdims=True), weights, block.weights / len(labels))
        gate = self.gate.start(weights.sum(1) / weights.sum(), block)
        if block.labels is not None:
            # The partition's numbering is arbitrary, so labelled rows must outweigh its cells.
            known = block.labels >= 0
            weights *= jnp.where(known, 1, _UNLABELLED_SHARE * (known.sum() + 1) / len(known))
        return replace(
            self, gate=gate, family=self.family.start_components(block, weights, profile)
        )

    def flags(self, counts: Counts, profile: Profile, fixed: Fixed) -> list[Flag]:
        empty = counts < _EMPTY_ROWS * profile.row_weight
        entries = self.family.entries_of(empty)
        if "weights" in self.gate.parameter_names() and not isinstance(self.prior, Dirichlet):
            entries["weights"] = empty
        # With nothing else to estimate, a weight of zero is just an answer.
        is_answer = set(self.family.parameter_names()) <= set(fixed)
        status = Status.CONVERGED if is_answer else Status.EMPTY
        flags = self.family.component_flags(counts, profile, fixed)
        return [Flag(status, "there are no rows", empty, entries=entries), *flags]

    def data_flags(self, posterior: Posterior, fixed: Fixed) -> list[Flag]:
        if self.prior is not None and not self.prior.is_conjugate:
            return []
        gating = self.gate.data_flags(self._gate_posterior(posterior), fixed)
        return gating + self.family.component_data_flags(posterior, fixed)

    def is_exchangeable(self) -> bool:
        given = [*self.gate.parameters().values(), *self.family.own_parameters().values()]
        if isinstance(self.prior, Dirichlet):
            given.append(self.prior.concentration.reshape(-1))
        alike = all((value == value[:1]).all() for value in given)
        return alike and not self.has_general_prior()

    def canonical_order(self) -> np.ndarray:
        locations = self.family.locations()
        return (
            super().canonical_order() if locations is None else np.argsort(locations, stable=True)
        )

    def reordered(self, order: np.ndarray) -> Self:
        return replace(self, gate=self.gate.reordered(order), family=self.family.components(order))

    # Meeting the data

    def describe(self) -> str:
        gate = ", gate=SoftmaxGate()" * (not isinstance(self.gate, ConstantGate))
        return f"Mixture({self.family.describe()}, {self.n_components}{gate})"

    def uses(self) -> set[str]:
        return {"labels", "groups"} | self.gate.uses() | self.family.uses()

    def refuse_missing(self, data: Data) -> None:
        self.family.refuse_missing(data)

    def bound(self, data: Data) -> Self:
        membership.check_labels(data, self.n_components)
        if data.x is not None and data.gate_x is not None and "x" not in self.family.uses():
            raise ValueError(f"the data have x, which {self.describe()} does not use beside gate_x")
        return replace(self, gate=self.gate.bound(data), family=self.family.bound(data))

    def implied_columns(self) -> int:
        return self.family.implied_columns(1)

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        if self.prior is None or self.prior.is_conjugate:
            self.gate.check_estimable(data, fixed)
            self.family.check_estimable(data, fixed)


def _implied_count(family: Family, gate: Gate) -> int:
    if isinstance(family, Assortment):
        return family.n_components
    for value in (*gate.parameters().values(), *family.own_parameters().values()):
        if value.ndim:
            return len(value)
    raise ValueError("give n_components, as in Mixture(Gaussian(), 3)")
