"""How the starts fared, how the candidates compare, and how sure the estimates are."""

from collections.abc import Iterable

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from emjax.api.result import Fit
from emjax.api.selection import Selection
from emjax.api.summary import criterion_title
from emjax.families.status import RANKS
from emjax.models.naming import ComponentNames
from emjax.parameters.entries import entries, labelled
from emjax.plot.common import GREY, axes_for, colours, finish, literal
from emjax.runtime.refusals import RefusalError

_MOST_ENTRIES = 150


def traces(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Draw the log-likelihood of every start by iteration, with the winner marked.

    Args:
        fit: The result of `emjax.fit`.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import emjax as em
        >>> fit = em.fit(em.Mixture(em.Poisson(), 2), [1, 2, 3, 11, 12, 13] * 20)
        >>> em.plot.traces(fit).get_ylabel()
        'log-likelihood'
    """
    if not fit._fitted.model.traits.has_likelihood:
        raise TypeError(f"{fit._fitted.model.describe()} has no likelihood to trace")
    ax, (blue, orange), drawn = axes_for(ax), colours(2), set()
    for start, trace in zip(fit.starts, fit.traces):
        name, tint = ("irregular starts", orange) if RANKS[start.status] else ("other starts", GREY)
        key = "" if name in drawn else name
        ax.plot(trace, color=tint, lw=0.9, marker="o", markevery=[-1], markersize=3, label=key)
        drawn.add(name)
    ax.plot(fit.trace, color=blue, linewidth=2.2, marker="o", markevery=[-1], label="chosen")
    # The first steps are far below the maxima, and would flatten what matters.
    ends = [trace[-1] for start, trace in zip(fit.starts, fit.traces) if RANKS[start.status] < 2]
    ends = np.array(ends or fit.trace[-1:])
    margin = max(np.ptp(ends), (fit.trace[-1] - fit.trace[0]) / 2, 1e-3)
    ax.set_ylim(ends.min() - margin / 2, ends.max() + margin / 15)
    objective = "log-likelihood" if fit._fitted.occupied is None else "evidence bound"
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return finish(ax, xlabel="iteration", ylabel=objective)


def criteria(selection: Selection, *, ax: Axes | None = None) -> Axes:
    """Draw the criterion by number of components, a line to a family, with the best ringed.

    Args:
        selection: The result of `emjax.select`.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import emjax as em
        >>> selection = em.select(em.Poisson(), [1, 2, 3, 11, 12, 13] * 20, components=[1, 2])
        >>> em.plot.criteria(selection).get_ylabel()
        'BIC (lower is better)'
    """
    ax, name = axes_for(ax), selection.criterion
    families = list(dict.fromkeys(row.family for row in selection.table))
    for number, (family, tint) in enumerate(zip(families, colours(len(families)))):
        rows = [row for row in selection.table if row.family == family]
        points = sorted((row.components, getattr(row, name)) for row in rows)
        marker = "osD^v"[number % 5]
        ax.plot(*zip(*points), color=tint, marker=marker, markersize=4, label=literal(family))
    best = selection.table[0].components, getattr(selection.table[0], name)
    ax.plot(*best, "o", color="black", markersize=13, fillstyle="none", label="best")
    title = f"{criterion_title(selection.best, name)} (lower is better)"
    if name == "held_out":
        title = "held-out log-likelihood (higher is better)"
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return finish(ax, xlabel=f"{selection.best._fitted.model.latent_name}s", ylabel=title)


def estimates(
    fit: Fit,
    names: str | Iterable[str] | None = None,
    *,
    method: str = "observed",
    level: float = 0.95,
) -> Figure:
    """Draw estimates with their confidence intervals. An estimate without one is hollow.

    Args:
        fit: The result of `emjax.fit`.
        names: The parameters to show, with at most 150 entries in all. By default, every one.
        method: How to compute the intervals: any method that `Fit.intervals` takes.
        level: The coverage of the intervals.

    Returns:
        The new figure, with a panel to a parameter, or several if its entries differ in scale.

    Examples:
        >>> import emjax as em
        >>> fit = em.fit(em.Mixture(em.Poisson(), 2), [1, 2, 3, 11, 12, 13] * 20)
        >>> em.plot.estimates(fit, "rate", level=0.9).axes[-1].get_xlabel()
        'estimate, and 90% interval'
    """
    intervals = fit.intervals(method, level=level, names=names)
    model = fit._fitted.model
    values = model.parameters()
    by_name: dict[str, dict[str, list]] = {}
    for entry in entries(model, fit._fitted.header):
        if entry.name in intervals:
            row = labelled(entry.name, entry.labels[entry.is_of_component :])
            by_name.setdefault(entry.name, {}).setdefault(row, []).append(entry)
    panels = [own for name, rows in by_name.items() for own in _by_scale(rows, intervals[name])]
    sizes = [sum(map(len, rows.values())) for rows in panels]
    if not 0 < sum(sizes) <= _MOST_ENTRIES:
        raise RefusalError(
            f"there are {sum(sizes)} estimates to show; choose 1 to {_MOST_ENTRIES} by names="
        )
    inches = [0.13 * size + 0.12 * len(rows) + 0.1 for size, rows in zip(sizes, panels)]
    figure = plt.figure(figsize=(7, sum(inches) + 0.4 * len(panels) + 0.5), layout="constrained")
    axes = figure.subplots(len(panels), height_ratios=inches, squeeze=False)
    palette, keys = colours(model.n_latent), {}
    components = ComponentNames(model, fit._fitted.header.classes)
    for ax, rows in zip(axes[:, 0], panels):
        for number, own in enumerate(rows.values()):
            places = number + 0.7 * ((np.arange(len(own)) + 0.5) / len(own) - 0.5)
            for place, entry in zip(places, own):
                ends = intervals[entry.name][entry.place]
                owner = components.owner(entry)
                tint = "black" if owner is None else palette[owner]
                ax.plot(ends, [place] * 2, color=tint)
                fill = "none" if np.isnan(ends).any() else "full"
                value = values[entry.name][entry.place]
                (dot,) = ax.plot(value, place, "o", color=tint, markersize=4, fillstyle=fill)
                if owner is not None and (fill == "full" or owner not in keys):
                    keys[owner] = dot
        axes_for(ax).set_yticks(range(len(rows)), list(map(literal, rows)))
        ax.set_ylim(len(rows) - 0.5, -0.5)
    axes[-1, 0].set_xlabel(f"estimate, and {100 * level:g}% interval")
    if keys:
        titles = [literal(components.titles[owner]) for owner in keys]
        figure.legend(keys.values(), titles, frameon=False, loc="outside right upper")
    return figure


def _by_scale(rows: dict[str, list], intervals: np.ndarray) -> list[dict[str, list]]:
    """Give each row a panel of its own, if one axis would shrink some intervals to dots."""
    spans = np.array([np.ptp(intervals[entry.place]) for own in rows.values() for entry in own])
    whole = np.ptp(intervals[np.isfinite(intervals)]) if np.isfinite(spans).any() else 0
    are_apart = (spans < whole / 30).any() and len(rows) <= 10
    return [{label: own} for label, own in rows.items()] if are_apart else [rows]
