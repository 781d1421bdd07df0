"""Text and category columns, held as codes from 0 beside the names of their levels.

The levels travel with the names of the columns, and a model recodes each table to its own levels as
it reads it. `Data` keeps each spelling of a level and a model merges them, since a saved model may
know them apart.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from emjax.data import frames, reading, spellings
from emjax.data.reading import ColumnNames, name_column, read_table
from emjax.runtime import precision
from emjax.runtime.aliases import UserData
from emjax.runtime.refusals import RefusalError

Levels = tuple[tuple[str, ...] | None, ...] | None
"""For each column, the texts that its codes stand for, or None if it holds numbers."""


DESIGNS = ("x", "gate_x", "initial_x")
"""The matrices of covariates. A gate that lacks its own reads the one before."""
MATRICES = ("y", *DESIGNS)
_NO_LABEL = ("-1", "-1.0", "nan")
"""The marks of an unknown label, which an array of text would have turned into text."""


class Names(NamedTuple):
    """The names of the columns of each matrix, where it has any, and of the levels of text."""

    y: ColumnNames = None
    x: ColumnNames = None
    gate_x: ColumnNames = None
    levels: Levels = None
    initial_x: ColumnNames = None
    classes: tuple[str, ...] | None = None
    """The text that each number in `labels` stands for, if they were text."""

    def filled_from(self, other: "Names") -> "Names":
        """Take from `other` the names that these lack."""
        return Names._make(own or theirs for own, theirs in zip(self, other))


class Responses(NamedTuple):
    """The values of one table or of several, end to end."""

    values: Array
    columns: ColumnNames
    lengths: list[int] | None = None
    """The length of each table, if there were several."""
    levels: Levels = None


def read_text(y: UserData, are_several: bool, wanted: ColumnNames = None) -> Responses | None:
    """Code the columns, or the wanted ones, of one table or of several.

    A category keeps its order, other text is sorted, and a blank is a missing cell. The result is
    None if no column holds text. Each spelling has a code, since a model may know them apart.
    """
    split = [frames.as_columns(table, wanted) for table in (y if are_several else [y])]
    if not any(_has_text(column) for _, columns in split for column in columns):
        return None
    names, first = split[0]
    for i, (own_names, columns) in enumerate(split):
        has_other_names = len(first) > 1 and {*(own_names or ())} != {*(names or ())}
        if len(columns) != len(first) or has_other_names:
            raise RefusalError(f"sequence {i} of y does not have the columns of sequence 0")
        if names and own_names and len(first) > 1:
            split[i] = names, [columns[own_names.index(name)] for name in names]
    pieces = list(zip(*(columns for _, columns in split)))
    coded = [_coded(own, f"{name_column(names, j)} of y") for j, own in enumerate(pieces)]
    if not any(levels := tuple(own for _, own in coded)):
        return None
    lengths = [len(columns[0].cells) for _, columns in split] if are_several else None
    values = read_table(np.column_stack([codes for codes, _ in coded]), "y", allow_nan=True)[0]
    return Responses(values, names, lengths, levels)


def _has_text(column: frames.Column) -> bool:
    return column.cells.dtype == object and any(isinstance(cell, str) for cell in column.cells)


def _coded(pieces: Sequence[frames.Column], name: str) -> tuple[np.ndarray, tuple[str, ...] | None]:
    cells = np.concatenate([piece.cells for piece in pieces])
    objects = set(cells.tolist()) if cells.dtype == object else ()
    distinct = {cell for cell in objects if cell is not None and cell == cell}
    if not distinct or not all(isinstance(cell, str) for cell in distinct):
        return precision.as_floats(cells, name), None
    categories = [level for piece in pieces for level in piece.categories]
    levels = tuple(str(t) for t in dict.fromkeys([*categories, *sorted(distinct)]) if t.strip())
    codes = {level: code for code, level in enumerate(levels)}
    return np.array([codes.get(cell, np.nan) for cell in cells.tolist()], float), levels or None


def read_labels(labels: UserData, rows: int) -> tuple[Array, tuple[str, ...] | None]:
    """Read each row's component, with -1 for unknown; and the names, if the labels are text."""
    try:
        return reading.read_labels(labels, rows), None
    except TypeError:
        columns = frames.as_columns(labels, None)[1]
        if len(columns) != 1 or not _has_text(column := columns[0]):
            raise
    cells = [None if str(cell).lower() in _NO_LABEL else cell for cell in column.cells.tolist()]
    categories = [own for own in column.categories if str(own).lower() not in _NO_LABEL]
    known = column._replace(cells=np.array(cells, object), categories=categories)
    codes, names = _coded([known], "labels")
    merged = spellings.unified(names or ())
    spellings.warn_of_lookalikes(merged, "labels")
    numbers = np.array([*spellings.codes_among(names or (), merged), -1])
    labels = numbers[np.nan_to_num(codes, nan=-1).astype(int)] if names else codes
    return reading.read_labels(labels, rows), merged or None


def seen(codes: Array | np.ndarray, levels: tuple[str, ...]) -> tuple[str, ...]:
    """Keep the levels that occur among a column's codes."""
    present = np.isin(np.arange(len(levels)), np.asarray(codes))
    return tuple(level for level, is_present in zip(levels, present) if is_present)


def recoded(
    y: Array | np.ndarray, columns: ColumnNames, present: Levels, wanted: Levels
) -> np.ndarray:
    """Change the codes of `y` to those of other levels. Raise at a level that these lack."""
    y, none = np.array(y), (None,) * y.shape[1]
    for column, (old, new) in enumerate(zip(present or none, wanted or none)):
        rows = np.flatnonzero(~np.isnan(y[:, column]))
        if old == new or not rows.size or (old is None and columns is None):
            continue
        place = name_column(columns, column)
        if old is None:
            raise TypeError(
                f"{place} holds numbers, but the model knows it as text: {_listed(new or ())}"
            )
        codes = y[rows, column].astype(int)
        if new is None:
            raise not_numeric(y, columns, present, column, "the model was fitted to numbers there")
        y[rows, column] = np.array(spellings.codes_among(old, new))[codes]
        if (unseen := np.flatnonzero(y[rows, column] < 0)).size:
            raise RefusalError(
                f"y holds {old[codes[unseen[0]]]!r} in row {rows[unseen[0]]}, {place}; "
                f"the model knows only the levels {_listed(new)}"
            )
    return y


def not_numeric(
    y: Array | np.ndarray, columns: ColumnNames, levels: Levels, column: int, why: str
) -> TypeError:
    """Make the error for a column of text where numbers are needed."""
    row = int(np.isnan(y[:, column]).argmin())
    text = decoded(y[row : row + 1], levels)[0, column]
    place = name_column(columns, column)
    return TypeError(f"{place} of y must be numeric, but row {row} holds {text!r}; {why}")


def decoded(y: Array | np.ndarray, levels: Levels) -> UserData:
    """Put text in place of the codes on the last axis of `y`, which makes an array of objects."""
    if not levels:
        return y
    y = np.asarray(y)
    cells = y.astype(object)
    for column, texts in enumerate(levels):
        if texts:
            codes = np.nan_to_num(y[..., column], nan=-1).astype(int)
            cells[..., column] = np.array([*texts, None], object)[codes]
    return cells


def _listed(levels: Sequence[str]) -> str:
    return ", ".join(map(repr, levels[:12])) + (" and others" if len(levels) > 12 else "")
