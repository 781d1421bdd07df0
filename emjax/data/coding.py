"""What data remember of the formula that made them. This imports no library for formulas."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np


class FirstRows(NamedTuple):
    """The columns that a formula read, kept if some were the caller's variables."""

    row_index: Any
    columns: dict[str, Any]
    outside: tuple[str, ...]
    """The names of those that were not the table's."""


@dataclass(frozen=True, eq=False, repr=False)
class Coding:
    """How a table became matrices. Only `Data` holds one, so no model or file holds a formula."""

    responses: tuple[Any, ...]
    """The `Side` that makes each column of `y`."""
    sides: dict[str, Any]
    """Those that make "x", and any "gate_x"."""
    left: dict[str, Any]
    """Each `Variable` of the responses, by name."""
    right: dict[str, Any]
    """Each of the covariates."""
    keywords: dict[str, Any]
    first: FirstRows | None
    has_intercept: bool
    kept: np.ndarray = field(default_factory=lambda: np.ones(0, bool))
    """Which rows of the table were kept."""
    each_spelling: "tuple[dict[str, Any], Coding] | None" = None
    """If spellings of a level were merged: the covariates with them apart, and their coding."""

    def __eq__(self, other: object) -> bool:
        """Tables that were coded alike have one form, so can be batches of a stream."""
        return isinstance(other, Coding) and self.sides is other.sides

    def __hash__(self) -> int:
        return id(self.sides)
