"""A user's `fixed` and `shared`, read into the restrictions that the engine holds."""

import difflib
import math
import re
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from emjax.models.abilities import Normalises
from emjax.models.model import Model
from emjax.parameters.constraints import Simplex
from emjax.parameters.entries import Entry, entries, labelled
from emjax.parameters.parametrised import shapes_of
from emjax.parameters.restricted import can_restrict
from emjax.parameters.restrictions import NOTHING_FIXED, Fixed, Implies, Restriction
from emjax.parameters.scales import Header
from emjax.parameters.zeros import given_zeros
from emjax.runtime.arguments import one_of, read_strings
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced

_MOST_ENTRIES = 5000
"""A restricted parameter takes dense Newton steps, whose cost grows as its size cubed."""


def read_fixed(fixed: str | Iterable[str], model: Model, header: Header) -> Fixed:
    """Check `fixed` and the model's `shared`, and put both in the form that the engine reads."""
    known, given = model.parameter_names(), model.parameters()
    found = NOTHING_FIXED
    for spelling in read_strings("fixed", fixed):
        if "[" in spelling and spelling not in known:
            chosen = _entries_spelt(spelling, "fixed", model, header)
            name = chosen[0].name
            found = found.restricting(name, [_place(entry, model, header) for entry in chosen])
        else:
            found = found.holding(name := one_of("a name in fixed", spelling, known))
        if name not in given:
            subject = "it" if spelling == name else name
            raise RefusalError(f"fixed names {spelling!r}, but the model gives {subject} no value")
    for spelling in model.shared_entries():
        found = _tied(spelling, model, header, found)
    for name, constraint in model.constraints(None).items():
        if isinstance(own := constraint.of_one_state(), Implies):
            found = own.implied(name, shapes_of(model, header)[name], found)
    for name in found.restrictions:
        _check_restrictable(name, model, header)
    return model.normalised(found, header) if isinstance(model, Normalises) else found


def as_spelt(fixed: Fixed, model: Model, header: Header) -> tuple[str, ...]:
    """List what is held, as a user would give it to `fixed`."""
    held = {name: own.held for name, own in fixed.restrictions.items() if own.held}
    every = (entry for entry in entries(model, header) if entry.name in held) if held else ()
    singles = (str(entry) for entry in every if _place(entry, model, header) in held[entry.name])
    return (*fixed, *singles)


def _tied(spelling: str, model: Model, header: Header, fixed: Fixed) -> Fixed:
    """Tie, across the components, each entry that one item of `shared` names."""
    if "[" not in spelling:
        one_of("a name in shared", spelling, model.parameter_names())
    by_labels: dict[tuple, list[Entry]] = defaultdict(list)
    for entry in _entries_spelt(spelling, "shared", model, header):
        if entry.is_of_component:
            by_labels[entry.place[1:]].append(entry)
    ties, zeros = [], given_zeros(model)
    for group in by_labels.values():
        name, places = group[0].name, [_place(entry, model, header) for entry in group]
        shape, value = shapes_of(model, header)[name], model.parameters().get(name)
        if name in zeros:
            places = [place for place in places if not zeros[name].flat[place]]
        can_be_zero = name in zeros or isinstance(model.constraints(None)[name], Simplex)
        if can_be_zero and 0 < len(places) < shape[0]:
            raise RefusalError(
                f"shared names {spelling!r}, which the model's zeros rule out in part"
            )
        held = fixed.restrictions.get(name, Restriction()).held
        kept = [place for place in places if name in fixed or place in held]
        if kept and not is_traced(value) and np.ptp(np.ravel(value)[kept]):  # pyright: ignore
            raise RefusalError(f"shared names {spelling!r}, but fixed holds it at different values")
        if len(places) > 1:
            ties.append(tuple(places))
    return fixed.restricting(spelling.partition("[")[0].strip(), ties=ties)


def _entries_spelt(spelling: str, argument: str, model: Model, header: Header) -> list[Entry]:
    """Find the entries that a spelling names. In `shared`, it leaves out the component.

    Labels at the end may be left out, to name all their values, and so may a factor's level.
    """
    name, wanted = spelling.partition("[")[0].strip(), _squeezed(spelling)
    one_of(f"a name in {argument}", name, model.parameter_names())
    is_symmetric = model.constraints(None)[name].is_symmetric()
    chosen, spellings = [], []
    for entry in entries(model, header):
        if entry.name == name:
            labels = entry.labels[argument == "shared" and entry.is_of_component :]
            forms = [labels[:count] for count in range(len(labels) + 1)]
            forms += [(*labels[:-2], *labels[:-3:-1])] * is_symmetric
            forms += [(*form[:-1], re.sub(r"\[.*?\]|=.*", "", form[-1])) for form in forms if form]
            spellings.append(labelled(name, labels))
            if wanted in (_squeezed(labelled(name, form)) for form in forms):
                chosen.append(entry)
    if not chosen:
        close = difflib.get_close_matches(spelling, list(dict.fromkeys(spellings)), 3, 0)
        hint = ", which leaves out the component" if argument == "shared" else ""
        raise RefusalError(
            f"{spelling!r} is no entry for {argument}{hint}; {name} has such entries as "
            f"{', '.join(map(repr, close))}"
        )
    return chosen


def _squeezed(spelling: str) -> str:
    return "".join(spelling.split())


def _place(entry: Entry, model: Model, header: Header) -> int:
    return int(np.ravel_multi_index(entry.place, shapes_of(model, header)[entry.name]))


def _check_restrictable(name: str, model: Model, header: Header) -> None:
    shape = shapes_of(model, header)[name]
    subject = f"single entries of {name} cannot be fixed or shared"
    if not can_restrict(model.constraints(None)[name], shape):
        raise RefusalError(f"{subject} in {model.describe()}, whose structure already relates them")
    if math.prod(shape) > _MOST_ENTRIES:
        raise RefusalError(f"{subject}: it has {math.prod(shape):,}, above {_MOST_ENTRIES:,}")
    if model.traits.has_e_step and not model.traits.has_likelihood:
        raise RefusalError(f"{subject} unless {model.describe()} defines log_density")
