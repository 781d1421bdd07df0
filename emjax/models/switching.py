"""What mixtures and HMMs share: a stack of components, and a way to pick one for each row."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Generic, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from emjax.data.blocks import Block, Blocks
from emjax.data.data import Data
from emjax.data.responsibilities import Expectation
from emjax.families.components import Components, as_components
from emjax.families.composite.assortment import Assortment
from emjax.families.family import Family
from emjax.families.fineness import held_floats
from emjax.families.fittable import unwrapped
from emjax.families.flags import Flag
from emjax.families.status import Status
from emjax.models import membership, reordering
from emjax.models.abilities import DrawsMissing, Normalises, Sortable
from emjax.models.blanks import on_blank_rows
from emjax.models.component import ClassShares, Component
from emjax.models.model import Resizable, Traits, as_model
from emjax.models.model_stack import ModelStack
from emjax.models.naming import ComponentNames
from emjax.models.row_model import RowModel
from emjax.models.selector import Selector, Shares
from emjax.numerics.special import per_component
from emjax.parameters import zeros
from emjax.parameters.constraints import Constraint
from emjax.parameters.dirichlet import Dirichlet, DirichletHolder
from emjax.parameters.parametrised import Layout, Parametrised, require_parameters
from emjax.parameters.prior import has_general_prior
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import ByComponent, Counts, Scalar, UserData
from emjax.runtime.arguments import read_strings, whole_number
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import array_module, is_traced, replace

_EMPTY_ROWS = 1e-3
_UNLABELLED_SHARE = 0.3
_RELATIVE = {"gate", "initial_gate", "transition", "rates", "rate_coef"}
"""The parameters in which a second axis, or a reference, runs over the components."""
_IDLE_SHARE = 1e-18
"""Enough of the sample to give an idle component a start, and too little to move the others."""


S = TypeVar("S", bound=Selector)


class Switching(
    RowModel, Resizable, Sortable, Normalises, DrawsMissing, DirichletHolder, Generic[S]
):
    """A model in which a `Selector` picks one of `k` components for each row."""

    example: ClassVar[str] = "Gaussian(), 3"
    """Arguments that make such a model, for messages."""

    selector: S
    _k: int = eqx.field(static=True)
    _shared: tuple[str, ...] = eqx.field(static=True, repr=False)
    _n_in_use: Int[Array, ""] | None = eqx.field(repr=False)
    """If set, the components from here on are idle: they have no weight, and never gain any."""

    def _adopt(self, family: object, k: int | None, shared: str | Iterable[str]) -> None:
        """Stack `family` as the components. Without `k`, the given parameters must show it."""
        self._n_in_use, self._shared = None, read_strings("shared", shared)
        if isinstance(family, list | tuple | Mapping):
            family = Assortment(family)
        if isinstance(family, Component):
            family = ModelStack(family, self.selector.parameter_names(), self._shared)
        if not isinstance(family, Family):
            raise TypeError(
                "family must be a family such as emjax.Gaussian(), or a Mixture, an HMM or a "
                f"StateSpace; not {family!r}"
            )
        family, name = as_components(family), f"n_{self.latent_name}s"
        if k is None and (k := _implied_count(family, self.selector)) is None:
            raise RefusalError(f"give {name}, as in {type(self).__name__}({self.example})")
        self._k = whole_number(name, k, 1)
        self.components = family.stacked(self._k)
        if both := set(family.parameter_names()) & set(self.selector.parameter_names()):
            raise TypeError(
                f"{family.describe()} has a parameter named {both.pop()!r}, "
                f"and so has a {type(self).__name__}; give it another name"
            )

    @property
    def family(self) -> Any:
        """The distribution of the components, whose parameters have a leading component axis."""
        if self.inner is not None:
            return self.inner.model.named(self._names)
        if self.components.unit == "group":  # `random_effects` matches covariates by name.
            return replace(self.components, _names=self._names)
        return unwrapped(self.components)

    @property
    def inner(self) -> ModelStack | None:
        """The components, if they are models and not a family."""
        return self.components if isinstance(self.components, ModelStack) else None

    @property
    def component_names(self) -> tuple[str, ...]:
        """What the user called each component or state, or else its number as text."""
        return tuple(ComponentNames(self, self.names.classes).short)

    def component(self, index: int) -> Family | Component:
        """Take out one component or state, as a model of its own.

        Args:
            index: Its number, from 0.

        Returns:
            The family or the inner model, with that component's parameters and the column names.

        Examples:
            >>> import emjax as em
            >>> model = em.Mixture(em.Poisson(rate=[2.0, 12.0]), weights=[0.75, 0.25])
            >>> model.component(1).expectation().tolist()
            [12.0]
        """
        require_parameters(self)
        if not 0 <= whole_number("index", index, 0) < self._k:
            raise RefusalError(f"index is {index}, but there are {self._k} {self.latent_name}s")
        if not isinstance(self.components, Assortment) and self.components.own_parameters():
            stack = on_blank_rows(self)[0].components
            own = zeros.rearranged(stack, lambda stack: reordering.taken(stack, index))
            return as_model(own.model if self.inner else own).named(self._names).presented()
        raise TypeError(f"the components of {self.describe()} cannot be taken apart")

    def predict_proba(self, data: UserData, *, inner: bool = False) -> Float[Array, "rows k *m"]:
        """Compute each component's responsibility for each row, or an HMM's smoothed states.

        Args:
            data: The observations, in any form that `fit` takes.
            inner: If the components are models with `m` classes or states, whether to divide each
                component's probability among those.

        Returns:
            Probabilities given all the data, of shape `(rows, k)`, or with `inner` `(rows, k, m)`.
            Each row sums to one.
        """
        if not inner:
            return self.for_each_row("row_responsibilities", data)
        joint = self.for_each_row("row_joint_probabilities", data)
        return joint.reshape(len(joint), self._k, -1)

    def row_joint_probabilities(
        self, block: Block, evidence: PyTree = None
    ) -> Float[Array, "km rows"]:
        """Compute the probability of each pair of a component and a class within it."""
        within = self._inner_models().classify("row_responsibilities", block)
        return jnp.vstack(self.row_responsibilities(block, evidence)[:, None] * within)

    def row_inner_labels(self, block: Block, evidence: PyTree = None) -> Int[Array, " rows"]:
        """Find the likeliest classes within the likeliest components."""
        within = self._inner_models().classify("row_labels", block)
        return jnp.take_along_axis(within, self.row_labels(block, evidence)[None], 0)[0]

    @abstractmethod
    def row_labels(self, block: Block, evidence: PyTree = None) -> Int[Array, " rows"]:
        """Find the most probable components of a block's rows."""

    def _inner_models(self) -> ModelStack:
        if self.inner is None:
            raise TypeError(
                f"inner=True needs components that are models, unlike {self.describe()}"
            )
        return self.inner

    def reorder(self, order: Sequence[int]) -> Self:
        """Renumber the components or states, with their weights, gates, zeros and priors.

        Args:
            order: The present number of the component that is to come first, second and so on.

        Returns:
            A model of the same distribution.

        Examples:
            >>> import emjax as em
            >>> model = em.Mixture(em.Poisson(rate=[2.0, 12.0]), weights=[0.75, 0.25])
            >>> model.reorder([1, 0]).weights.tolist()
            [0.25, 0.75]
        """
        return zeros.rearranged(self, lambda model: reordering.reorder(model, order))

    def given_own_label(self, log_weights: Array, block: Block) -> Array:
        """Give all of a labelled row's probability to its component."""
        if block.labels is None:
            return log_weights
        certain = membership.given_labels(jnp.zeros_like(log_weights), block)
        return jnp.where(block.labels < 0, log_weights, certain)

    # The parameters

    @property
    def n_latent(self) -> int:
        return self._k

    def own_names(self) -> tuple[str, ...]:
        return self.components.component_names() if isinstance(self.components, Assortment) else ()

    def parameter_names(self) -> tuple[str, ...]:
        return (*self.selector.parameter_names(), *self.components.parameter_names())

    def parameters(self) -> dict[str, Array]:
        return self.selector.parameters() | self.components.parameters()

    def updated(self, parameters: Mapping[str, Any]) -> Self:
        others = dict(parameters)
        own = {name: others.pop(name) for name in self.selector.parameter_names() if name in others}
        selector, family = self.selector.updated(own), self.components.updated(others)
        return replace(self, selector=selector, components=family)

    def layout(self, header: Header) -> Layout:
        own = self.selector.stacked_layout(self._k, header)
        return own | self.components.stacked_layout(self._k, header)

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        return self.selector.constraints(scales) | self.components.constraints(scales)

    def shared(self) -> tuple[str, ...]:
        """Name the parameters that have no component axis."""
        return self.components.shared()

    def shared_entries(self) -> tuple[str, ...]:
        return self._shared

    def pooled(self, fixed: Fixed) -> set[str]:
        return self.inner.pooled(fixed) if self.inner else super().pooled(fixed)

    def normalised(self, fixed: Fixed, header: Header) -> Fixed:
        return self.inner.normalised(fixed, header) if self.inner else fixed

    def members(self) -> Sequence[Parametrised]:
        return self.selector, self.components

    # Other numbers of components

    def resized(self, count: int) -> Self:
        """Give the model `count` components, none of them idle. Given values are left alone."""
        family = self.components
        family = family.resized(count) if isinstance(family, Assortment) else family.stacked(count)
        return replace(self, _k=count, _n_in_use=None, components=family)

    def n_in_use(self) -> Any:
        return self._k if self._n_in_use is None else self._n_in_use

    @property
    def traits(self) -> Traits:
        is_plain = self.selector.has_closed_form and not (
            has_general_prior(self) or self._has_ranges
        )
        of_family = Traits(
            has_closed_form=self.components.has_closed_form,
            held_floats=held_floats(self.components),
        )
        traits = self.inner.model.traits if self.inner else of_family
        return traits._replace(
            has_closed_form=is_plain and traits.has_closed_form,
            held_floats=self._k * traits.held_floats,
            has_inner_starts=self.inner is not None,
            adds_over_rows=True,
            has_selector=True,
        )

    def m_step(self, expectation: Expectation, blocks: Blocks, fixed: Fixed) -> Self:
        moved = super().m_step(expectation, blocks, fixed)
        if self._n_in_use is None:
            return moved
        # No rows hold an idle component in place, so it copies the first, and stays finite.
        own, in_use = moved.components.own_parameters(), self.in_use()
        return moved.updated(
            {n: jnp.where(per_component(in_use, v), v, v[:1]) for n, v in own.items()}
        )

    def in_use(self) -> Bool[Array, " k"]:
        """Mark the components that are not idle."""
        return jnp.arange(self._k, dtype=jnp.int32) < self.n_in_use()

    def can_reorder(self, fixed: Fixed) -> bool:
        """Say whether the components could trade places without changing what the model says."""
        if not self.components.own_parameters() or isinstance(self.components, Assortment):
            return False
        if fixed.at_least_partly_held - set(self.components.shared()) or self.is_pinned_by(fixed):
            return False
        unset = self.updated(dict.fromkeys(self.parameters()))
        return unset.is_exchangeable() and self.selector.can_reorder()

    def is_pinned_by(self, fixed: Fixed) -> bool:
        own = _RELATIVE & set(self.selector.parameter_names())
        if any((mask != mask[:1]).any() for mask in zeros.given_zeros(self).values()):
            return True
        return any(r.held or name in own for name, r in fixed.restrictions.items())

    def without_start(self, fixed: Fixed) -> Self:
        """Forget the given values that would decide where a fit to other data begins."""
        kept = {*fixed.at_least_partly_held, *zeros.given_zeros(self)}
        return self.updated(dict.fromkeys(self.components.parameters().keys() - kept))

    # Hard and random labels

    @abstractmethod
    def log_certainty(self, blocks: Blocks) -> Scalar:
        """Return the log-probability, given the data, of the likeliest labelling."""

    @abstractmethod
    def assign(self, blocks: Blocks, key: PRNGKeyArray | None) -> Int[Array, "blocks rows"]:
        """Draw each row's label given the data; without a key, take the likeliest labelling."""

    def draw_missing(
        self, blocks: Blocks, key: PRNGKeyArray, latent: PyTree
    ) -> tuple[Expectation, Blocks, PyTree]:
        labelled = blocks.labelled(self.assign(blocks, key))
        return self.e_step(replace(labelled, is_brief=True)), labelled, None

    def with_default_priors(self, data: Data, scales: Scales, fixed: Fixed) -> Self:
        if not self.selector.has_closed_form or not (self.prior is None or self.prior.is_conjugate):
            raise TypeError(
                "sample_posterior has no conjugate draw for a gate, or under a function as prior"
            )
        return super().with_default_priors(data, scales, fixed)

    # Starts and ends

    @abstractmethod
    def start_selector(self, block: Block, resp: ByComponent, scales: Scales) -> S:
        """Fill in the selector's missing parameters from a partition's responsibilities."""

    def start(self, block: Block, labels: Int[Array, " rows"], scales: Scales) -> Self:
        if block.labels is not None:
            labels = jnp.where(block.labels < 0, labels, block.labels)
        resp = jax.nn.one_hot(labels, self._k, dtype=block.weights.dtype, axis=0) * block.weights
        # A cell that got no row starts as a faint copy of the whole sample.
        share = jnp.where(self.in_use(), 1 / (block.weights > 0).sum(dtype=resp.dtype), _IDLE_SHARE)
        resp = jnp.where(resp.any(1, keepdims=True), resp, block.weights * share[:, None])
        selector = self.start_selector(block, resp, scales)
        if block.labels is not None:
            # The partition's numbering is arbitrary, so labelled rows must outweigh its cells.
            known = block.labels >= 0
            resp *= jnp.where(
                known, 1, _UNLABELLED_SHARE * (known.sum() + 1) / (block.weights > 0).sum()
            )
        family = self.components.start_components(block, resp, scales)
        return replace(self, selector=selector, components=family)

    def flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        empty = counts < _EMPTY_ROWS * scales.row_weight
        entries = self.components.entries_of(empty)
        entries |= {} if isinstance(self.prior, Dirichlet) else self.selector.entries_of(empty)
        # With nothing else to estimate, a weight of zero is just an answer.
        is_answer = set(self.components.parameter_names()) <= set(fixed)
        status = Status.CONVERGED if is_answer else Status.EMPTY
        flags = self.components.component_flags(counts, scales, fixed)
        flags = [Flag(status, "there are no rows", empty, entries=entries), *flags]
        return [replace(flag, raised=flag.raised & self.in_use()) for flag in flags]

    def has_alike_components(self) -> bool:
        """Say whether no given value, and no prior that is not conjugate, marks a component."""
        given = self.components.own_parameters().values()
        alike = all((value == value[:1]).all() for value in given)
        return alike and self.selector.is_symmetric() and not has_general_prior(self)

    def canonical_order(self) -> Any:
        """Find the order that sorts the components by location, with the idle ones last."""
        locations = self.components.locations()
        if locations is None:
            return np.arange(self._k)
        in_use = np.arange(self._k) < self.n_in_use()
        return array_module(locations).where(in_use, locations, np.inf).argsort(stable=True)

    def in_canonical_order(self, counts: Counts, given: "Switching") -> tuple[Self, Counts]:
        order = self.canonical_order()
        model = self.reordered(order)
        if model.inner and given.inner:
            model = replace(model, components=model.inner.each_in_order(given.inner))
        return model, counts[order]

    def typical_shares(self) -> ClassShares:
        return np.full(self._k, 1 / self._k, np.float32)

    def location(self) -> ArrayLike:
        keys = self.components.locations()
        return super().location() if keys is None else (keys * self.typical_shares()).sum()

    def reordered(self, order: np.ndarray, shares: Shares = 1) -> Self:
        """Make component `order[j]` component `j`, with `shares[j]` of its probability."""
        selector, family = self.selector.reordered(order, shares), self.components.take(order)
        return replace(self, selector=selector, components=family)

    # Meeting the data

    def describe(self) -> str:
        gate = self.selector.describe()
        shared = self._shared[0] if len(self._shared) == 1 else self._shared
        options = gate + (f", shared={shared!r}" if shared else "")
        return f"{type(self).__name__}({self.family.describe()}, {self._k}{options})"

    def uses(self) -> set[str]:
        return {"labels"} | self.selector.uses() | super().uses()

    def bind(self, data: Data) -> Self:
        k = self._k if is_traced(self._n_in_use) else int(self.n_in_use())
        membership.check_labels(data, k, self.latent_name)
        is_x_unread = "x" not in self.components.uses() and "x" in self.selector.uses()
        if data.x is not None and data.gate_x is not None and is_x_unread:
            raise RefusalError(
                f"the data have x, which {self.describe()} does not use beside gate_x"
            )
        return replace(super().bind(data), selector=self.selector.bind(data))

    def implied_columns(self) -> int:
        return self.components.implied_columns(1)

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        if self.prior is None or self.prior.is_conjugate:
            self.selector.check_estimable(data, fixed)
            super().check_estimable(data, fixed)


def _implied_count(family: Components, selector: Selector) -> int | None:
    if isinstance(family, Assortment):
        return family.n_components
    given = family.own_parameters().values()
    return selector.n_classes() or next((len(value) for value in given if value.ndim), None)
