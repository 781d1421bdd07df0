"""What an item response model asks of its data and of its pattern of discriminations."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from emjax.data.data import Data
from emjax.data.reading import name_column
from emjax.families.status import warn
from emjax.parameters.constraints import Real
from emjax.parameters.restricted import free_constraints, held_entries
from emjax.parameters.restrictions import Fixed, Restriction
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced

_MOST_LEVELS = 50
_NAME = "discrimination"


def require_few_levels(levels: Sequence[tuple], data: Data) -> None:
    """Raise unless each item has at least two levels, and few enough to be a scale."""
    for column, own in enumerate(levels):
        item = name_column(data.columns, column)
        if len(own) < 2:
            raise RefusalError(
                f"{item} has only one level, so it says nothing about a trait; leave it out"
            )
        if len(own) > _MOST_LEVELS:
            raise RefusalError(
                f"{item} has {len(own)} levels, and an item may have {_MOST_LEVELS}; "
                "for measurements, use FactorAnalyzer"
            )


def warn_if_alphabetical(levels: Sequence[tuple], data: Data) -> None:
    """Warn if an item's levels are words in alphabetical order, which is seldom a scale's."""
    for column, own in enumerate(levels):
        are_words = all(isinstance(n, str) and len(n) > 1 and not re.search(r"\d", n) for n in own)
        if are_words and len(own) > 2 and list(own) == sorted(own):
            warn(
                f"The levels of {name_column(data.columns, column)} are taken to rise in "
                f"alphabetical order: {', '.join(own)}. Give their order as levels."
            )
            return


def require_every_level(names: Sequence[Sequence[str]], codes: np.ndarray, data: Data) -> None:
    """Raise if nobody gave one of an item's answers, whose intercept would then be infinite."""
    y = np.asarray(data.y)
    # The first rows nearly always show every level, which spares a pass over the others.
    is_seen = (y[:1000, :, None] == codes).any(0) | np.isnan(codes)
    for column, level in np.argwhere(~is_seen).tolist():
        if not (y[:, column] == codes[column, level]).any():
            raise RefusalError(
                f"{name_column(data.columns, column)} has the level {names[column][level]!r} in no "
                "row, so its intercept has no estimate; leave it out of levels"
            )


def require_identified(
    of_one: tuple[int, int], given: Any, n_correlations: int, fixed: Fixed
) -> None:
    """Raise if the items are too few for the traits, or a pattern leaves them free to turn."""
    if _NAME in fixed:
        return
    (n_items, n_traits), own = of_one, dict(fixed.entries).get(_NAME, Restriction())
    last = max([np.size(given) - 1, *own.normalised, *map(max, own.ties)])
    k = last // (n_items * n_traits) + 1  # A family does not know its number of components.
    shape = (k, *of_one)
    if n_items == 1:
        raise RefusalError("one item cannot identify a trait; give a column for each of several")
    count = free_constraints({_NAME: Real()}, fixed)[_NAME].size(shape) / k + n_correlations
    if count > (pairs := n_items * (n_items - 1) // 2):
        raise RefusalError(
            f"{n_items} items cannot identify {n_traits} trait{'s' * (n_traits > 1)}: their "
            f"{pairs} associations would have to determine {count:g} numbers. Use fewer traits, "
            "or shared='discrimination'"
        )
    if _NAME not in fixed.restrictions or n_traits == 1 or given is None or is_traced(given):
        return
    given, is_held = np.reshape(given, shape), held_entries(Real(), _NAME, shape, fixed)
    if _NAME in fixed.normalised and given[is_held].any():
        raise RefusalError(
            "a shared discrimination of several traits needs zeros above its diagonal, or a "
            "pattern of zeros in fixed"
        )
    generic = np.where(is_held, given, np.random.default_rng(0).uniform(1, 2, shape))
    units = np.eye(n_traits**2).reshape(-1, n_traits, n_traits)
    if n_correlations:
        turns = units[~np.eye(n_traits, dtype=bool).ravel()]
    else:
        turns = (units - units.mT)[np.tri(n_traits, k=-1, dtype=bool).ravel()]
    for values, marks in zip(generic, is_held):
        if not marks.any() or np.linalg.matrix_rank((values @ turns)[:, marks]) < len(turns):
            raise RefusalError(
                "the entries of discrimination that are fixed leave the traits free to rotate, so "
                "the others are not identified. Give each trait an item that loads on no other"
            )
