"""A NumPy file as a table."""

import io

import numpy as np

from emjax.data.files.cells import Hints, as_text, check_width, default_names
from emjax.data.files.columns import Column, of_numbers
from emjax.data.files.layout import Body
from emjax.data.files.numerals import find_decimal
from emjax.runtime.refusals import RefusalError


def read_file(content: bytes, hints: Hints) -> Body:
    """Read a matrix or a vector of numbers, or a vector of records."""
    try:
        array = np.load(io.BytesIO(content), allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise RefusalError(f"it is not a readable array of numbers ({error})") from None
    if (fields := array.dtype.names) and array.ndim == 1:
        names, stored = list(fields), [array[name] for name in fields]
    elif array.ndim in (1, 2) and array.dtype.kind in "biuf" and array.size:
        matrix = array.view(np.uint8) if array.dtype == bool else array
        stored = matrix.reshape(len(array), -1).T
        names = default_names(len(stored))
    else:
        raise RefusalError(f"it holds {array.dtype} of shape {array.shape}, not a table of numbers")
    check_width(len(names))
    if (count := len(array) - (hints.skip_last or 0)) <= 0:
        raise RefusalError("it has no rows")
    columns = [_column(own[:count], hints.na) for own in stored]
    texts = [column for column, own in zip(columns, stored) if own.dtype.kind == "U"]
    cells = ((line, cell) for line, row in enumerate(zip(*texts), 1) for cell in row)
    decimal = hints.decimal or find_decimal(cells, None)
    return Body(names, columns, np.arange(1, count + 1), decimal, [])


def _column(stored: np.ndarray, na: tuple[str, ...]) -> Column:
    if stored.dtype.kind in "iuf" and stored.ndim == 1:
        return of_numbers(stored, na)
    return Column.of([as_text(value) or "NA" for value in stored.tolist()])
