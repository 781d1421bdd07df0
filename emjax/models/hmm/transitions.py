"""The second part of a chain: how it moves from one step to the next."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from emjax.data.blocks import Block
from emjax.data.responsibilities import Responsibilities
from emjax.models.hmm.chances import Chances
from emjax.models.selector import Selector
from emjax.numerics.special import ratio, safe_log, times_log
from emjax.parameters.constraints import Simplex
from emjax.parameters.parametrised import ComponentAxis, Layout, completed, numbered, parameter
from emjax.parameters.prior import Prior
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header
from emjax.runtime.aliases import Scalar
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced

Matrix = Float[Array, "k k"]
Moves = Float[Array, "k k #rows"]
"""A number for each state that is left and each that is entered: for every row, or for all."""

NO_SELF_MOVES = "with dwell, a stay ends in another state, so the diagonal of transition must be 0"

_EVEN_SHARE = 0.2


class Crude(NamedTuple):
    """What a first guess at the states shows of the moves between them."""

    pairs: Matrix
    """The number of steps from each state to each."""
    spans: Float[Array, " k"]
    """The time that the steps from each state took."""
    even: Float[Array, " k"]
    """Equal probabilities for the states that are in use."""

    def matrix(self, allowed: Bool[np.ndarray, "k k"] | bool = True) -> Matrix:
        """Give the shares of the `allowed` moves, evened out so that none of those is zero."""
        pairs, even = self.pairs * allowed, jnp.ones_like(self.pairs) * self.even * allowed
        even /= even.sum(-1, keepdims=True)
        return (1 - _EVEN_SHARE) * ratio(pairs, pairs.sum(-1), even) + _EVEN_SHARE * even


class Transitions(Selector):
    """The probabilities of the moves into each step."""

    varies: ClassVar[bool] = True
    """Whether they depend on the row."""

    @property
    def has_covariates(self) -> bool:
        """Whether they depend on the row's covariates."""
        return self.varies

    @property
    def has_closed_form(self) -> bool:
        """Whether the totals of the counts are enough. Otherwise those of each row are kept."""
        return not self.has_covariates

    @abstractmethod
    def log_moves(self, block: Block | None) -> Moves:
        """Compute the log-probabilities of the moves. Unless they vary, `block` may be None."""

    def moves(self, block: Block | None) -> Moves:
        """Compute the probabilities of the moves."""
        return jnp.exp(self.log_moves(block))

    def step_matrices(self, block: Block | None) -> Moves:
        """Give transition matrices that have the chain's long-run distribution."""
        return self.moves(block)

    def counted(self, block: Block, moves: Moves, pairs: Moves) -> Moves:
        """Turn the expected `pairs` of states, before each row and at it, into what they count."""
        return pairs

    def expected_log_density(self, block: Block | None, counts: Moves) -> Scalar:
        """Compute the expected log-probability of the moves, from what `counted` gave."""
        return times_log(counts, self.log_moves(block)).sum()

    @abstractmethod
    def maximize(
        self, counts: Matrix, by_row: Responsibilities, fixed: Fixed, prior: Prior | None
    ) -> Self:
        """Make the M-step from the counts' total, or from sums over each row's `Smoothed`."""

    @abstractmethod
    def start(self, crude: Crude, block: Block) -> Self:
        """Fill in missing parameters, so that the moves are about the crude ones."""

    @abstractmethod
    def possible(self, k: int) -> Bool[np.ndarray, "k k"]:
        """Mark the pairs of states that may follow each other."""

    @abstractmethod
    def without_self_moves(self, k: int) -> Self:
        """Rule out a move to the same state, for a chain whose stays have lengths of their own."""

    def timed_exactly(self) -> tuple[int, ...]:
        """List the states that a row can be in only at the very time of their entry."""
        return ()

    def mean_stays(self, block: Block | None) -> Float[Array, "k #rows"]:
        """Compute the expected length of a stay in each state."""
        moves = self.moves(block)
        return reciprocal(jnp.where(np.eye(len(moves), dtype=bool)[..., None], 0, moves).sum(1))

    def log_prior(self, prior: Prior | None) -> Scalar | float:
        """Evaluate the model's Dirichlet prior, which only some kinds of transitions take."""
        return 0.0


class FreeTransitions(Chances, Transitions):
    """One matrix for every step."""

    name: ClassVar[str] = "transition"
    n_axes: ClassVar[int] = 2
    varies: ClassVar[bool] = False

    transition: Matrix = parameter(Simplex())

    def moves(self, block: Block | None) -> Moves:
        return self.value[..., None]

    def log_moves(self, block: Block | None) -> Moves:
        return safe_log(self.moves(block))

    def maximize(
        self, counts: Matrix, by_row: Responsibilities, fixed: Fixed, prior: Prior | None
    ) -> Self:
        return self.estimated(self.with_prior(counts, prior), fixed)

    def start(self, crude: Crude, block: Block) -> Self:
        return completed(self, {"transition": crude.matrix(self.possible(len(crude.even)))})

    def possible(self, k: int) -> Bool[np.ndarray, "k k"]:
        return np.broadcast_to(self.allowed(), (k, k))

    def without_self_moves(self, k: int) -> Self:
        if (given := self.transition) is not None and not is_traced(given):
            if np.ndim(given) >= 2 and np.diagonal(given, 0, -2, -1).any():
                raise RefusalError(NO_SELF_MOVES)
            return self
        is_done = np.shape(self.allowed()) == (k, k) and not self.possible(k).diagonal().any()
        return self if is_done else self._noting({"transition": 1 - np.eye(k)})

    def stacked_layout(self, k: int, header: Header) -> Layout:
        return {"transition": axes_of_moves(k)}

    def entries_of(self, empty: Bool[Array, " k"]) -> dict[str, Bool[Array, "..."]]:
        return {"transition": (empty | empty[:, None]) & self.allowed()}


def axes_of_moves(k: int) -> tuple[ComponentAxis, tuple[str, ...]]:
    """Name the states that are left, and those that are entered."""
    return ComponentAxis(numbered(k)), tuple(f"to {j}" for j in range(k))


def reachable(possible: Bool[np.ndarray, "k k"]) -> Bool[np.ndarray, "k k"]:
    """Mark the states that each can reach in any number of moves, itself included."""
    found = possible | np.eye(len(possible), dtype=bool)
    for _ in range(len(found).bit_length()):
        found = found @ found
    return found


def reciprocal(exits: Array) -> Array:
    """Give the mean stay at these chances or rates of leaving: infinite, with no slope, at zero."""
    return jnp.where(exits > 0, 1 / jnp.where(exits > 0, exits, 1), jnp.inf)
