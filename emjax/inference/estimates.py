"""A model's estimates with their errors, Wald intervals and covariance, entry by entry."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from statistics import NormalDist
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import ArrayLike, DTypeLike

from emjax.inference.inverse import Errors, Loadings
from emjax.inference.tables import align, frame, html_table, to_precision_of
from emjax.models.model import Model
from emjax.numerics.linalg import symmetric
from emjax.parameters.entries import Entry, entries, flat_places, labelled
from emjax.parameters.scales import Header
from emjax.runtime.aliases import UserData
from emjax.runtime.refusals import RefusalError

Intervals = dict[str, np.ndarray]
"""For each parameter, an array of its shape with a last axis for the two ends."""


def read_level(level: float) -> float:
    """Check that a confidence level lies between 0 and 1."""
    if not 0 < level < 1:
        raise RefusalError(f"level must lie between 0 and 1, not {level}")
    return level


def half_width(level: float, df: Any = None) -> Any:
    """Give an interval's half-width in standard errors: normal, or t on `df` degrees of freedom."""
    tail = (1 + read_level(level)) / 2
    return NormalDist().inv_cdf(tail) if df is None else scipy.special.stdtrit(df, tail)


def wald_intervals(
    model: Model, errors: Mapping[str, ArrayLike], level: float, df: int | Mapping | None = None
) -> Intervals:
    """Form Wald intervals, each on a scale that keeps it within its parameter's constraint."""
    constraints, intervals = model.constraints(None), {}
    for name, values in model.parameters().items():
        z = half_width(level, df[name] if isinstance(df, Mapping) else df)
        values, margin = np.asarray(values, np.float64), z * np.asarray(errors[name], np.float64)
        with np.errstate(all="ignore"):
            ends = np.where(margin == 0, values, constraints[name].interval(values, margin))
        intervals[name] = np.moveaxis(ends, 0, -1)
    return intervals


class Estimates(NamedTuple):
    """A fit's estimates, with any errors and intervals, ready to tabulate."""

    model: Model
    header: Header
    errors: Errors | dict[str, np.ndarray] | None
    intervals: Intervals | None
    level: float
    hidden: Collection[str] = ()
    """The parameters to leave out."""
    further: Mapping[str, Mapping[str, np.ndarray]] = MappingProxyType({})
    """More columns, by their names in a frame. Each has the keys and shapes of the parameters."""

    def _numbers(self) -> list[tuple[Entry, list[float]]]:
        arrays = [self.model.parameters(), *filter(None, (self.errors, self.intervals))]
        return [
            (entry, np.hstack([by_name[entry.name][entry.place] for by_name in arrays]).tolist())
            for entry in entries(self.model, self.header)
            if entry.name not in self.hidden
        ]

    def _further_of(self, entry: Entry) -> list[float]:
        return [float(column[entry.name][entry.place]) for column in self.further.values()]

    def rows(self, shown: tuple[int, ...] | None = None) -> list[list[str]]:
        """Make the cells of a table, grouped by component: all of them, or only those `shown`."""
        sections: dict[str, list[list[str]]] = {}
        for entry, (value, *uncertainty) in self._numbers():
            indices, section = entry.labels, ""
            if entry.is_of_component:
                if shown is not None and entry.place[0] not in shown:
                    continue
                indices, section = indices[1:], f"{self.model.latent_name} {indices[0]}"
            cells = _cells(value, uncertainty)
            cells += [f"{v:.3g}" if cells[-1] else "" for v in self._further_of(entry)]
            sections.setdefault(section, []).append([labelled(entry.name, indices), *cells])

        ends = [f"{50 + 50 * sign * self.level:g}%" for sign in (-1, 1)]
        rows = [["", "estimate", "std. error", *ends, *(n.replace("_", " ") for n in self.further)]]
        indent = "  " if len(sections) > 1 else ""
        for section, own in sorted(sections.items(), key=lambda s: (not s[0], len(s[0]), s[0])):
            if len(sections) > 1:
                rows.append([section or "other parameters", *[""] * (len(rows[0]) - 1)])
            rows += [[indent + name, *cells] for name, *cells in own]
        return [row[:2] for row in rows] if self.errors is None else rows

    def to_frame(self, library: str) -> UserData:
        """Make a data frame with a row for each distinct entry."""
        pairs = self._numbers()
        numbers = zip(*(numbers for _, numbers in pairs))
        names = {"name": [str(e) for e, _ in pairs], "parameter": [e.name for e, _ in pairs]}
        columns = dict(zip(("estimate", "standard_error", "low", "high"), map(list, numbers)))
        further = zip(*(self._further_of(entry) for entry, _ in pairs))
        return frame(names | columns | dict(zip(self.further, map(list, further))), library)


def _cells(value: float, uncertainty: list[float]) -> list[str]:
    error = uncertainty[0] if uncertainty else np.nan
    if not error > 0:
        return [f"{value:.6g}", "fixed" if error == 0 else "none", "", ""]
    return [to_precision_of(error, number) for number in (value, *uncertainty)]


@dataclass(frozen=True, eq=False, repr=False)
class Covariance:
    """The covariance of the estimates. Index it by two names, or use it as an array.

    Attributes:
        names: The name of each distinct entry, such as "mean[0, waiting]".
        matrix: The covariances, of shape `(entries, entries)`. It is singular where entries are
            tied, as mixing weights that sum to one are.
    """

    names: tuple[str, ...]
    matrix: np.ndarray

    @staticmethod
    def of(model: Model, chosen: list[Entry], loadings: Loadings) -> "Covariance":
        """Build the covariance of some of a model's entries from the loadings of all of them."""
        by_name = flat_places(model)
        places = np.array([by_name[entry.name][entry.place] for entry in chosen], int)
        own = Loadings(loadings.factor[places], loadings.reach[places])
        matrix = symmetric(own.covariance())  # Its two triangles round differently.
        return Covariance(tuple(map(str, chosen)), np.asarray(matrix))

    def __getitem__(self, pair: tuple[str, str]) -> float:
        if unknown := [name for name in pair if name not in self.names]:
            raise KeyError(f"no entry is named {unknown[0]!r}; see names")
        return float(self.matrix[*map(self.names.index, pair)])

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.matrix, dtype, copy=copy)

    def _rows(self) -> list[list[str]]:
        cells = ([name, *(f"{v:.3g}" for v in row)] for name, row in zip(self.names, self.matrix))
        return [["", *self.names], *cells]

    def __repr__(self) -> str:
        if len(self.names) > 8:
            return f"<Covariance of {len(self.names)} entries>"
        return "\n".join(align(self._rows()))

    def _repr_html_(self) -> str | None:
        return html_table(self._rows()) if len(self.names) <= 60 else None

    def to_frame(self, library: str = "pandas") -> UserData:
        """Convert the matrix to a data frame.

        Args:
            library: "pandas" or "polars".

        Returns:
            A frame with a row and a column for each entry. The rows' names are the index in
            pandas, and the first column in Polars.
        """
        table = frame({"name": self.names} | dict(zip(self.names, self.matrix.T)), library)
        return table.set_index("name") if library == "pandas" else table
