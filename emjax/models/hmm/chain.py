"""The chain of the states: where it begins, how it moves, and how long it stays."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from emjax.data.blocks import Block
from emjax.data.responsibilities import Responsibilities
from emjax.families.kernels import Kernel
from emjax.models.hmm.first_state import ByState, FirstState
from emjax.models.hmm.smoothed import ChainCounts, observed_only
from emjax.models.hmm.stays import Stays
from emjax.models.hmm.transitions import Crude, Transitions
from emjax.models.membership import given_labels
from emjax.models.selector import Combined, Selector
from emjax.numerics.maximizer import Maximizer
from emjax.numerics.newton import Newton
from emjax.numerics.special import safe_log, times_log
from emjax.parameters.coordinates import objective_of
from emjax.parameters.prior import Prior
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, Counts, Scalar
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace, select

_TYPICAL_STEPS = 64


class Chain(Combined):
    """The parts of a chain. A new kind of chain replaces one of them."""

    first: FirstState
    transitions: Transitions
    stays: Stays | None = None
    """Without it the chain is Markov, and a stay is a run of moves to the same state."""

    def members(self) -> tuple[Selector, ...]:
        return self.first, self.transitions, *filter(None, [self.stays])

    def with_members(self, *members: Selector) -> Self:
        return replace(self, **dict(zip(("first", "transitions", "stays"), members)))

    def sized(self, *outputs: int) -> Self:
        chain, k = super().sized(*outputs), outputs[-1]
        if self.stays is None:
            return chain
        if k < 2:
            raise RefusalError("dwell needs two states or more, since a stay ends in another")
        return replace(chain, transitions=chain.transitions.without_self_moves(k))

    @property
    def first_varies(self) -> bool:
        """Whether the probabilities of the first state depend on the first row."""
        return self.first.varies(self.transitions)

    @property
    def is_homogeneous(self) -> bool:
        """Whether one vector and one matrix describe the whole chain."""
        return not (self.first_varies or self.transitions.varies or self.stays)

    def needs_whole_sequences(self) -> bool:
        return bool(self.zeros()) or self.first_varies

    def possible(self, k: int) -> Bool[np.ndarray, "k k"]:
        """Mark the pairs of states that two steps in a row may be in."""
        return self.transitions.possible(k) | (np.eye(k, dtype=bool) & bool(self.stays))

    def absorbing(self, k: int) -> Bool[np.ndarray, " k"]:
        """Mark the states that zeros keep the chain from ever leaving."""
        return np.asarray(~(self.possible(k) & ~np.eye(k, dtype=bool)).any(1))

    def is_left_to_right(self, k: int) -> bool:
        """Say whether zeros rule out every move to an earlier state."""
        return k > 1 and not np.tril(self.possible(k), -1).any()

    def first_state(self, block: Block | None = None) -> ByState:
        """Return the probabilities of the first state. Unless they vary, no block is needed."""
        return self.first.probabilities(self.transitions, block)

    def log_emissions(self, kernel: Kernel, block: Block) -> ByComponent:
        """Compute a step's log-density in each state: 0 if unobserved, -inf against its label."""
        return given_labels(observed_only(kernel.log_densities(block), block), block)

    def expected_log_density(self, block: Block | None, chain_counts: ChainCounts) -> Scalar:
        """Compute the expected log-probability of the path of states, from its counts."""
        total = times_log(chain_counts.first_states, safe_log(self.first_state(block))).sum()
        total += self.transitions.expected_log_density(block, chain_counts.moves)
        if self.stays is None or chain_counts.stays is None:
            return total
        return total + self.stays.expected_log_densities(chain_counts.stays).sum()

    def typical_shares(self) -> Counts:
        """Give each state's expected share of the first steps, if the chain is homogeneous."""
        matrix, first = self.transitions.moves(None)[..., 0], self.first_state()[:, 0]
        return jax.lax.scan(lambda p, _: (p @ matrix, p), first, length=_TYPICAL_STEPS)[1].mean(0)

    def maximize(
        self,
        chain_counts: ChainCounts,
        by_row: Responsibilities,
        fixed: Fixed,
        prior: Prior | None,
        maximizer: Maximizer,
    ) -> Self:
        """Make the M-step. Only parts with covariates read `by_row`, which sums over `Smoothed`."""
        first_states, moves, stays = chain_counts
        moved = self.with_members(
            self.first.maximize(first_states[:, 0], by_row, fixed),
            self.transitions.maximize(moves[..., 0], by_row, fixed, prior),
        )
        if self.stays is not None and stays is not None:
            return replace(moved, stays=self.stays.maximize(stays, by_row.scales, fixed))
        if not self.first.follows_transitions:
            return moved

        def of_totals(chain: Chain) -> Scalar:
            penalty = chain.transitions.log_prior(prior)
            return chain.expected_log_density(None, chain_counts) + penalty

        def of_rows(chain: Chain, block: Block, smoothed: PyTree) -> Scalar:
            return chain.expected_log_density(block, smoothed.chain_counts)

        objective = objective_of(of_totals, fixed, by_row.scales)
        objective = objective if self.has_closed_form else by_row.objective(of_rows, fixed)
        gain = objective.total(lambda function: function(moved) - function(self))[0]
        newton = maximizer if isinstance(maximizer, Newton) else Newton()
        better: Any = select(gain >= 0, moved, self)
        return newton.ascend(better, objective)

    def start(
        self, block: Block, resp: ByComponent, in_use: Bool[Array, " k"], scales: Scales
    ) -> Self:
        """Start from the moves between a partition's cells."""
        crude = crude_moves(block, jnp.where(in_use[:, None], resp, 0), in_use)
        first, moves = self.first.start(crude.even, block), self.transitions.start(crude, block)
        return Chain(first, moves, self.stays and self.stays.start(crude, scales))  # pyright: ignore


def crude_moves(block: Block, resp: ByComponent, in_use: Bool[Array, " k"]) -> Crude:
    """Count the moves between the cells of a block whose steps are in order."""
    positions, lanes = jnp.asarray(block.positions), block.lanes
    before = jnp.where(positions[lanes:] - positions[:-lanes] == 1, resp[:, :-lanes], 0)
    after = resp[:, lanes:] / jnp.where((totals := resp[:, lanes:].sum(0)) > 0, totals, 1)
    spans = after.sum(0) * (1 if block.elapsed is None else block.elapsed[lanes:])
    even = in_use.astype(resp.dtype) / in_use.sum(dtype=resp.dtype)
    return Crude(before @ after.T, before @ spans, even)
