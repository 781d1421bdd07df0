"""Rows that a fit reads where they lie, since a copy would double the memory."""

from collections.abc import Iterator

import jax
import numpy as np

from emjax.data.data import Data
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import take

_LEAST_BYTES = 10**8
_ROWS_AT_ONCE = 2**16


def is_dear_to_copy(data: Data) -> bool:
    """Say whether some rows take too much memory to be copied lightly."""
    return sum(array.nbytes for array in jax.tree.leaves(data)) >= _LEAST_BYTES


def in_slices(data: Data, size: int = _ROWS_AT_ONCE) -> Iterator[Data]:
    """Yield views of independent rows, so many at a time."""
    return (take(data, slice(first, first + size)) for first in range(0, data.n_rows, size))


class Borrowed:
    """Arrays that are still the user's, with a checksum that tells if they have been changed."""

    def __init__(self, data: Data):
        self._data, self._checksum = data, _checksum(data)

    def checked(self) -> Data:
        """Give the rows. Raise if they are no longer those that were fitted."""
        if _checksum(self._data) != self._checksum:
            raise RefusalError(
                "the data have been changed since the fit, which keeps no copy of so many rows; "
                "ask for this before changing them, or fit a copy"
            )
        return self._data


def _checksum(data: Data) -> int:
    sums = (
        np.add.reduce(array.view(f"u{array.itemsize}"), None, np.uint64)
        for rows in in_slices(data, 2**12)
        for array in jax.tree.leaves(rows)
    )
    return hash(tuple(map(int, sums)))
