"""A model's estimates with their errors and intervals, entry by entry."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from emjax.inference.inverse import Errors
from emjax.inference.tables import frame, to_precision_of
from emjax.inference.wald import Intervals
from emjax.models.model import Model
from emjax.parameters.entries import Entry, entries, labelled
from emjax.parameters.scales import Header
from emjax.runtime.aliases import UserData


class Estimates(NamedTuple):
    """A fit's estimates, with any errors and intervals, ready to tabulate."""

    model: Model
    header: Header
    errors: Errors | dict[str, np.ndarray] | None
    intervals: Intervals | None
    level: float
    hidden: Collection[str] = ()
    """The parameters to leave out."""

    def _numbers(self) -> list[tuple[Entry, list[float]]]:
        arrays = [self.model.parameters(), *filter(None, (self.errors, self.intervals))]
        return [
            (entry, np.hstack([by_name[entry.name][entry.place] for by_name in arrays]).tolist())
            for entry in entries(self.model, self.header)
            if entry.name not in self.hidden
        ]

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
            sections.setdefault(section, []).append([labelled(entry.name, indices), *cells])

        ends = [f"{50 + 50 * sign * self.level:g}%" for sign in (-1, 1)]
        rows = [["", "estimate", "std. error", *ends]]
        indent = "  " if len(sections) > 1 else ""
        for section, own in sorted(sections.items(), key=lambda s: (not s[0], len(s[0]), s[0])):
            if len(sections) > 1:
                rows.append([section or "other parameters", "", "", "", ""])
            rows += [[indent + name, *cells] for name, *cells in own]
        return [row[:2] for row in rows] if self.errors is None else rows

    def to_frame(self, library: str) -> UserData:
        """Make a data frame with a row for each distinct entry."""
        pairs = self._numbers()
        numbers = zip(*(numbers for _, numbers in pairs))
        names = {"name": [str(e) for e, _ in pairs], "parameter": [e.name for e, _ in pairs]}
        columns = dict(zip(("estimate", "standard_error", "low", "high"), map(list, numbers)))
        return frame(names | columns, library)


def _cells(value: float, uncertainty: list[float]) -> list[str]:
    error = uncertainty[0] if uncertainty else np.nan
    if not error > 0:
        return [f"{value:.6g}", "fixed" if error == 0 else "none", "", ""]
    return [to_precision_of(error, number) for number in (value, *uncertainty)]
