"""Pictures over time: their steps, and a state-space model's smoothed signal with a band."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from emjax.api.result import Fit
from emjax.data.data import Data
from emjax.inference.estimates import half_width
from emjax.models.checks import conform
from emjax.models.model import as_model
from emjax.models.state_space.model import StateSpace
from emjax.plot.common import Subject, axes_for, colours, finish, position_of, rows_to_show, titled
from emjax.runtime.aliases import UserData
from emjax.runtime.refusals import RefusalError

_MOST_STEPS = 2000
_MOST_PANELS = 6
_LEVEL = 0.95


class Steps:
    """The steps in a picture over time: those of one sequence, or else the first of them all."""

    def __init__(self, data: Data, kept: np.ndarray, sequence: int | None):
        numbers = np.cumsum(np.asarray(data.positions)[kept] == 0) - 1
        if sequence is not None and sequence not in numbers:
            raise RefusalError(f"sequence must be from 0 to {numbers[-1]}, not {sequence}")
        chosen = slice(_MOST_STEPS) if sequence is None else numbers == sequence
        self.rows, self.firsts = kept[chosen], np.flatnonzero(np.diff(numbers[chosen])) + 1
        self.across, self.title = np.arange(len(self.rows)), "step"
        if sequence is None and len(self.rows) < len(kept):
            self.title = f"step (the first {len(self.rows):,} of {len(kept):,})"

    def line(self, by_row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the points of a line through these values, which breaks between sequences."""
        across = np.insert(self.across, self.firsts, self.firsts)
        return across, np.insert(by_row[self.rows], self.firsts, np.nan)

    def finish(self, ax: Axes, name: str) -> Axes:
        """Mark where each sequence begins, and label the axes."""
        for first in self.firsts:
            ax.axvline(first - 0.5, color="black", linewidth=0.5)
        return finish(ax, xlabel=self.title, ylabel=name)


def has_signal(subject: Subject) -> bool:
    """Say whether this is a state-space model, or a fit of one."""
    return isinstance(subject.model if isinstance(subject, Fit) else subject, StateSpace)


class Signal:
    """The mean and standard deviation of each cell less its noise, given its whole sequence."""

    def __init__(self, subject: Subject, data: UserData):
        model = as_model(subject.model if isinstance(subject, Fit) else subject)
        rows, header = rows_to_show(subject, model, data)
        mean, covariance = model.for_each_prepared_row("row_smoothed", rows)
        system = conform(model, rows).system()
        self.data, self.names = rows, titled(header.y, "column")
        self.y = np.where(np.asarray(rows.weights)[:, None] > 0, rows.y, np.nan)
        self.mean = mean @ system.loadings.T + system.offset
        self.mean += 0 if rows.x is None else rows.x @ system.coef.T
        self.std = np.sqrt(abs((system.loadings @ covariance * system.loadings).sum(-1)))

    def draw(self, column: str | int, sequence: int | None, ax: Axes | None) -> Axes:
        """Draw one column of one sequence; or the first steps of all, with lines between."""
        steps = Steps(self.data, np.arange(len(self.y)), sequence)
        ax, place, (blue,) = axes_for(ax, (9, 3.2)), position_of(column, self.names), colours(1)
        (across, mean), (_, std) = steps.line(self.mean[:, place]), steps.line(self.std[:, place])
        y = self.y[steps.rows, place]
        ax.scatter(steps.across, y, color="#555555", s=8, linewidths=0, label="observed")
        ax.plot(across, mean, color=blue, label="signal")
        band = mean - half_width(_LEVEL) * std, mean + half_width(_LEVEL) * std
        ax.fill_between(across, *band, color=blue, alpha=0.2, lw=0, label=f"{_LEVEL:.0%} band")
        return steps.finish(ax, self.names[place])

    def overview(self) -> Figure:
        """Draw the first few columns, one above another."""
        count = min(len(self.names), _MOST_PANELS)
        figure = plt.figure(figsize=(9, 1.2 + 1.8 * count), layout="constrained")
        for place, ax in enumerate(figure.subplots(count, sharex=True, squeeze=False)[:, 0]):
            self.draw(place, None, ax).label_outer()
            if place:
                ax.get_legend().remove()
        return figure
