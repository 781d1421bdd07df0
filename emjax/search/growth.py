"""Starts for a model from the fit of a smaller one that it contains."""

import jax
import numpy as np

from emjax.execution.runs import Runs
from emjax.execution.scheduler import Job
from emjax.families.status import RANKS, Status
from emjax.models.model import Model
from emjax.models.nesting import places_within, with_twins
from emjax.runtime.aliases import Counts, Scalar
from emjax.runtime.trees import concatenated, take
from emjax.search import nudges, starts
from emjax.search.aliases import ByPoint, Labels, Points
from emjax.search.race import Entrant, Race
from emjax.search.search import Search

_SPLITS, _TWINS_AT_ONCE, _MOST_TWINS = 3, 4, 8


def try_splits(search: Search, smaller: Model) -> Job[None]:
    """Race the leader against a few partitions, in which a smaller model's cells are cut in two."""
    if search.race.drops_none or search.model.is_anchored():
        return
    points, weights = starts.points_for_moves(search.model, search.sample, search.scales)
    padded = search.race.runs.runner.padded(smaller)
    cells = starts.responsibilities(padded, search.sample).argmax(0)
    sizes = smaller.n_latent, int(search.model.n_in_use())
    labels = [_cut(points, weights, cells, *sizes, rank) for rank in range(min(sizes[0], _SPLITS))]
    places = places_within(search.model, smaller).astype(cells.dtype)
    yield from search.try_partitions([search.best], places[np.stack(labels)])


def _cut(
    points: Points, weights: ByPoint, cells: Labels, n_cells: int, n_wanted: int, rank: int
) -> Labels:
    """Cut cells across their longest axes: the one of this rank by spread, then the widest."""
    cells = cells.copy()
    for new in range(n_cells, n_wanted):
        held = weights * (cells == np.arange(new)[:, None])
        means = held @ points / np.maximum(held.sum(1, keepdims=True), np.finfo(float).tiny)
        residuals = points - means[cells]
        chosen = np.argsort(-held @ (residuals**2).sum(1))[rank if new == n_cells else 0]
        axis = np.linalg.eigh(residuals.T * held[chosen] @ residuals)[1][:, -1]
        cells[(cells == chosen) & (residuals @ axis > 0)] = new
    return cells


def catch_up(
    search: Search, larger: Model, smaller: Model, height: float | Scalar, counts: Counts
) -> Job[None]:
    """Try for a regular maximum as high as a smaller model's, from that model itself.

    Args:
        search: The larger model's finished search.
        larger: That model, as it was given.
        smaller: The estimate of the smaller one.
        height: Its log-likelihood.
        counts: The rows in each of its components.
    """
    race, fixed = search.race, search.race.task.fixed
    by_size, n_more = np.argsort(-counts), larger.n_latent - len(counts)
    copied = (np.resize(np.roll(by_size, -i), n_more) for i in range(min(len(counts), _MOST_TWINS)))
    twins = [race.runs.runner.padded(with_twins(larger, smaller, own)) for own in copied]
    generator = np.random.default_rng(search.seed)

    def shortfall() -> float:
        is_regular = not RANKS[race.runs.statuses[search.best]]
        return height - race.runs.states.log_likelihood[search.best] if is_regular else np.inf

    # EM keeps equal components equal, so they are moved apart first.
    is_creeping = False
    for first in range(0, len(twins) if n_more else 0, _TWINS_AT_ONCE):
        if shortfall() > race.margin(search.best):
            some = twins[first : first + _TWINS_AT_ONCE]
            apart = [nudges.jittered(model, fixed, search.scales, generator) for model in some]
            models = take(concatenated(jax.device_get(apart)), np.s_[::2])
            is_creeping |= (yield from _enter(search, models)) == Status.MAX_ITER
    # Equal components are no maximum, unless runs that began apart are on their way back to them.
    if shortfall() > 0 and (not n_more or is_creeping or shortfall() <= race.margin(search.best)):
        yield from _enter(search, take(twins[0], None))


def _enter(search: Search, models: Model) -> Job[int]:
    """Race some starts and give the winner's status. Adopt it if it is regular and the best yet."""
    runs, leader = search.race.runs, search.best
    entered = Runs(models, runs.runner, search.seed, runs.data_sets[leader])
    race = Race(entered, pace=search.race.pace)
    yield from race.job()
    winner = Entrant(race.runs, race.winners()[0], leader)
    is_better = RANKS[runs.statuses[leader]] or winner.objective > runs.states.objective[leader]
    if is_better and not winner.rank:
        search.adopt([winner])
    return race.runs.statuses[winner.run]
