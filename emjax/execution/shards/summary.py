"""What one pass can learn about data that it sees a batch at a time."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from emjax.data.data import Data
from emjax.data.joining import Form, joined
from emjax.parameters.scales import Scales
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace, take

_MATRICES = ("y", "x", "gate_x")


class _Moments(NamedTuple):
    weight: np.ndarray
    mean: np.ndarray
    squares: np.ndarray

    @staticmethod
    def of(columns: np.ndarray, weights: np.ndarray) -> "_Moments":
        seen = ~np.isnan(columns)
        weight = seen @ weights
        mean = np.where(seen, columns, 0) @ weights / np.where(weight > 0, weight, 1)
        return _Moments(weight, mean, np.where(seen, columns - mean[:, None], 0) ** 2 @ weights)

    def merged(self, other: "_Moments") -> "_Moments":
        weight, gap = self.weight + other.weight, other.mean - self.mean
        fraction = other.weight / np.where(weight > 0, weight, 1)
        squares = self.squares + other.squares + gap**2 * self.weight * fraction
        return _Moments(weight, self.mean + gap * fraction, squares)


@dataclass(frozen=True)
class DataSummary:
    """The counts, moments and extremes of some rows. Summaries of batches can be merged."""

    n_rows: int
    n_weighted_rows: int
    weight: float
    n_missing: int
    n_censored: int
    longest: int
    """The length of the longest sequence."""
    form: Form
    moments: dict[str, _Moments]
    extremes: Data
    """The rows that hold each column's least and greatest value, which a sample would miss."""

    @staticmethod
    def of(data: Data, n_missing: int) -> "DataSummary":
        """Summarise one batch."""
        weights = np.ones(data.n_rows) if data.weights is None else np.asarray(data.weights, float)
        matrices = _columns(data)
        return DataSummary(
            data.n_rows,
            int(np.count_nonzero(weights)),
            float(weights.sum()),
            n_missing,
            data.censoring.count_wide() if data.censoring else 0,
            1 if data.positions is None else int(data.positions.max()) + 1,
            Form.of(data),
            {name: _Moments.of(columns, weights) for name, columns in matrices.items()},
            _extremes(data, matrices),
        )

    def merged(self, other: "DataSummary") -> "DataSummary":
        """Summarise these rows and another summary's together. Raise if their forms differ."""
        if difference := _difference(self.extremes, other.extremes):
            raise RefusalError(f"its {difference} not those of the data before it")
        both = joined([self.extremes, other.extremes])
        return DataSummary(
            self.n_rows + other.n_rows,
            self.n_weighted_rows + other.n_weighted_rows,
            self.weight + other.weight,
            self.n_missing + other.n_missing,
            self.n_censored + other.n_censored,
            max(self.longest, other.longest),
            self.form.merged(other.form),
            {name: own.merged(other.moments[name]) for name, own in self.moments.items()},
            _extremes(both, _columns(both)),
        )

    def scales(self) -> Scales:
        """Compute the location and units of the responses and the covariates."""

        def of(name: str) -> Any:
            if name not in self.moments:
                return None
            weight, mean, squares = self.moments[name]
            std = np.sqrt(squares / np.where(weight > 0, weight, 1))
            # The rounding of a constant column's mean must not count as variation.
            std = np.where(std > 1e-15 * np.abs(mean), std, 0)
            std = np.where(std > 0, std, std.max() or 1)
            numbers = mean, std, self.weight, min(self.weight / self.n_weighted_rows, 1)
            return Scales(*(np.array(number, self.extremes.y.dtype) for number in numbers))  # pyright: ignore

        return replace(of("y"), x=of("x"), gate_x=of("gate_x") or of("x"))


def _columns(data: Data) -> dict[str, np.ndarray]:
    present = {name: getattr(data, name) for name in _MATRICES if getattr(data, name) is not None}
    return {name: np.ascontiguousarray(matrix.T, float) for name, matrix in present.items()}


def _extremes(data: Data, matrices: dict[str, np.ndarray]) -> Data:
    columns = np.concatenate(list(matrices.values()))
    ends = (end.reduce(columns, 1, keepdims=True) for end in (np.fmin, np.fmax))
    return take(data, np.unique([(columns == end).argmax(1) for end in ends]))


def _difference(one: Data, other: Data) -> str | None:
    if one.header() != other.header():
        return "columns are"
    if one.y.dtype != other.y.dtype:
        return "precision and type are"
    form = Form.of(one).merged(Form.of(other))
    structures = [jax.tree.structure(form.given_to(data)) for data in (one, other)]
    return None if structures[0] == structures[1] else "arguments to Data are"
