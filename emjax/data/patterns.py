"""Rows sorted by which of their cells are missing, so that a block shares one factorisation.

Each pattern is padded to whole blocks. The fast Gaussian kernel then takes the coefficients of one
marginal distribution for each block, and completes its sums by a linear map.
"""

import numpy as np

from emjax.data.capacity import SMALL_CAPACITIES
from emjax.data.data import Data
from emjax.runtime.trees import replace, take

_BLOCK_ROWS = (32, 64, 128, 256, 512, 1024)
_ROWS_OF_OVERHEAD = 400
"""A block's factorisation costs about as much as this many of its rows."""
_MOST_GROWTH, _FEW_ROWS, _MOST_GROWTH_OF_FEW = 3, 2**16, 16


def by_pattern(data: Data) -> tuple[Data, int] | None:
    """Sort independent rows by their pattern of missing cells, and pad each to whole blocks.

    Returns the rows and the size of a block; or None if too few rows share their patterns.
    """
    if not data.has_missing or data.unit != "row":
        return None
    bits = np.ascontiguousarray(np.packbits(np.isnan(data.y), axis=1))
    order = np.lexsort(bits.T)
    firsts = np.flatnonzero(np.r_[True, (bits[order[1:]] != bits[order[:-1]]).any(1)])
    counts = np.diff(firsts, append=data.n_rows)

    def padded(size: int) -> np.ndarray:
        return size * -(-counts // size)

    size = min(_BLOCK_ROWS, key=lambda size: padded(size).sum() * (1 + _ROWS_OF_OVERHEAD / size))
    # Other small data then share the code.
    if padded(_BLOCK_ROWS[0]).sum() <= SMALL_CAPACITIES[-1]:
        size = _BLOCK_ROWS[0] if padded(64).sum() > SMALL_CAPACITIES[0] >= data.n_rows else 64
    most = max(_MOST_GROWTH * data.n_rows, min(_MOST_GROWTH_OF_FEW * data.n_rows, _FEW_ROWS))
    while size > _BLOCK_ROWS[0] and padded(size).sum() > most:
        size //= 2
    if (lengths := padded(size)).sum() > most:
        return None
    patterns = np.repeat(np.arange(len(counts)), lengths)
    within = np.arange(len(patterns)) - (lengths.cumsum() - lengths)[patterns]
    is_real = within < counts[patterns]
    rows = take(data, order[firsts[patterns] + within * is_real])
    weights = is_real.astype(data.y.dtype) if rows.weights is None else rows.weights * is_real
    return replace(rows, weights=weights), size
