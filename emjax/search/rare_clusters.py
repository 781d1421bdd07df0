"""Moves that give a spare component to a cluster too rare for a sample to show."""

import numpy as np
from jaxtyping import Int

from emjax.data.data import Data
from emjax.execution.runner import Runner
from emjax.execution.runs import Runs
from emjax.execution.scheduler import Job, Round
from emjax.families.status import RANKS, Status
from emjax.models.model import Model
from emjax.runtime.trees import concatenated, take
from emjax.search import split_merge, starts
from emjax.search.aliases import ByPoint, Points
from emjax.search.moves import drawn_labels
from emjax.search.winner import ranks_of
from emjax.search.worst_rows import Scorer, Worst

_MOST_BIRTHS, _TRIES, _STEPS = 4, 3, 6
_NEIGHBOURS = 8
_MOST_GAIN_OF_A_ROW = 100


def give_birth(
    leader: Scorer, given: Model, rows: Data, size: int, worst: Worst, runner: Runner, chance: float
) -> Job[list[Scorer]]:
    """Move components, one after another, from the leader to clusters among its worst rows.

    Args:
        leader: The best model so far.
        given: The model as it was given. Both are in the form in which they are run.
        rows: A sample, which ends with the `worst` rows.
        size: The number of rows that starts are compiled for.
        worst: The rows that the leader explains worst.
        runner: Advances runs on `rows`.
        chance: What a component can gain by fitting the noise in any rows.

    Returns:
        The model after each birth that all the rows may prefer to the one before it.
    """
    scales, padded, first = leader.scales, rows.padded(size), rows.n_rows - len(worst.scores)
    points, weights = take(starts.points_for_moves(given, padded, scales), slice(rows.n_rows))
    line, kept, scores, generator = [leader], [], worst.scores, np.random.default_rng(0)
    while len(kept) < min(_MOST_BIRTHS, int(given.n_in_use()) - 1):
        resp = starts.responsibilities(line[-1].model, padded)[:, : rows.n_rows] + 1e-300
        costs = split_merge.merges(points[:first], weights[:first], resp[:, :first])[1]
        costs[kept] = np.inf
        resp[freed := int(costs.argmin())] = 0
        labels = np.pad(drawn_labels(resp, generator), (0, size - rows.n_rows))
        labels = np.tile(labels, (_TRIES, 1))
        for own, patch in zip(labels, _densest_patches(points[first:], scores)):
            own[first + patch] = freed
        made = starts.from_labels(given, padded, scales, labels, runner.plan.threads)
        # The last model runs too, to show what it is worth on these rows.
        runs = Runs(concatenated([made, take(line[-1].model, None)]), runner, 0)
        yield [Round(runs, np.arange(len(runs)), _STEPS)]

        # What the merge loses is known only from the sample, but what is gained is exact.
        may_win = runs.states.objective > runs.states.objective[-1] - chance * scales.row_weight
        may_win &= ranks_of(runs.statuses) < RANKS[Status.COLLAPSED]
        ends = [take(runs.states, run) for run in (*np.flatnonzero(may_win[:-1]), -1)]
        born = [Scorer(end.model, end.counts, scales) for end in ends]
        *after, before = [scorer.score(worst.rows) for scorer in born]
        gains = [weights[first:] @ np.clip(own - before, 0, _MOST_GAIN_OF_A_ROW) for own in after]
        if max(gains, default=0) <= chance:
            break
        line.append(born[best := int(np.argmax(gains))])
        kept, scores = [*kept, freed], after[best]
    return line[1:]


def _densest_patches(points: Points, scores: ByPoint) -> list[Int[np.ndarray, " some"]]:
    """Find the places where the rows lie far more densely than their scores say they should."""
    (n_rows, d), points = points.shape, points - points.mean(0)
    lengths = (points**2).sum(1)
    distances = np.maximum(lengths + lengths[:, None] - 2 * points @ points.T, 1e-12)
    reach = np.sort(distances, 1)[:, min(_NEIGHBOURS, n_rows - 1)]
    surplus, patches = -d / 2 * np.log(reach) - scores, []
    for _ in range(_TRIES):
        seed = surplus.argmax()
        patches.append(np.argsort(distances[seed])[: d + 2 * _NEIGHBOURS])
        surplus[patches[-1]] = -np.inf
    return patches
