"""Many short sequences: each subject's states, and the share of each state over time."""

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from emjax.models.hmm.model import HMM
from emjax.models.naming import given_names
from emjax.plot.common import Scene, Subject, axes_for, colours, finish, literal
from emjax.runtime.aliases import UserData
from emjax.runtime.trees import replace

_MOST_SHOWN, _MOST_FORECAST = 120, 400
_FEWEST_FOLLOWED = 10
_TIMES = 25
_FEWEST_SUBJECTS, _MOST_VISITS = 20, 60


def panel(fit: Subject, data: UserData = None) -> Figure:
    """Draw the subjects' most probable states, and each state's share over time.

    The dots are the shares among the subjects, each at its latest visit, so they lag where visits
    are sparse. Those still followed stand for those who left, as in a Kaplan-Meier curve. The lines
    are what the model expects from each subject's first row.

    Args:
        fit: A `Fit` of an `HMM`, a `MarkovChain` or a mixture of those; or such a model with all
            its parameters. A mixture gets no lines.
        data: The rows to show. By default, those that the fit was fitted to.

    Returns:
        The new figure. It shows up to 120 subjects, evenly chosen.

    Examples:
        >>> import emjax as em
        >>> model = em.MarkovChain(initial=[0.5, 0.5], transition=[[0.9, 0.1], [0.2, 0.8]])
        >>> data = em.Data(model.sample(0, lengths=[5] * 30), lengths=[5] * 30)
        >>> em.plot.panel(model, data).axes[1].get_ylabel()
        'share'
    """
    scene = Scene.of(fit, data)
    if (chain := _chain_in(scene)) is None:
        raise TypeError(
            f"panel shows the states of a chain, which {scene.model.describe()} lacks; use overview"
        )
    visits, names = _Visits(scene), [literal(f"state {name}") for name in chain.state_names()]
    if chain is scene.model and any(given_names(chain, scene.header.classes)):
        names = list(map(scene.name_of, range(chain.n_states)))
    figure = plt.figure(figsize=(10, 4.4), layout="constrained")
    left, right = map(axes_for, figure.subplots(1, 2))
    _draw_subjects(left, visits, len(names))
    times, found = visits.shares(chain)
    expected = _expected_shares(scene, visits, times) if chain is scene.model else None
    for state, (name, tint) in enumerate(zip(names, colours(len(names)))):
        right.plot(times, found[:, state], "o", color=tint, markersize=4, label=name)
        if expected is not None:
            right.plot(times, expected[:, state], color=tint)
    right.set_ylim(-0.02, 1.02)
    for ax in left, right:
        ax.xaxis.set_major_locator(MaxNLocator(integer=not visits.is_timed))
    across = "time since the first visit" if visits.is_timed else "visit"
    finish(left, xlabel=across, ylabel="subjects")
    finish(right, xlabel=across, ylabel="share")
    return figure


def is_panel(scene: Scene) -> bool:
    """Say whether a chain's sequences are so many and so short that `panel` shows them best."""
    if _chain_in(scene) is None:
        return False
    is_many = np.count_nonzero(scene.data.unit_starts()) >= _FEWEST_SUBJECTS
    return bool(is_many) and scene.data.longest() <= _MOST_VISITS


def _chain_in(scene: Scene) -> HMM | None:
    inner = scene.model.inner and scene.model.inner.model
    return next((model for model in (scene.model, inner) if isinstance(model, HMM)), None)


