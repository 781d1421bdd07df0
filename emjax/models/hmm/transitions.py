"""The second part of a chain: how it moves from one step to the next."""

from abc import abstractmethod
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from emjax.data.blocks import Block
from emjax.data.responsibilities import Responsibilities
from emjax.models.hmm.chances import Chances
from emjax.models.selector import Selector
from emjax.numerics.special import safe_log
from emjax.parameters.constraints import Simplex
from emjax.parameters.parametrised import ComponentAxis, Layout, completed, numbered, parameter
from emjax.parameters.prior import Prior
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header
from emjax.runtime.aliases import Scalar

Matrix = Float[Array, "k k"]
Moves = Float[Array, "k k #rows"]
"""A number for each state that is left and each that is entered: for every row, or for all."""

_SQUARINGS = 50


class Transitions(Selector):
    """The probabilities of the moves into each step."""

    varies: ClassVar[bool] = True
    """Whether they depend on the row. The recursions then keep each row's expected moves."""

    @abstractmethod
    def log_moves(self, block: Block | None) -> Moves:
        """Compute the log-probabilities of the moves. Unless they vary, `block` may be None."""

    def moves(self, block: Block | None) -> Moves:
        """Compute the probabilities of the moves."""
        return jnp.exp(self.log_moves(block))

    @abstractmethod
    def maximize(
        self, counts: Matrix, by_row: Responsibilities, fixed: Fixed, prior: Prior | None
    ) -> Self:
        """Make the M-step from the expected moves: their total, or sums over those of each row."""

    @abstractmethod
    def start(self, matrix: Matrix, block: Block) -> Self:
        """Fill in missing parameters, so that the moves are about those of `matrix`."""

    def log_prior(self, prior: Prior | None) -> Scalar:
        """Evaluate the model's Dirichlet prior, which only some kinds of transitions take."""
        raise NotImplementedError

    def is_left_to_right(self) -> bool:
        """Say whether zeros rule out every move to an earlier state."""
        return False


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

    def start(self, matrix: Matrix, block: Block) -> Self:
        return completed(self, {"transition": matrix})

    def is_left_to_right(self) -> bool:
        return self.support is not None and not np.tril(self.allowed(), -1).any()

    def stacked_layout(self, k: int, header: Header) -> Layout:
        return {"transition": axes_of_moves(k)}

    def entries_of(self, empty: Bool[Array, " k"]) -> dict[str, Bool[Array, "..."]]:
        return {"transition": (empty | empty[:, None]) & self.allowed()}


def axes_of_moves(k: int) -> tuple[ComponentAxis, tuple[str, ...]]:
    """Name the states that are left, and those that are entered."""
    return ComponentAxis(numbered(k)), tuple(f"to {j}" for j in range(k))


def long_run(matrix: Matrix) -> Matrix:
    """Compute the long-run proportion of time in each state, from each start.

    Squaring subtracts nothing, so small proportions keep their digits, and needs no unique answer.
    """

    def square(_: int, power: Matrix) -> Matrix:
        power = power @ power
        return power / power.sum(-1, keepdims=True)

    # Staying put half the time has the same long-run proportions, and no period.
    lazy = (matrix + jnp.eye(len(matrix), dtype=matrix.dtype)) / 2
    return jax.lax.fori_loop(0, _SQUARINGS, square, lazy)
