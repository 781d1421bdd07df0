"""Fits of one model to many replicates of the data, side by side."""

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from emjax.data.blocks import Blocks
from emjax.data.data import Data
from emjax.engine.algorithms.algorithm import Task
from emjax.engine.loop import State
from emjax.execution.replicates import Chunk, Replicates
from emjax.execution.runs import Runs
from emjax.execution.scheduler import Job, together
from emjax.models.model import Model
from emjax.runtime.compiling import compiled
from emjax.runtime.trees import take
from emjax.search.growth import catch_up
from emjax.search.patience import depth_for
from emjax.search.race import Race
from emjax.search.search import Search, may_gain
from emjax.search.starts import draw_starts, sample_for_starts

_SEARCHES_AT_ONCE = 64
_CLEARLY_LOWER = 0.01


def refit(
    replicates: Replicates,
    model: Model,
    task: Task,
    sets: Data,
    methods: tuple[str, ...],
    chunk: Chunk,
    searches: bool = False,
    smaller: State | None = None,
) -> Job[tuple[State, np.ndarray]]:
    """Fit a model to each of some `replicates`, and return the winners' states and statuses.

    `smaller` has the fits of a model that this one contains, and a fit that ends below its own is
    started again from that.
    """
    count, seed, sets = len(chunk.numbers), int(chunk.seed), jax.device_get(sets)
    model = replicates.padding.added(model)
    plan = replicates.plan(model, task, sets, len(methods))
    starts, blocks = jax.device_get(_begin(model, task, sets, chunk, methods, plan.block_rows))
    starts = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), starts)
    data_sets, first = np.repeat(np.arange(count), len(methods)), chunk.numbers[0] * len(methods)
    race = Race(Runs(starts, replicates.runner(task, blocks, plan), seed, data_sets, first), count)

    def searched(group: int) -> Job[None]:
        number, members = int(chunk.numbers[group]), race.members[group]
        sample = sample_for_starts(model, take(sets, group), np.random.default_rng([seed, number]))
        own = Race(race.runs.only(members))
        search = Search(own, model, sample, seed + number, depth_for(len(members)))
        if is_searched[group]:
            yield from search.job()
        if smaller is not None and lags[group]:
            low = take(smaller, group)
            yield from catch_up(search, model, low.model, low.log_likelihood, low.counts)
        race.runs.adopt(members[search.best], own.runs, search.best)

    yield from race.job()
    is_searched, best = may_gain(race, model) if searches else np.zeros(count, bool), race.winners()
    heights = -np.inf if smaller is None else smaller.log_likelihood
    lags = race.runs.states.log_likelihood[best] + _CLEARLY_LOWER < heights
    groups = np.flatnonzero(is_searched | lags).tolist()
    yield from together(map(searched, groups), _SEARCHES_AT_ONCE)
    return take((race.runs.states, race.runs.statuses), race.winners())


@compiled("methods", "block_rows")
def _begin(
    model: Model, task: Task, sets: Data, chunk: Chunk, methods: tuple[str, ...], block_rows: int
) -> tuple[Model, Blocks]:
    def one(data: Data, key: PRNGKeyArray) -> tuple[Model, Blocks]:
        blocks = task.algorithm.cut(model, data, block_rows)
        return draw_starts(model, data, blocks.scales, key, methods), blocks

    return jax.vmap(one)(sets, chunk.keys(1))
