"""The rows of a table that a model can use, as `Data`."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np

from emjax.cli.columns import ColumnUses, Numbers, row_names
from emjax.data import survey
from emjax.data.data import Data
from emjax.data.files.layout import describe_lines
from emjax.data.files.table import Table
from emjax.families.abilities import refuse_missing
from emjax.models.model import Model
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace


class Rows(NamedTuple):
    """The data that were taken from a table, and where in the table they came from."""

    table: Table
    uses: ColumnUses
    data: Data
    places: np.ndarray
    """The row of the table that each row of `data` came from."""
    left_out: np.ndarray
    """The lines of the file that lack a cell which the model needs."""


def take_rows(numbers: Numbers, model: Model, single_cluster: str = "refuse") -> Rows:
    """Make the data. A row that the model cannot use is left out, or is an unobserved step."""
    table, uses, y, extras, names = numbers
    numeric = [values for values in extras.values() if values.dtype.kind == "f"]
    gaps = np.isnan(np.column_stack([np.zeros(len(y)), *numeric])).any(1)
    blank = np.isnan(y).all(1) if _takes_gaps(model, y) else np.isnan(y).any(1)
    places, lengths = np.flatnonzero(~(gaps | blank)), None
    if "positions" in model.uses():
        if gaps.any():
            raise RefusalError(
                f"{describe_lines(table.lines[gaps].tolist())}: "
                "a step of a sequence lacks a covariate, weight or count"
            )
        y = np.where(np.expand_dims(blank, 1), np.nan, y)
        places, lengths = _in_sequences(table, uses.sequence)
    if not len(places):
        raise RefusalError("every row has a missing cell that the model needs")
    if "positions" in model.uses():
        own: dict[str, Any] = {use: values[places] for use, values in extras.items()}
    else:
        own = survey.with_whole_design(extras, np.asarray(~(gaps | blank)))
    with naming_lines(table, places):
        own |= {"lengths": lengths, "columns": uses.y, "single_cluster": single_cluster}
        data = _as_data(y[places], **own)
    # A model that knows its columns but no levels was saved with their codes alone.
    texts = {} if model.names.y and not model.names.levels else dict(uses.levels)
    levels = tuple(tuple(texts[name]) if name in texts else None for name in uses.y)
    data = replace(data, names=data.names._replace(**names, levels=levels if any(levels) else None))
    return Rows(table, uses, data, places, table.lines[gaps | blank])


def _as_data(y: np.ndarray, **arguments: Any) -> Data:
    """Make `Data` from arguments that have the names of the flags."""
    limits = tuple(arguments.pop(f"truncated_{side}", None) for side in ("below", "above"))
    if any(limit is not None for limit in limits):
        arguments["truncated"] = jax.tree.map(lambda limit: limit[:, 0], limits)
    arguments["errors"] = arguments.pop("measurement_errors", None)
    if (upper := arguments.pop("upper", None)) is None:
        return Data(y, **arguments)
    return Data.intervals(y, upper, **arguments)


def _in_sequences(table: Table, column: str | None) -> tuple[np.ndarray, list[int] | None]:
    """Order the rows by sequence, and otherwise as in the file. Also return the lengths."""
    if column is None:
        return np.arange(len(table.lines)), None
    names = row_names(table, column).tolist()
    lengths = Counter(names)
    numbers = {name: number for number, name in enumerate(lengths)}
    return np.argsort([numbers[name] for name in names], stable=True), list(lengths.values())


def with_lines(message: str, table: Table, places: np.ndarray) -> str:
    """Turn the rows that a message of the library counts into lines of the file."""

    def line(row: re.Match[str]) -> str:
        return f"{'on' if row[1] == 'in' else 'first on'} line {table.lines[places[int(row[2])]]}"

    return re.sub(r"\b(in|first) row (\d+)", line, message)


@contextmanager
def naming_lines(table: Table, places: np.ndarray) -> Iterator[None]:
    """Make the library's errors name lines of the file, and not rows."""
    try:
        yield
    except ValueError as error:
        message = with_lines(str(error), table, places)
        message = message.replace("single_cluster='center'", "--single-cluster center")
        raise RefusalError(re.sub(r"^y holds", "the file holds", message)) from None


def _takes_gaps(model: Model, y: np.ndarray) -> bool:
    if "missing" in model.uses():
        return True
    try:
        refuse_missing(model, Data(y[:1] * np.nan))
    except ValueError:
        return False
    return True
