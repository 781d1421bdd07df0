"""The result of `three_step`, and what a user must be told before using it."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import ArrayLike

from emjax.inference.assignment import Solved
from emjax.inference.covariance import Covariance
from emjax.inference.errors import describe_missing, warn_of_missing
from emjax.inference.estimates import Estimates, Intervals, wald_intervals
from emjax.inference.inverse import Errors, Geometry, Loadings
from emjax.inference.tables import Reported, Summary, report
from emjax.models.mixture import Mixture
from emjax.parameters.constraints import Simplex
from emjax.parameters.entries import Entry, entries
from emjax.parameters.scales import Header
from emjax.runtime.aliases import UserData

NO_VARIANCE = {
    "bch": "BCH's weights leave the outcome no positive variance within a class, so none is given. "
    "The means and their errors do not need one.",
    "ml": "A class has collapsed onto one value of the outcome, so these normal estimates are not "
    "the classes' means. Give a family such as Bernoulli() or Poisson(), or use method='bch'.",
}
"""What to say, under each method, if a normal outcome's variance has gone to zero."""

_LEAST_INFORMATION = 1e-9
_MOST_GAIN = 1e-3


class WaldTest(NamedTuple):
    """A test that a variable is unrelated to the classes."""

    statistic: float
    df: int
    p_value: float


