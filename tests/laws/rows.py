"""Data as plain arrays, so that a law can reorder, repeat or move them without emjax's help."""

from typing import NamedTuple

import numpy as np

import emjax as em

N_ROWS = 240
SIZES = {"row": [1], "group": [3, 3, 5, 5, 4, 4], "sequence": [20, 20, 40, 40, 25, 25, 35, 35]}
"""Units come in pairs of one size. Two copies of one then replace a pair, and no shape changes."""


def units_of(kind, sizes=None):
    """Number each row's unit."""
    sizes = sizes or SIZES[kind]
    sizes = np.tile(sizes, N_ROWS // sum(sizes))
    return np.repeat(np.arange(len(sizes)), sizes)


class Rows(NamedTuple):
    kind: str
    units: np.ndarray
    columns: dict
    """The arguments of `Data` that have an entry to a row; "above" is the limit of truncation."""

    def having(self, **columns):
        return self._replace(columns=self.columns | columns)

    def take(self, rows):
        columns = {name: values[rows] for name, values in self.columns.items()}
        return Rows(self.kind, self.units[rows], columns)

    def of_units(self, chosen):
        """Take these units in this order. One that is chosen twice becomes two."""
        members = [np.flatnonzero(self.units == unit) for unit in chosen]
        units = np.repeat(np.arange(len(members)), [*map(len, members)])
        return self.take(np.concatenate(members))._replace(units=units)

    @property
    def n_units(self):
        return self.units.max() + 1

    def arguments(self):
        arguments = dict(self.columns)
        if "above" in arguments:
            arguments["truncated"] = arguments.pop("above"), None
        if self.kind == "row":
            return arguments
        if self.kind == "group":
            return arguments | {"groups": self.units}
        return arguments | {"lengths": np.unique_counts(self.units).counts}

    def data(self):
        return em.Data(**self.arguments())
