"""Sequences whose known states take a path that the chain rules out, found before a fit."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.families.components import Components
from emjax.families.kernels import kernel_of
from emjax.families.status import warn
from emjax.models.hmm.chain import Chain
from emjax.models.hmm.first_state import FirstState, GivenStart
from emjax.models.hmm.transitions import reachable
from emjax.parameters.parametrised import is_complete
from emjax.parameters.zeros import given_zeros
from emjax.runtime.compiling import compiled
from emjax.runtime.precision import call
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced

Marks = Bool[np.ndarray, "k rows"]


def emitting_states(family: Components, data: Data) -> Marks | None:
    """Mark the states that can emit each row, if zeros were given that rule any out."""
    # In a mixture of chains, whose sequences are groups, another component may emit the row.
    if data.groups is not None or not is_complete(family) or not given_zeros(family):
        return None
    return np.asarray(call(_can_emit, data.y, family, data.unnamed()))


def check(chain: Chain, emitting: Marks | None, data: Data, names: Sequence[str]) -> None:
    """Raise at the first row that cannot follow the one before. Warn of one that adds nothing."""
    rows, states = _known_states(emitting, data, len(names))
    positions = np.asarray(data.positions)[rows]
    gaps, one_step = np.diff(rows), chain.possible(len(names))
    follows = np.diff(positions) == gaps
    before, after = states[:, :-1], states[:, 1:]
    reached = np.where(gaps == 1, one_step.T @ before, reachable(one_step).T @ before)
    has_ended = follows & ~before[~chain.absorbing(len(names))].any(0)
    is_timed = before[list(chain.transitions.timed_exactly())].any(0)

    def named(marks: np.ndarray) -> str:
        return " or ".join(names[state] for state in np.flatnonzero(marks).tolist())

    def after_the_end(i: int) -> str:
        return (
            f"the visit in {data.place(rows[i + 1])} comes after state {named(before[:, i])}, "
            "which is absorbing"
        )

    if (faults := (follows & ~(reached & after).any(0)) | (has_ended & is_timed)).any():
        if has_ended[i := int(faults.argmax())]:
            raise RefusalError(f"{after_the_end(i)}; leave out what follows that state")
        raise RefusalError(
            f"the move from state {named(before[:, i])} to state {named(after[:, i])} in "
            f"{data.place(rows[i + 1])} is not allowed: the model's zeros rule it out"
        )
    if data.elapsed is not None and has_ended.any():
        others = f", as do {has_ended.sum() - 1:,} more" * bool(has_ended.sum() > 1)
        warn(f"In these data, {after_the_end(int(has_ended.argmax()))}{others}. They add nothing.")


def _known_states(emitting: Marks | None, data: Data, k: int) -> tuple[np.ndarray, Marks]:
    """List the rows that rule some state out, and mark the states that each may be in."""
    states = np.ones((k, data.n_rows), bool)
    if emitting is not None:
        states = emitting | (np.asarray(data.weights) == 0)
    if data.labels is not None:
        states &= (np.asarray(data.labels) < 0) | (np.asarray(data.labels) == np.c_[:k])
    rows = np.flatnonzero(states.any(0) & ~states.all(0) & (np.asarray(data.unit_weights) > 0))
    return rows, states[:, rows]


def require_given_states(first: FirstState, data: Data) -> None:
    """Raise if a hidden first state is to be taken as given, and a sequence has no label there."""
    if not isinstance(first, GivenStart) or first.codes or is_traced(data) or data.weights is None:
        return
    is_unknown = (np.asarray(data.positions) == 0) & (np.asarray(data.weights) > 0)
    if (is_unknown := is_unknown & (True if data.labels is None else data.labels < 0)).any():
        raise RefusalError(
            "initial='given' needs the first state of each sequence, and "
            f"{data.place(is_unknown.argmax())} has no label; give labels, or probabilities "
            "such as initial=[1, 0, 0]"
        )


@compiled()
def _can_emit(family: Components, data: Data) -> Marks:
    return kernel_of(family).log_densities(Block.of(data)) > -np.inf  # pyright: ignore
