"""A column over time: coloured by a chain's states, or with a state-space model's signal."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.typing import ColorType

from emjax.api.result import Fit
from emjax.inference.estimates import half_width
from emjax.models.checks import conform
from emjax.models.hmm.model import HMM
from emjax.models.model import as_model
from emjax.models.state_space.model import StateSpace
from emjax.plot.common import (
    GREY,
    Scene,
    Subject,
    axes_for,
    colours,
    jittered,
    position_of,
    rows_to_show,
    titled,
)
from emjax.plot.steps import Steps
from emjax.runtime.aliases import UserData

_MOST_PANELS = 6
_MOST_BINS = 30
_LEVEL = 0.95


def states(
    fit: Subject,
    data: UserData = None,
    *,
    column: str | int = 0,
    sequence: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one column over time, coloured by the likeliest states, under their probabilities.

    One sequence lies on its dates: those of `time`, or of a pandas index. A few sequences lie end
    to end. Many lie over one another, under their mean probabilities.

    For a `StateSpace` model, draw the column's smoothed signal with a 95% band. In a mixture of
    those, each component has a colour; in a mixture of HMMs, each state of each component.

    Args:
        fit: A `Fit` of a model of sequences, or such a model with all its parameters.
        data: The rows to show. By default, those that the fit was fitted to.
        column: The name or position of the column.
        sequence: The number of one sequence to show, from 0. By default the first 2,000 steps of
            them all are shown.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import emjax as em
        >>> family = em.Poisson(rate=[[2.0], [12.0]])
        >>> model = em.HMM(family, initial=[0.5, 0.5], transition=[[0.9, 0.1], [0.1, 0.9]])
        >>> em.plot.states(model, [1, 2, 3, 11, 12, 13]).get_legend_handles_labels()[1]
        ['state 0', 'state 1']
    """
    if has_signal(fit):
        return Signal(fit, data).draw(column, sequence, ax)
    scene = Scene.of(fit, data)
    if scene.model.unit != "sequence":
        raise TypeError(f"{scene.model.describe()} has no states; use overview")
    counted = np.flatnonzero(np.asarray(scene.data.unit_weights) > 0)
    steps = Steps(scene.data, scene.source, counted, sequence)
    ax, place = axes_for(ax, (9, 3.8)), position_of(column, scene.names)
    y, across = np.where(scene.weights() > 0, scene.data.y[:, place], np.nan), steps.across
    path, chances, names = _classes_of_steps(scene)
    palette, size = colours(len(names)), 7 if steps.are_overlaid else 14
    if steps.are_overlaid:
        reach = 0.3 * np.diff(np.unique(across)).min(initial=np.ptp(across) or 1)
        y, across = (
            jittered(y),
            across + np.random.default_rng(1).uniform(-reach, reach, len(across)),
        )
    style: Any = {"linewidth": 0.3, "alpha": 0.5} if steps.are_overlaid else {"linewidth": 0.8}
    ax.plot(*steps.line(y), color=GREY, zorder=1, **style)
    for j, (name, tint) in enumerate(zip(names, palette)):
        own = path[steps.rows] == j
        ax.scatter(across[own], y[steps.rows][own], size, color=tint, lw=0, label=name, zorder=2)
    _draw_probabilities(ax, steps, chances, palette)
    scene.name_levels(ax.yaxis, place)
    return steps.finish(ax, scene.names[place])


def _draw_probabilities(
    ax: Axes, steps: Steps, chances: Float[np.ndarray, "rows k"], palette: list[ColorType]
) -> None:
    """Stack the states' probabilities in a strip above the axes."""
    across, heights = steps.line(chances)
    if steps.are_overlaid:
        bins = np.unique(steps.across, return_inverse=True)[1]
        if bins.max() >= 2 * _MOST_BINS:  # Visits at any times are taken in bins of equal size.
            edges = np.quantile(steps.across, np.linspace(0, 1, _MOST_BINS))
            bins = np.unique(np.searchsorted(edges, steps.across), return_inverse=True)[1]
        columns = steps.across, *chances[steps.rows].T
        means = np.column_stack([np.bincount(bins, own) / np.bincount(bins) for own in columns])
        across, heights = means[:, 0], means[:, 1:]
    strip = ax.inset_axes((0, 1.04, 1, 0.25), sharex=ax)
    strip.stackplot(across, heights.T, colors=palette, linewidth=0)
    strip.set(ylim=(0, 1), yticks=[0, 1], ylabel="P(state)")
    axes_for(strip).tick_params(labelbottom=False)


def _classes_of_steps(scene: Scene) -> tuple[np.ndarray, Float[np.ndarray, "rows k"], list[str]]:
    """Give each step's class and probabilities, and their names. Classes of HMMs have states."""
    path, inner = scene.rows_of("row_labels"), scene.model.inner
    names = list(map(scene.name_of, range(scene.model.n_latent)))
    if inner is None or not isinstance(inner.model, HMM):
        return path, scene.rows_of("row_responsibilities"), names
    path = path * inner.model.n_states + scene.rows_of("row_inner_labels")
    names = [f"{name}, state {j}" for name in names for j in range(inner.model.n_states)]
    return path, scene.rows_of("row_joint_probabilities"), names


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
        """Draw one column of one sequence; or the first steps of them all."""
        steps = Steps(self.data, self.data.source, np.arange(len(self.y)), sequence)
        ax, place, (blue,) = axes_for(ax, (9, 3.2)), position_of(column, self.names), colours(1)
        (across, mean), (_, std) = steps.line(self.mean[:, place]), steps.line(self.std[:, place])
        y = self.y[steps.rows, place]
        ax.scatter(steps.across, y, color="#555555", s=8, linewidths=0, label="observed")
        ax.plot(across, mean, color=blue, lw=0.4 if steps.are_overlaid else 1.5, label="signal")
        band = mean - half_width(_LEVEL) * std, mean + half_width(_LEVEL) * std
        if not steps.are_overlaid:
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
