"""Single entries that are held at their values, or tied to be equal.

They travel in `fixed`, beside the names of whole parameters, as marks such as "#tie:1,3:coef". The
numbers are places in the flattened parameter. So every chart and every count sees them.

A model whose parameters are not all identified adds marks of its own, without the "#". Those reach
its M-step, which must honour them, and need no given value.
"""

from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

from emjax.runtime.aliases import Fixed


class Restriction(NamedTuple):
    """The restrictions on one parameter, as places in its flattened value."""

    held: tuple[int, ...] = ()
    ties: tuple[tuple[int, ...], ...] = ()


def hold(name: str, place: int) -> str:
    """Write the mark that holds one entry of a parameter."""
    return f"#hold:{place}:{name}"


def tie(name: str, places: Iterable[int]) -> str:
    """Write the mark that makes some entries of a parameter equal."""
    return f"#tie:{','.join(map(str, places))}:{name}"


def normalise(name: str, places: Iterable[int]) -> str:
    """Write the mark by which a model holds some entries at their start, to identify the rest."""
    return f"normalised:{','.join(map(str, places))}:{name}"


def redundant(count: int) -> str:
    """Write the mark for so many free coordinates that the likelihood does not depend on."""
    return f"redundant:{count}:"


def normalised_in(fixed: Fixed) -> dict[str, tuple[int, ...]]:
    """Read the places that a model holds in each parameter."""
    marks = (mark.split(":", 2) for mark in fixed if mark.startswith("normalised:"))
    return {name: tuple(map(int, places.split(","))) for _, places, name in marks}


def n_redundant(fixed: Fixed) -> int:
    """Count the free coordinates that are marked as redundant."""
    return sum(int(mark.split(":")[1]) for mark in fixed if mark.startswith("redundant:"))


def without_normalisation(fixed: Fixed) -> Fixed:
    """Leave out the marks that the model added."""
    return tuple(mark for mark in fixed if not mark.startswith(("normalised:", "redundant:")))


def whole_names(fixed: Fixed) -> Fixed:
    """Leave the marks of single entries out of `fixed`."""
    return tuple(name for name in fixed if not name.startswith("#"))


@cache
def restrictions_in(fixed: Fixed) -> dict[str, Restriction]:
    """Read the marks in `fixed`, for each parameter that is not held as a whole."""
    found: dict[str, Restriction] = {}
    for mark in sorted(set(fixed) - set(whole_names(fixed))):
        kind, numbers, name = mark.split(":", 2)
        places = tuple(map(int, numbers.split(",")))
        held, ties = found.get(name, Restriction())
        is_held = kind == "#hold"
        found[name] = Restriction(held + places * is_held, ties if is_held else (*ties, places))
    return {name: own for name, own in found.items() if name not in fixed}


def with_held_entries(fixed: Fixed) -> set[str]:
    """Name the parameters of which all or part is held at its given value."""
    return {*whole_names(fixed), *(n for n, own in restrictions_in(fixed).items() if own.held)}


def with_prefix_removed(names: Iterable[str], prefix: str) -> Fixed:
    """Keep the names that begin with `prefix`, and the marks on those, and take it off."""
    kept = []
    for mark in names:
        *head, name = mark.split(":", 2) if mark.startswith(("#hold:", "#tie:")) else [mark]
        if name.startswith(prefix):
            kept.append(":".join([*head, name.removeprefix(prefix)]))
    return tuple(kept)
