"""One variable of a formula, such as `site` or `log(dose)`: its values, and what it has learnt.

A variable is computed again on some of its rows. If its values then change, they depend on the
other rows, and `encode` refuses to compute it for another table.
"""

import dataclasses
import hashlib
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval
from pandas.util import hash_pandas_object

from emjax.data.formulas import storage
from emjax.data.formulas.storage import Rows
from emjax.runtime.aliases import UserData
from emjax.runtime.precision import HOW_TO_COUNT_TIME
from emjax.runtime.refusals import RefusalError

_SAMPLE_ROWS = 24


@dataclass(frozen=True, eq=False)
class Variable:
    """Code over some columns, which gives each row a level, a number or several numbers."""

    name: str
    code: str
    columns: dict[str, str]
    """For each name in the code, the column that it stands for."""
    constants: dict[str, object]
    dtypes: dict[str, Any]
    """The type of each column in the first table."""
    advice: str
    """What to add to the message if the code has an unknown name."""
    numbers: str = "floats"
    """How the code gets its numbers: as "floats", "as stored" at first, "whole" or "exact"."""
    state: dict[str, object] = field(default_factory=dict)
    """The centres and knots that Formulaic's transforms took from the first table."""
    is_factor: bool | None = None
    sample: Rows = field(default_factory=dict)
    """Some rows of the first table."""
    depends_on_other_rows: bool = False
    depends_on_order: bool = False
    digests: frozenset[bytes] = frozenset()
    """Those of the first table's columns, for which any code gives the same values again."""

    @property
    def is_bare(self) -> bool:
        """Whether the variable is only a column."""
        return self.code in self.columns

    def learnt(self, table: Rows, n_rows: int) -> tuple["Variable", UserData]:
        """Compute the values of the first table. Also return the variable, ready for others."""
        rows = {name: table[name] for name in self.dtypes}
        variable, values = self._with_numbers_chosen(rows, n_rows)
        variable = dataclasses.replace(variable, is_factor=storage.is_factor(values))
        if self.is_bare:
            return variable, values
        cells = as_cells(values)
        order = np.argsort(values.cat.codes if variable.is_factor else cells[:, 0], stable=True)
        # Rows from all over the range, and each end alone: a mean, a rank or a cap then changes.
        chosen = order[np.unique(np.linspace(0, n_rows - 1, _SAMPLE_ROWS).astype(int))]
        subsets = chosen, chosen[::-2], *np.array_split(chosen, 2), chosen[:1], chosen[-1:]

        def differs(places: np.ndarray) -> bool:
            return variable._differs(storage.taken(rows, places), cells[places])

        depends = any(map(differs, subsets))
        return dataclasses.replace(
            variable,
            sample=storage.taken(rows, chosen),
            depends_on_other_rows=depends,
            depends_on_order=depends and differs(np.random.default_rng(0).permutation(n_rows)),
            digests=self.digests | {_digest(rows)},
        ), values

    def applied(self, table: Rows, n_rows: int) -> UserData:
        """Compute the values of another table, or raise if they would depend on its other rows."""
        rows = {name: table[name] for name in self.dtypes}
        if self.is_bare or _digest(rows) in self.digests:
            return self._values(rows, n_rows)
        if not self.depends_on_other_rows:
            values = self._values(rows, n_rows)
            longer = {name: _joined(own, self.sample[name]) for name, own in rows.items()}
            if not self._differs(longer, as_cells(values)):
                return values
        raise RefusalError(
            f"{self.name} depends on the other rows, so another table cannot be coded as the first "
            "was. Use center(x), scale(x), poly(x, 2) or bs(x, df=4), which remember the first "
            "table; write the constants into the formula; or compute the term as a column"
        )

    def _with_numbers_chosen(self, rows: Rows, n_rows: int) -> tuple["Variable", UserData]:
        """Compute with floats, which cannot overflow, unless numbers serve as names or places."""

        def computed(numbers: str) -> tuple[Variable, UserData]:
            variable = dataclasses.replace(self, numbers=numbers, state={}, is_factor=None)
            return variable, variable._values(rows, n_rows)

        def tried(numbers: str) -> tuple[Variable, UserData] | None:
            with suppress(RefusalError, TypeError):
                return computed(numbers)

        has_whole = any(own is not None and own.kind in "bi" for own in self.dtypes.values())
        if self.is_bare:
            return computed("floats")
        if not (floats := tried("floats")):
            return tried("as stored") or tried("whole") or computed("floats")  # The last raises.
        if not (stored := has_whole and tried("as stored")):
            return floats
        if _are_alike(as_cells(floats[1]), as_cells(stored[1])):
            return stored if storage.is_factor(stored[1]) else floats  # A level 2 is not "2.0".
        # Either the integers overflowed, or the code needs them, as x.astype(str) does.
        exact = tried("exact")
        return stored if exact and _are_alike(as_cells(exact[1]), as_cells(stored[1])) else floats

    def _values(self, rows: Rows, n_rows: int) -> UserData:
        names = {
            alias: _with_numbers(rows[name], self.numbers, self.dtypes[name])
            for alias, name in self.columns.items()
        }
        try:
            with np.errstate(all="ignore"):
                names = {**TRANSFORMS, **self.constants, **names}
                value = stateful_eval(self.code, names, {}, self.state, None)
        except Exception as error:  # The code is the user's, and may raise anything.
            kinds = {storage.kind_of(own) for own in self.dtypes.values() if own is not None}
            advice = f"; {HOW_TO_COUNT_TIME}" if kinds & {"dates", "durations"} else ""
            advice = self.advice if isinstance(error, NameError) else advice
            raise RefusalError(
                f"cannot evaluate {self.name}: {type(error).__name__}: {error}{advice}"
            ) from None
        values = self._as_values(value, n_rows)
        if (count := len(values if isinstance(values, pd.Series) else as_cells(values))) != n_rows:
            raise RefusalError(f"{self.name} gives {count} values for {n_rows} rows")
        return values

    def _as_values(self, value: UserData, n_rows: int) -> UserData:
        """Put a result in the storage of a column, keeping what `C` has said of its contrasts."""
        plain = value.__wrapped__ if isinstance(value, FactorValues) else value
        if isinstance(plain, dict) or np.ndim(plain) > 1:
            return value
        column = storage.stored(plain if np.ndim(plain) else [plain] * n_rows, self.name)
        marks = getattr(value, "__formulaic_metadata__", None)
        if marks is not None and marks.kind == Factor.Kind.CATEGORICAL:
            return FactorValues(_as_factor(column), marks)
        if self.is_factor or (self.is_factor is None and storage.is_factor(column)):
            return _as_factor(column)
        if (kind := storage.kind_of(column.dtype)) != "numbers":
            advice = f"; {HOW_TO_COUNT_TIME}, or write C() for a factor" * (kind != "text")
            raise TypeError(f"{self.name} holds {kind}, not numbers{advice}")
        return column.astype(np.float64)

    def _differs(self, rows: Rows, expected: np.ndarray) -> bool:
        """Tell whether the first of these rows get other values than they had among others."""
        n_rows = len(next(iter(rows.values()), expected))
        # Code that fails on a few rows shows nothing, and will say so if it meets such a table.
        with suppress(RefusalError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return not _are_alike(as_cells(self._values(rows, n_rows))[: len(expected)], expected)
        return False


def as_cells(values: UserData) -> np.ndarray:
    """Make a matrix of a variable's values: numbers, or levels with None for a gap."""
    plain = values.__wrapped__ if isinstance(values, FactorValues) else values
    if storage.is_factor(plain):
        return np.array([*plain.cat.categories, None], object)[plain.cat.codes][:, None]
    if isinstance(plain, dict):
        plain = np.transpose([own for key, own in plain.items() if not str(key).startswith("__")])
    cells = np.asarray(plain, np.float64)
    return cells if cells.ndim > 1 else cells[:, None]


def _are_alike(cells: np.ndarray, expected: np.ndarray) -> bool:
    if cells.shape != expected.shape or object in (cells.dtype, expected.dtype):
        return np.array_equal(cells, expected)
    slack = 1e-12 * np.abs(expected[np.isfinite(expected)]).max(initial=0)
    return np.allclose(cells, expected, 1e-9, slack, equal_nan=True)


def _as_factor(column: pd.Series) -> pd.Series:
    is_truth = column.dtype == "boolean" and column.notna().all()
    return (column.astype(bool) if is_truth else column).astype("category")


def _with_numbers(column: Any, numbers: str, first: Any) -> Any:
    if not isinstance(column, pd.Series) or column.dtype.kind not in "bif":
        return column.copy()
    if numbers == "exact":
        return _with_numbers(column, "as stored", first).astype(object)
    floats = column.astype(np.float64)
    wanted = {"floats": "f", "whole": "i"}.get(numbers) or first.kind
    if wanted == "b" and floats.isin((0, 1)).all():
        return floats.astype(bool)
    is_whole = wanted == "i" and ((floats % 1 == 0) & (floats.abs() < 2.0**63)).all()
    return column.astype(np.int64) if is_whole else floats


def _joined(rows: Any, sample: Any) -> Any:
    if storage.is_factor(rows):
        sample = sample.cat.set_categories(rows.cat.categories)
    elif isinstance(rows, pd.Series) and rows.dtype != sample.dtype:
        rows, sample = rows.astype(np.float64), sample.astype(np.float64)
    return pd.concat([rows, sample], ignore_index=True)


def _digest(rows: Rows) -> bytes:
    digest = hashlib.sha256()
    for column in rows.values():
        floats = _with_numbers(column, "floats", None)
        hashes = hash_pandas_object(floats)  # pyright: ignore[reportCallIssue]
        digest.update(hashes.to_numpy().tobytes())
    return digest.digest()
