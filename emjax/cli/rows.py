"""The rows of a table that a model can use, as `Data`."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple

import jax
import numpy as np

from emjax.cli.columns import ColumnUses, Numbers
from emjax.data import survey
from emjax.data.data import Data
from emjax.data.files.layout import describe_lines
from emjax.data.files.table import Table
from emjax.models.model import Model
from emjax.runtime.aliases import UserData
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

    def naming_lines(self) -> AbstractContextManager[None]:
        """Make the library's errors about these rows name the file's lines and sequences."""
        return naming_lines(self.table, self.places, self.uses.sequence)


def take_rows(
    numbers: Numbers, model: Model, single_cluster: str = "refuse", among: np.ndarray | None = None
) -> Rows:
    """Make the data, of all the rows or of those marked in `among`.

    A row that the model cannot use is left out, or is an unobserved step.
    """
    table, uses, y, extras, names = numbers
    numeric = [values for values in extras.values() if values.dtype.kind == "f"]
    gaps = np.isnan(np.column_stack([np.zeros(len(y)), *numeric])).any(1)
    blank = np.isnan(y).sum(1) >= (y.shape[1] if _takes_gaps(model, y) else 1)
    kept = ~(gaps | blank)
    if model.unit == "sequence":
        if gaps.any():
            raise RefusalError(
                f"{describe_lines(table.lines[gaps].tolist())}: "
                "a step of a sequence lacks a covariate, weight or count"
            )
        y, kept = np.where(blank[:, None], np.nan, y), np.ones(len(y), bool)
    if among is not None:
        kept, gaps, blank = kept & among, gaps & among, blank & among
    if not len(places := np.flatnonzero(kept)):
        raise RefusalError("every row has a missing cell that the model needs")
    own = survey.with_whole_design(extras, kept)
    with naming_lines(table, places, uses.sequence):
        data = _as_data(y[places], columns=uses.y, single_cluster=single_cluster, **own)
    # A model that knows its columns but no levels was saved with their codes alone.
    texts = {} if model.names.y and not model.names.levels else dict(uses.levels)
    levels = tuple(tuple(texts[name]) if name in texts else None for name in uses.y)
    data = replace(data, names=data.names._replace(**names, levels=levels if any(levels) else None))
    return Rows(table, uses, data, places, table.lines[gaps | blank])


def _as_data(y: np.ndarray, **arguments: UserData) -> Data:
    """Make `Data` from arguments that have the names of the flags."""
    limits = tuple(arguments.pop(f"truncated_{side}", None) for side in ("below", "above"))
    if any(limit is not None for limit in limits):
        arguments["truncated"] = jax.tree.map(lambda limit: limit[:, 0], limits)
    arguments["errors"] = arguments.pop("measurement_errors", None)
    if (upper := arguments.pop("upper", None)) is None:
        return Data(y, **arguments)
    return Data.intervals(y, upper, **arguments)


def with_lines(message: str, table: Table, places: np.ndarray, sequence: str | None) -> str:
    """Turn the rows that a message of the library counts into lines of the file."""

    def line(row: re.Match[str]) -> str:
        return f"{'on' if row[1] == 'in' else 'first on'} line {table.lines[places[int(row[2])]]}"

    if sequence:  # The library knows a sequence by the number of its first row.
        names = table.words(sequence)
        message = re.sub(r"(?<=\(sequence )\d+", lambda first: str(names[int(first[0])]), message)
    return re.sub(r"\b(in|first) row (\d+)", line, message)


@contextmanager
def naming_lines(table: Table, places: np.ndarray, sequence: str | None = None) -> Iterator[None]:
    """Make the library's errors name lines of the file, and not rows."""
    try:
        yield
    except ValueError as error:
        message = with_lines(str(error), table, places, sequence)
        message = message.replace("single_cluster='center'", "--single-cluster center")
        raise RefusalError(re.sub(r"^y holds", "the file holds", message)) from None


def _takes_gaps(model: Model, y: np.ndarray) -> bool:
    if "missing" in model.uses():
        return True
    try:
        model.refuse_missing(Data(y[:1] * np.nan))
    except ValueError:
        return False
    return True
