"""A mixed model's fitted curves, one to a group."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.families.mixed_effects.family import MixedEffects
from emjax.plot.common import GREY, Scene, axes_for, colours, finish, position_of
from emjax.runtime.aliases import ByComponent
from emjax.runtime.compiling import compiled
from emjax.runtime.precision import call

_MOST_GROUPS = 200


def curves(
    scene: Scene, family: MixedEffects, covariate: str | int | None = None, ax: Axes | None = None
) -> Axes:
    """Draw each group's fitted values along one covariate, and each component's mean.

    By default that is the first random slope. With no covariates, the groups stand side by side.
    """
    ax, rows, labels = axes_for(ax), scene.data, scene.rows_of("row_labels")
    groups, coef = np.asarray(rows.groups), np.asarray(family.coef)
    palette = colours(len(coef))
    fitted = np.asarray(call(_fitted_values, rows.y, family, rows))[labels, np.arange(rows.n_rows)]
    if rows.x is None:
        across, title = groups + np.random.default_rng(0).uniform(-0.3, 0.3, len(groups)), "group"
        ends = np.array([-0.5, groups.max() + 0.5])
        means = np.repeat(coef, 2, 1)
    else:
        first = max([*family.random_terms[1:2], 1]) - 1
        place = first if covariate is None else position_of(covariate, scene.covariates)
        across, title = np.asarray(rows.x[:, place]), scene.covariates[place]
        points = np.tile(np.mean(rows.x, 0), (2, 1))
        points[:, place] = ends = np.array([across.min(), across.max()])
        means = coef[:, :1] + coef[:, 1:] @ points.T
    means = means + (0 if rows.offset is None else np.mean(rows.offset))
    shown = np.random.default_rng(0).permutation(np.unique(groups))[:_MOST_GROUPS]
    members = [np.flatnonzero(groups == group) for group in shown]
    members = [own[np.argsort(across[own])] for own in members]
    every = np.concatenate(members)
    ax.scatter(across[every], np.asarray(rows.y)[every, 0], color=GREY, s=10, linewidths=0)
    lines = [np.column_stack([across[own], fitted[own]]) for own in members]
    tints = [palette[labels[own[0]]] for own in members]
    ax.add_collection(LineCollection(lines, colors=tints, linewidths=0.7, alpha=0.6))
    for j, mean in enumerate(means):
        name, tint = (scene.name_of(j), palette[j]) if len(means) > 1 else ("mean", "black")
        ax.plot(ends, mean, color=tint, linewidth=2.5, label=name)
    return finish(ax, xlabel=title, ylabel=scene.names[0])


@compiled()
def _fitted_values(family: MixedEffects, data: Data) -> ByComponent:
    return family.fitted_values(Block.of(data))
