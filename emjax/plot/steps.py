"""Where the steps of sequences go along the axis of a picture over time."""

import sys
from typing import Any

import numpy as np
from jaxtyping import Int
from matplotlib import dates
from matplotlib.axes import Axes

from emjax.data.alignment import Source
from emjax.data.data import Data
from emjax.plot.common import finish
from emjax.runtime.refusals import RefusalError

_MOST_STEPS = 2000
_MOST_END_TO_END = 12


class Steps:
    """The steps to show: those of one sequence, or else the first of them all.

    One sequence lies on its own dates or times, if it has any. A few lie end to end, and many lie
    over one another, each from its own beginning.
    """

    def __init__(
        self, data: Data, source: Source, kept: Int[np.ndarray, " kept"], sequence: int | None
    ):
        positions = np.asarray(data.positions)
        numbers = np.cumsum(positions[kept] == 0) - 1
        if sequence is not None and sequence not in numbers:
            raise RefusalError(f"sequence must be from 0 to {numbers[-1]}, not {sequence}")
        chosen = slice(_MOST_STEPS) if sequence is None else numbers == sequence
        self.rows, self.firsts = kept[chosen], np.flatnonzero(np.diff(numbers[chosen])) + 1
        self.are_overlaid, self.has_dates = len(self.firsts) >= _MOST_END_TO_END, False
        self.across, self.title = np.arange(len(self.rows), dtype=float), "step"
        times = _times_of(source, data.n_rows)
        if self.are_overlaid and data.elapsed is not None:
            clock = np.cumsum(np.asarray(data.elapsed, float)[self.rows])
            self.across = clock - clock[np.r_[0, self.firsts]][numbers[chosen]]
            self.title = "time since the first step"
        elif self.are_overlaid:
            self.across = positions[self.rows].astype(float)
        elif times is not None and not self.firsts.size:
            self.has_dates = times.dtype.kind in "MO"
            self.across = (dates.date2num(times) if self.has_dates else times)[self.rows]
            self.title = "date" if self.has_dates else "time"
        if sequence is None and len(self.rows) < len(kept):
            self.title += f" (the first {len(self.rows):,} of {len(kept):,} steps)"

    def line(self, by_row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the points of a line through these values, which breaks between sequences."""
        across = np.insert(self.across, self.firsts, self.across[self.firsts])
        return across, np.insert(by_row[self.rows], self.firsts, np.nan, axis=0)

    def finish(self, ax: Axes, name: str) -> Axes:
        """Mark where each sequence begins, and label the axes."""
        for first in () if self.are_overlaid else self.firsts:
            ax.axvline(first - 0.5, color="black", linewidth=0.5)
        if self.has_dates:
            ax.xaxis_date()
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
        return finish(ax, xlabel=self.title, ylabel=name)


def _times_of(source: Source, n_rows: int) -> np.ndarray | None:
    """Find each row's date or time: as it was given to `Data`, or else in a pandas index."""
    times = source.times
    index: Any = source.index
    if times is None and index is not None and source.order is None:
        pandas, index = sys.modules["pandas"], index if source.kept is None else index[source.kept]
        index = index.to_timestamp() if isinstance(index, pandas.PeriodIndex) else index
        if isinstance(index, pandas.DatetimeIndex):
            times = index.tz_localize(None).to_numpy()
        elif index.name is not None and index.dtype.kind in "iuf" and index.is_monotonic_increasing:
            times = index.to_numpy()
    if times is None or len(times) != n_rows:
        return None
    times = np.asarray(times)
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "D")
    if times.dtype.kind == "O" and not hasattr(times[0], "year"):
        return None
    return times if times.dtype.kind in "MO" else times.astype(float)
