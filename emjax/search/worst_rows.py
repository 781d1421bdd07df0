"""The rows that a model explains worst, which a sample of a few thousand would miss."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emjax.data.blocks import Blocks
from emjax.data.cutting import stack_with_capacity
from emjax.data.data import Data
from emjax.data.joining import joined
from emjax.execution.borrowing import in_slices
from emjax.execution.workers import Workers
from emjax.families.kernels import Kernel, with_kernel
from emjax.models.model import block_rows_for
from emjax.models.switching import Switching
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import Counts
from emjax.runtime.compiling import Effort, compiled
from emjax.runtime.trees import replace, take

N_WORST = 512
_USUAL_DEPTH = 12
_CHUNK_ROWS = 2**14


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
