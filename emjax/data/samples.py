"""The rows from which starts are made."""

from types import ModuleType

import numpy as np
from jaxtyping import Array, Int

from emjax.data.data import Data
from emjax.runtime.aliases import ByRow
from emjax.runtime.trees import replace, take

_WINDOW_STEPS = 64
_MOST_WORK = 2**28
_ROWS_OF_A_GROUP = 32
_GOLDEN = (5**0.5 - 1) / 2


def size_for(k: int, n_rows: int, n_columns: int) -> int:
    """Choose how many rows the starts of a model with `k` components are made from."""
    affordable = max(_MOST_WORK // (k * k * n_columns), 16)
    return min(n_rows, max(2048, k * min(int(np.clip(4 * n_columns, 256, 1024)), affordable)))


def draw(data: Data, uniforms: ByRow, xp: ModuleType) -> Data:
    """Draw one row for each uniform, in proportion to weight; or return all, if that many."""
    if len(uniforms) == data.n_rows:
        return data
    odds = data.weights
    if data.labels is not None:  # A few labelled rows decide the numbering, so must be drawn.
        known = data.labels >= 0
        boosts = xp.where(known, xp.maximum(0.1 * len(known) / xp.maximum(known.sum(), 1), 1), 1)
        odds = boosts if odds is None else odds * boosts
    if odds is None:
        rows = (uniforms * data.n_rows).astype(int)
    else:
        totals = xp.cumsum(odds, dtype=uniforms.dtype)
        rows = xp.searchsorted(totals, uniforms * totals[-1], side="right")
    if data.positions is None:
        return replace(take(data, xp.minimum(rows, data.n_rows - 1)), weights=None)
    sample = take(data, _windows(rows, data.n_rows, xp))
    return replace(sample, weights=xp.sign(sample.weights))  # Weightless steps stay weightless.


def draw_groups(data: Data, uniforms: ByRow, xp: ModuleType) -> Data:
    """Draw as many rows as uniforms, in whole groups. A large group gives only some of its rows."""
    size, rows = len(uniforms), np.arange(data.n_rows)
    if size == data.n_rows or data.groups is None:
        return draw(data, uniforms, xp)

    def chance(numbers: Int[Array | np.ndarray, " rows"]) -> ByRow:
        return (uniforms[numbers % size] + _GOLDEN * (numbers // size)) % 1

    ordered = xp.sort(data.groups)
    sizes = xp.searchsorted(ordered, data.groups, "right") - xp.searchsorted(ordered, data.groups)
    is_spare = chance(rows[::-1]) * sizes > _ROWS_OF_A_GROUP
    is_spare = is_spare if data.positions is None else data.positions >= _WINDOW_STEPS
    turns = chance(data.groups) + 2 * is_spare
    turns -= 0 if data.labels is None else (data.labels >= 0) & (turns < 0.5)
    weights = data.weights if data.unit_weights is None else data.unit_weights
    turns += 0 if weights is None else 4 * (weights == 0)
    sample = take(data, xp.sort(xp.argsort(turns, stable=True)[:size]))
    numbers = xp.searchsorted(xp.sort(sample.groups), sample.groups)  # They must be below `size`.
    return replace(sample, groups=numbers.astype(np.int32))


def _windows(rows: Int[Array, " rows"], n_rows: int, xp: ModuleType) -> Int[Array, " rows"]:
    """Replace drawn steps by as many in windows around some of them."""
    within = xp.arange(len(rows)) % _WINDOW_STEPS
    rows = xp.clip(rows - _WINDOW_STEPS // 2, 0, n_rows - _WINDOW_STEPS)
    return rows[xp.arange(len(rows)) - within] + within
