"""What the classes answer, and how far the rows lie from the model."""

import textwrap

import numpy as np
import scipy
from matplotlib import colormaps
from matplotlib.axes import Axes

from emjax.api.result import Fit
from emjax.inference.diagnostics import quantile_residuals
from emjax.inference.items import Item, items_of
from emjax.models.model_stack import ModelStack
from emjax.models.naming import ComponentNames
from emjax.models.row_model import RowModel
from emjax.plot.common import GREY, MOST_POINTS, axes_for, colours, finish, literal, position_of

_CLASS_WIDTH = 1.12


def profiles(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Draw each class's probabilities of the items' levels.

    Items of two levels have a line for each class, through the second level. With more levels, each
    item has a divided bar in each class. A model without items shows its means.

    Args:
        fit: The fit of a mixture or an HMM of categorical items, or of a family with a "mean".
        ax: The Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import emjax as em
        >>> fit = em.fit(em.Mixture(em.Categorical(), 2), em.datasets.load("cheating").data)
        >>> em.plot.profiles(fit).get_xticklabels()[0].get_text()
        'lieexam: yes'
    """
    model, header = fit._fitted.model, fit._fitted.header
    if not isinstance(model, RowModel):
        raise TypeError(f"profiles needs classes, which {model.describe()} does not have")
    if isinstance(model.components, ModelStack):
        raise TypeError(
            f"profiles shows classes of one level, and {model.describe()} has two; use estimates"
        )
    found = {header.y[column]: item for column, item in items_of(model.stack, header).items()}
    names, weights = ComponentNames(model, header.classes).titles, model.parameters().get("weights")
    if weights is not None:
        names = [f"{name} ({weight:.0%})" for name, weight in zip(names, weights)]
    if any(len(item.names) > 2 for item in found.values()):
        return _draw_bars(found, list(map(literal, names)), ax)
    lines = {f"{name}: {item.names[-1]}": item.probabilities[:, -1] for name, item in found.items()}
    means = model.stack.parameters().get("mean")
    if not lines and (means is None or means.shape != (model.n_latent, len(header.y))):
        raise TypeError(
            f"profiles needs categorical items or means, which {model.describe()} lacks; "
            "use overview"
        )
    lines = lines or dict(zip(header.y, np.transpose(means)))  # pyright: ignore
    ax = axes_for(ax, (max(6.4, 2.4 + 0.25 * len(lines)), 4))
    for j, (name, tint) in enumerate(zip(map(literal, names), colours(len(names)))):
        ax.plot([own[j] for own in lines.values()], color=tint, marker="osD^v"[j % 5], label=name)
    ax.set_xticks(range(len(lines)), list(map(literal, lines)), rotation=40, ha="right")
    if found:
        ax.set_ylim(-0.03, 1.03)
    return finish(ax, ylabel="probability" if found else "mean")


def _draw_bars(items: dict[str, Item], classes: list[str], ax: Axes | None) -> Axes:
    """Draw a bar for each item in each class, divided among the item's levels."""
    ax = axes_for(ax, (2.6 + 2 * len(classes), 1.2 + 0.3 * len(items)))
    levels = max((item.names for item in items.values()), key=len)
    have_one_key = all(set(item.names) <= set(levels) for item in items.values())
    lefts, is_in_legend = _CLASS_WIDTH * np.arange(len(classes)), set()
    for row, item in enumerate(items.values()):
        scale = list(levels if have_one_key else item.names)
        starts = lefts[:, None] + item.probabilities.cumsum(1) - item.probabilities
        for name, widths, start in zip(item.names, item.probabilities.T, starts.T):
            depth = 0.12 + 0.78 * scale.index(name) / max(len(scale) - 1, 1)
            key = literal(name) if have_one_key and item.names == levels else ""
            key = "" if key in is_in_legend else key
            is_in_legend.add(key)
            tint = colormaps["YlGnBu"](depth)
            bars = ax.barh([row] * len(start), widths, 0.8, start, color=tint, label=key)
            if not have_one_key:  # Each level is named within its bar, where that has room.
                texts = [literal(name) * bool(width > 0.04 * (len(name) + 1)) for width in widths]
                ink = "white" if depth > 0.55 else "black"
                ax.bar_label(bars, texts, label_type="center", color=ink, fontsize=8)
    for left, name in zip(lefts, classes):
        ax.text(left + 0.5, 1.01, name, ha="center", transform=ax.get_xaxis_transform())
    ax.set_xticks(np.add.outer(lefts, [0, 0.5, 1]).ravel(), ["0", "0.5", "1"] * len(classes))
    titles = (n if have_one_key else f"{n} ({', '.join(own.names)})" for n, own in items.items())
    ax.set_yticks(range(len(items)), [literal(textwrap.fill(title, 40)) for title in titles])
    ax.set(xlim=(0, lefts[-1] + 1), ylim=(len(items) - 0.5, -0.5))
    return finish(ax, xlabel="probability")


def residuals(fit: Fit, *, column: str | int = 0, seed: int = 0, ax: Axes | None = None) -> Axes:
    """Draw one column's quantile residuals against normal quantiles, in a pointwise 95% band.

    Args:
        fit: The result of `emjax.fit`.
        column: The name or position of the column.
        seed: For the residuals of counts and intervals, which are drawn.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import emjax as em
        >>> fit = em.fit(em.Mixture(em.Poisson(), 2), [1, 2, 3, 11, 12, 13] * 20)
        >>> em.plot.residuals(fit).get_xlabel()
        'normal quantile'
    """
    fitted = fit._fitted.live()
    place, data = position_of(column, list(fitted.header.y)), fitted.rows()
    if fitted.design is None:  # Each copy of a count has a residual of its own.
        data = data.repeated("a plot of residuals")
    values = quantile_residuals(fitted.model, data, seed)[:, place]
    weights = np.ones(data.n_rows) if data.weights is None else np.asarray(data.weights)
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    values, weights, count = values[order], weights[order], len(order)
    ranks = (weights.cumsum() - weights / 2) / weights.mean() + 0.5
    # Evenly in the normal quantile, which keeps every row of the tails.
    expected = scipy.special.ndtri((ranks - 0.5) / count)
    grid = np.linspace(expected[0], expected[-1], MOST_POINTS)
    shown = np.unique(np.searchsorted(expected, grid))
    shown = shown[shown < count] if count > MOST_POINTS else np.arange(count)
    ends = scipy.special.betaincinv(ranks[shown], count + 1 - ranks[shown], [[0.025], [0.975]])
    ax = axes_for(ax, (4.6, 4.2))
    ax.fill_between(expected[shown], *scipy.special.ndtri(ends), color=GREY, linewidth=0)
    ax.plot(expected[shown], values[shown], "o", color=colours(1)[0], markersize=3)
    name = "" if data.n_columns == 1 else f" of {literal(fitted.header.y[place])}"
    ax.set(xlabel="normal quantile", ylabel=f"quantile residual{name}")
    return ax
