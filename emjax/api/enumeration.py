"""The table by which a study chooses its number of classes (Nylund, Asparouhov & Muthén 2007)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from emjax.api.candidates import Candidate
from emjax.api.likelihood_ratio import likelihood_ratio_test
from emjax.api.result import Fit
from emjax.api.summary import criterion_title, has_subjects
from emjax.inference.classes import Membership
from emjax.inference.tables import Reported, Summary, frame, report
from emjax.runtime.aliases import UserData
from emjax.runtime.refusals import RefusalError


class Line(NamedTuple):
    """One candidate's figures. `p_value` tests it against the same family with one class fewer."""

    family: str
    components: int
    log_likelihood: float
    n_parameters: int
    aic: float
    bic: float
    sabic: float
    caic: float
    smallest_class: float
    entropy: float | None
    p_value: float | None


_COLUMNS = {
    "classes": "d",
    "log-likelihood": ".2f",
    "parameters": "d",
    **dict.fromkeys(("AIC", "BIC", "SABIC", "CAIC"), ".2f"),
    "smallest": ".1%",
    "entropy": ".3f",
    "p": ".3f",
}


@dataclass(frozen=True, eq=False, repr=False)
class Enumeration(Reported):
    """The candidates of a selection in order of size. It prints as a table.

    Attributes:
        table: A record for each candidate, with its criteria, the share of its `smallest_class`,
            its `entropy` and its `p_value`.
        notes: Why any candidate or test is absent.
    """

    table: tuple[Line, ...]
    notes: tuple[str, ...]
    _fits: tuple[Fit, ...]

    def to_frame(self, library: str = "pandas") -> UserData:
        """Convert the table to a data frame.

        Args:
            library: "pandas" or "polars".

        Returns:
            A frame with a row for each candidate.
        """
        columns = dict(zip(Line._fields, map(list, zip(*self.table))))
        if has_subjects(self._fits[0]):
            columns["bic_units"] = [fit.bic_units for fit in self._fits]
        return frame(columns, library)

    def _report(self) -> Summary:
        rows = [["family", *_COLUMNS]]
        for family, *values in self.table:
            cells = ("" if v is None else format(v, f) for v, f in zip(values, _COLUMNS.values()))
            rows.append([family, *cells])
        if has_subjects(self._fits[0]):
            place, heading = rows[0].index("SABIC"), criterion_title(self._fits[0], "bic_units")
            for row, cell in zip(rows, [heading, *(f"{fit.bic_units:.2f}" for fit in self._fits)]):
                row.insert(place, cell)
        first = int(len({line.family for line in self.table}) == 1)
        shown = slice(first, None if any(row[-1] for row in rows[1:]) else -1)
        return report("", [[row[shown] for row in rows]], footnotes=self.notes)


def enumerate_classes(
    candidates: Sequence[Candidate], notes: list[str], replicates: int, seed: int
) -> Enumeration:
    """Diagnose each candidate, and with `replicates` test it against the next smaller."""
    by_size, lines = {(c.family, c.components): c.fit for c in candidates}, []
    for (family, count), fit in sorted(by_size.items()):
        membership, p_value = Membership.of(fit._fitted.live(), "this table"), None
        if replicates and (smaller := by_size.get((family, count - 1))):
            try:
                test = likelihood_ratio_test(smaller, fit, replicates=replicates, seed=seed)
                p_value = test.p_value
            except RefusalError as error:
                notes = [*notes, f"No test of {family} with {count}: {error}"]
        sizes = membership.table().sum(1)
        criteria = fit.log_likelihood, fit.n_parameters, fit.aic, fit.bic, fit.sabic, fit.caic
        classes = float(sizes.min() / sizes.sum()), membership.relative_entropy()
        lines.append(Line(family, count, *criteria, *classes, p_value))
    return Enumeration(tuple(lines), tuple(notes), tuple(by_size[line[:2]] for line in lines))
