"""The observations and their covariates: one table or several, of numbers or of text."""

from typing import Any

from jaxtyping import Array

from emjax.data import levels, reading, sequences
from emjax.data.levels import Levels
from emjax.data.reading import ColumnNames
from emjax.runtime.refusals import RefusalError


def read_responses(
    y: Any, are_several: bool
) -> tuple[Array, ColumnNames, Levels, list[int] | None]:
    """Read one table or several. Return its values, names and levels, and the several lengths."""
    try:
        if are_several:
            values, names, lengths = sequences.join(y, "y", allow_nan=True)
            return values, names, None, lengths
        return *reading.read_table(y, "y", allow_nan=True), None, None
    except TypeError:
        if (found := levels.read_text(list(y) if are_several else [y])) is None:
            raise
    codes, names, texts, lengths = found
    return (
        reading.read_table(codes, "y", allow_nan=True)[0],
        names,
        texts,
        lengths if are_several else None,
    )


def read_covariates(table: Any, name: str, rows: int) -> tuple[Array | None, ColumnNames]:
    """Read any covariates, as one table or several, and the names of their columns."""
    if table is None:
        return None, None
    if isinstance(table, list | tuple) and sequences.is_several(table, len(table) != rows):
        values, names, _ = sequences.join(table, name)
    else:
        values, names = reading.read_table(table, name)
    if values.shape[0] != rows:
        raise RefusalError(f"{name} has {values.shape[0]} rows, but y has {rows}")
    return values, names
