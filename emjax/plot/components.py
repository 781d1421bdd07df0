"""Components over the data that they describe."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import scipy
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse
from matplotlib.typing import ColorType

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.families.components import Components, families_in
from emjax.families.composite.assortment import Assortment
from emjax.families.composite.independent import Independent
from emjax.families.elliptical.base import Elliptical
from emjax.families.factor_analyzer import FactorAnalyzer
from emjax.families.kernels import kernel_of
from emjax.plot.common import GREY, Scene, Subject, axes_for, finish, jittered, literal, position_of
from emjax.runtime.aliases import UserData
from emjax.runtime.precision import full_precision
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace

_MOST_PAIRED = 6
_ELLIPSE_COVERAGE = 0.9
_NORMAL_DF = 1e8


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
        for j, tint in enumerate(scene.palette()):
            ax.plot(points, terms[j], color=tint, label=scene.name_of(j), **style)
    scene.name_levels(ax.xaxis, place)
    return finish(ax, xlabel=scene.names[place], ylabel="probability" if is_discrete else "density")


def pairs(
    fit: Subject, data: UserData = None, *, columns: Iterable[str | int] | str | int | None = None
) -> Figure:
    """Draw a scatter plot of each pair of columns, coloured by component.

    An ellipse holds 90% of a Gaussian, t or factor-analyzer component. Categories are jittered.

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
    palette, rows = scene.palette(), scene.thinned()
    tints = [palette[j] for j in scene.rows_of("row_labels")[rows]]
    y = {place: jittered(np.asarray(scene.data.y)[rows, place], place) for place in shown}
    block = Block.of(scene.data.only(rows[:1]))
    for (i, j), ax in np.ndenumerate(panels):
        if j > i:
            ax.remove()
            continue
        pair = [shown[j], shown[i + 1]]
        axes_for(ax).scatter(y[pair[0]], y[pair[1]], c=tints, s=12, alpha=0.7, linewidths=0)
        for spread, tint in zip(_spreads(scene.model.stack, block, pair, len(palette)), palette):
            if spread is not None:
                ax.add_patch(spread.ellipse(tint))
        across, up = (literal(scene.names[place]) for place in pair)
        ax.set(xlabel=across if i == n - 1 else "", ylabel=up if j == 0 else "")
        scene.name_levels(ax.xaxis, pair[0])
        scene.name_levels(ax.yaxis, pair[1])
    if len(palette) <= 16:
        keys = [Line2D([], [], color=tint, marker="o") for tint in palette]
        names = [scene.name_of(j) for j in range(len(palette))]
        figure.legend(keys, names, frameon=False, loc="outside right upper")
    return figure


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


class _Spread(NamedTuple):
    """The centre and shape of one component in some columns, and its degrees of freedom."""

    mean: Float[np.ndarray, " columns"]
    matrix: Float[np.ndarray, "columns columns"]
    df: float

    def ellipse(self, tint: ColorType) -> Ellipse:
        """Make the ellipse that holds most of a component of two columns."""
        variances, axes = np.linalg.eigh(self.matrix)
        angle = np.degrees(np.arctan2(axes[1, 0], axes[0, 0]))
        width, height = 2 * np.sqrt(
            2 * scipy.stats.f.ppf(_ELLIPSE_COVERAGE, 2, self.df) * variances
        )
        return Ellipse(tuple(self.mean), width, height, angle=angle, fill=False, color=tint, lw=1.5)


def _spreads(stack: Components, block: Block, columns: list[int], k: int) -> list[_Spread | None]:
    """Describe each of `k` components in some columns, where it is elliptical."""
    if isinstance(stack, Assortment):
        each = zip(stack.placed(), stack.sizes)
        return [own for part, n in each for own in _spreads(part.stack, block, columns, n or 1)]
    if isinstance(stack, Independent):
        by_part = []
        for column in columns:
            part = next(part for part in stack.placed() if column in (part.columns or ()))
            places = [own.index(c) for c in columns if c in (own := part.columns or ())]
            by_part.append(_spreads(part.stack, part.select(block), places, k))
            if len(places) == len(columns):
                return by_part[0]
        return [_side_by_side(*own) for own in zip(*by_part)]
    if not isinstance(stack, Elliptical | FactorAnalyzer):
        return [None] * k
    with full_precision():
        matrices = np.asarray(stack.joint(block).matrix)[:, columns][:, :, columns]
    dfs = np.broadcast_to(getattr(stack, "df", _NORMAL_DF), k)
    matrices = np.broadcast_to(matrices, (k, *matrices.shape[1:]))
    return list(map(_Spread, np.asarray(stack.mean)[:, columns], matrices, dfs))


def _side_by_side(one: _Spread | None, other: _Spread | None) -> _Spread | None:
    """Join two independent columns, which are elliptical together only if both are normal."""
    if one is None or other is None or min(one.df, other.df) < _NORMAL_DF:
        return None
    matrix = scipy.linalg.block_diag(one.matrix, other.matrix)
    return _Spread(np.r_[one.mean, other.mean], matrix, _NORMAL_DF)
