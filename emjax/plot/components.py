"""Components over the data that they describe."""

from collections.abc import Iterable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import scipy
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse
from matplotlib.typing import ColorType

from emjax.api.result import Fit
from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.families.components import families_in
from emjax.families.elliptical.base import Elliptical
from emjax.families.factor_analyzer import FactorAnalyzer
from emjax.families.kernels import kernel_of
from emjax.families.latent_trait.family import LatentTrait
from emjax.families.mixed_effects.family import MixedEffects
from emjax.families.regression.base import Regression
from emjax.inference.items import items_of
from emjax.models.hmm.model import HMM
from emjax.plot.classes import profiles
from emjax.plot.common import GREY, Scene, Subject, axes_for, colours, finish, literal, position_of
from emjax.plot.panels import is_panel, panel
from emjax.plot.regressions import curves, regression
from emjax.plot.signals import Signal, Steps, has_signal
from emjax.plot.traits import items
from emjax.runtime.aliases import UserData
from emjax.runtime.precision import full_precision
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace

_MOST_PAIRED = 6
_ELLIPSE_COVERAGE = 0.9


def overview(fit: Subject, data: UserData = None) -> Figure:
    """Pick a plot: `panel`, `states`, `regression`, `items`, `profiles`, `pairs` or `density`.

    Args:
        fit: A `Fit`, or a mixture, HMM or family with all its parameters.
        data: The rows to show. By default, those that the fit was fitted to.

    Returns:
        The new figure.

    Examples:
        >>> import emjax as em
        >>> model = em.Mixture(em.Poisson(rate=[[2.0], [12.0]]), weights=[0.5, 0.5])
        >>> figure = em.plot.overview(model, [1, 2, 3, 11, 12, 13])
        >>> len(figure.axes)
        1
    """
    if has_signal(fit):
        return Signal(fit, data).overview()
    scene = Scene.of(fit, data)
    if is_panel(scene):
        return panel(fit, data)
    family = scene.model.components
    if isinstance(family, LatentTrait) and scene.model.unit != "sequence":
        return items(fit)
    has_items = len(items_of(family, scene.header)) == len(scene.names) > 1
    if scene.model.unit == "sequence":
        ax = states(fit, data)
    elif isinstance(family, MixedEffects):
        ax = curves(scene, family)
    elif isinstance(family, Regression) and scene.covariates:
        ax = regression(fit, data)
    elif has_items and isinstance(fit, Fit):
        ax = profiles(fit)
    elif scene.data.n_columns > 1:
        return pairs(fit, data)
    else:
        ax = density(fit, data)
    return ax.figure  # pyright: ignore[reportReturnType]


def density(
    fit: Subject, data: UserData = None, *, column: str | int = 0, ax: Axes | None = None
) -> Axes:
    """Draw a histogram of one column, with the fitted density and each component's term of it.

    Args:
        fit: A `Fit`, or a mixture, HMM or family with all its parameters.
        data: The rows to show. By default, those that the fit was fitted to.
        column: The name or position of the column.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import emjax as em
        >>> model = em.Mixture(em.Poisson(rate=[[2.0], [12.0]]), weights=[0.5, 0.5])
        >>> em.plot.density(model, [1, 2, 3, 11, 12, 13]).get_ylabel()
        'probability'
    """
    scene, ax = Scene.of(fit, data), axes_for(ax)
    place, resp = position_of(column, scene.names), scene.rows_of("row_responsibilities")
    values, weights = np.asarray(scene.data.y[:, place]), scene.weights()
    seen = ~np.isnan(values) & (weights > 0)
    values = values[seen]
    low, high = values.min(), values.max()
    n_bins = int(np.clip(2 * weights.sum() ** 0.45, 8, 80))
    is_whole = (values == np.round(values)).all()
    width = max(round((high - low) / n_bins), 1) if is_whole else (high - low) / n_bins or 1
    edges = np.arange(low - 0.5 if is_whole else low, high + width, width).tolist()
    ax.hist(values, edges, weights=weights[seen], density=True, color=GREY, edgecolor="white")

    is_discrete = is_whole and any(family.is_discrete for family in families_in(scene.model))
    points = np.linspace(low, high, 400)
    if is_discrete:
        points = np.unique(points.round())
    terms = (weights @ resp / weights.sum())[:, None] * _marginals(scene, place, points)
    style: Any = {"marker": "o", "markersize": 3} if is_discrete and len(points) < 60 else {}
    ax.plot(points, terms.sum(0), color="black", linewidth=2.5, label="fitted", **style)
    if len(terms) > 1:
        for j, tint in enumerate(colours(len(terms))):
            ax.plot(points, terms[j], color=tint, label=scene.name_of(j), **style)
    scene.name_levels(ax.xaxis, place)
    return finish(ax, xlabel=scene.names[place], ylabel="probability" if is_discrete else "density")


