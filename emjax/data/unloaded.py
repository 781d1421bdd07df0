"""Matrices that would fill the memory as floats: sparse ones, and those mapped from a file."""

import mmap
import sys

import numpy as np

from emjax.runtime.aliases import UserData

LARGEST_LOADED = 2**26
"""In bytes, as floats. A matrix below this is simply read."""

_BATCH_ROWS = 2**16
_BATCH_CELLS = 2**22


def is_sparse(matrix: UserData) -> bool:
    """Tell whether something is one of SciPy's sparse matrices or arrays."""
    sparse = sys.modules.get("scipy.sparse")  # If it was never imported, there can be none.
    return sparse is not None and sparse.issparse(matrix)


def is_large(matrix: UserData) -> bool:
    """Tell whether a matrix is sparse or mapped, and is better read some rows at a time."""
    base = matrix
    while isinstance(base, np.ndarray):
        base = base.base
    is_mapped = isinstance(matrix, np.ndarray) and isinstance(base, mmap.mmap)
    if not (is_mapped or is_sparse(matrix)) or matrix.dtype.kind not in "biuf":
        return False
    cell = 4 if matrix.dtype == np.float32 else 8
    return cell * np.prod(matrix.shape, dtype=float) > LARGEST_LOADED


def is_waiting(matrix: UserData) -> bool:
    """Tell whether `Data` holds a matrix that has yet to be converted to an array of floats."""
    is_floats = getattr(matrix, "dtype", None) in (np.float32, np.float64)
    return is_sparse(matrix) or (isinstance(matrix, np.ndarray) and not is_floats)


def by_rows(matrix: UserData) -> UserData:
    """Put a sparse matrix in the format that slices by rows. Any other becomes a plain array."""
    if not is_sparse(matrix):
        return np.asarray(matrix)
    return (matrix.reshape(-1, 1) if matrix.ndim == 1 else matrix).tocsr()


def dense(matrix: UserData) -> UserData:
    """Fill in a sparse matrix's zeros. Return any other as it is."""
    return matrix.toarray() if is_sparse(matrix) else matrix


def stored(matrix: UserData) -> np.ndarray:
    """Return the cells of a matrix, but for the zeros that a sparse one leaves out."""
    return matrix.data if is_sparse(matrix) else np.asarray(matrix)


def batch_length(shape: tuple[int, ...]) -> int:
    """Choose how many rows, or sequences, of an array to convert at a time."""
    steps = shape[1] if len(shape) == 3 else 1
    return max(min(_BATCH_ROWS // steps, _BATCH_CELLS // int(np.prod(shape[1:]))), 1)
