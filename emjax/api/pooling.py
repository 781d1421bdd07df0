"""Rubin's rules, which combine the fits to several imputations of one table."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy

from emjax.api.result import Fit
from emjax.families.status import warn
from emjax.inference.errors import describe_missing, warn_of_missing
from emjax.inference.estimates import Estimates, Intervals, wald_intervals
from emjax.inference.fitted import Fitted, Saved
from emjax.inference.tables import Reported, Summary, report
from emjax.models.model import Model
from emjax.models.switching import Switching
from emjax.parameters.entries import entries
from emjax.parameters.scales import Header
from emjax.runtime.aliases import UserData
from emjax.runtime.precision import full_precision, to_host
from emjax.runtime.refusals import RefusalError

ByName = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class Pooled(Reported):
    """The result of `pool`.

    Attributes:
        n_imputations: The number of fits that were pooled.
        df: The degrees of freedom of each estimate, with the keys and shapes of the parameters.
        missing_information: The fraction of the information about each that the gaps cost.
    """

    n_imputations: int
    df: ByName
    missing_information: ByName
    _model: Model
    _header: Header
    _errors: ByName

    def parameters(self) -> ByName:
        """Give the pooled estimates: the means of those of the fits.

        Returns:
            A dict from each parameter's name to its array.
        """
        return {name: np.array(value) for name, value in self._model.parameters().items()}

    def standard_errors(self) -> ByName:
        """Give errors that add the variance between the fits to that within them.

        Returns:
            Arrays with the keys and shapes of the parameters. An entry that has no error in some
            fit has NaN, with a warning.
        """
        warn_of_missing(self._errors)
        return {name: np.array(value) for name, value in self._errors.items()}

    def intervals(self, *, level: float = 0.95) -> Intervals:
        """Compute Wald intervals from the t distributions on `df` degrees of freedom.

        Args:
            level: The coverage of the intervals.

        Returns:
            For each parameter, an array of its shape with a last axis for the two ends.
        """
        return wald_intervals(self._model, self._errors, level, self.df)

    def summary(self, *, level: float = 0.95, exponentiate: bool = False) -> str:
        """Report the pooled estimates, with their errors and intervals.

        Args:
            level: The coverage of the intervals.
            exponentiate: Whether to give odds, rate or time ratios, as in `Fit.summary`.

        Returns:
            Text, which a notebook shows as a table.
        """
        return self._report(level, exponentiate)

    def to_frame(
        self, library: str = "pandas", *, level: float = 0.95, exponentiate: bool = False
    ) -> UserData:
        """Tabulate the pooled estimates.

        Args:
            library: "pandas" or "polars".
            level: The coverage of the intervals.
            exponentiate: Whether to give odds, rate or time ratios, as in `Fit.summary`.

        Returns:
            A frame with the columns of `Fit.to_frame`, and "df" and "missing_information".
        """
        warn_of_missing(self._errors)
        return self._estimates(level, exponentiate).to_frame(library)

    def _estimates(self, level: float, exponentiate: bool) -> Estimates:
        further = {"df": self.df, "missing_information": self.missing_information}
        found = self._model, self._header, self._errors, self.intervals(level=level)
        return Estimates(*found, level, self.df, exponentiate, further=further)

    def _report(self, level: float = 0.95, exponentiate: bool = False) -> Summary:
        title = f"{self._model.describe()}, pooled over {self.n_imputations} imputations"
        notes = list(filter(None, [describe_missing(self._errors)]))
        return report(title, [self._estimates(level, exponentiate).rows()], notes=notes)


def pool(fits: Iterable[Fit], *, method: str = "observed", df: float | None = None) -> Pooled:
    """Combine one model's fits to the tables of `Fit.imputations`, by Rubin's (1987) rules.

    The components of a mixture, or the states of an HMM, are first matched to those of the first
    fit, by the rows that they claim.

    Args:
        fits: Two or more results of `fit`.
        method: How each fit's errors are found, as for `Fit.standard_errors`.
        df: The degrees of freedom that complete data would have, from which those of Barnard &
            Rubin (1999) follow. By default they are a survey's own, or else the observations less
            the free parameters for each column. With `float("inf")` the result is Rubin's.

    Returns:
        The pooled `parameters()` and `standard_errors()`, with `summary()` and `to_frame()`.

    Examples:
        >>> import emjax as em
        >>> fits = [em.fit(em.Poisson(), [2, 3, 5, last]) for last in (4, 6, 8)]
        >>> em.pool(fits).parameters()["rate"].round(2).tolist()
        [4.0]
    """
    each = _matched(_checked(fits))
    first, m = each[0], len(each)
    if df is None:
        df = first.df or max(first.n_observations - first.n_parameters / len(first.header.y), 1)
    if not df > 0:
        raise RefusalError(f"df must be above zero, not {df}")
    errors = [own.errors(method, None) for own in each]
    means, totals, dfs, fractions = {}, {}, {}, {}
    for name in first.model.parameter_names():
        values = np.array([own.model.parameters()[name] for own in each], np.float64)
        changes = values - values[0]  # A value that is held then has no variance at all.
        within = np.mean([np.square(own[name], dtype=np.float64) for own in errors], 0)
        between = (1 + 1 / m) * changes.var(0, ddof=1)
        total = within + between
        share = between / np.where(total == 0, 1, total)
        of_observed = (1 - share) * df * (df + 1) / (df + 3) if df < np.inf else np.inf
        with np.errstate(divide="ignore"):
            dfs[name] = np.asarray(1 / (share**2 / (m - 1) + 1 / np.asarray(of_observed)))
        means[name], totals[name] = values[0] + changes.mean(0), np.asarray(np.sqrt(total))
        fractions[name] = np.where(total == 0, 0, share + (1 - share) * 2 / (dfs[name] + 3))
    return Pooled(m, dfs, fractions, first.model.updated(means), first.header, totals)


def _checked(fits: Iterable[Fit]) -> list[Fitted | Saved]:
    listed = [fits] if isinstance(fits, Fit) else list(fits)
    if strays := [type(fit).__name__ for fit in listed if not isinstance(fit, Fit)]:
        raise TypeError(f"pool takes the results of emjax.fit, not {strays[0]}")
    if len(listed) < 2:
        raise RefusalError("pool needs at least two fits, to see how they vary")

    def form(fit: Fit) -> dict[str, object]:
        model = fit._fitted.model
        names = list(map(str, entries(model, fit._fitted.header)))
        facts = model.describe(), names, fit.fixed, fit.n_observations
        return dict(zip(("model", "columns or levels", "fixed", "number of rows"), facts))

    first = form(listed[0])
    for number, own in enumerate(map(form, listed)):
        if differing := [fact for fact in own if own[fact] != first[fact]]:
            raise RefusalError(f"fit {number} differs from fit 0 in its {differing[0]}")
    if unsound := [number for number, fit in enumerate(listed) if not fit.converged]:
        status = listed[unsound[0]].status
        warn(
            f"{len(unsound)} of the fits reached no regular maximum: fit {unsound[0]} is {status}."
        )
    return [fit._fitted for fit in listed]


def _matched(each: list[Fitted | Saved]) -> list[Fitted | Saved]:
    """Number each fit's components as the first does, if they could be numbered otherwise."""
    model, live = each[0].model, [own for own in each if isinstance(own, Fitted)]
    if not isinstance(model, Switching) or not model.can_reorder(each[0].fixed):
        return each
    if len(live) < len(each) or (rows := live[0].rows()).labels is not None:
        return each  # Saved fits hold no rows, and keep the standard order.

    def claims(fitted: Fitted) -> np.ndarray:
        return np.asarray(fitted.model.for_each_prepared_row("row_responsibilities", rows))

    def in_order(fitted: Fitted, reference: np.ndarray) -> Fitted:
        order = scipy.optimize.linear_sum_assignment(reference @ claims(fitted), maximize=True)[1]
        if (order == np.arange(len(order))).all():
            return fitted
        with full_precision():
            reordered = to_host(fitted.model.reordered(order))
        return dataclasses.replace(fitted, model=reordered, counts=fitted.counts[order])

    reference = claims(live[0]).T * np.asarray(rows.frequencies)
    return [in_order(fitted, reference) for fitted in live]
