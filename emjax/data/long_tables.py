"""Long tables, whose rows name their sequence and their time, and may come in any order.

`Data` keeps the user's order. `Model.read` sorts the rows by `in_order`, and the methods that give
something for each row put it back by `in_given_order`.
"""

import dataclasses
import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from emjax.data.data import Data
from emjax.runtime.aliases import Tree
from emjax.runtime.notices import warn_caller
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced, replace, take

_MOST_EVEN_RATIO = 1.125
"""Gaps that differ by less than this count as equal, as those between calendar months do."""


def in_order(data: Data) -> Data:
    """Put the sequences of a long table end to end, each in the order of time."""
    if data.ranks is None:
        return data
    order = data.ranks.argsort()
    known = data.source.sequences, data.source.times
    sequences, times = (None, None) if is_traced(order) else take(known, np.asarray(order))
    source = dataclasses.replace(data.source, order=order, sequences=sequences, times=times)
    return take(replace(data, ranks=None, source=source), order)


def in_given_order(given: object, results: Tree, axis: int = 0) -> Tree:
    """Put results for the sorted rows in the order of what the user gave as data."""
    if not isinstance(given, Data) or given.ranks is None:
        return results
    return take(results, (slice(None),) * axis + (given.ranks,))


def as_equal_steps(data: Data) -> Data:
    """Drop the times of sorted rows, for a model that takes a step a row. Warn if it misreads."""
    if data.elapsed is not None and not is_traced(data.elapsed):
        elapsed = np.asarray(data.elapsed)
        shortest = elapsed.min(where=elapsed > 0, initial=np.inf)
        if (late := np.flatnonzero(elapsed > _MOST_EVEN_RATIO * shortest)).size:
            row = late[0] if data.source.order is None else data.source.order[late[0]]
            warn_caller(
                f"The times are unevenly spaced: the gap that ends in row {row} is "
                f"{elapsed[late[0]]:g}, and the shortest is {shortest:g}. This model takes one "
                "step for each row, whatever the gap. Add a row with missing responses for each "
                "step that was skipped; or, if only the order matters, give ranks as the time.",
                UserWarning,
            )
    return replace(data, elapsed=None)


@contextmanager
def naming_given_rows(data: Data) -> Iterator[Data]:
    """Make errors about sorted rows name the user's. Yield data for which that is not redone."""
    order = data.source.order
    if order is None or len(order) != data.n_rows or is_traced(order):
        yield data
        return
    try:
        yield replace(data, source=dataclasses.replace(data.source, order=None))
    except (RefusalError, TypeError) as error:
        message = re.sub(r"(?<=\brow )\d+", lambda row: str(order[int(row[0])]), str(error))
        raise type(error)(message) from None
