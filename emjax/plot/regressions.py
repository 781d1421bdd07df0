"""Regression curves along one covariate: each component's, and in a mixed model each group's."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.families.distribution import means_of
from emjax.families.mixed_effects.family import MixedEffects
from emjax.plot.common import GREY, Scene, Subject, axes_for, colours, finish, position_of
from emjax.runtime.aliases import ByComponent, UserData
from emjax.runtime.compiling import compiled
from emjax.runtime.precision import call, full_precision

_MOST_GROUPS = 200
_POINTS = 200
_ROUGHNESS = 0.05
"""A term is a function of the covariate if less of its variance lies between neighbours."""


def regression(
    fit: Subject, data: UserData = None, *, covariate: str | int = 0, ax: Axes | None = None
) -> Axes:
    """Draw each component's mean along one covariate, over the rows.

    The covariate's powers and interactions follow it. Other terms and any offset are held at their
    means, and censored rows are hollow. A `MixedEffects` model also shows each group's own curve.

    Args:
        fit: A `Fit` of regressions, or such a model with all its parameters.
        data: The rows to show. By default, those that the fit was fitted to.
        covariate: The name or position of the covariate.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import emjax as em
        >>> model = em.GLM("poisson", coef=[0.0, 1.0])
        >>> em.plot.regression(model, em.Data([1, 3, 7], x=[0, 1, 2])).get_xlabel()
        'covariate 0'
    """
    scene = Scene.of(fit, data)
    family, rows = scene.model.components, scene.data
    if isinstance(family, MixedEffects):
        return curves(scene, family, covariate, ax)
    if scene.model.inner:
        raise TypeError(
            f"the components of {scene.model.describe()} are models; "
            "draw component(j), and give the data"
        )
    if not has_curves(scene):
        raise TypeError(f"{scene.model.describe()} is no regression on covariates; use overview")
    ax, place, x = axes_for(ax), position_of(covariate, scene.covariates), np.asarray(rows.x)
    points = _along_covariate(x, place, scene.covariates)
    offset = None if rows.offset is None else np.full(_POINTS, rows.offset.mean())
    with full_precision():
        block = Block.of(Data(np.zeros((_POINTS, rows.n_columns)), x=points, offset=offset))
        means = np.asarray(means_of(family, block))[:, 0]
    y = np.asarray(rows.y[:, 0] / (1 if rows.trials is None else np.maximum(rows.trials, 1)))
    palette, shown = scene.palette(), scene.thinned()
    tints = [palette[j] for j in scene.rows_of("row_labels")[shown]]
    dots = ax.scatter(x[shown, place], y[shown], c=tints, s=14, alpha=0.6, linewidths=0)
    if rows.censoring is not None:
        is_exact = np.asarray(rows.censoring.low == rows.censoring.high)[shown, 0]
        faces = [tint if exact else "white" for tint, exact in zip(tints, is_exact)]
        dots.set(facecolor=faces, edgecolor=tints, linewidth=0.7)
    ax.set_ylim(ax.get_ylim())
    for j, mean in enumerate(means):
        ax.plot(points[:, place], mean, color=palette[j], label=scene.name_of(j))
    scene.name_levels(ax.yaxis, 0)
    return finish(ax, xlabel=scene.covariates[place], ylabel=_response_label(scene))


def has_curves(scene: Scene) -> bool:
    """Say whether the components' means depend on covariates that the data have."""
    return scene.data.x is not None and "x" in scene.model.components.uses()


def _along_covariate(
    x: Float[np.ndarray, "rows terms"], place: int, names: list[str]
) -> Float[np.ndarray, "points terms"]:
    """Vary one term over its range, with its functions and interactions. Others keep their means.

    A model holds no formula, so a function of the term, such as its square, is known by the rows.
    """
    own = np.linspace(x[:, place].min(), x[:, place].max(), _POINTS)
    points, ordered = np.tile(x.mean(0), (_POINTS, 1)), x[np.argsort(x[:, place])]
    is_smooth = (np.diff(ordered, axis=0) ** 2).mean(0) / 2 < _ROUGHNESS * x.var(0)
    stem = names[place].partition("[")[0]
    for term, name in enumerate(names):
        if stem in name and is_smooth[term] and len(np.unique(x[:, place])) > 2:
            points[:, term] = np.interp(own, ordered[:, place], ordered[:, term])
    points[:, place] = own
    for term, name in enumerate(names):
        if len(factors := name.split(":")) > 1 and set(factors) <= set(names) and term != place:
            points[:, term] = points[:, [names.index(factor) for factor in factors]].prod(1)
    return points


def curves(
    scene: Scene, family: MixedEffects, covariate: str | int | None = None, ax: Axes | None = None
) -> Axes:
    """Draw each group's fitted values along one covariate, and each component's mean.

    By default that is the first random slope. With no covariates, the groups stand side by side.
    """
    ax, rows, labels = axes_for(ax), scene.data, scene.rows_of("row_labels")
    groups, palette = np.asarray(rows.groups), colours(len(family.coef))
    trials = 1 if rows.trials is None else np.maximum(rows.trials, 1)
    fitted = np.asarray(call(_fitted_values, rows.y, family, rows))[labels, np.arange(rows.n_rows)]
    if rows.x is None:
        across, title = groups + np.random.default_rng(0).uniform(-0.3, 0.3, len(groups)), "group"
        grid, points = np.linspace(-0.5, groups.max() + 0.5, _POINTS), None
    else:
        first = max([*family.random_terms[1:2], 1]) - 1
        place = first if covariate is None else position_of(covariate, scene.covariates)
        across, title = np.asarray(rows.x[:, place]), scene.covariates[place]
        points = _along_covariate(np.asarray(rows.x), place, scene.covariates)
        grid = points[:, place]
    offset = None if rows.offset is None else np.full(_POINTS, rows.offset.mean())
    with full_precision():
        means = np.asarray(family.cell_means(Block.of(Data(grid, x=points, offset=offset))))[:, 0]
    y, fitted = np.asarray(rows.y[:, 0]) / trials, fitted / trials
    shown = np.random.default_rng(0).permutation(np.unique(groups))[:_MOST_GROUPS]
    members = [np.flatnonzero(groups == group) for group in shown]
    members = [own[np.argsort(across[own])] for own in members]
    every = np.concatenate(members)
    ax.scatter(across[every], y[every], color=GREY, s=10, linewidths=0)
    lines = [np.column_stack([across[own], fitted[own]]) for own in members]
    tints = [palette[labels[own[0]]] for own in members]
    ax.add_collection(LineCollection(lines, colors=tints, linewidths=0.7, alpha=0.6))
    for j, mean in enumerate(means):
        name, tint = (scene.name_of(j), palette[j]) if len(means) > 1 else ("mean", "black")
        ax.plot(grid, mean, color=tint, linewidth=2.5, label=name)
    scene.name_levels(ax.yaxis, 0)
    return finish(ax, xlabel=title, ylabel=_response_label(scene))


def _response_label(scene: Scene) -> str:
    return scene.names[0] + ("" if scene.data.trials is None else ", as a share of the trials")


@compiled()
def _fitted_values(family: MixedEffects, data: Data) -> ByComponent:
    return family.fitted_values(Block.of(data))
