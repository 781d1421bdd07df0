"""Parquet files as batches of `Data`."""

import importlib
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from emjax.data import frames
from emjax.data.data import Data
from emjax.data.files import folders
from emjax.data.files.folders import Part
from emjax.data.levels import DESIGNS
from emjax.runtime.aliases import UserData
from emjax.runtime.arguments import one_of
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace

if TYPE_CHECKING:
    from pyarrow import Table

_BATCH_ROWS = 2**16
_VECTORS = ("weights", "offset", "trials", "labels")
_IDS = ("groups", "time")

Columns = str | Sequence[str]


def batches(
    parts: list[Part], columns: Sequence[str] | None, sequence: str | None, uses: dict[str, Columns]
) -> Iterator[Data]:
    """Yield batches that split no unit. `uses` maps arguments of `Data` to column names."""
    named = {one_of("a role", use, DESIGNS + _VECTORS + _IDS): _listed(uses[use]) for use in uses}
    if "time" in uses and not sequence:
        raise RefusalError("time needs sequence, since a stream is read in whole sequences")
    unit, column = ("sequence", sequence) if sequence else ("group", named.get("groups", [None])[0])
    others = [name for names in (*named.values(), [sequence]) for name in names if name]
    named["y"] = _listed(columns or [name for name in _data_columns(parts) if name not in others])
    tables = _tables(parts, list(dict.fromkeys([*named["y"], *others])))
    for table in _in_whole_units(tables, column, unit) if column else tables:
        yield _as_data(table, named, sequence)


def _listed(names: Columns) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _data_columns(parts: list[Part]) -> list[str]:
    """Name the first file's columns, without pandas's index, and the keys that are numbers."""
    with folders.reading(parts[0].path):
        schema = importlib.import_module("pyarrow.parquet").read_schema(parts[0].path)
    keys = [name for name, value in parts[0].keys.items() if value.type != "string"]
    index = folders.index_columns(schema)
    return [name for name in dict.fromkeys([*schema.names, *keys]) if name not in index]


def _tables(parts: list[Part], wanted: list[str]) -> Iterator["Table"]:
    arrow, reader = importlib.import_module("pyarrow"), importlib.import_module("pyarrow.parquet")
    for part in parts:
        with folders.reading(part.path), reader.ParquetFile(part.path) as file:
            stored = [name for name in wanted if name in file.schema_arrow.names]
            if lacking := [name for name in wanted if name not in (*stored, *part.keys)]:
                raise RefusalError(f"{part.path} has no column {lacking[0]!r}")
            for batch in file.iter_batches(_BATCH_ROWS, columns=stored):
                if len(batch):
                    yield part.with_keys(arrow.Table.from_batches([batch])).select(wanted)


def _in_whole_units(tables: Iterable["Table"], column: str, unit: str) -> Iterator["Table"]:
    """Recut the tables at the ends of groups or sequences, and raise if one comes back."""
    arrow, held, seen = importlib.import_module("pyarrow"), None, set()
    for table in tables:
        if table[column].is_null(nan_is_null=True).to_numpy().any():
            raise RefusalError(f"column {column!r} has empty cells, so some rows are in no {unit}")
        n_known = int(held is not None)
        if held is not None:
            table = arrow.concat_tables([held, table], promote_options="permissive")
        firsts = _firsts(table, column)
        for name in table[column].take(firsts[n_known:]).to_pylist():
            if name in seen:
                raise RefusalError(
                    f"the rows of {unit} {name!r} are not adjacent; sort them by column "
                    f"{column!r}, or give each {unit} a name of its own"
                )
            seen.add(name)
        held = table.slice(firsts[-1])  # The last unit may go on in the next table.
        if firsts[-1]:
            yield table.slice(0, firsts[-1])
    if held is not None:
        yield held


def _firsts(table: "Table", column: str) -> np.ndarray:
    names = table[column].to_numpy()
    return np.flatnonzero(np.r_[True, names[1:] != names[:-1]])


def _as_data(table: "Table", named: dict[str, list[str]], sequence: str | None) -> Data:
    def matrix(names: list[str]) -> np.ndarray:
        return np.stack([frames.as_floats(table[n], f"column {n!r}") for n in names]).T

    arguments: dict[str, UserData] = {use: table[named[use][0]] for use in _IDS if use in named}
    for use in named.keys() - arguments.keys():
        arguments[use] = matrix(named[use])[:, 0] if use in _VECTORS else matrix(named[use])
    if sequence and "time" in named:
        arguments["sequence"] = table[sequence]
    elif sequence:
        arguments["lengths"] = np.diff(_firsts(table, sequence), append=len(table))
    data = Data(**arguments, columns=named["y"])
    names = {use: tuple(named[use]) for use in DESIGNS if use in named}
    return replace(data, names=data.names._replace(**names))
