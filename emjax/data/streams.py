"""Data that come in batches, and are read again for every pass."""

import itertools
import os
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import partial

import jax
import numpy as np

from emjax.data import parquet, unloaded
from emjax.data.alignment import Source
from emjax.data.data import Data, Unit
from emjax.data.files import folders
from emjax.runtime.aliases import UserData
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace, take


class Stream:
    """Data too large for memory.

    Args:
        batches: Anything that can be iterated again and again, or a function of no arguments that
            returns an iterator. It must give the same batches each time. A batch is what `fit`
            takes as data; it holds whole groups or sequences, whose ids no other batch has.

    Examples:
        >>> import emjax as em
        >>> stream = em.Stream(lambda: ([first, first + 1] for first in (0, 2)))
        >>> list(stream)
        [[0, 1], [2, 3]]
    """

    def __init__(self, batches: Iterable[UserData] | Callable[[], Iterable[UserData]]):
        if isinstance(batches, Iterator):
            raise TypeError(
                "an iterator can be read only once; give a function that makes one, "
                "or use emjax.fit_online"
            )
        if not (isinstance(batches, Iterable) or callable(batches)):
            raise TypeError(f"batches must be iterable or a function, not {type(batches).__name__}")
        self._batches = batches

    def __iter__(self) -> Iterator[UserData]:
        return iter(self._batches if isinstance(self._batches, Iterable) else self._batches())

    @staticmethod
    def parquet(
        paths: folders.Paths,
        columns: Sequence[str] | None = None,
        *,
        sequence: str | None = None,
        **roles: parquet.Columns,
    ) -> "Stream":
        """Read Parquet files, or a folder of them.

        Args:
            paths: A file or folder, or several in the order in which to read them. A folder's
                files are read in natural order, but for names that begin with "." or "_". A folder
                within it such as `year=2020` gives its rows a column.
            columns: The names of the columns of `y`. By default, all that have no other use,
                except pandas's index and any text from the names of folders.
            sequence: A column that names each row's sequence. A sequence's rows must be adjacent.
            roles: Column names for `x`, `gate_x` and `initial_x`, and one each for `weights`,
                `offset`, `trials`, `labels`, `time` and `groups`. A group's rows must be adjacent.

        Returns:
            A stream that reads the files again on every pass, and yields `Data`.
        """
        return Stream(partial(parquet.batches, folders.find_parts(paths), columns, sequence, roles))


class UnitNames(set[Hashable]):
    """The ids of the groups or sequences in the batches so far, of which none may come again."""

    def note(self, names: Collection[Hashable], unit: Unit) -> None:
        """Note some more ids. Raise if one has been seen."""
        if repeated := [name for name in names if name in self]:
            raise RefusalError(
                f"{unit} {repeated[0]!r} is in more than one batch or process; keep each {unit} "
                "whole, and give each an id of its own in all the data"
            )
        self.update(names)

    def noted(self, batch: Data) -> Data:
        """Note the ids of a batch, and return it."""
        if (names := batch.source.unit_names) is not None:
            self.note(names.tolist(), batch.unit)
        return batch


def has_rows(batch: object) -> bool:
    """Tell a batch from an empty array or frame, which a stream may hold."""
    return 0 not in getattr(batch, "shape", ())[:1]


def as_stream(data: UserData, takes_sequences: bool) -> Stream | None:
    """Wrap data that must be read in batches as a `Stream`; return None for data in memory."""
    if isinstance(data, Stream):
        return data
    first: UserData = next(iter(data), None) if isinstance(data, list | tuple) else None
    if isinstance(data, str | os.PathLike) or folders.names_parquet(first):
        return Stream.parquet(data)
    if isinstance(first, Data) or (not takes_sequences and len(getattr(first, "shape", ())) == 2):
        sliced = [_in_slices(batch, takes_sequences) or [batch] for batch in data]
        return Stream(lambda: itertools.chain.from_iterable(sliced))
    if stream := _in_slices(data, takes_sequences):
        return stream
    is_array = hasattr(data, "shape") or hasattr(data, "__array__")
    if is_array or isinstance(data, Data | Sequence | Mapping | set):
        return None
    source: UserData = data
    return Stream(source) if isinstance(data, Iterable) or callable(data) else None


def _in_slices(data: UserData, takes_sequences: bool) -> Stream | None:
    """Stream a large matrix that is sparse or mapped, bare or in a `Data`, if it can be split."""
    if not unloaded.is_large(whole := data.y if isinstance(data, Data) else data):
        return None
    step = unloaded.batch_length(whole.shape)
    if not isinstance(data, Data):
        if (takes_sequences and data.ndim < 3) or data.shape[0] <= step:
            return None  # One sequence cannot be split.
        data = unloaded.by_rows(data) if unloaded.is_sparse(data) else data
        return Stream(lambda: (data[i : i + step] for i in range(0, data.shape[0], step)))
    are_scattered = data.groups is not None or data.ranks is not None
    if are_scattered or (takes_sequences and data.positions is None):
        return None
    edges = np.arange(0, data.n_rows, step)
    if data.positions is not None:
        edges = np.unique(edges - np.asarray(data.positions)[edges])
    if len(edges) == 1:
        return None
    rows = jax.tree.map(unloaded.by_rows, replace(data, source=Source()))
    return Stream(lambda: (take(rows, slice(*span)) for span in zip(edges, [*edges[1:], None])))
