"""Named parts, whose parameters appear as "part.name"."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
from jaxtyping import Array, PyTree

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.responsibilities import Expectation, Responsibilities
from emjax.families.components import Components, as_components
from emjax.families.distribution import ByCell, HasTails, means_of, tails_of
from emjax.families.family import Family
from emjax.families.flags import Flag
from emjax.families.inexact import bound
from emjax.families.kernels import Delegating, Kernel, kernel_of, recentred
from emjax.families.support import Support, support_of
from emjax.parameters.constraints import Constraint
from emjax.parameters.prefix import Prefix
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import ByComponent, Counts, Scalar, Tree
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace

OfColumns = TypeVar("OfColumns", Block, Data, Header, Scales)


class Part(NamedTuple):
    """One family within a composite, with the columns and the components that are its own."""

    name: str
    family: Components
    columns: tuple | None = None
    """None if it reads them all."""
    span: slice = slice(None)
    has_axis: bool = True
    """Whether its parameters have an axis of components when those of the whole have one."""

    @property
    def stack(self) -> Components:
        """The family, with a leading axis of components."""
        return self.family if self.has_axis else self.family.take(None)

    def select(self, whole: OfColumns) -> OfColumns:
        """Keep only the part's columns."""
        return whole if self.columns is None else whole.select(self.columns)

    def own_name(self, name: str) -> str | None:
        """Give the part's name for a parameter of the whole, or None if that is another's."""
        return Prefix(f"{self.name}.").removed(name)

    def within(self, fixed: Fixed) -> Fixed:
        """Select the restrictions on the part, by its own names."""
        return fixed.renamed(self.own_name)

    def narrowed(self, rows: Responsibilities) -> Responsibilities:
        """Restrict responsibilities to the part's columns and components."""
        own = rows.through(lambda block, resp: (self.select(block), resp[self.span]))
        return own._replace(counts=rows.counts[self.span], scales=self.select(rows.scales))

    def entries(self, masks: dict[str, Array]) -> dict[str, Array]:
        """Give masks of the entries of `stack` the names and shapes that they have in the whole."""
        values = self.family.parameters()
        return {f"{self.name}.{n}": mask.reshape(values[n].shape) for n, mask in masks.items()}

    def widened(self, flag: Flag, counts: Counts, scales: Scales) -> Flag:
        """Restate one of the part's flags for the whole, which has these counts and scales."""
        flag = replace(flag, entries=self.entries(flag.entries))
        if self.columns is None:
            return flag.among_components(self.span, len(counts))
        return flag.among_columns(self.columns, len(scales.centre))


