"""Parts of a chain that a gate makes depend on covariates: the transitions, and the first state."""

from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.levels import DESIGNS
from emjax.data.responsibilities import Responsibilities
from emjax.families.flags import Flag
from emjax.models.gates import CovariateGate
from emjax.models.hmm.chances import ignores_order, in_order
from emjax.models.hmm.first_state import ByState, FirstState
from emjax.models.hmm.smoothed import of_counts
from emjax.models.hmm.transitions import (
    NO_SELF_MOVES,
    Crude,
    Matrix,
    Moves,
    Transitions,
    axes_of_moves,
)
from emjax.models.selector import Combined, Selector, Shares
from emjax.parameters.constraints import Constraint, Simplex
from emjax.parameters.parametrised import Layout
from emjax.parameters.prefix import Prefix
from emjax.parameters.prior import Prior
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import Counts
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced, replace

_PREFIX = Prefix("initial_")


class Gated(Combined):
    """A gate, with any probabilities that it is to start from. The zeros of those stay zero."""

    gate: CovariateGate
    opening: Float[Array, "*k k"] | None = None

    def members(self) -> tuple[CovariateGate]:
        return (self.gate,)

    def with_members(self, *members: Selector) -> Self:
        return replace(self, gate=members[0])

    def n_classes(self) -> int | None:
        return self.gate.n_classes() if self.opening is None else len(self.opening)

    def _sized(self, name: str, *shape: int) -> Self:
        gate, opening = self.gate.sized(*shape), self.opening
        if opening is not None and opening.shape != shape:
            raise RefusalError(f"{name} has shape {opening.shape}, but must have shape {shape}")
        if opening is not None and not is_traced(opening):
            if violation := Simplex().violation(np.asarray(opening)):
                raise RefusalError(f"{name} must be {violation}")
            gate = gate.among(np.asarray(opening) > 0)
        return replace(self, gate=gate)

    def _started(self, probabilities: Array, block: Block) -> Self:
        own = probabilities if self.opening is None else self.opening
        return replace(self, gate=self.gate.start(own, block))

    def is_symmetric(self) -> bool:
        is_even = self.opening is None or ignores_order(np.asarray(self.opening))
        return is_even and not self.parameters()

    def can_reorder(self) -> bool:
        return self.gate.can_reorder() and self.opening is None

    def takes_idle(self) -> bool:
        return False

    def _in_order(self, gate: CovariateGate, order: np.ndarray) -> Self:
        """Take a gate whose parameters are in a new order, and move its zeros to match."""
        if (allowed := self.gate.allowed()) is not None:  # A traced order leaves them as they are.
            gate = gate.among(allowed if is_traced(order) else in_order(allowed, order))
        opening = None if self.opening is None else in_order(self.opening, order)
        return replace(self, gate=gate, opening=opening)


class GatedTransitions(Gated, Transitions):
    """A gate for each state that is left, which reads the row that is entered."""

    def log_moves(self, block: Block | None) -> Moves:
        assert block is not None
        return self.gate.log_weights(block)

    def maximize(
        self, counts: Matrix, by_row: Responsibilities, fixed: Fixed, prior: Prior | None
    ) -> Self:
        return replace(self, gate=self.gate.maximize(of_counts(by_row, "moves"), fixed))

    def data_flags(self, responsibilities: Responsibilities, fixed: Fixed) -> list[Flag]:
        return self.gate.data_flags(of_counts(responsibilities, "moves"), fixed)

    def start(self, crude: Crude, block: Block) -> Self:
        return self._started(crude.matrix(self.possible(len(crude.even))), block)

    def possible(self, k: int) -> Bool[np.ndarray, "k k"]:
        return np.ones((k, k), bool) if (allowed := self.gate.allowed()) is None else allowed

    def without_self_moves(self, k: int) -> Self:
        if self.opening is None:
            return replace(self, gate=self.gate.among(~np.eye(k, dtype=bool)))
        if self.possible(k).diagonal().any():
            raise RefusalError(NO_SELF_MOVES)
        return self

    def sized(self, *outputs: int) -> Self:
        return self._sized("transition", *outputs * 2)

    def stacked_layout(self, k: int, header: Header) -> Layout:
        own = self.gate.stacked_layout(k, header)
        return {n: (*axes_of_moves(k), a[1]) if n == "gate" else a for n, a in own.items()}

    def reordered(self, order: np.ndarray, shares: Shares = 1) -> Self:
        gate = self.gate.reordered(order, shares)
        by_origin = {name: value[order] for name, value in gate.parameters().items()}
        return self._in_order(gate.updated(by_origin), order)


