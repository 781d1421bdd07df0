"""A state-space model's smoothed signal, with a band."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from emjax.api.result import Fit
from emjax.inference.wald import half_width
from emjax.models.checks import conform
from emjax.models.state_space.model import StateSpace
from emjax.plot.common import add_legend, axes_for, colours, literal, position_of
from emjax.runtime.refusals import RefusalError

_MOST_STEPS, _MOST_PANELS = 2000, 6
_LEVEL = 0.95


def has_signal(subject: Any) -> bool:
    """Say whether this is a state-space model, or a fit of one."""
    return isinstance(subject.model if isinstance(subject, Fit) else subject, StateSpace)


class Signal:
    """The mean and standard deviation of each cell less its noise, given its whole sequence."""

    def __init__(self, subject: Any, data: Any):
        model = subject.model if isinstance(subject, Fit) else subject
        if data is not None:
            rows = model.prepared(model.read(data)).on_host()
        elif isinstance(subject, Fit):
            rows = subject._fitted.live().rows()
        else:
            raise RefusalError("give the data to show; only a fit knows its own")
        mean, covariance = model.for_each_prepared_row("row_smoothed", rows)
        system = conform(model, rows).system()
        names = rows.columns or model.columns or rows.header().y
        self.names = [f"column {name}" if name.isdecimal() else name for name in names]
        self.y = np.where(np.asarray(rows.weights)[:, None] > 0, rows.y, np.nan)
        self.numbers = np.asarray(rows.units())
        self.mean = mean @ system.loadings.T + system.offset
        self.mean += 0 if rows.x is None else rows.x @ system.coef.T
        self.std = np.sqrt(abs((system.loadings @ covariance * system.loadings).sum(-1)))

    def draw(self, column: str | int, sequence: int | None, ax: Axes | None) -> Axes:
        """Draw one column of one sequence; or the first steps of all, with lines between."""
        if sequence is not None and sequence not in self.numbers:
            raise RefusalError(f"sequence must be from 0 to {self.numbers[-1]}, not {sequence}")
        ax, place, (blue,) = axes_for(ax, (9, 3.2)), position_of(column, self.names), colours(1)
        rows = np.arange(len(self.y))
        rows = rows[:_MOST_STEPS] if sequence is None else rows[self.numbers == sequence]
        steps, firsts = np.arange(len(rows)), np.flatnonzero(np.diff(self.numbers[rows])) + 1
        across = np.insert(steps, firsts, firsts)
        mean, std = (np.insert(own[rows, place], firsts, np.nan) for own in (self.mean, self.std))
        ax.scatter(steps, self.y[rows, place], color="#555555", s=8, linewidths=0, label="observed")
        ax.plot(across, mean, color=blue, label="signal")
        band = mean - half_width(_LEVEL) * std, mean + half_width(_LEVEL) * std
        ax.fill_between(across, *band, color=blue, alpha=0.2, lw=0, label=f"{_LEVEL:.0%} band")
        for first in firsts:
            ax.axvline(first - 0.5, color="black", linewidth=0.5)
        is_cut_short = sequence is None and len(rows) < len(self.y)
        title = f"step (the first {len(rows):,} of {len(self.y):,})" if is_cut_short else "step"
        ax.set(xlabel=title, ylabel=literal(self.names[place]))
        add_legend(ax)
        return ax

    def overview(self) -> Figure:
        """Draw the first few columns, one above another."""
        count = min(len(self.names), _MOST_PANELS)
        figure = plt.figure(figsize=(9, 1.2 + 1.8 * count), layout="constrained")
        for place, ax in enumerate(figure.subplots(count, sharex=True, squeeze=False)[:, 0]):
            self.draw(place, None, ax).label_outer()
            if place:
                ax.get_legend().remove()
        return figure
