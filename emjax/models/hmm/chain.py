"""The Markov chain of the states: where it begins, how it moves, and what each state emits."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from emjax.data.blocks import Block
from emjax.data.responsibilities import Responsibilities
from emjax.families.kernels import Kernel
from emjax.models.hmm.first_state import FirstState
from emjax.models.hmm.smoothed import ChainCounts, observed_only
from emjax.models.hmm.state_map import ByState, StateMap
from emjax.models.hmm.transitions import Transitions
from emjax.models.membership import given_labels
from emjax.models.selector import Combined, Selector
from emjax.numerics.maximizer import Maximizer
from emjax.numerics.newton import Newton
from emjax.numerics.special import ratio, safe_log, times_log
from emjax.parameters.coordinates import objective_of
from emjax.parameters.parametrised import completed
from emjax.parameters.prior import Prior
from emjax.parameters.restrictions import Fixed
from emjax.runtime.aliases import ByComponent, Counts, Scalar
from emjax.runtime.trees import replace, select

_EVEN_SHARE = 0.2
_TYPICAL_STEPS = 64


class Chain(Combined):
    """The three parts of a chain. A new kind of chain replaces one of them."""

    first: FirstState
    transitions: Transitions
    states: StateMap = eqx.field(static=True, default=StateMap(), repr=False)

    def members(self) -> tuple[FirstState, Transitions]:
        return self.first, self.transitions

    def with_members(self, *members: Selector) -> Self:
        return replace(self, first=members[0], transitions=members[1])

    def first_state(self) -> Counts:
        """Return the probabilities of the first state."""
        return self.first.probabilities(self.transitions)

    def log_emissions(self, kernel: Kernel, block: Block) -> ByState:
        """Compute a step's log-density in each state: 0 if unobserved, -inf against its label."""
        by_component = given_labels(observed_only(kernel.log_densities(block), block), block)
        return self.states.to_states(by_component)

    def expected_log_density(self, block: Block | None, chain_counts: ChainCounts) -> Scalar:
        """Compute the expected log-probability of the path of states, from its counts."""
        first_states = times_log(chain_counts.first_states, safe_log(self.first_state()))
        moves = times_log(chain_counts.moves, self.transitions.log_moves(block))
        return first_states.sum() + moves.sum()

    def typical_shares(self) -> Counts:
        """Give each component's expected share of the first steps, if the moves do not vary."""
        matrix = self.transitions.moves(None)[..., 0]
        each = jax.lax.scan(lambda p, _: (p @ matrix, p), self.first_state(), length=_TYPICAL_STEPS)
        return self.states.to_components(each[1].mean(0))

    def maximize(
        self,
        chain_counts: ChainCounts,
        by_row: Responsibilities,
        fixed: Fixed,
        prior: Prior | None,
        maximizer: Maximizer,
    ) -> Self:
        """Make the M-step. Only transitions that vary read `by_row`, the moves into each row."""
        moved = self.with_members(
            self.first.maximize(chain_counts.first_states, fixed),
            self.transitions.maximize(chain_counts.moves[..., 0], by_row, fixed, prior),
        )
        if not self.first.follows_transitions:
            return moved

        def objective(chain: Chain) -> Scalar:
            penalty = chain.transitions.log_prior(prior)
            return chain.expected_log_density(None, chain_counts) + penalty

        start = select(objective(moved) >= objective(self), moved, self)
        newton = maximizer if isinstance(maximizer, Newton) else Newton()
        return newton.ascend(start, objective_of(objective, fixed, by_row.scales))

    def start(self, block: Block, resp: ByComponent, in_use: Bool[Array, " k"]) -> Self:
        """Start from the moves between a partition's cells, evened out so that none is zero."""
        follows = jnp.diff(jnp.asarray(block.positions)) == 1
        resp = jnp.where(in_use[:, None], resp, 0)
        even = in_use.astype(resp.dtype) / in_use.sum(dtype=resp.dtype)
        pairs = jnp.where(follows, resp[:, :-1], 0) @ resp[:, 1:].T
        matrix = (1 - _EVEN_SHARE) * ratio(pairs, pairs.sum(-1), even) + _EVEN_SHARE * even
        first = completed(self.first, {"initial": even})
        return self.with_members(first, self.transitions.start(matrix, block))
