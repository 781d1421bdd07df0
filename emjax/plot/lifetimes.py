"""Fitted survival curves over those of Kaplan & Meier (1958)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from emjax.data import reading
from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.families.distribution import tails_at
from emjax.models.switching import Switching
from emjax.plot.common import Scene, Subject, axes_for, colours, finish, literal
from emjax.runtime.aliases import UserData
from emjax.runtime.compiling import compiled
from emjax.runtime.precision import call
from emjax.runtime.refusals import RefusalError

_TIMES = 150
_MOST_LEVELS = 12

ByRow = Float[np.ndarray, " rows"]


def survival(
    fit: Subject, data: UserData = None, *, by: UserData = None, ax: Axes | None = None
) -> Axes:
    """Draw the fitted survival curves over the Kaplan-Meier ones: of all rows, and of each class.

    A fitted curve is averaged over the rows' covariates. In a class's Kaplan-Meier curve, each row
    is weighted by the probability that it belongs to that class. With delayed entry, all the
    curves are given survival to the earliest entry.

    Args:
        fit: A `Fit` of one column of times, which may be censored on the right and truncated on
            the left; or such a model with all its parameters.
        data: The rows to show. By default, those that the fit was fitted to.
        by: A name or number for each row, such as its treatment. The curves are then those of the
            whole model within each of these, and not those of the classes.
        ax: The Matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import emjax as em
        >>> data = em.Data([1.0, 2.0, 4.0], censored=[False, True, False])
        >>> em.plot.survival(em.Exponential(rate=0.3), data).get_ylabel()
        'survival'
    """
    scene = Scene.of(fit, data)
    if reason := _reason_for_no_curves(scene):
        raise TypeError(f"survival {reason}")
    lives, ax = _Lives(scene), axes_for(ax)
    everyone = np.ones(scene.data.n_rows)
    curves: list[tuple[str, ColorType, ByRow, int | None]] = [("all", "black", everyone, None)]
    if by is not None:
        values = scene.source.of_kept_rows(by, "by", scene.data.n_rows, scene.kept)
        numbers, names = reading.read_ids(values, scene.data.n_rows, "by")
        if names is None or len(names) > _MOST_LEVELS:
            raise RefusalError(f"by must have at most {_MOST_LEVELS} different values")
        shown = [f"{name:g}" if isinstance(name, float) else str(name) for name in names.tolist()]
        pairs = enumerate(zip(shown, colours(len(shown))))
        curves = [
            (literal(name), tint, everyone * np.equal(numbers, j), None)
            for j, (name, tint) in pairs
        ]
    elif scene.model.n_latent > 1:
        curves += [(scene.name_of(j), tint, everyone, j) for j, tint in enumerate(scene.palette())]
    for name, tint, chosen, component in curves:
        steps = lives.kaplan_meier(chosen, component)
        ax.step(*steps, where="post", color=tint, linewidth=0.9, alpha=0.7)
        ax.plot(lives.times, lives.fitted(chosen, component), color=tint, linewidth=2, label=name)
    ax.add_line(Line2D([], [], color="grey", linewidth=0.9, label="Kaplan-Meier"))
    ax.set_ylim(0, 1.03)
    return finish(ax, xlabel=scene.names[0], ylabel="survival")


def has_lifetimes(scene: Scene) -> bool:
    """Say whether the rows are times above zero, some of which are censored on the right."""
    if scene.data.censoring is None or _reason_for_no_curves(scene):
        return False
    return bool(np.nanmin(scene.data.y) > 0)


def _reason_for_no_curves(scene: Scene) -> str | None:
    rows = scene.data
    if rows.n_columns > 1:
        return f"shows one column, and these data have {rows.n_columns}; use pairs"
    if scene.model.unit == "sequence":
        return "needs independent times, and these are the steps of sequences; use states"
    is_truncated_above = rows.truncation is not None and np.isfinite(rows.truncation.high).any()
    ranges = rows.censoring
    if is_truncated_above or (ranges and np.isfinite(ranges.high[ranges.low < ranges.high]).any()):
        return (
            "draws Kaplan-Meier curves, which need exact times or ones censored on the right, "
            "and no upper truncation; judge this fit by residuals"
        )
    return None


class _Lives:
    """When each row entered and left, and what the model says of it."""

    def __init__(self, scene: Scene):
        rows = scene.data
        is_seen = ~np.isnan(np.asarray(rows.y)[:, 0])
        self.ends, self.weights = np.nan_to_num(np.asarray(rows.y)[:, 0]), scene.weights() * is_seen
        self.is_event: Bool[np.ndarray, " rows"] = is_seen
        if rows.censoring is not None:
            self.is_event = np.asarray(rows.censoring.low == rows.censoring.high)[:, 0]
            self.ends = np.where(self.is_event, self.ends, np.asarray(rows.censoring.low)[:, 0])
        self.entries = np.full(rows.n_rows, -np.inf)
        if rows.truncation is not None:
            self.entries = np.asarray(rows.truncation.low)[:, 0]
        ends, first = self.ends[self.weights > 0], self.entries[self.weights > 0].min()
        start = first if first > -np.inf else min(ends.min(), 0)
        self.times = np.linspace(start, ends.max(), _TIMES)
        self.posterior, self.some = scene.rows_of("row_responsibilities"), np.sort(scene.thinned())
        times = np.r_[first, self.times].astype(rows.y.dtype)
        self.joint = np.asarray(call(_joint, rows.y, scene.model, rows.only(self.some), times))

    def fitted(self, chosen: ByRow, component: int | None) -> Float[np.ndarray, " times"]:
        """Average the model's survival over some rows: within one class, or over all of them."""
        joint = self.joint.sum(1) if component is None else self.joint[:, component]
        totals = joint @ (chosen * self.weights)[self.some]
        return totals[1:] / (totals[0] or np.nan)

    def kaplan_meier(self, chosen: ByRow, component: int | None) -> tuple[np.ndarray, np.ndarray]:
        """Give the corners of the product-limit curve of some rows, or of their part in a class."""
        weights = chosen * self.weights * (1 if component is None else self.posterior[:, component])
        times, places = np.unique(self.ends[weights > 0], return_inverse=True)
        events = np.bincount(places, (weights * self.is_event)[weights > 0])

        def total_from(values: ByRow) -> np.ndarray:
            order = np.argsort(values)
            totals = np.append(weights[order][::-1].cumsum()[::-1], 0)
            return totals[np.searchsorted(values[order], times)]

        at_risk = np.maximum(total_from(self.ends) - total_from(self.entries), events)
        hazards = events / np.where(at_risk > 0, at_risk, 1)
        return np.r_[self.times[0], times], np.r_[1, np.cumprod(1 - hazards)]


@compiled()
def _joint(model: Switching, data: Data, times: Array) -> Float[Array, "times k rows"]:
    """Give each row's probability of being in each class and of outliving each time."""
    block = Block.of(data)

    def at(time: Array) -> Array:
        above = tails_at(model.stack, block, jnp.full_like(block.y, time))[1][:, 0]
        return jnp.exp(model.row_log_weights(block) + above)

    return jax.lax.map(at, times)
