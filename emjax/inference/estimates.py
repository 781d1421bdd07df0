"""A model's estimates with their errors, tests and Wald intervals, entry by entry."""

from collections.abc import Collection, Iterable, Mapping
from statistics import NormalDist
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import ArrayLike

from emjax.inference.inverse import Errors
from emjax.inference.tables import frame, p_value_text, to_precision_of
from emjax.models.model import Model
from emjax.models.naming import ComponentNames
from emjax.parameters.entries import Entry, entries, labelled
from emjax.parameters.scales import Header
from emjax.runtime.aliases import UserData
from emjax.runtime.refusals import RefusalError

Intervals = dict[str, np.ndarray]
"""For each parameter, an array of its shape with a last axis for the two ends."""

DegreesOfFreedom = int | Mapping[str, np.ndarray] | None
"""One number, or arrays in the shapes of the parameters; or None for the normal distribution."""


def read_level(level: float) -> float:
    """Check that a confidence level lies between 0 and 1."""
    if not 0 < level < 1:
        raise RefusalError(f"level must lie between 0 and 1, not {level}")
    return level


def half_width(level: float, df: Any = None) -> Any:
    """Give an interval's half-width in standard errors: normal, or t on `df` degrees of freedom."""
    tail = (1 + read_level(level)) / 2
    return NormalDist().inv_cdf(tail) if df is None else scipy.special.stdtrit(df, tail)


def interval_headings(level: float) -> list[str]:
    """Name the two ends of an interval by their percentiles."""
    return [f"{50 + 50 * sign * level:g}%" for sign in (-1, 1)]


def wald_intervals(
    model: Model, errors: Mapping[str, ArrayLike], level: float, df: DegreesOfFreedom = None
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


def require_ratios(model: Model, shown: Iterable[Entry]) -> None:
    """Raise if a table was asked for ratios, and none of its entries is the log of one."""
    if not any(entry.is_log_ratio for entry in shown):
        raise RefusalError(
            f"{model.describe()} has no coefficients under a log, logit or cloglog link, "
            "so there are no ratios to exponentiate"
        )


class Figures(NamedTuple):
    """What a table says of one number. Whatever is unknown or does not apply is NaN."""

    estimate: float
    standard_error: float = np.nan
    low: float = np.nan
    high: float = np.nan
    z: float = np.nan
    p_value: float = np.nan

    def tested(self, df: float | None) -> "Figures":
        """Add the two-sided Wald test of zero, if there is an error to make it with."""
        if not self.standard_error > 0:
            return self
        z = self.estimate / self.standard_error
        tail = scipy.special.ndtr(-abs(z)) if df is None else scipy.special.stdtr(df, -abs(z))
        return self._replace(z=z, p_value=float(2 * tail))

    def exponentiated(self) -> "Figures":
        """Turn the log of a ratio into the ratio. Its error is the delta method's."""
        with np.errstate(over="ignore"):
            ratio, low, high = np.exp([self.estimate, self.low, self.high]).tolist()
        return Figures(ratio, ratio * self.standard_error, low, high, self.z, self.p_value)

    def cells(self) -> list[str]:
        """Write the estimate, error and interval to the precision that the error allows."""
        if not 0 < (error := self.standard_error) < np.inf:
            return [f"{self.estimate:.6g}", "fixed" if error == 0 else "none", "", ""]
        return [to_precision_of(error, number) for number in self[:4]]

    def test_cells(self) -> list[str]:
        """Write the test's statistic and p-value, or leave their cells empty."""
        return ["", ""] if np.isnan(self.z) else [f"{self.z:.2f}", p_value_text(self.p_value)]


class Estimates(NamedTuple):
    """A fit's estimates, with any errors and intervals, ready to tabulate.

    Only coefficients are tested. Zero is on the boundary of a weight or a variance, where Wald's
    test does not hold, and is no natural null for a mean.
    """

    model: Model
    header: Header
    errors: Errors | dict[str, np.ndarray] | None
    intervals: Intervals | None
    level: float
    df: DegreesOfFreedom = None
    exponentiate: bool = False
    """Whether the coefficients that are logs of ratios are shown as those ratios."""
    hidden: Collection[str] = ()
    """The parameters to leave out."""
    further: Mapping[str, Mapping[str, np.ndarray]] = MappingProxyType({})
    """More columns, by their names in a frame. Each has the keys and shapes of the parameters."""

    def _figures(self) -> dict[Entry, Figures]:
        arrays = [self.model.parameters(), *filter(None, (self.errors, self.intervals))]
        every = [e for e in entries(self.model, self.header) if e.name not in self.hidden]
        if self.exponentiate:
            require_ratios(self.model, every)

        def of(entry: Entry) -> Figures:
            own = Figures(*np.hstack([found[entry.name][entry.place] for found in arrays]).tolist())
            df = self.df[entry.name][entry.place] if isinstance(self.df, Mapping) else self.df
            own = own.tested(df) if entry.is_coefficient else own
            return own.exponentiated() if self._is_ratio(entry) else own

        return {entry: of(entry) for entry in every}

    def _is_ratio(self, entry: Entry) -> bool:
        return self.exponentiate and entry.is_log_ratio

    def _further_of(self, entry: Entry) -> list[float]:
        return [float(column[entry.name][entry.place]) for column in self.further.values()]

    def rows(self, shown: tuple[int, ...] | None = None) -> list[list[str]]:
        """Make the cells of a table, grouped by component: all of them, or only those `shown`."""
        figures, names = self._figures(), ComponentNames(self.model, self.header.classes)
        has_tests = any(entry.is_coefficient for entry in figures)
        sections: dict[int | None, list[list[str]]] = {}
        for entry, own in figures.items():
            owner = names.owner(entry)
            if shown is not None and owner is not None and owner not in shown:
                continue
            name = labelled(entry.name, names.within_section(entry))
            cells = own.cells()
            further = [f"{v:.3g}" if cells[-1] else "" for v in self._further_of(entry)]
            cells += own.test_cells() * has_tests + further
            name = f"exp({name})" if self._is_ratio(entry) else name
            sections.setdefault(owner, []).append([name, *cells])

        headings = ["", "estimate", "std. error", *interval_headings(self.level)]
        headings += ["z" if self.df is None else "t", "p"] * has_tests
        rows = [headings + [name.replace("_", " ") for name in self.further]]
        indent = "  " if len(sections) > 1 else ""
        for owner in sorted(sections, key=lambda owner: np.inf if owner is None else owner):
            if len(sections) > 1:
                title = "other parameters" if owner is None else names.titles[owner]
                rows.append([title, *[""] * (len(rows[0]) - 1)])
            rows += [[indent + name, *cells] for name, *cells in sections[owner]]
        return [row[:2] for row in rows] if self.errors is None else rows

    def to_frame(self, library: str) -> UserData:
        """Make a data frame with a row for each distinct entry."""
        figures, names = self._figures(), ComponentNames(self.model, self.header.classes)
        columns: dict[str, list] = {
            "name": [str(entry) for entry in figures],
            "parameter": [entry.name for entry in figures],
        }
        has_tests = any(entry.is_coefficient for entry in figures)
        fields = Figures._fields if has_tests else Figures._fields[:4]
        columns |= dict(zip(fields, map(list, zip(*figures.values()))))
        columns |= dict(zip(self.further, map(list, zip(*map(self._further_of, figures)))))
        if self.exponentiate:
            columns["is_ratio"] = [entry.is_log_ratio for entry in figures]
        if any(names.given):
            owners = map(names.owner, figures)
            columns["component"] = ["" if j is None else names.short[j] for j in owners]
        return frame(columns, library)
