"""Which Parquet files a path stands for, and the columns that their folders' names hold."""

import importlib
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple
from urllib.parse import unquote

from emjax.runtime.refusals import RefusalError

if TYPE_CHECKING:
    from pyarrow import DataType, Scalar, Schema, Table

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

_SUFFIXES = (".parquet", ".pq", ".parq")
_COPIES = (".bak", ".old", ".orig", ".tmp", ".part", "~")
_LOGS = {"a Delta": "_delta_log", "an Iceberg": "metadata/*.metadata.json", "a Hudi": ".hoodie"}


class Part(NamedTuple):
    """A Parquet file, and the value that each folder such as `year=2020` gives all its rows."""

    path: Path
    keys: dict[str, "Scalar"]

    def with_keys(self, table: "Table") -> "Table":
        """Add the keys to some of this file's rows, as columns."""
        for name, value in self.keys.items():
            if name not in table.column_names:
                repeated = importlib.import_module("pyarrow").repeat(value, len(table))
                table = table.append_column(name, repeated)
        return table


def names_parquet(path: object) -> bool:
    """Tell whether something is the path of a folder, or of a Parquet file."""
    if not isinstance(path, str | os.PathLike):
        return False
    return os.path.isdir(path) or _is_parquet(Path(path))


def find_parts(paths: Paths) -> list[Part]:
    """List the Parquet files that `paths` name, searching any folders among them."""
    parts = []
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        if not names_parquet(path):
            raise TypeError(
                f"{path} is neither an array of numbers nor a Parquet file; read it first"
            )
        if not path.exists():
            raise FileNotFoundError(f"there is no file {path}")
        parts += _in_folder(path) if path.is_dir() else [Part(path, {})]
    if not parts:
        raise RefusalError(f"there is no Parquet file in {paths}")
    return parts


def index_columns(schema: "Schema") -> list[str]:
    """Name the columns of an Arrow schema in which pandas stored its index."""
    stored = (schema.pandas_metadata or {}).get("index_columns", [])
    return [name for name in stored if name in schema.names]  # A range is stored as no column.


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Say which file Arrow could not read."""
    try:
        yield
    except (importlib.import_module("pyarrow").ArrowException, OSError) as error:
        if isinstance(error, MemoryError) or getattr(error, "errno", None):
            raise
        raise RefusalError(f"{name} is not a readable Parquet file ({error})") from None


def _is_parquet(path: Path) -> bool:
    if path.suffix.lower() in _SUFFIXES:
        return True
    if not os.path.isfile(path):
        return False
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _in_folder(folder: Path) -> list[Part]:
    """List the files as Arrow does, which skips names that begin with a dot or an underscore."""
    arrow, datasets = importlib.import_module("pyarrow"), importlib.import_module("pyarrow.dataset")
    folder = folder.resolve()
    # With a schema Arrow opens no file, so the folder may hold others than Parquet.
    listed = map(Path, datasets.dataset(folder, arrow.schema([]), "parquet").files)
    paths = [path for path in listed if not path.name.endswith(_COPIES) and _is_parquet(path)]
    _refuse_versioned(folder, {path.parent for path in paths})
    hive, keys = datasets.HivePartitioning, {}
    for path in paths:
        segments = path.parent.relative_to(folder).parts
        names = dict.fromkeys(unquote(s.partition("=")[0]) for s in segments if "=" in s)
        partitioning = hive(arrow.schema([(name, arrow.string()) for name in names]))
        found = datasets.get_partition_keys(partitioning.parse("/".join([*segments, ""])))
        keys[path] = {name: found.get(name) for name in names}
    types = {
        name: _narrowest([own.get(name) for own in keys.values()], arrow)
        for name in {name for own in keys.values() for name in own}
    }

    def part(path: Path) -> Part:
        texts = {name: arrow.scalar(text, arrow.string()) for name, text in keys[path].items()}
        return Part(path, {name: text.cast(types[name]) for name, text in texts.items()})

    return list(map(part, sorted(paths, key=_in_natural_order)))


def _refuse_versioned(folder: Path, holders: set[Path]) -> None:
    """Raise if files belong to a table whose log says which of them are current."""
    top = folder
    while "=" in top.name or top.name == "data":  # The folder may be only a part of the table.
        top = top.parent
    above = {own for holder in holders for own in (holder, *holder.parents)}
    for place in sorted(own for own in above if own.is_relative_to(top)):
        for kind, log in _LOGS.items():
            if any(place.glob(log)):
                raise RefusalError(
                    f"{place} is {kind} table, whose folder also holds superseded files; "
                    "read it with that format's library, or name its current files"
                )


def _narrowest(texts: list[str | None], arrow: ModuleType) -> "DataType":
    """Choose a key's type: numbers, unless that would merge keys such as 007 and 7."""
    distinct = arrow.array(list(set(texts)), arrow.string())
    for kind in arrow.int64(), arrow.float64():
        with suppress(arrow.ArrowInvalid):
            if len(set(distinct.cast(kind).to_pylist())) == len(distinct):
                return kind
    return arrow.string()


def _in_natural_order(path: Path) -> tuple[list[list[object]], Path]:
    """Sort part-2 before part-10."""
    pieces = (enumerate(re.split(r"(\d+)", name)) for name in path.parts)
    return [[int(piece) if i % 2 else piece for i, piece in own] for own in pieces], path
