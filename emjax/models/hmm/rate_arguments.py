"""The arguments of `Rates` that describe its moves, checked against each other."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool

from emjax.runtime.aliases import UserData
from emjax.runtime.arguments import whole_number
from emjax.runtime.precision import as_floats
from emjax.runtime.refusals import RefusalError

Marks = Bool[np.ndarray, "k k"]


def read_allowed(allowed: UserData) -> Marks:
    """Mark the entries off the diagonal that are not zero."""
    matrix = np.asarray(as_floats(allowed, "allowed"))
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
        raise RefusalError(f"allowed must be a square matrix, not of shape {matrix.shape}")
    matrix = np.where(np.eye(len(matrix), dtype=bool), 0, matrix)
    if not (matrix >= 0).all():
        raise RefusalError("allowed must hold 0 or a positive number for each move")
    if not matrix.any():
        raise RefusalError("allowed marks no move; only its entries off the diagonal count")
    return matrix > 0


def read_exact(exact: int | Iterable[int], allowed: Marks) -> tuple[int, ...]:
    """List the states whose entry is timed exactly. Each must be absorbing."""
    listed = exact if isinstance(exact, Iterable) else [exact]
    states = sorted({_read_state(state, "exact", len(allowed)) for state in listed})
    for state in states:
        if allowed[state].any():
            raise RefusalError(
                f"exact lists state {state}, which allowed lets the chain leave; only the entry to "
                "an absorbing state can be timed exactly, and states are numbered from 0"
            )
    return tuple(states)


def read_moves(moves: Iterable[UserData] | None, allowed: Marks) -> tuple[tuple[int, int], ...]:
    """List the moves whose rates have covariates: by default, all that are allowed."""
    found = set()
    for move in np.argwhere(allowed) if moves is None else moves:
        if np.shape(move) != (2,):
            raise RefusalError(f"covariates_on must list pairs such as (0, 1), not {move!r}")
        origin, end = (_read_state(state, "covariates_on", len(allowed)) for state in move)
        if not allowed[origin, end]:
            raise RefusalError(f"covariates_on lists {(origin, end)}, which allowed rules out")
        found.add((origin, end))
    return tuple(sorted(found))


def _read_state(state: int, argument: str, k: int) -> int:
    if (number := whole_number(f"a state in {argument}", state, 0)) >= k:
        raise RefusalError(f"{argument} lists state {number}, but they are numbered 0 to {k - 1}")
    return number