class GatedStart(Gated, FirstState):
    """A gate for the first state. Its parameters are the gate's, with "initial_" before them."""

    design: str | None = eqx.field(static=True, default=None)
    """The covariates that it was fitted to: "initial_x", or for want of those "gate_x" or "x"."""

    def _as_gate_x(self, holder: Any) -> Any:
        """Put its covariates, or their scales, where a gate looks for them."""
        return replace(holder, gate_x=getattr(holder, self.design or "initial_x"))

    def _rows(self, by_row: Responsibilities) -> Responsibilities:
        rows = of_counts(by_row, "first_states")
        rows = rows.through(lambda block, counts: (self._as_gate_x(block), counts))
        return rows._replace(scales=self._as_gate_x(rows.scales))

    def varies(self, transitions: Transitions) -> bool:
        return True

    def probabilities(self, transitions: Transitions, block: Block | None) -> ByState:
        return jnp.exp(self.gate.log_weights(self._as_gate_x(block)))

    def maximize(self, first_states: Counts, by_row: Responsibilities, fixed: Fixed) -> Self:
        return replace(
            self, gate=self.gate.maximize(self._rows(by_row), fixed.renamed(_PREFIX.removed))
        )

    def data_flags(self, responsibilities: Responsibilities, fixed: Fixed) -> list[Flag]:
        flags = self.gate.data_flags(self._rows(responsibilities), fixed.renamed(_PREFIX.removed))
        return [replace(own, message=own.message.replace("gate", "initial_gate")) for own in flags]

    def start(self, even: Counts, block: Block) -> Self:
        return self._started(even, self._as_gate_x(block))

    def sized(self, *outputs: int) -> Self:
        return self._sized("initial", *outputs)

    def reordered(self, order: np.ndarray, shares: Shares = 1) -> Self:
        return self._in_order(self.gate.reordered(order, shares), order)

    def parameter_names(self) -> tuple[str, ...]:
        return tuple(_PREFIX.text + name for name in self.gate.parameter_names())

    def parameters(self) -> dict[str, Array]:
        return _PREFIX.added(self.gate.parameters())

    def updated(self, parameters: Mapping[str, Array]) -> Self:
        return super().updated(
            {own: v for n, v in parameters.items() if (own := _PREFIX.removed(n))}
        )

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        return _PREFIX.added(self.gate.constraints(scales and self._as_gate_x(scales)))

    def stacked_layout(self, k: int, header: Header) -> Layout:
        names = getattr(header, self.design or "initial_x")
        return _PREFIX.added(self.gate.stacked_layout(k, header._replace(gate_x=names)))

    def describe(self) -> str:
        return self.gate.describe().replace("gate=", "initial_gate=", 1)

    def uses(self) -> set[str]:
        return {self.design} if self.design else set(DESIGNS)

    def bind(self, data: Data) -> Self:
        given = [
            name for name in DESIGNS if name in self.uses() and getattr(data, name) is not None
        ]
        if not given:
            wanted = self.design or "initial_x"
            raise RefusalError(
                f"initial_gate needs covariates: Data(y, {wanted}=...), or from_formula's terms"
            )
        bound = replace(self, design=given[-1])
        return replace(bound, gate=self.gate.bind(bound._as_gate_x(data)))

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        design = self.design or "initial_x"
        firsts = (np.asarray(data.positions) == 0) & (np.asarray(data.unit_weights) > 0)
        if firsts.sum() == 1 and not fixed.at_least_partly_held & set(self.parameter_names()):
            raise RefusalError("initial_gate needs many sequences, since each has one first state")
        names = data.names._replace(gate_x=getattr(data.names, design))
        rows = replace(self._as_gate_x(data), names=names).only(firsts)
        try:
            self.gate.check_estimable(rows, fixed.renamed(_PREFIX.removed))
        except RefusalError as error:
            where = f"of {design} is, in the sequences' first rows,"
            raise RefusalError(str(error).replace("of gate_x is", where)) from None
