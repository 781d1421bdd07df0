"""Samples that stand for all the rows, drawn in one pass by priority (Duffield et al. 2007).

Each unit gets a random priority in proportion to its weight. The units of highest priority are a
sample of any size, and with the right weights its log-likelihood is unbiased for that of all. A
unit is a row, a group, or a stretch of a sequence.

Smaller samples are nested in larger ones, and a stream gives the sample that the same rows would
give in memory. A sample's weights add up to about those of all the rows, so priors keep their
strength.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from emjax.data.data import Data
from emjax.data.joining import joined
from emjax.runtime.trees import replace

_LABELLED_SHARE = 0.1


class Reservoir(NamedTuple):
    """The rows of highest priority among those that have been seen, in their order."""

    rows: Data
    priorities: Float[np.ndarray, " rows"]
    importances: Float[np.ndarray, " rows"]
    """Each row's priority before chance raised it."""
    threshold: float
    """The highest priority that was left out: 0 if none was."""
    stretch: int
    """The length at which sequences are cut."""

    @staticmethod
    def of(data: Data, generator: np.random.Generator, stretch: int) -> "Reservoir":
        """Give a priority to every unit of some rows on the host, without copying them."""
        weights = data.weights if data.positions is None else data.unit_weights
        importances = np.broadcast_to(1.0 if weights is None else weights, data.n_rows)
        if data.groups is not None:
            units, importances = np.asarray(data.groups), np.ones(np.max(data.groups) + 1)
        elif data.positions is not None:
            units = (np.asarray(data.positions) % stretch == 0).cumsum() - 1
            importances = np.maximum.reduceat(importances, np.unique(units, return_index=True)[1])
        else:
            units = slice(None)
        if data.labels is not None and (known := np.asarray(data.labels >= 0)).any():
            # A few labelled rows decide the numbering of the components, so must be drawn.
            boosts = np.ones(len(importances))
            boosts[np.arange(len(boosts))[units][known]] = max(_LABELLED_SHARE / known.mean(), 1)
            importances = importances * boosts
        priorities = importances / (1 - generator.random(len(importances)))
        return Reservoir(data, priorities[units], importances[units], 0.0, stretch)

    @staticmethod
    def merged(parts: Sequence["Reservoir"]) -> "Reservoir":
        """Join the reservoirs of consecutive batches."""
        rows, priorities, importances, thresholds, stretches = zip(*parts)
        priorities, importances = np.concatenate(priorities), np.concatenate(importances)
        whole = Reservoir(joined(list(rows)), priorities, importances, 0, stretches[0])
        return whole.above(max(thresholds))

    def copied(self) -> "Reservoir":
        """Copy the rows, which may be a view of a batch."""
        return self._replace(rows=jax.tree.map(np.array, self.rows))

    def above(self, threshold: float) -> "Reservoir":
        """Keep the units whose priority is above a threshold."""
        if threshold <= self.threshold:
            return self
        kept = np.flatnonzero(self.priorities > threshold)
        arrays = self.priorities[kept], self.importances[kept]
        return Reservoir(self.rows.only(kept), *arrays, threshold, self.stretch)

    def cut_to(self, size: int, least_groups: int = 0) -> "Reservoir":
        """Keep as many whole units as fit in `size` rows, and so many groups however large."""
        if self.rows.n_rows <= size:
            return self
        threshold = np.partition(self.priorities, -size - 1)[-size - 1]
        if least_groups and self.rows.groups is not None:
            threshold = min(threshold, np.union1d(self.priorities, 0)[-least_groups - 1 :][0])
        return self.above(float(threshold))

    def count_units(self) -> int:
        """Count the rows, groups or stretches that are held."""
        return len(np.unique(self.priorities))

    def sample(self) -> Data:
        """Weight the rows to stand for those left out too. Each stretch becomes a sequence."""
        rows = self.rows
        if not self.threshold:
            return rows
        with np.errstate(divide="ignore"):
            factors = np.maximum(self.threshold / self.importances, 1).astype(rows.y.dtype)
        if rows.unit == "group":
            own = 1 if rows.unit_weights is None else rows.unit_weights
            return replace(rows, unit_weights=own * factors)
        rows = replace(rows, weights=factors if rows.weights is None else rows.weights * factors)
        if rows.positions is None or rows.unit_weights is None:
            return rows
        positions = rows.positions % self.stretch if rows.groups is None else rows.positions
        return replace(rows, positions=positions, unit_weights=rows.unit_weights * factors)
