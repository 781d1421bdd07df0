"""Values with a pandas index, put in the order of the rows that they describe."""

import sys
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array, Int

from emjax.data.frames import as_objects
from emjax.data.reading import check_length
from emjax.runtime.aliases import UserData
from emjax.runtime.notices import warn_caller
from emjax.runtime.refusals import RefusalError

if TYPE_CHECKING:
    from pandas import Index

_BY_POSITION = "To match by position, give its values alone, as from to_numpy()."


@dataclass(frozen=True)
class Source:
    """The rows of the table that some data came from.

    All sources compare equal, so that data from different tables have one form under `jit`.
    """

    index: "Index | None" = field(default=None, compare=False, repr=False)
    """The table's pandas index, if it had one."""
    kept: np.ndarray | None = field(default=None, compare=False, repr=False)
    """Which of its rows the data hold, if a formula chose them."""
    unit_names: np.ndarray | None = field(default=None, compare=False, repr=False)
    """The distinct ids of the groups or sequences, if they were given by ids."""
    order: Int[Array, " rows"] | None = field(default=None, compare=False, repr=False)
    """If the rows of a long table have been sorted, the user's number for each."""
    sequences: Int[np.ndarray, " rows"] | None = field(default=None, compare=False, repr=False)
    """In a long table, the place of each row's sequence among `unit_names`."""
    times: np.ndarray | None = field(default=None, compare=False, repr=False)
    """Each row's time, as the user gave it."""

    def visit(self, row: int, n_rows: int) -> str:
        """Name a row's sequence and time in brackets, if they are known for these `n_rows` rows."""
        facts = []
        if self.unit_names is not None and n_entries(self.sequences) == n_rows:
            facts.append(f"sequence {_shown(self.unit_names[np.asarray(self.sequences)[row]])}")
        if self.times is not None and len(self.times) == n_rows:
            facts.append(f"time {_shown(self.times[row])}")
        return f" ({', '.join(facts)})" if facts else ""

    def matched(self, value: UserData, name: str, n_rows: int) -> UserData:
        """Order values as the data's `n_rows` rows. They may be given for the whole table."""
        n_table = n_rows if self.index is None else len(self.index)
        kept = np.ones(n_table, bool) if self.kept is None else self.kept
        if kept.sum() != n_rows:  # The data have been cut since they were read.
            return value
        if n_rows < len(kept) == n_entries(value):
            value = only(aligned(value, self.index, name), kept)
        else:
            index = None if self.index is None else self.index[kept]
            value = aligned(value, index, name, may_be_longer=True)
        if self.order is not None and len(self.order) == n_rows == n_entries(value):
            return _taken(value, self.order)
        return value

    def of_kept_rows(
        self, value: UserData, name: str, n_rows: int, kept: np.ndarray | None
    ) -> UserData:
        """Match values to a fit's `n_rows` rows: those `kept`, if some others had no weight."""
        if kept is None:
            return self.matched(value, name, n_rows)
        cells = as_objects(self.matched(value, name, len(kept)), name)
        check_length(cells, name, len(kept))
        return cells[kept]

    def for_each_row(self, value: UserData, name: str, units: Int[np.ndarray, " rows"]) -> UserData:
        """Repeat, for each of its rows, what is given once for each group or sequence.

        A pandas index may hold the units' names, or the labels of one row of each. Otherwise the
        values are in the sorted order of the names. Anything of another length is left alone.
        """
        count, own, n_given = int(units.max()) + 1, index_of(value), n_entries(value)
        n_table = len(units) if self.kept is None else len(self.kept)
        if count == len(units) or n_given in (None, len(units), n_table):
            return value
        places = np.arange(count) if n_given == count else None
        # A longer table of subjects shows by its index's name that it is not one of rows.
        is_named = own is not None and own.name not in (None, getattr(self.index, "name", None))
        if own is not None and (is_named or (n_given == count and not _counts_rows(own))):
            places = self._places_of_units(own, units)
            if places is None and n_given == count:
                raise RefusalError(
                    f"{name} has a row for each subject, but its index holds neither their names "
                    "nor the labels of their rows; set its index to their names"
                )
        elif own is not None and n_given == count and not self._come_in_sorted_order(units):
            _warn(
                f"{name} has a row for each subject, and was taken in the sorted order of their "
                "names, which is not their order in the table. Set its index to their names."
            )
        return value if places is None else _taken(value, places[units])

    def _come_in_sorted_order(self, units: np.ndarray) -> bool:
        firsts = np.unique(self.in_given_order(units), return_index=True)[1]
        return bool((np.diff(firsts) > 0).all())

    def _places_of_units(self, own: "Index", units: np.ndarray) -> np.ndarray | None:
        """Find each unit in an index: by its name, or else by the label of one of its rows."""
        count = units.max() + 1
        names = np.arange(count) if self.unit_names is None else self.unit_names
        if (places := _places(sys.modules["pandas"].Index(names), own)) is not None:
            return places
        if self.index is None:
            return None
        index = self.index if self.kept is None else self.index[self.kept]
        rows = _places(own, index if self.order is None else index[np.asarray(self.order)])
        is_one_of_each = rows is not None and sorted(units[rows]) == list(range(count))
        return units[rows].argsort() if is_one_of_each else None

    def in_given_order(self, values: np.ndarray) -> np.ndarray:
        """Put values for the data's rows in the user's order, unless the data have been cut."""
        if self.order is not None and len(self.order) == len(values):
            return values[np.argsort(self.order)]
        return values