class Composite(Components, HasTails, Delegating):
    """A family made of named parts, each of which is a family with its own parameters."""

    takes_missing = True

    parts: tuple[Components, ...]
    part_names: tuple[str, ...] = eqx.field(static=True)

    def _adopt(self, parts: object, read: Callable[..., tuple[object, Tree]]) -> tuple[Tree, ...]:
        """Take a mapping or a list of entries, and return what `read` finds beside each family."""
        if not isinstance(parts, Mapping | list | tuple) or not parts:
            raise TypeError(f"the parts must be a list or a dict of families, not {parts!r}")
        named = dict(parts) if isinstance(parts, Mapping) else dict(enumerate(parts))
        families, details = zip(*map(read, named.values()))
        for family in families:
            if not isinstance(family, Family):
                raise TypeError(
                    f"each part must be a family such as emjax.Gaussian(), not {family!r}"
                )
        self.parts = tuple(map(as_components, families))
        self.part_names = tuple(map(str, named))
        if any("." in name for name in self.part_names):
            raise RefusalError(f"the name of a part may not hold a dot: {self.part_names}")
        return details

    def prefixed(self, by_part: Iterable[Mapping[str, Tree]]) -> dict[str, Tree]:
        """Merge one mapping to a part into one, with keys of the form "part.name"."""
        pairs = zip(self.part_names, by_part)
        return {f"{part}.{name}": value for part, values in pairs for name, value in values.items()}

    def with_parts(self, parts: Iterable[Components]) -> Self:
        """Return a copy with these parts in place of its own."""
        return replace(self, parts=tuple(parts))

    @abstractmethod
    def placed(self) -> list[Part]:
        """List the parts, each with its place in the whole."""

    def _located(self, data: Data) -> Self:
        """Find in the data any columns that the parts were given by name."""
        return self

    def _from_stacks(self, every: Iterable[Components]) -> Self:
        """Return a copy in which each part has one of these as its `stack`."""
        pairs = zip(self.placed(), every)
        return self.with_parts(stack if part.has_axis else stack.take(0) for part, stack in pairs)

    def _joined(self, by_part: Sequence[ByCell]) -> ByCell:
        """Join the parts' values for each component and cell: by default, as log-densities are."""
        return self.combined(by_part)

    @abstractmethod
    def combined(self, by_part: Sequence[Tree]) -> Tree:
        """Make the whole's log-densities from the parts', or anything that adds over cells."""

    def joined_counts(self, by_part: Sequence[Counts]) -> Counts:
        """Give the components' counts from the parts'. By default each part has them all."""
        return by_part[0]

    # The two steps

    def kernel(self) -> Kernel:
        return _Kernel(self)

    def support(self, block: Block) -> Support:
        return self.combined([support_of(part.stack, part.select(block)) for part in self.placed()])

    def maximize(self, statistics: PyTree, rows: Responsibilities, fixed: Fixed) -> Self:
        return self._from_stacks(
            part.stack.m_step(own, part.narrowed(rows), part.within(fixed))
            for part, own in zip(self.placed(), statistics)
        )

    def recentred(self, statistics: PyTree, earlier: Self) -> PyTree:
        every = zip(self.placed(), statistics, earlier.placed())
        return [recentred(part.stack, own, before.stack) for part, own, before in every]

    def cell_means(self, block: Block) -> ByCell:
        return self._joined([means_of(part.stack, part.select(block)) for part in self.placed()])

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        lower, upper = zip(*(tails_of(part.stack, part.select(block)) for part in self.placed()))
        return self._joined(lower), self._joined(upper)

    # Starts and flags

    def start_components(self, block: Block, resp: ByComponent, scales: Scales) -> Self:
        return self._from_stacks(
            part.stack.start_components(part.select(block), resp[part.span], part.select(scales))
            for part in self.placed()
        )

    def component_flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        return [
            p.widened(flag, counts, scales)
            for p in self.placed()
            for flag in p.stack.component_flags(counts[p.span], p.select(scales), p.within(fixed))
        ]

    def data_flags(self, responsibilities: Responsibilities, fixed: Fixed) -> list[Flag]:
        return [
            part.widened(flag, responsibilities.counts, responsibilities.scales)
            for part in self.placed()
            for flag in part.stack.data_flags(part.narrowed(responsibilities), part.within(fixed))
        ]

    # The parameters and the data

    def parameter_names(self) -> tuple[str, ...]:
        return tuple(self.prefixed(dict.fromkeys(part.parameter_names()) for part in self.parts))

    def parameters(self) -> dict[str, Array]:
        return self.prefixed(part.parameters() for part in self.parts)

    def updated(self, parameters: Mapping[str, Array]) -> Self:
        return self.with_parts(
            p.family.updated({own: v for n, v in parameters.items() if (own := p.own_name(n))})
            for p in self.placed()
        )

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        by_part = (p.family.constraints(scales and p.select(scales)) for p in self.placed())
        return self.prefixed(by_part)

    def members(self) -> Sequence[Components]:
        return self.parts

    def uses(self) -> set[str]:
        return set().union(*(part.uses() for part in self.parts))

    def refuse_missing(self, data: Data) -> None:
        for part in self._located(data).placed():
            part.family.refuse_missing(part.select(data))

    def bind(self, data: Data) -> Self:
        located = self._located(data)
        return located.with_parts(bound(p.family, p.select(data)) for p in located.placed())

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        for part in self.placed():
            part.family.check_estimable(part.select(data), part.within(fixed))


class _Kernel:
    def __init__(self, whole: Composite):
        self.whole, self.pairs = whole, [(kernel_of(part.stack), part) for part in whole.placed()]

    def log_densities(self, block: Block) -> ByComponent:
        by_part = [kernel.log_densities(part.select(block)) for kernel, part in self.pairs]
        return self.whole.combined(by_part)

    def statistics(self, block: Block, resp: ByComponent) -> PyTree:
        return [kernel.statistics(p.select(block), resp[p.span]) for kernel, p in self.pairs]

    def finish(self, sums: PyTree, log_likelihood: Scalar, scales: Scales) -> Expectation:
        found = [
            kernel.finish(own, log_likelihood, part.select(scales))
            for own, (kernel, part) in zip(sums, self.pairs)
        ]
        return Expectation.joined(found, self.whole.joined_counts([own.counts for own in found]))
