"""What the classes answer, and how far the rows lie from the model."""

import numpy as np
import scipy
from matplotlib.axes import Axes

from emjax.api.result import Fit
from emjax.inference.diagnostics import quantile_residuals
from emjax.inference.items import items_of
from emjax.models.model_stack import ModelStack
from emjax.models.row_model import RowModel
from emjax.plot.common import GREY, MOST_POINTS, axes_for, colours, finish, literal, position_of


def profiles(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Draw each class's probabilities of the items' levels, a line to a class.

    An item of two levels shows only its second. A model without items shows its means.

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
        raise TypeError(f"profiles shows classes of one level, and {model.describe()} has two")
    lines = {
        f"{header.y[column]}: {name}": chances
        for column, item in items_of(model.stack, header).items()
        for name, chances in list(zip(item.names, item.probabilities.T))[len(item.names) == 2 :]
    }
    ax, is_of_items = axes_for(ax), bool(lines)
    means = model.stack.parameters().get("mean")
    if not lines and (means is None or means.shape != (model.n_latent, len(header.y))):
        raise TypeError(
            f"profiles needs categorical items or means, which {model.describe()} lacks"
        )
    lines = lines or dict(zip(header.y, np.transpose(means)))  # pyright: ignore
    weights = model.parameters().get("weights")
    for j, tint in enumerate(colours(model.n_latent)):
        name = f"{model.latent_name} {j}" + ("" if weights is None else f" ({weights[j]:.0%})")
        ax.plot([own[j] for own in lines.values()], color=tint, marker="osD^v"[j % 5], label=name)
    ax.set_xticks(range(len(lines)), list(map(literal, lines)), rotation=40, ha="right")
    if is_of_items:
        ax.set_ylim(-0.03, 1.03)
    return finish(ax, ylabel="probability" if is_of_items else "mean")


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
