"""Several copies of a model, as the components of a mixture or the states of an HMM."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from emjax.data.blocks import Block, Blocks
from emjax.data.data import Data, Names, Unit
from emjax.data.inexact import INEXACT
from emjax.data.lanes import Lengths
from emjax.data.levels import DESIGNS
from emjax.data.responsibilities import Expectation, Responsibilities
from emjax.families.completing import Cells, Completes, of_labels
from emjax.families.components import Components, families_in
from emjax.families.distribution import (
    ByCell,
    HasTails,
    Positions,
    marginal_of,
    means_of,
    mixed_means,
    mixed_tails,
    tails_of,
)
from emjax.families.flags import Flag
from emjax.families.kernels import Delegating, Kernel
from emjax.families.status import Status
from emjax.families.support import Support, from_cells
from emjax.models import inner_starts
from emjax.models.abilities import Normalises, Sortable
from emjax.models.checks import refuse_unused
from emjax.models.completing import drawn_cells
from emjax.models.component import Component
from emjax.models.row_model import RowModel
from emjax.models.ruled_out import Classifying
from emjax.models.selector import Combined
from emjax.numerics.gradient_steps import Optax
from emjax.parameters.constraints import Constraint, Simplex
from emjax.parameters.each_copy import InEachCopy
from emjax.parameters.parametrised import (
    Axis,
    ComponentAxis,
    Layout,
    Parametrised,
    is_complete,
    require_parameters,
    shapes_of,
)
from emjax.parameters.prior import has_general_prior, has_prior
from emjax.parameters.restrictions import NOTHING_FIXED, Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import ByComponent, ByRow, Counts, Scalar, Tree
from emjax.runtime.trees import array_module, replace, select, take

_PREFIX = "inner."


class ModelStack(Components, HasTails, Delegating, Normalises, Completes):
    """Any `Component` with a leading axis on its parameters, behind the hooks of a family.

    Each hook maps one of the model's own methods over the copies, on rows that are weighted by
    that copy's responsibilities.
    """

    takes_missing = True
    has_independent_columns = False

    model: Component
    k: int = eqx.field(static=True)
    outer_names: tuple[str, ...] = eqx.field(static=True, repr=False)
    """The outer model's own parameters. An inner one of the same name gets a prefix."""
    outer_shared: tuple[str, ...] = eqx.field(static=True, repr=False)
    lengths: Lengths | None = eqx.field(static=True, repr=False)

    def __init__(self, model: Component, outer_names: tuple[str, ...], shared: tuple[str, ...]):
        within = f"{model.describe()} within another model"
        if has_general_prior(model):
            raise TypeError(f"{within} takes conjugate priors; give the outer model any other")
        if model.shared_entries():
            raise TypeError(f"{within} takes no shared; give that to the outer model")
        leaves = jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, Optax))
        if any(isinstance(leaf, Optax) for leaf in leaves):
            raise TypeError(f"{within} cannot make its M-step by Optax")
        self._set_options()
        self.model, self.k, self.lengths = model.named(Names()), 1, None
        self.outer_names, self.outer_shared = outer_names, shared

    def copy(self, index: int) -> Component:
        """Give one of the models."""
        return self.model.updated(take(self.model.parameters(), index))

    def each(self, function: Callable[..., Tree], *by_copy: PyTree) -> Tree:
        """Map `function` over the models, and over the leading axis of `by_copy`."""

        def apply(values: dict[str, Array], *own: PyTree) -> Tree:
            return function(self.model.updated(values), *own)

        return jax.vmap(apply, axis_size=self.k)(self.model.parameters(), *by_copy)

    def view(self, block: Block, resp: ByRow | None = None) -> Block:
        """Give a block as one of the models sees it, with what is the outer model's left out."""
        block = replace(block, **dict.fromkeys(("truncation", *self._outer_extras())))
        return block if resp is None else block.weighted(resp)

    def _outer_extras(self) -> set[str]:
        if self.model.unit == "row":
            return {"labels", "groups", "positions", "unit_weights"}
        return {"labels"} | ({"groups"} - self.model.uses())

    # The parameters

    def _outer_name(self, name: str) -> str:
        return _PREFIX * (name.replace(_PREFIX, "") in self.outer_names) + name

    def _inner_name(self, name: str) -> str | None:
        if name in self.outer_names:
            return None
        is_prefixed = name.replace(_PREFIX, "") in self.outer_names
        return name.removeprefix(_PREFIX) if is_prefixed else name

    def _outer(self, by_name: Mapping[str, Tree]) -> dict[str, Tree]:
        return {self._outer_name(name): value for name, value in by_name.items()}

    def _inner(self, by_name: Mapping[str, Tree]) -> dict[str, Tree]:
        return {own: value for name, value in by_name.items() if (own := self._inner_name(name))}

    def _with_values(self, values: Mapping[str, Array]) -> Self:
        return replace(self, model=self.model.updated(values))

    def parameter_names(self) -> tuple[str, ...]:
        return tuple(map(self._outer_name, self.model.parameter_names()))

    def parameters(self) -> dict[str, Array]:
        return self._outer(self.model.parameters())

    def updated(self, parameters: Mapping[str, Array]) -> Self:
        return self._with_values(self._inner(parameters))

    def stacked(self, k: int) -> Self:
        return replace(self, k=k)

    def layout(self, header: Header) -> Layout:
        def plain(axis: Axis) -> Axis:
            is_of_classes = isinstance(axis, ComponentAxis)
            return tuple(f"{self.model.latent_name} {j}" for j in axis) if is_of_classes else axis

        return self._outer({n: tuple(map(plain, a)) for n, a in self.model.layout(header).items()})

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        found = self.model.constraints(None)
        each = {} if scales is None else self.each(lambda model: model.constraints(scales))
        # A simplex has no units, and its zeros may differ between the copies.
        return self._outer(
            {
                n: c if isinstance(c, Simplex) else InEachCopy(c, each.get(n))
                for n, c in found.items()
            }
        )

    def members(self) -> Sequence[Component]:
        """List every copy where that matters: each adds its own log-prior."""
        if not is_complete(self) or not has_prior(self.model):
            return [self.model]
        return [self.copy(i) for i in range(self.k)]

    # Restrictions

    def _for_one(self, fixed: Fixed) -> Fixed:
        """Keep the restrictions that hold in every copy, by the names and places of one."""
        fixed, values = fixed.renamed(self._inner_name), self.model.parameters()
        own = Fixed(fixed.names, n_redundant=fixed.n_redundant // self.k)
        for name, (held, _, normalised) in fixed.entries:
            if name in values:
                size = values[name].size // self.k
                places, counts = np.unique(np.array(held, int) % size, return_counts=True)
                first = (place for place in normalised if place < size)
                own = own.restricting(name, places[counts == self.k].tolist(), (), first)
        return own

    def normalised(self, fixed: Fixed, header: Header) -> Fixed:
        if not isinstance(model := self.copy(0), Normalises):
            return fixed
        own, shapes = model.normalised(self._for_one(fixed), header), shapes_of(model, header)
        for name, (held, _, normalised) in own.entries:
            size, outer = math.prod(shapes[name]), self._outer_name(name)
            places = [p + size * i for p in (*held, *normalised) for i in range(self.k)]
            if held or outer in fixed.restrictions:
                fixed = fixed.restricting(outer, held=places)
            else:
                fixed = fixed.restricting(outer, normalised=places)
        return dataclasses.replace(fixed, n_redundant=self.k * own.n_redundant)

    def pooled(self, fixed: Fixed) -> set[str]:
        """Name the parameters whose M-step can add up the statistics of all the copies.

        Those are the parts of the model, such as its family or its transitions, that are shared
        as a whole.
        """
        if has_prior(self.model) or not isinstance(self.model, RowModel):
            return set()
        tied = set(self.outer_shared) - fixed.at_least_partly_held

        def of(part: Parametrised) -> set[str]:
            free = set(map(self._outer_name, part.parameter_names())) - set(fixed)
            if free <= tied:
                return free
            return set().union(*map(of, part.members())) if isinstance(part, Combined) else set()

        return set().union(*map(of, self.model.members()))

    # The two steps

    def kernel_in(self, scales: Scales | None) -> Kernel:
        require_parameters(self)
        return _Kernel(self, scales)

    def _by_row(self, terms: ByComponent, block: Block) -> ByComponent:
        """Share out the terms of a model that adds up its own groups, as a family's are."""
        return (
            terms if self.view(block).groups is None else block.group_totals(terms) * block.shares
        )

    def log_densities(self, block: Block) -> ByComponent:
        return self._by_row(self.each(lambda model: model.row_log_prob(self.view(block))), block)

    def log_chances_seen(self, block: Block) -> ByComponent:
        rows = replace(self.view(block), truncation=block.truncation)
        return self._by_row(self.each(lambda model: model.row_log_chance_seen(rows)), block)

    def support(self, block: Block) -> Support:
        if self.model.unit != "row" or not isinstance(self.model, Classifying):
            return from_cells(self.log_densities(block)[:, None])
        return take(self.each(lambda model: model.support(self.view(block))), np.s_[:, 0])

    def maximize(self, statistics: Expectation, rows: Responsibilities, fixed: Fixed) -> Self:
        pooled, own = self._inner(dict.fromkeys(self.pooled(fixed))), self._for_one(fixed)

        def maximize(model: Component, index: Array, found: Expectation) -> dict[str, Array]:
            moved = model.m_step(found, self._rows(rows, index), own.holding(*pooled))
            return select(found.counts.sum() > 0, moved.parameters(), model.parameters())

        values = self.each(maximize, jnp.arange(self.k), statistics)
        if pooled:
            others = own.holding(*(values.keys() - pooled))
            common = self._maximize_pooled(statistics, rows, others).parameters()
            values |= {name: jnp.broadcast_to(common[name], values[name].shape) for name in pooled}
        return self._with_values(values)

    def _rows(self, responsibilities: Responsibilities, copy: Int[Array, ""]) -> Blocks:
        return cast(Blocks, _Rows(self, responsibilities, copy))

    def _maximize_pooled(
        self, statistics: Expectation, responsibilities: Responsibilities, fixed: Fixed
    ) -> RowModel:
        def added(by_copy: PyTree) -> PyTree:
            return jax.tree.map(lambda each: each.sum(0), by_copy)

        def total(term: Callable) -> PyTree:
            def of_one(model: RowModel, index: Array) -> PyTree:
                rows = self._rows(responsibilities, index)
                return model.responsibilities(whole.counts, rows).sum(term)

            return added(self.each(of_one, jnp.arange(self.k)))

        whole = added(statistics)
        rows = Responsibilities(whole.counts, responsibilities.scales, total, whole.unit_counts)
        return self._with_classes("shared").maximize_parts(whole.statistics, rows, fixed)

    # What a model with classes can say of each row

    def _with_classes(self, purpose: str) -> RowModel:
        if not isinstance(model := self.copy(0), RowModel):
            raise TypeError(
                f"{purpose} needs classes, which {self.describe()} does not have; "
                "component(j) gives the model of one component"
            )
        return model

    def classify(self, method: str, block: Block) -> Float[Array, "k ... rows"]:
        """Apply a method that classifies rows to each of the models."""
        self._with_classes("inner=True")
        rows = self.view(block)
        return self.each(lambda model: getattr(model, method)(rows, model.evidence(rows)[0]))

    def _mixed(self, mix: Callable[..., Tree], of_family: Callable, block: Block) -> Tree:
        if self.model.unit == "sequence" or not isinstance(self.model, RowModel):
            raise TypeError(
                f"a mixture of {self.describe()} gives no distribution of a single step; "
                "component(j) gives the model of one component"
            )
        rows = self.view(block)
        return self.each(lambda m: mix(m.row_log_weights(rows), of_family(m.stack, rows)))

    def cell_means(self, block: Block) -> ByCell:
        return self._mixed(mixed_means, means_of, block)

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        return self._mixed(mixed_tails, tails_of, block)

    def of_columns(self, columns: Positions) -> Self:
        self._with_classes("marginal")
        family = marginal_of(self.model.components, columns, self.implied_columns())  # pyright: ignore
        return replace(self, model=replace(self.model, components=family))

    def given_columns(self, columns: Positions, given: Positions, row: Array) -> Self:
        raise TypeError(f"a mixture of {self.describe()} cannot be conditioned; impute fills cells")

    def impute_components(self, block: Block, resp: ByComponent) -> Float[Array, "d rows"]:
        rows = self.view(block)

        def impute(model: Component) -> Float[Array, "d rows"]:
            evidence = model.evidence(rows)[:1] if isinstance(model, Classifying) else ()
            return model.row_expected_values(rows, *evidence)

        values = self.each(lambda model: jnp.broadcast_to(impute(model), rows.y.shape))
        if not all(family.imputes_means for family in families_in(self.model)):
            resp = jax.nn.one_hot(resp.argmax(0), self.k, dtype=values.dtype, axis=0)
        return (values * resp[:, None]).sum(0)

    # Starts, samples and flags

    def embed(self, block: Block, scales: Scales) -> Float[Array, "features rows"]:
        points = self.copy(0).embed(self.view(block), scales)
        is_by_unit = block.groups is not None and self.view(block).groups is None
        return inner_starts.of_whole_units(points, block) if is_by_unit else points

    def start_components(self, block: Block, resp: ByComponent, scales: Scales) -> Self:
        whole, keys = self.view(block), jax.random.split(inner_starts.key_of(resp), self.k)
        if block.groups is not None:  # A partition may part a unit's rows, and a model needs all.
            resp = block.group_totals(resp) * block.shares * (block.weights > 0)

        def start(model: Component, key: PRNGKeyArray, own: ByRow) -> dict[str, Array]:
            # Classes that the copies share must mean the same in each, so get one partition.
            is_common = self.outer_shared and isinstance(model, RowModel)
            key, among = (keys[0], whole.weights) if is_common else (key, own)
            return inner_starts.start(model, key, whole, own, among, scales).parameters()

        return self._with_values(self.each(start, keys, resp))

    def draw_given(self, key: PRNGKeyArray, labels: Int[Array, " n"], block: Block) -> Cells:
        return of_labels(self.each(lambda model: drawn_cells(model, key, self.view(block))), labels)

    def draw_components(
        self, key: PRNGKeyArray, labels: Int[Array, " n"], block: Block
    ) -> Float[Array, "n columns"]:
        require_parameters(self)
        data = replace(self.view(block).as_data(), has_missing=False, **dict.fromkeys(INEXACT))
        return self.each(lambda model: model.draw(key, data).y)[labels, jnp.arange(len(labels))]

    def component_flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        inner = self.each(lambda model, count: count * model.typical_shares(), counts)
        family = getattr(self.model, "components", self.model).parameter_names()
        if set(map(self._outer_name, family)) <= {*self.outer_shared, *fixed}:
            inner = jnp.broadcast_to(inner.sum(0), inner.shape)  # All the rows bear on each.
        flags = self.each(lambda m, own: m.flags(own, scales, self._for_one(fixed)), inner)
        return list(map(self._by_copy, flags))

    def data_flags(self, responsibilities: Responsibilities, fixed: Fixed) -> list[Flag]:
        def flags(model: Component, index: Array, count: Array) -> list[Flag]:
            rows, counts = self._rows(responsibilities, index), count * model.typical_shares()
            return model.costly_flags(counts, rows, self._for_one(fixed))

        return list(
            map(self._by_copy, self.each(flags, jnp.arange(self.k), responsibilities.counts))
        )

    def _by_copy(self, flag: Flag) -> Flag:
        is_empty, noun = flag.status == Status.EMPTY, self.model.latent_name
        return replace(
            flag,
            message=f"an inner {noun} has no rows" if is_empty else flag.message,
            raised=flag.raised.any(1),
            columns=jax.tree.map(lambda mask: (mask & flag.raised[..., None]).any(1), flag.columns),
            terms=jax.tree.map(lambda mask: (mask & flag.raised[..., None]).any(1), flag.terms),
            entries=self._outer(flag.entries),
        )

    def locations(self) -> Float[Array, " k"]:
        keys = [self.copy(i).location() for i in range(self.k)]
        return array_module(*keys).stack(keys)

    def each_in_order(self, given: Self) -> Self:
        """Sort the classes within each model, unless the `given` stack tells them apart."""
        are_entries_shared = any("[" in spelling for spelling in self.outer_shared)
        if are_entries_shared or given.parameters() or has_prior(given):
            return self
        if not isinstance(given.model, Sortable) or not self.copy(0).can_reorder(NOTHING_FIXED):
            return self
        models = [self.copy(i) for i in range(self.k)]
        # Models that share anything must keep one numbering.
        orders = [models[0 if self.outer_shared else i].canonical_order() for i in range(self.k)]
        values = [model.reordered(order).parameters() for model, order in zip(models, orders)]
        return self._with_values(jax.tree.map(lambda *v: array_module(*v).stack(v), *values))

    # Meeting the data

    def describe(self) -> str:
        return self.model.describe()

    @property
    def unit(self) -> Unit:
        return self.model.unit

    def uses(self) -> set[str]:
        return self.model.uses() - self._outer_extras() - {"missing", *INEXACT}

    def refuse_missing(self, data: Data) -> None:
        if "missing" not in self.model.uses():
            self.model.refuse_missing(data)

    def bind(self, data: Data) -> Self:
        unread = self._outer_extras() | (set(DESIGNS) - self.model.uses())
        refuse_unused(self.model, rows := replace(data, **dict.fromkeys(unread)))
        model = self.model.bind(rows)
        shapes, values = shapes_of(model, data.header()), {}
        for name, value in model.parameters().items():
            if value.size in (1, math.prod(shapes[name])):  # It is given once, for all the copies.
                value = value.reshape(shapes[name] if value.size > 1 else ())
                values[name] = value + np.zeros((self.k, *shapes[name]), value.dtype)
        return replace(
            self,
            model=model.updated(values),
            lengths=Lengths.of(data) if self.unit == "sequence" else None,
        )

    def unbound(self) -> Self:
        return replace(self, model=self.model.presented(), lengths=None)

    def implied_columns(self, stack_axes: int = 0) -> int:
        values = self.model.parameters().items()
        first = {name: v[0] if v.shape[:1] == (self.k,) else v for name, v in values}
        return self.model.updated(first).implied_columns()

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        self.copy(0).check_estimable(replace(data, labels=None), self._for_one(fixed))


class _Rows(NamedTuple):
    """All the rows as one copy sees them. They are read as data in shards are, a block each."""

    stack: ModelStack
    responsibilities: Responsibilities
    copy: Int[Array, ""]

    @property
    def scales(self) -> Scales:
        """The location and units of all the rows."""
        return self.responsibilities.scales

    def total(self, function: Callable[[Blocks], Tree]) -> Tree:
        """Add up `function` over the blocks, weighted by the copy's responsibilities."""
        return self.responsibilities.sum(
            lambda block, resp: function(
                Blocks.of_one(self.stack.view(block, resp[self.copy]), self.scales)
            )
        )


class _Kernel(NamedTuple):
    stack: ModelStack
    scales: Scales | None

    def log_densities(self, block: Block) -> ByComponent:
        return self.stack.log_densities(block)

    def statistics(self, block: Block, resp: ByComponent) -> tuple[Counts, Expectation]:
        def e_step(model: Component, own: ByRow) -> Expectation:
            assert self.scales is not None
            return model.e_step(Blocks.of_one(self.stack.view(block, own), self.scales))

        return resp @ (block.weights > 0), self.stack.each(e_step, resp)

    def finish(
        self, sums: tuple[Counts, Expectation], log_likelihood: Scalar, scales: Scales
    ) -> Expectation:
        return Expectation(*sums, log_likelihood, sums[1].cancelled.sum())
