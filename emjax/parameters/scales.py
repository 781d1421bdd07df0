"""What parameters know of the data: the names of its columns, and their units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from emjax.runtime.trees import Module, replace


class Header(NamedTuple):
    """A name for every column of each matrix. A column without one is named by its position."""

    y: tuple[str, ...]
    x: tuple[str, ...]
    gate_x: tuple[str, ...]
    levels: tuple[tuple[str, ...] | None, ...] | None = None
    """For each column of `y`, the levels of any text; or None if no column has any."""
    initial_x: tuple[str, ...] = ()
    classes: tuple[str, ...] | None = None
    """The text that each number in `labels` stands for, if they were text."""

    def levels_of(self, column: int) -> tuple[str, ...] | None:
        """Give the levels of a column of `y`, or None if it holds numbers."""
        return self.levels[column] if self.levels else None

    def level(self, column: int, code: float) -> str:
        """Name one value of a column of `y`: by its text, if it has any."""
        texts = self.levels_of(column)
        return texts[int(code)] if texts and 0 <= code < len(texts) else f"{code:g}"

    def select(self, columns: Sequence[int]) -> "Header":
        """Keep only these columns of `y`."""
        levels = tuple(map(self.levels_of, columns))
        names = tuple(self.y[column] for column in columns)
        return self._replace(y=names, levels=levels if any(levels) else None)


class Scales(Module):
    """The location, scale and amount of the whole data."""

    centre: Float[Array, " columns"]
    std: Float[Array, " columns"]
    total_weight: Float[Array, ""]
    row_weight: Float[Array, ""]
    """What one observation weighs: 1, unless weights were scaled down to average less."""
    x: "Scales | None" = None
    gate_x: "Scales | None" = None
    initial_x: "Scales | None" = None
    elapsed: "Scales | None" = None

    def select(self, columns: Sequence[int]) -> "Scales":
        """Keep only these columns of `y`."""
        index = np.array(columns)
        return replace(self, centre=self.centre[index], std=self.std[index])
