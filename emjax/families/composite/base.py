"""Named parts, whose parameters appear as "part.name"."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Self, TypeVar

import equinox as eqx
from jaxtyping import Array, PyTree

from emjax.data.blocks import Block
from emjax.data.responsibilities import Responsibilities
from emjax.families.components import Components, as_components
from emjax.families.distribution import ByCell, HasTails, means_of, tails_of
from emjax.families.family import Family
from emjax.families.flags import Flag
from emjax.families.kernels import Delegating, Kernel, recentred
from emjax.families.stacks import maximized
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace

Value = TypeVar("Value")


class Composite(Components, HasTails, Delegating):
    """A family made of named parts, each of which is a family with its own parameters."""

    takes_missing = True

    parts: tuple[Components, ...]
    part_names: tuple[str, ...] = eqx.field(static=True)

    def _adopt(self, parts: Any, read: Callable[[Any], tuple[Components, Any]]) -> tuple[Any, ...]:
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

    def prefixed(self, by_part: Iterable[Mapping[str, Value]]) -> dict[str, Value]:
        """Merge one mapping to a part into one, with keys of the form "part.name"."""
        pairs = zip(self.part_names, by_part)
        return {f"{part}.{name}": value for part, values in pairs for name, value in values.items()}

    def within(self, position: int, fixed: Fixed) -> Fixed:
        """Select the restrictions on the part at `position`, by the part's own names."""
        return fixed.renamed(partial(self._name_within, position))

    def _name_within(self, position: int, name: str) -> str | None:
        prefix = f"{self.part_names[position]}."
        return name.removeprefix(prefix) if name.startswith(prefix) else None

    def _stacks(self) -> Sequence[Components]:
        """Return each part with a leading axis of components."""
        return self.parts

    def _from_stacks(self, every: Iterable[Components]) -> Self:
        """Return a copy whose parts are these stacks, undoing `_stacks`."""
        return self.with_parts(every)

    @abstractmethod
    def _narrowed(self, i: int, responsibilities: Responsibilities) -> Responsibilities:
        """Restrict the responsibilities to the columns or the components of part `i`."""

    @abstractmethod
    def _widened(self, i: int, flag: Flag) -> Flag:
        """Restate a flag of part `i` for the columns and the components of the whole."""

    @abstractmethod
    def _views(self, block: Block) -> list[Block]:
        """Give each part the columns of a block that it reads."""

    @abstractmethod
    def _joined(self, by_part: Sequence[ByCell]) -> ByCell:
        """Join the parts' values for each component and cell."""

    def kernel_in(self, scales: Scales | None) -> Kernel:
        return self.kernel()

    def cell_means(self, block: Block) -> ByCell:
        return self._joined(list(map(means_of, self._stacks(), self._views(block))))

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        lower, upper = zip(*map(tails_of, self._stacks(), self._views(block)))
        return self._joined(lower), self._joined(upper)

    def _gathered(self, by_part: Iterable[list[Flag]]) -> list[Flag]:
        """Turn each part's flags into flags of the whole."""

        def adopted(i: int, flag: Flag) -> Flag:
            entries = {f"{self.part_names[i]}.{name}": mask for name, mask in flag.entries.items()}
            return replace(flag, entries=entries)

        return [adopted(i, self._widened(i, f)) for i, flags in enumerate(by_part) for f in flags]

    def maximize(self, statistics: PyTree, rows: Responsibilities, fixed: Fixed) -> Self:
        return self._from_stacks(
            maximized(part, statistics[i], self._narrowed(i, rows), self.within(i, fixed))
            for i, part in enumerate(self._stacks())
        )

    def recentred(self, statistics: PyTree, earlier: Self) -> PyTree:
        return list(map(recentred, self._stacks(), statistics, earlier._stacks()))

    def data_flags(self, responsibilities: Responsibilities, fixed: Fixed) -> list[Flag]:
        return self._gathered(
            part.data_flags(self._narrowed(i, responsibilities), self.within(i, fixed))
            for i, part in enumerate(self._stacks())
        )

    def with_parts(self, parts: Iterable[Components]) -> Self:
        """Return a copy with these parts in place of its own."""
        return replace(self, parts=tuple(parts))

    def parameter_names(self) -> tuple[str, ...]:
        return tuple(self.prefixed(dict.fromkeys(part.parameter_names()) for part in self.parts))

    def parameters(self) -> dict[str, Array]:
        return self.prefixed(part.parameters() for part in self.parts)

    def updated(self, parameters: Mapping[str, Array]) -> Self:
        return self.with_parts(
            part.updated(
                {own: v for n, v in parameters.items() if (own := self._name_within(i, n))}
            )
            for i, part in enumerate(self.parts)
        )

    def members(self) -> Sequence[Components]:
        return self.parts

    def uses(self) -> set[str]:
        return set().union(*(part.uses() for part in self.parts))
