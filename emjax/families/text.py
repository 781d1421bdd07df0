"""Which columns of text a model can take, and with which levels."""

from abc import abstractmethod
from typing import Any

import numpy as np

from emjax.data import levels, spellings
from emjax.data.data import Data
from emjax.data.reading import name_column
from emjax.families.fittable import Fittable
from emjax.parameters.parametrised import Parametrised
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import Module, is_traced

TextLevels = dict[int, tuple[str, ...] | None]
"""For each column that may hold text, the levels to code it by; None where there is no text."""


class TakesText(Module):
    """A family for which some columns may be text or categories."""

    @abstractmethod
    def text_levels(self, data: Data) -> TextLevels:
        """Choose the levels of each column that may hold text."""

    def has_text(self) -> bool:
        """Say whether it was given levels that are text."""
        return False


def text_levels(holder: Parametrised, data: Data) -> TextLevels:
    """Find the columns in which a model or family takes text, and the levels that it wants."""
    if isinstance(holder, TakesText):
        return holder.text_levels(data)
    members = [member for member in holder.members() if isinstance(member, Fittable)]
    each = [text_levels(member, data) for member in members]
    return {c: own for c, own in (each or [{}])[0].items() if all(c in other for other in each)}


def levels_seen(data: Data, column: int) -> tuple[str, ...] | None:
    """List the levels that occur in a column, in their order; or give None if it holds numbers."""
    texts = data.header().levels_of(column)
    if texts is None or is_traced(data.y):
        return texts
    found = spellings.unified(levels.seen(data.y[:, column], texts) or texts)
    spellings.warn_of_lookalikes(found, name_column(data.columns, column))
    return found


def two_levels(data: Data, column: int) -> tuple[str, ...] | None:
    """Choose the levels of a yes-or-no column. A category of two keeps both, seen or not."""
    texts = data.header().levels_of(column)
    seen = levels_seen(data, column)
    listed = texts and spellings.unified(texts)
    return listed if listed and len(listed) == 2 else seen


def require_two_levels(data: Data, owner: str) -> None:
    """Raise unless each column of text has exactly two levels."""
    for column, texts in enumerate(data.names.levels or ()):
        if texts is not None and len(texts) != 2:
            raise RefusalError(
                f"{owner} needs two levels, but {name_column(data.columns, column)} has "
                f"{len(texts)}: {', '.join(map(repr, texts[:6]))}; use Categorical()"
            )


def in_levels_of(model: Any, data: Data) -> Data:
    """Code the text of some data by the levels that a model wants, or raise if it takes none."""
    if not (present := data.names.levels):
        return data
    wanted = text_levels(model, data)
    for column, texts in enumerate(present):
        if texts and column not in wanted:
            why = f"{model.describe()} takes no text there. Leave it out, or use Categorical()"
            raise levels.not_numeric(np.asarray(data.y), data.columns, present, column, why)
    return data.with_levels(tuple(map(wanted.get, range(data.n_columns))))
