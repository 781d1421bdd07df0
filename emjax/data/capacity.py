"""The few sizes for which code is compiled. The real number of rows is a value within them.

Rows fill the first blocks of their capacity, and a pass loops over just those, so the spare blocks
cost no arithmetic. Such a loop has no reverse derivative: what needs one uses `Blocks.trimmed` or
`Blocks.sum_differentiably`.

Equal rows are merged into weights where that halves their number. A fit keeps the rows as given
for whatever depends on them, such as clusters and the bootstrap.
"""

import jax
import numpy as np

from emjax.data.blocks import Blocks
from emjax.data.cutting import stack_with_capacity
from emjax.data.data import Data
from emjax.data.tiling import Tiling
from emjax.parameters.scales import Scales
from emjax.runtime import hardware
from emjax.runtime.trees import replace, take

SMALL_CAPACITIES = (1024, 8192)
"""For independent rows. Beyond these, the capacity is the next power of two."""

FEW_STATES = 9
"""A small chain with no more joins its segments exactly, so they can be many and short."""

_CHAIN_CAPACITIES = (4096, 16384)
_SEGMENTS, _STEPS_IN_A_SEGMENT = 128, 128
_PROBED_ROWS = 1024


def next_power_of_two(count: int, least: int = 1) -> int:
    """Round a count up to a power of two, and to `least` if that is more."""
    return max(2 ** (count - 1).bit_length(), least)


def capacity_for(data: Data) -> int | None:
    """Choose the number of rows to compile for, or None if these data must keep their own."""
    # Whole units need blocks of their own, and a truncated chain a gradient in each M-step.
    if data.groups is not None or (data.unit == "sequence" and data.truncation):
        return None
    if data.positions is not None:
        return next((capacity for capacity in _CHAIN_CAPACITIES if data.n_rows <= capacity), None)
    fitting = (capacity for capacity in SMALL_CAPACITIES if data.n_rows <= capacity)
    return next(fitting, next_power_of_two(data.n_rows))


def padded_steps(data: Data) -> Data:
    """Pad sequences to one of a few lengths, for recursions that must run to their end."""
    steps = next_power_of_two(data.n_rows, 1024)
    return data.padded(4096 if steps == 2048 else steps)


def is_small(data: Data, capacity: int | None) -> bool:
    """Say whether a capacity is one of the few for small data, whose plan ignores the real size."""
    return capacity is not None and (data.positions is not None or capacity in SMALL_CAPACITIES)


def block_rows_in(data: Data, capacity: int, usual: int, n_states: int = 1) -> int:
    """Choose blocks short enough that a pass over small data costs what their real size does."""
    if data.positions is not None:
        return _SEGMENTS if n_states <= FEW_STATES else capacity // _STEPS_IN_A_SEGMENT
    if not hardware.is_cpu():
        return min(usual, capacity)
    return min(usual, max(capacity // 32, 64)) if capacity in SMALL_CAPACITIES else usual


def cut_with_capacity(data: Data, scales: Scales, block_rows: int, capacity: int) -> Blocks:
    """Cut data on the host into blocks whose shape follows from `capacity` alone."""
    # An accelerator waits for the host in a loop of unknown length, which is dearer than padding.
    reads_all = not hardware.is_cpu() and (is_small(data, capacity) or block_rows == capacity)
    data = data.padded(capacity) if reads_all else data
    stack, n_filled = stack_with_capacity(data, block_rows, capacity)
    if is_small(data, capacity):  # The same code then serves data with weights and without.
        stack = replace(stack, is_masked=False)
    tiling = None if data.positions is None else Tiling(1, capacity // block_rows)
    return Blocks(stack, scales, tiling=tiling, n_filled=None if reads_all else n_filled)


def with_repeats_merged(data: Data) -> Data:
    """Make one weighted row of each set of equal ones, if that halves their number or better."""
    if data.unit != "row" or data.n_rows <= 64:
        return data
    probe = _hashes(_bits(take(data, slice(None, None, -(-data.n_rows // _PROBED_ROWS)))))
    if len(np.unique(probe)) > 0.98 * len(probe):
        return data
    bits = _bits(data)
    _, firsts, places = np.unique(_hashes(bits), return_index=True, return_inverse=True)
    if 2 * len(firsts) > data.n_rows or any((c[firsts][places] != c).any() for c in bits):
        return data
    weights = np.bincount(places, data.weights).astype(data.y.dtype)
    return replace(take(data, firsts), weights=weights)


def _bits(data: Data) -> list[np.ndarray]:
    """View each column of all that a row holds but its weight as whole numbers, NaN included."""
    arrays = map(np.asarray, jax.tree.leaves(replace(data, weights=None)))
    return [c.view(f"u{c.itemsize}") for a in arrays for c in a.reshape(len(a), -1).T]


def _hashes(columns: list[np.ndarray]) -> np.ndarray:
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        hashes = (hashes ^ column) * np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(32)
    return hashes
