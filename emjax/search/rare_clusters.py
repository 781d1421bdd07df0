"""Moves that give a spare component to a cluster too rare for a sample to show.

They look among the rows that the leader explains worst, which a small sample would miss.

A sample can overfit noise and miss a rare cluster. So such a cluster is judged by its gain on the
worst rows, which are all present.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from emjax.data.blocks import Blocks
from emjax.data.cutting import in_slices, stack_with_capacity
from emjax.data.data import Data
from emjax.data.joining import joined
from emjax.execution.runner import Runner
from emjax.execution.runs import Runs
from emjax.execution.scheduler import Job, Round
from emjax.execution.workers import Workers
from emjax.families.kernels import Kernel, with_kernel
from emjax.families.status import RANKS, Status
from emjax.models.model import Model, block_rows_for
from emjax.models.switching import Switching
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import Counts
from emjax.runtime.compiling import Effort, compiled
from emjax.runtime.trees import concatenated, replace, take
from emjax.search import split_merge, starts
from emjax.search.aliases import ByPoint, Points
from emjax.search.race import ranks_of
from emjax.search.split_merge import drawn_labels

N_WORST = 512
_USUAL_DEPTH = 12
_CHUNK_ROWS = 2**14
_MOST_BIRTHS, _TRIES, _STEPS = 4, 3, 6
_NEIGHBOURS = 8
_MOST_GAIN_OF_A_ROW = 100


class Scorer(NamedTuple):
    """A mixture or an HMM, as a judge of single rows."""

    model: Switching
    counts: Float[np.ndarray, " k"]
    scales: Scales

    def score(self, rows: Data) -> Float[np.ndarray, " rows"]:
        """Give each row's joint log-density with its likeliest component, whatever its order."""
        rows = replace(rows, weights=None, labels=None, positions=None, unit_weights=None)
        block_rows, found = block_rows_for(self.model, rows.header()), []
        for chunk in in_slices(rows, _CHUNK_ROWS):
            stack, n_filled = stack_with_capacity(chunk, block_rows, _CHUNK_ROWS)
            blocks = Blocks(stack, self.scales, n_filled=n_filled)
            scores = _scores.at(Effort.MODEST, self.model, self.counts, blocks)
            found.append(np.asarray(scores).ravel()[: chunk.n_rows])
        return np.concatenate(found)


class Worst(NamedTuple):
    """The rows to which a `scorer` gives the lowest `scores`."""

    rows: Data
    scores: Float[np.ndarray, " rows"]

    @staticmethod
    def among(parts: Iterable["Worst"]) -> "Worst":
        """Keep the worst rows of several sets."""
        rows, scores = zip(*parts)
        lowest = np.argsort(scores := np.concatenate(scores), kind="stable")[:N_WORST]
        # Rows without weight score infinity. One is kept only if there is no other.
        lowest = lowest[: max(np.isfinite(scores[lowest]).sum(), 1)]
        return Worst(take(joined(list(rows)), lowest), scores[lowest])

    def excess(self) -> float:
        """Add up how much further out these rows lie than the tail of any fitting model would."""
        depths = np.maximum(self.scores.max() - self.scores - _USUAL_DEPTH, 0)
        return float(depths.sum() if self.rows.weights is None else depths @ self.rows.weights)

    def beside(self, sample: Data, scorer: Scorer) -> Data:
        """Put these rows after a sample, in which those that stood for them lose their weight."""
        rows, weights = self.rows, np.asarray(sample.weighted().weights)
        weights = np.where(scorer.score(sample) < self.scores.max(), 0, weights)
        if rows.positions is not None:  # Each becomes a sequence of one step.
            rows = replace(rows, positions=np.zeros_like(rows.positions))
        return joined([replace(sample, weights=weights), rows])


def find_worst(scorer: Scorer, batches: Iterable[Data], threads: int) -> list[Worst]:
    """Read all the rows once, and list their `Worst`, if there is any row."""

    def of_chunk(chunk: Data) -> Worst:
        scores = scorer.score(chunk)
        scores = scores if chunk.weights is None else np.where(chunk.weights > 0, scores, np.inf)
        lowest = np.sort(np.argpartition(scores, min(N_WORST, len(scores) - 1))[:N_WORST])
        return Worst(take(chunk, lowest), scores[lowest])

    found = []
    with Workers(threads) as workers:
        for batch in batches:
            chunks = list(in_slices(batch, _CHUNK_ROWS))
            found = [Worst.among(found + workers.map(of_chunk, chunks))]
    return found


@compiled()
def _scores(model: Switching, counts: Counts, blocks: Blocks) -> Float[Array, "blocks rows"]:
    log_shares = jnp.log(counts / counts.sum())[:, None]

    def run(kernel: Kernel) -> Array:
        return blocks.map(lambda block: (kernel.log_densities(block) + log_shares).max(0))

    return jnp.maximum(jnp.nan_to_num(with_kernel(model.components, run, blocks), nan=-1e30), -1e30)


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