def pairs(
    fit: Subject, data: UserData = None, *, columns: Iterable[str | int] | str | int | None = None
) -> Figure:
    """Draw a scatter plot of each pair of columns, coloured by component.

    An ellipse holds 90% of a Gaussian, t or factor-analyzer component.

    Args:
        fit: A `Fit`, or a mixture, HMM or family with all its parameters.
        data: The rows to show. By default, those that the fit was fitted to.
        columns: The names or positions of two or more columns. By default, the first six.

    Returns:
        The new figure, with a triangle of panels.

    Examples:
        >>> import emjax as em
        >>> model = em.Poisson(rate=[2.0, 5.0, 9.0])
        >>> len(em.plot.pairs(model, [[1, 4, 8], [3, 6, 10]]).axes)
        3
    """
    scene = Scene.of(fit, data)
    asked = [columns] if isinstance(columns, str | int) else () if columns is None else columns
    shown = [position_of(column, scene.names) for column in asked]
    shown = shown or list(range(min(len(scene.names), _MOST_PAIRED)))
    if (n := len(shown) - 1) < 1:
        raise RefusalError("pairs needs two columns; for one, use density")
    size = (max(2.2 * n, 4.6) + 1.6, max(2.2 * n, 4.2))
    figure, panels = plt.subplots(
        n, n, figsize=size, sharex="col", sharey="row", squeeze=False, layout="constrained"
    )
    palette, rows = colours(scene.model.n_latent), scene.thinned()
    tints = [palette[j] for j in scene.rows_of("row_labels")[rows]]
    y = np.asarray(scene.data.y)[rows]
    for (i, j), ax in np.ndenumerate(panels):
        if j > i:
            ax.remove()
            continue
        pair = [shown[j], shown[i + 1]]
        axes_for(ax).scatter(*y[:, pair].T, c=tints, s=12, alpha=0.7, linewidths=0)
        for patch in _ellipses(scene, pair, palette):
            ax.add_patch(patch)
        across, up = (literal(scene.names[place]) for place in pair)
        ax.set(xlabel=across if i == n - 1 else "", ylabel=up if j == 0 else "")
        scene.name_levels(ax.xaxis, pair[0])
        scene.name_levels(ax.yaxis, pair[1])
    if len(palette) <= 16:
        keys = [Line2D([], [], color=tint, marker="o") for tint in palette]
        names = [scene.name_of(j) for j in range(len(palette))]
        figure.legend(keys, names, frameon=False, loc="outside right upper")
    return figure


def states(
    fit: Subject,
    data: UserData = None,
    *,
    column: str | int = 0,
    sequence: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one column over time, coloured by the most probable path of states.

    For a `StateSpace` model, draw the column's smoothed signal with a 95% band. In a mixture of
    those, each component has a colour; in a mixture of HMMs, each state of each component.

    Args:
        fit: A `Fit` of a model of sequences, or such a model with all its parameters.
        data: The rows to show. By default, those that the fit was fitted to.
        column: The name or position of the column.
        sequence: The number of one sequence to show, from 0. By default the first 2,000 steps are
            shown, with a line where each sequence begins.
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
        raise TypeError(f"{scene.model.describe()} has no states")
    steps = Steps(scene.data, np.flatnonzero(np.asarray(scene.data.unit_weights) > 0), sequence)
    ax, place = axes_for(ax, (9, 3.2)), position_of(column, scene.names)
    y = np.where(scene.weights() > 0, scene.data.y[:, place], np.nan)
    ax.plot(*steps.line(y), color=GREY, linewidth=0.8, zorder=1)
    path, names = _classes_of_steps(scene)
    for j, (name, tint) in enumerate(zip(names, colours(len(names)))):
        own = path[steps.rows] == j
        dots = steps.across[own], y[steps.rows][own]
        ax.scatter(*dots, color=tint, s=14, linewidths=0, label=name, zorder=2)
    scene.name_levels(ax.yaxis, place)
    return steps.finish(ax, scene.names[place])


def _classes_of_steps(scene: Scene) -> tuple[np.ndarray, list[str]]:
    """Number each step's class, and name those. In a mixture of HMMs, it is a state within one."""
    path, inner = scene.rows_of("row_labels"), scene.model.inner
    names = list(map(scene.name_of, range(scene.model.n_latent)))
    if inner is None or not isinstance(inner.model, HMM):
        return path, names
    path = path * inner.model.n_states + scene.rows_of("row_inner_labels")
    return path, [f"{name}, state {j}" for name in names for j in range(inner.model.n_states)]


def _marginals(scene: Scene, place: int, points: np.ndarray) -> np.ndarray:
    """Return each component's density of one column, taking the other columns as missing."""
    family, data = scene.model.components, scene.data
    y = np.full((len(points), data.n_columns), np.nan)
    y[:, place] = points
    if isinstance(family, FactorAnalyzer):  # It takes no missing cells.
        family = family.of_columns(tuple(range(data.n_columns)))
    if family.unit == "sequence":
        raise TypeError(f"{scene.model.describe()} has no density of a single step; use states")
    if "groups" in family.uses() or (data.x is not None and "x" in family.uses()):
        raise TypeError("a regression's density depends on its covariates; use regression")
    rows = Data(y)
    family.refuse_missing(rows)
    versions = [rows]
    if data.trials is not None:
        counts = np.quantile(data.trials, np.linspace(0, 1, 25), method="nearest")
        versions = [replace(rows, trials=np.full(len(y), count)) for count in counts]
    with full_precision():
        densities = [np.exp(kernel_of(family).log_densities(Block.of(own))) for own in versions]
    return np.nan_to_num(densities).mean(0)


def _ellipses(scene: Scene, pair: list[int], palette: list[ColorType]) -> list[Ellipse]:
    family = scene.model.components
    if not isinstance(family, Elliptical | FactorAnalyzer):
        return []
    with full_precision():
        matrices = np.asarray(family.joint(Block.of(scene.data)).matrix)
    df = np.broadcast_to(getattr(family, "df", 1e8), len(matrices))
    squares, patches = 2 * scipy.stats.f.ppf(_ELLIPSE_COVERAGE, 2, df), []
    for mean, matrix, square, tint in zip(np.asarray(family.mean), matrices, squares, palette):
        variances, axes = np.linalg.eigh(matrix[np.ix_(pair, pair)])
        angle = np.degrees(np.arctan2(axes[1, 0], axes[0, 0]))
        diameters = 2 * np.sqrt(square * variances)
        patches.append(Ellipse(mean[pair], *diameters, angle=angle, fill=False, color=tint, lw=1.5))
    return patches
