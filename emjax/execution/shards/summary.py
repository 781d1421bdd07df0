"""What one pass can learn about data that it sees a batch at a time."""

from dataclasses import dataclass

import jax
import numpy as np

from emjax.data.data import Data
from emjax.data.joining import in_one_form, joined
from emjax.data.levels import MATRICES
from emjax.data.moments import Moments, moments_of, scales_from
from emjax.parameters.scales import Scales
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import take


@dataclass(frozen=True)
class DataSummary:
    """The counts, moments and extremes of some rows. Summaries of batches can be merged."""

    n_rows: int
    n_units: float
    n_missing: int
    n_censored: int
    shortest: int
    longest: int
    """The number of rows in the largest unit."""
    moments: dict[str, Moments]
    extremes: Data
    """The rows that hold each column's least and greatest value, which a sample would miss.

    They are in the form that holds every batch.
    """

    @staticmethod
    def of(data: Data, n_missing: int) -> "DataSummary":
        """Summarise one batch."""
        sizes = [1] if data.unit == "row" else np.bincount(data.units()).tolist()
        n_censored = data.censoring.count_wide() if data.censoring else 0
        counts = data.n_rows, data.count_units(), n_missing, n_censored, min(sizes), max(sizes)
        return DataSummary(*counts, moments_of(data), _extremes(data))

    def merged(self, other: "DataSummary") -> "DataSummary":
        """Summarise these rows and another summary's together. Raise if their forms differ."""
        if difference := _difference(self.extremes, other.extremes):
            raise RefusalError(f"its {difference} not those of the data before it")
        return DataSummary(
            self.n_rows + other.n_rows,
            self.n_units + other.n_units,
            self.n_missing + other.n_missing,
            self.n_censored + other.n_censored,
            min(self.shortest, other.shortest),
            max(self.longest, other.longest),
            {name: own.merged(other.moments[name]) for name, own in self.moments.items()},
            _extremes(joined([self.extremes, other.extremes])),
        )

    def scales(self) -> Scales:
        """Compute the location and units of the responses and the covariates."""
        return scales_from(self.moments, self.extremes.y.dtype)


def _extremes(data: Data) -> Data:
    matrices = (matrix for name in MATRICES if (matrix := getattr(data, name)) is not None)
    columns = np.concatenate([np.ascontiguousarray(matrix.T) for matrix in matrices])
    ends = (end.reduce(columns, 1, keepdims=True) for end in (np.fmin, np.fmax))
    return take(data, np.unique([(columns == end).argmax(1) for end in ends]))


def _difference(one: Data, other: Data) -> str | None:
    if one.header() != other.header():
        return "columns are"
    if one.y.dtype != other.y.dtype:
        return "precision and type are"
    first, second = map(jax.tree.structure, in_one_form([one, other]))
    return None if first == second else "arguments to Data are"