def _shown(value: object) -> str:
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, "auto"))
    return f"{value:.15g}" if isinstance(value, float | np.floating) else str(value)


def index_of(value: UserData) -> "Index | None":
    """Give the index of a pandas series or frame, and None for anything else."""
    pandas = sys.modules.get("pandas")
    return value.index if pandas and isinstance(value, pandas.Series | pandas.DataFrame) else None


def n_entries(value: UserData) -> int | None:
    """Give the length of the first axis of an array, a list, a series or a frame."""
    if hasattr(value, "shape"):
        return value.shape[0] if value.shape else None
    return len(value) if hasattr(value, "__len__") and not isinstance(value, str | dict) else None


def only(value: UserData, kept: np.ndarray) -> UserData:
    """Keep the chosen rows of whatever has an entry to a row, also within a tuple."""
    if isinstance(value, tuple) and any(map(n_entries, value)):
        return tuple(only(item, kept) for item in value)
    if kept.all() or n_entries(value) != len(kept):
        return value
    return _taken(value, np.flatnonzero(kept))


def _taken(value: UserData, places: Int[Array | np.ndarray, " rows"]) -> UserData:
    if isinstance(value, list | tuple | range):
        return [value[place] for place in places]
    if index_of(value) is not None:
        return value.iloc[places]
    return value.take(places) if type(value).__module__.startswith("pyarrow") else value[places]


def as_table(values: UserData, axis: int, kept: np.ndarray, index: "Index | None") -> UserData:
    """Spread the values of the kept rows over a whole table. Axes of length 1 are dropped."""
    values, count = np.asarray(values), int(kept.sum())
    if not -values.ndim <= axis < values.ndim or values.shape[axis] != count:
        raise RefusalError(
            f"values have shape {values.shape}, so axis {axis} does not run over the {count} rows"
        )
    values = np.moveaxis(values, axis, 0)
    values = values.reshape(count, *(size for size in values.shape[1:] if size != 1))
    if not kept.all():
        dtype = np.result_type(values, np.nan) if values.dtype.kind in "biuf" else object
        whole = np.full((len(kept), *values.shape[1:]), np.nan, dtype)
        whole[kept], values = values, whole
    if index is None or len(index) != len(kept):
        return values
    if values.ndim > 2:
        raise RefusalError(f"each row has values of shape {values.shape[1:]}, too many for a frame")
    pandas = sys.modules["pandas"]
    return (pandas.Series if values.ndim == 1 else pandas.DataFrame)(values, index=index)


def aligned(
    value: UserData, index: "Index | None", name: str, may_be_longer: bool = False
) -> UserData:
    """Put a pandas series or frame in the order of `index`. Leave anything else as it is.

    Values whose labels have nothing to do with `index` are left to be matched by position.
    """
    if index is None:
        return value
    if type(value) in (tuple, list) and _has_index(*value[:1], *value[-1:]):
        return type(value)(aligned(item, index, name, may_be_longer) for item in value)
    if (own := index_of(value)) is None or len(own) < len(index) or own.equals(index):
        return value
    places = _places(index, own)
    if len(own) > len(index):
        # Rows that were numbered anew after some were dropped are not the rows of those numbers.
        is_subset = places is not None and not _counts_rows(index, in_any_order=True)
        return value.iloc[places] if may_be_longer and is_subset else value
    is_fresh = _counts_rows(own) or _counts_rows(index)
    if places is not None and index.is_unique:
        if is_fresh:
            _warn(f"{name} has its index in another order, and was matched by it. {_BY_POSITION}")
        return value.iloc[places]
    if not is_fresh and own.nlevels == index.nlevels and (shared := own.isin(index)).any():
        if not own[shared].equals(index[index.isin(own)]):
            raise RefusalError(
                f"{name} has its rows in another order, and its index cannot match them, since "
                f"labels repeat or are missing. {_BY_POSITION}"
            )
        _warn(f"{name} has other labels in its index, and was matched by position.")
    return value


def matched_to(y: UserData, arguments: dict[str, UserData]) -> dict[str, UserData]:
    """Put each argument in the order of `y`, or of each of its sequences."""
    index, earlier = index_of(y), {}
    are_sequences = isinstance(y, list | tuple) and _has_index(*y[:1])

    def align(name: str, value: UserData) -> UserData:
        if are_sequences and isinstance(value, list | tuple) and len(value) == len(y):
            return type(value)(aligned(own, index_of(rows), name) for own, rows in zip(value, y))
        if index is None and (own := index_of(value)) is not None:
            other, first = earlier.setdefault(len(own), (name, own))
            if not own.equals(first) and _places(first, own) is not None:
                _warn(
                    f"{other} and {name} have their index in different orders, but were matched "
                    "by position, since the responses have no index."
                )
        return aligned(value, index, name)

    return {name: align(name, value) for name, value in arguments.items()}


def _has_index(*values: UserData) -> bool:
    return any(index_of(value) is not None for value in values)


def _places(wanted: "Index", present: "Index") -> np.ndarray | None:
    """Find where each wanted label is, or give None unless each is present just once."""
    if not present.is_unique or present.nlevels != wanted.nlevels:
        return None
    places = present.get_indexer(wanted)
    return places if (places >= 0).all() else None


def _counts_rows(index: "Index", in_any_order: bool = False) -> bool:
    """Tell whether an index is 0, 1, 2 and so on, as pandas makes when it is given none."""
    if index.dtype.kind not in "iu":
        return False
    return np.array_equal(np.sort(index) if in_any_order else index, np.arange(len(index)))


def _warn(message: str) -> None:
    warn_caller(message, UserWarning)
