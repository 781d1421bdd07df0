"""What a fit may not change: whole parameters, single entries, and ties between entries."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Self

from emjax.runtime.trees import Module

Places = tuple[int, ...]
"""Positions in a flattened parameter."""


class Restriction(NamedTuple):
    """The restrictions on the entries of one parameter."""

    held: Places = ()
    ties: tuple[Places, ...] = ()
    normalised: Places = ()
    """The entries that a model holds at their start, to identify the rest. Its M-step does so."""


@dataclasses.dataclass(frozen=True)
class Fixed:
    """All the restrictions of a fit. As a collection, it holds the names of whole parameters."""

    names: tuple[str, ...] = ()
    entries: tuple[tuple[str, Restriction], ...] = ()
    n_redundant: int = 0
    """The number of free coordinates that the likelihood does not depend on."""

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def __bool__(self) -> bool:
        return bool(self.names or self.entries)

    @property
    def restrictions(self) -> dict[str, Restriction]:
        """The restrictions of each parameter that is only partly held, or has ties."""
        return {n: own for n, own in self.entries if (own.held or own.ties) and n not in self}

    @property
    def normalised(self) -> dict[str, Places]:
        """The entries that the model itself holds, in each parameter that has any."""
        return {name: own.normalised for name, own in self.entries if own.normalised}

    @property
    def at_least_partly_held(self) -> set[str]:
        """The parameters of which all or part is held at its given value."""
        return {*self.names, *(name for name, own in self.entries if own.held)}

    def holding(self, *names: str) -> Self:
        """Hold these whole parameters too."""
        return dataclasses.replace(self, names=tuple(sorted({*self.names, *names})))

    def restricting(
        self,
        name: str,
        held: Iterable[int] = (),
        ties: Iterable[Places] = (),
        normalised: Iterable[int] = (),
    ) -> Self:
        """Add to the restrictions on the entries of one parameter."""
        entries = dict(self.entries)
        pairs = zip(entries.get(name, Restriction()), (held, ties, normalised))
        entries[name] = Restriction._make(tuple(sorted({*old, *new})) for old, new in pairs)
        kept = sorted((n, own) for n, own in entries.items() if any(own))
        return dataclasses.replace(self, entries=tuple(kept))

    def without_normalised(self, name: str) -> Self:
        """Free the entries that a model holds in one parameter, for a step that restores them."""
        pairs = ((n, own._replace(normalised=()) if n == name else own) for n, own in self.entries)
        return dataclasses.replace(self, entries=tuple((n, own) for n, own in pairs if any(own)))

    def renamed(self, rename: Callable[[str], str | None]) -> Self:
        """Give the parameters other names, and drop those for which `rename` gives None."""
        entries = tuple((new, own) for name, own in self.entries if (new := rename(name)))
        names = tuple(filter(None, map(rename, self.names)))
        return dataclasses.replace(self, names=names, entries=entries)


NOTHING_FIXED = Fixed()


class Implies(Module):
    """A constraint that restricts entries of its parameter, according to what the user holds.

    Each entry has a coordinate of its own.
    """

    @abstractmethod
    def implied(self, name: str, shape: tuple[int, ...], fixed: Fixed) -> Fixed:
        """Add its restrictions for the named parameter to those of a fit."""
