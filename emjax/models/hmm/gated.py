"""Transitions that depend on the covariates of the row that is entered."""

from typing import Self

import numpy as np

from emjax.data.blocks import Block
from emjax.data.responsibilities import Responsibilities
from emjax.models.gates import CovariateGate
from emjax.models.hmm.transitions import Matrix, Moves, Transitions, axes_of_moves
from emjax.models.selector import Combined, Selector, Shares
from emjax.parameters.parametrised import Layout
from emjax.parameters.prior import Prior
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header
from emjax.runtime.trees import replace


class GatedTransitions(Combined, Transitions):
    """A gate for each state that is left."""

    gate: CovariateGate

    def members(self) -> tuple[CovariateGate]:
        return (self.gate,)

    def with_members(self, *members: Selector) -> Self:
        return replace(self, gate=members[0])

    def log_moves(self, block: Block | None) -> Moves:
        assert block is not None
        return self.gate.log_weights(block)

    def maximize(
        self, counts: Matrix, by_row: Responsibilities, fixed: Fixed, prior: Prior | None
    ) -> Self:
        return replace(self, gate=self.gate.maximize(by_row, fixed))

    def start(self, matrix: Matrix, block: Block) -> Self:
        return replace(self, gate=self.gate.start(matrix, block))

    def stacked_layout(self, k: int, header: Header) -> Layout:
        own = self.gate.stacked_layout(k, header)
        return {n: (*axes_of_moves(k), a[1]) if n == "gate" else a for n, a in own.items()}

    def is_symmetric(self) -> bool:
        return not self.parameters()

    def takes_idle(self) -> bool:
        return False

    def reordered(self, order: np.ndarray, shares: Shares = 1) -> Self:
        moved = super().reordered(order, shares)
        return moved.updated({name: value[order] for name, value in moved.parameters().items()})