@dataclass(frozen=True, eq=False, repr=False)
class ThreeStep(Reported):
    """How classes relate to other variables. It prints as its summary.

    Attributes:
        method: "bch" or "ml".
        n_observations: The number of rows or groups that were used, or the sum of their weights.
        n_left_out: How many lacked the outcome or a covariate.
    """

    method: str
    n_observations: float
    n_left_out: int
    _model: Mixture
    _header: Header
    _unused: Collection[str]
    _loadings: Loadings
    _errors: Errors
    _df: int | None
    _tests_of_means: dict[str, WaldTest | None] = field(default_factory=dict)
    """For each outcome with an estimate on a boundary, a test that needs no error there."""
    _doubts: tuple[str, ...] = ()

    def parameters(self) -> dict[str, np.ndarray]:
        """Collect the estimates.

        Returns:
            The outcome's parameters by class, such as "mean"; and for covariates "gate", the
            log-odds of each class against class 0, with the intercept first.
        """
        return self._reported(self._model.parameters())

    def standard_errors(self) -> dict[str, np.ndarray]:
        """Give errors that allow for the classification, the first fit and any survey's design.

        Returns:
            Arrays with the keys and shapes of the parameters.
        """
        warn_of_missing(errors := self._reported(self._errors))
        return errors

    def intervals(self, level: float = 0.95) -> Intervals:
        """Compute Wald intervals.

        Args:
            level: The coverage of the intervals.

        Returns:
            For each parameter, an array of its shape with a last axis for the two ends.
        """
        warn_of_missing(self._reported(self._errors))
        return self._reported(wald_intervals(self._model, self._errors, level, self._df))

    def covariance(self) -> Covariance:
        """Give the covariance matrix of the estimates.

        Returns:
            The `names` of the distinct entries, and their `matrix`.
        """
        return Covariance.of(self._model, self._entries(), self._loadings)

    @cached_property
    def tests(self) -> dict[str, WaldTest]:
        """For each covariate and outcome, the Wald test that the classes do not differ in it."""
        values, matrix = self.parameters(), self.covariance().matrix
        every = self._entries()
        estimates = np.array([values[entry.name][entry.place] for entry in every])
        contrasts: dict[str, list[np.ndarray]] = {}
        for entry, own in zip(every, np.eye(len(every))):
            if entry.name == "gate" and entry.place[1]:
                factor = re.sub(r"\[T\..*?\]", "", entry.labels[1])  # One test for all its levels.
                contrasts.setdefault(factor, []).append(own)
            elif (name := self._outcome_of(entry)) and entry.place[0]:
                first = [(e.name, e.place) == (entry.name, (0, *entry.place[1:])) for e in every]
                contrasts.setdefault(name, []).append(own - np.array(first))
        found = {
            n: wald_test(np.array(own), estimates, matrix, self._df) for n, own in contrasts.items()
        }
        return {name: test for name, test in (found | self._tests_of_means).items() if test}

    def summary(self, *, level: float = 0.95, exponentiate: bool = False) -> str:
        """Report the tests, the estimates and their intervals.

        Args:
            level: The coverage of the intervals.
            exponentiate: Whether to give odds, rate or time ratios, as in `Fit.summary`.

        Returns:
            Text, which a notebook shows as tables.
        """
        return self._report(level, exponentiate)

    def _report(self, level: float = 0.95, exponentiate: bool = False) -> Summary:
        facts = [["method", self.method.upper()]]
        if self._df is not None:
            facts.append(["standard errors", f"design-based, on {self._df:,} degrees of freedom"])
        if self.n_left_out:
            facts.append(["rows left out", f"{self.n_left_out:,}, for missing values"])
        for name, (statistic, df, p_value) in self.tests.items():
            facts.append([f"Wald test of {name}", f"{statistic:.2f} on {df} df, p = {p_value:.2g}"])
        notes = list(filter(None, [*self._doubts, describe_missing(self._reported(self._errors))]))
        if names := ", ".join(name for name, test in self._tests_of_means.items() if test):
            notes.append(
                f"A class is on a boundary of {names}, so that test is of BCH's class means, "
                "which may cross it."
            )
        title = f"Three-step estimates from {self.n_observations:,.0f} observations"
        return report(title, [self._estimates(level, exponentiate).rows()], facts, notes)

    def to_frame(
        self, library: str = "pandas", *, level: float = 0.95, exponentiate: bool = False
    ) -> UserData:
        """Tabulate the estimates with their standard errors and intervals.

        Args:
            library: "pandas" or "polars".
            level: The coverage of the intervals.
            exponentiate: Whether to give odds, rate or time ratios, as in `Fit.summary`.

        Returns:
            A frame with the columns of `Fit.to_frame`.
        """
        warn_of_missing(self._reported(self._errors))
        return self._estimates(level, exponentiate).to_frame(library)

    def _entries(self) -> list[Entry]:
        return [e for e in entries(self._model, self._header) if e.name not in self._unused]

    def _outcome_of(self, entry: Entry) -> str | None:
        """Name the outcome whose test compares this entry between classes, if any does."""
        location = self._model.components.parameter_names()[0]
        if entry.name != location or not entry.is_of_component:
            return None
        name = (*entry.labels, location)[1]
        return location if name.isdecimal() and len(self._header.y) == 1 else name

    def _untestable_outcomes(self, y: np.ndarray) -> dict[str, np.ndarray]:
        """Find the outcomes whose tests lack an error. Give each as a column, or as dummies."""
        found, columns = {}, self._header.y
        for entry in self._entries():
            name = self._outcome_of(entry)
            lacks_error = name and np.isnan(self._errors[entry.name][entry.place])
            if lacks_error and name not in found and (name in columns or len(columns) == 1):
                found[name] = cells = y[:, [columns.index(name) if name in columns else 0]]
                if isinstance(self._model.constraints(None)[entry.name], Simplex):
                    levels = np.unique(cells[~np.isnan(cells)])
                    found[name] = np.where(np.isnan(cells), np.nan, cells == levels[1:])
        return found

    def _gate_without_errors(self) -> list[str]:
        gate = (entry for entry in self._entries() if entry.name == "gate")
        return [str(entry) for entry in gate if np.isnan(self._errors["gate"][entry.place])]

    def _reported(self, by_name: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
        names = self._model.parameter_names()
        return {name: np.array(by_name[name]) for name in names if name not in self._unused}

    def _estimates(self, level: float, exponentiate: bool) -> Estimates:
        intervals = wald_intervals(self._model, self._errors, level, self._df)
        found = self._model, self._header, self._errors, intervals
        return Estimates(*found, level, self._df, exponentiate, self._unused)


def wald_test(
    contrasts: np.ndarray, estimates: np.ndarray, covariance: np.ndarray, design_df: int | None
) -> WaldTest | None:
    """Test that some contrasts are zero. Return None if they lack standard errors."""
    is_used = contrasts.any(0)
    contrasts, covariance = contrasts[:, is_used], covariance[np.ix_(is_used, is_used)]
    if not np.isfinite(covariance).all():
        return None
    gaps, variances = contrasts @ estimates[is_used], contrasts @ covariance @ contrasts.T
    # Probabilities add to one, so some of their contrasts repeat the others.
    precision, df = scipy.linalg.pinvh(variances, rtol=1e-9, return_rank=True)
    statistic = float(gaps @ precision @ gaps)
    if not 0 < df <= (design_df or df):
        return None
    if design_df is None:
        return WaldTest(statistic, int(df), float(scipy.special.chdtrc(df, statistic)))
    rest = design_df - df + 1  # Hotelling's, since few clusters stand behind the covariance.
    p_value = scipy.special.fdtrc(df, rest, statistic * rest / (df * design_df))
    return WaldTest(statistic, int(df), float(p_value))


def doubts_about(result: ThreeStep, solved: Solved, geometry: Geometry, y: np.ndarray) -> list[str]:
    """List the doubts about a third step whose outcomes were `y`, in a sentence or two each."""
    doubts = []
    if diverging := result._gate_without_errors():
        doubts.append(
            f"The data do not determine {', '.join(diverging)}: a class may never occur at some "
            "value of a covariate. Merge rare levels, or leave the covariate out."
        )
    if not _is_maximum(solved, geometry):
        doubts.append("The third step reached no maximum: the classes may overlap too much for it.")
    if (outside := _class_outside_range(result, y)) is not None:
        doubts.append(
            f"The mean of class {outside} lies outside the range of the outcome, as BCH's can "
            "where the truth is near an end. Its error and test hold. To keep within the range, "
            "give a family such as Bernoulli() or Poisson()."
        )
    return doubts


def _is_maximum(solved: Solved, geometry: Geometry) -> bool:
    """Tell whether Newton's step would gain nothing, with the entries on a boundary held."""
    is_free = geometry.is_active()
    information, gradient = solved.information[np.ix_(is_free, is_free)], solved.gradient[is_free]
    if not (np.isfinite(information).all() and np.isfinite(gradient).all()):
        return False
    scale = np.maximum(np.abs(information.diagonal()), _LEAST_INFORMATION) ** -0.5
    strengths, axes = np.linalg.eigh(information * scale * scale[:, None])
    slopes = (gradient * scale) @ axes
    return bool((slopes**2 / np.maximum(np.abs(strengths), _LEAST_INFORMATION)).sum() < _MOST_GAIN)


def _class_outside_range(result: ThreeStep, y: np.ndarray) -> int | None:
    """Find a class whose mean BCH's negative weights have taken beyond every value."""
    means = result.parameters().get("mean")
    if result.method != "bch" or means is None or means.shape[1:] != y.shape[1:]:
        return None
    low, high = np.nanmin(y, 0), np.nanmax(y, 0)
    slack = 1e-9 * (high - low)
    outside = np.flatnonzero(((means < low - slack) | (means > high + slack)).any(1))
    return int(outside[0]) if outside.size else None