class _Visits:
    """The steps that count, with the time and the states of each."""

    def __init__(self, scene: Scene):
        data, is_lone = scene.data, isinstance(scene.model, HMM)
        self.rows = np.flatnonzero(np.asarray(data.unit_weights) > 0)
        is_first, self.is_timed = (
            np.asarray(data.positions)[self.rows] == 0,
            data.elapsed is not None,
        )
        self.firsts = np.flatnonzero(is_first)
        self.lasts = np.append(self.firsts[1:], len(self.rows)) - 1
        self.subjects = is_first.cumsum() - 1
        self.weights = np.asarray(data.unit_weights)[self.rows][self.firsts]
        clock = np.cumsum(np.asarray(data.elapsed)[self.rows] if self.is_timed else is_first | True)
        self.times = clock - clock[self.firsts][self.subjects]
        self.path = scene.rows_of("row_labels" if is_lone else "row_inner_labels")[self.rows]
        self.classes = (
            0 * self.firsts if is_lone else scene.rows_of("row_labels")[self.rows][self.firsts]
        )
        joint = scene.rows_of("row_responsibilities" if is_lone else "row_joint_probabilities")
        n_classes = 1 if is_lone else scene.model.n_latent
        self.states = joint[self.rows].reshape(len(self.rows), n_classes, -1).sum(1)

    def shares(self, chain: HMM) -> tuple[np.ndarray, Float[np.ndarray, "times k"]]:
        """Choose times at which enough subjects are followed, and find the states' shares then."""
        ends = self.times[self.lasts]
        end = np.sort(ends)[-min(_FEWEST_FOLLOWED, len(ends))]
        times = np.linspace(0, end, _TIMES) if self.is_timed else np.arange(end + 1)
        is_absorbing = chain.selector.absorbing(chain.n_states)
        has_ended, found = self.states[self.lasts] @ is_absorbing > 0.5, []
        order = np.lexsort((~has_ended, ends))
        left = (self.weights * ~has_ended)[order] / self.weights[order][::-1].cumsum()[::-1]
        followed = np.append(1, np.cumprod(1 - left))
        for time in times:
            latest = self.firsts - 1 + np.add.reduceat(self.times <= time, self.firsts, dtype=int)
            chances = followed[np.searchsorted(ends[order], np.minimum(ends, time))]
            weights = self.weights * (has_ended | (ends >= time)) / chances
            found.append(np.average(self.states[latest], 0, weights))
        return times, np.array(found)


def _draw_subjects(ax: Axes, visits: _Visits, k: int) -> None:
    """Draw a band for each subject, whose state holds from each visit until the next."""
    keys = visits.times[visits.lasts], visits.path[visits.lasts], visits.path[visits.firsts]
    order = np.lexsort((*keys, visits.classes))
    shown = order[np.unique(np.linspace(0, len(order) - 1, _MOST_SHOWN).round().astype(int))]
    heights = np.full(len(order), -1)
    heights[shown] = np.arange(len(shown))
    spans = np.diff(visits.times, append=0).astype(float)
    spans[visits.lasts] = visits.times.max() / 80 if visits.is_timed else 1
    steps = np.flatnonzero(heights[visits.subjects] >= 0)
    starts = visits.times[steps] - (0 if visits.is_timed else 0.5)
    tints, palette = visits.path[steps], colours(k)
    for state in range(k):
        own, rows = tints == state, heights[visits.subjects[steps]]
        ax.barh(rows[own], spans[steps][own], 0.85, starts[own], color=palette[state], linewidth=0)
    for edge in np.flatnonzero(np.diff(visits.classes[shown])):
        ax.axhline(edge + 0.5, color="black", linewidth=0.8)
    ax.set(yticks=[], ylim=(len(shown) - 0.5, -0.5))


def _expected_shares(scene: Scene, visits: _Visits, times: np.ndarray) -> np.ndarray:
    """Average the states' probabilities at these times, given each subject's first row alone."""
    chosen = np.unique(np.linspace(0, len(visits.firsts) - 1, _MOST_FORECAST).round().astype(int))
    rows = scene.data.only(np.repeat(visits.rows[visits.firsts[chosen]], len(times)))
    steps = np.tile(np.arange(len(times), dtype=np.int32), len(chosen))
    changes = {"positions": steps, "weights": np.asarray(rows.weights) * (steps == 0)}
    if rows.labels is not None:
        changes["labels"] = np.where(steps == 0, rows.labels, -1)
    if visits.is_timed:
        changes["elapsed"] = np.diff(times, prepend=0)[steps].astype(rows.y.dtype)
    states = scene.model.for_each_prepared_row("row_filtered", replace(rows, **changes))
    return np.average(np.reshape(states, (len(chosen), len(times), -1)), 0, visits.weights[chosen])
