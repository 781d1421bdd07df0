"""Observations and what is known about each row, checked once on the way in."""

import dataclasses
import importlib
import sys
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from emjax.data import alignment, checks, inexact, levels, reading, reading_inexact
from emjax.data.alignment import Source
from emjax.data.inexact import INEXACT, MeasurementErrors, Ranges
from emjax.data.levels import DESIGNS, Levels, Names
from emjax.data.reading import ColumnNames
from emjax.data.sequences import Positions
from emjax.data.survey import Design
from emjax.parameters.scales import Header
from emjax.runtime.aliases import UserData
from emjax.runtime.precision import cast
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import Module, array_module, is_traced, replace, take

if TYPE_CHECKING:
    from emjax.data.formulas.rows import Coded, Coding

_COVARIATES = (*DESIGNS, "offset")
_OF_UNITS = ("groups", "elapsed", "positions", "unit_weights")
EXTRAS = (*_COVARIATES, "trials", "labels", *_OF_UNITS, *INEXACT)
"""What a row can carry besides its values and weight. A model must use all that is given."""

Unit = Literal["row", "group", "sequence"]

_MOST_REPEATED_ROWS = 10**7


def unit_of(positions: Positions | None, groups: Int[Array, " rows"] | None) -> Unit:
    """Name the independent unit. A mixture of sequences gives each sequence a group of its own."""
    return "sequence" if positions is not None else "row" if groups is None else "group"


class Data(Module):
    """Observations, one to a row.

    Where `y` and another argument both have a pandas index, their rows are matched by it.

    Args:
        y: An array, list, data frame or sparse matrix of shape `(rows, columns)`. A 1-D array is
            one column. NaN marks a missing cell. For an HMM it may be a list of sequences, or have
            shape `(sequences, steps, columns)`; the other arguments may then come in the same way.
            A column of text or categories is held as codes from 0, with its levels by name.
        sequence: For a long table, a name, number or date for each row's sequence. Its rows may
            come in any order. Sequences are numbered in the sorted order of these.
        time: A number or date for each row, which orders the rows of a sequence. Without it they
            keep their order. Without `sequence` or `lengths`, the rows are one sequence.
        lengths: For an HMM, the lengths of the sequences that lie end to end in the rows.
        weights: Frequencies, shape `(rows,)`. A weight of 3 counts its row three times.
            For an HMM they count sequences, and beside `lengths` may have shape `(sequences,)`.
        x: Covariates, shape `(rows, covariates)`, without a column for the intercept.
        gate_x: The gate's own covariates. Without them it uses `x`. `Rates` reads only these.
        initial_x: The covariates of a chain's first state, of which each sequence's first row is
            read. Beside `lengths` it may have just those rows. Without it, `gate_x` or `x` serves.
        offset: A known term of the linear predictor, shape `(rows,)`.
        trials: The number of trials behind binomial counts: one number, or shape `(rows,)`.
        labels: The component of each row where it is known, and -1, NaN or None elsewhere. Text
            names the components: as a dict of families does, or else in sorted or category order.
        groups: A name or number for each row. Rows with the same one share a component.
            Under `jit` they must be whole numbers below the number of rows.
        sampling_weights: For a survey, the inverse of each row's chance of being sampled, on any
            scale. With these, `strata` or `clusters`, standard errors are design-based.
        strata: A name or number for each row's stratum, within which clusters were drawn.
        clusters: A name or number for each row's primary sampling unit, within its stratum.
        single_cluster: For a stratum that has just one cluster: "refuse", or "center" to measure
            its variance about the mean of all the clusters, which errs on the large side.
        censored: True where the value is known only to be above `y`, in the shape of `y`.
        truncated: A pair `(low, high)`: a row is in the data only if it lies above `low`, and is at
            most `high`. Each is None, one number, or one to a row, a column or a cell.
        errors: Known normal errors in `y`: standard deviations of shape `(rows, columns)`, or
            covariances of shape `(rows, columns, columns)`.
        columns: Names for the columns of `y`. A data frame brings its own.
        has_missing: Whether `y` may hold NaN. It is needed only under `jit` or `vmap`, where
            the values cannot be seen.

    Examples:
        >>> import emjax as em
        >>> data = em.Data([[1, 2], [3, 4], [5, 6]], weights=[2, 1, 1], columns=["a", "b"])
        >>> data.y.shape, data.columns
        ((3, 2), ('a', 'b'))
    """

    y: Float[Array, "rows columns"]
    weights: Float[Array, " rows"] | None
    x: Float[Array, "rows covariates"] | None
    gate_x: Float[Array, "rows gate_covariates"] | None
    initial_x: Float[Array, "rows initial_covariates"] | None
    offset: Float[Array, " rows"] | None
    trials: Float[Array, " rows"] | None
    labels: Int[Array, " rows"] | None
    groups: Int[Array, " rows"] | None
    positions: Positions | None
    ranks: Int[Array, " rows"] | None
    """If the rows are not in the order of their sequences and times, each one's place in that."""
    elapsed: Float[Array, " rows"] | None
    """The time since the step before, in days for dates. A sequence's first step has 0."""
    unit_weights: Float[Array, " rows"] | None
    """How often the row's whole sequence or group counts, whatever the row's own weight."""
    censoring: Ranges | None
    """The range in which each true value lies. Where that is wide, `y` only stands for it."""
    truncation: Ranges | None
    errors: MeasurementErrors | None
    design: Design | None
    names: Names = eqx.field(static=True)
    coding: "Coding | None" = eqx.field(static=True, repr=False)
    source: Source = eqx.field(static=True, repr=False)
    has_missing: bool = eqx.field(static=True)

    def __init__(
        self,
        y: UserData,
        *,
        sequence: UserData = None,
        time: UserData = None,
        lengths: UserData = None,
        weights: UserData = None,
        x: UserData = None,
        gate_x: UserData = None,
        initial_x: UserData = None,
        offset: UserData = None,
        trials: UserData = None,
        labels: UserData = None,
        groups: UserData = None,
        sampling_weights: UserData = None,
        strata: UserData = None,
        clusters: UserData = None,
        single_cluster: str = "refuse",
        censored: UserData = None,
        truncated: UserData = None,
        errors: UserData = None,
        columns: Sequence[str] | None = None,
        has_missing: bool = False,
    ):
        arguments = {name: value for name, value in locals().items() if name != "self"}
        found = checks.read_arguments(arguments)
        for field in dataclasses.fields(self):
            setattr(self, field.name, found.get(field.name))

    @staticmethod
    def intervals(
        low: UserData, high: UserData, *, truncated: UserData = None, **others: UserData
    ) -> "Data":
        """Make data whose values are known only to lie above `low`, and to be at most `high`.

        Args:
            low: The lower ends, shape `(rows,)` or `(rows, columns)`; `-inf` where there is none.
            high: The upper ends, or `inf`. Equal ends are an exact value.
            truncated: As in `Data`.
            **others: The other arguments of `Data`, such as `x` and `weights`.

        Returns:
            The data. Their `y` holds a value from each interval, which serves only for starts.

        Examples:
            >>> import emjax as em
            >>> data = em.Data.intervals([1.0, 0.0, 2.0], [1.0, 1.0, float("inf")])
            >>> em.Exponential(rate=1.0).log_prob(data).round(3).tolist()
            [-1.0, -0.459, -2.0]
        """
        if others.get("censored") is not None:
            raise TypeError("intervals take no censored; give such a row an infinite high")
        leading = high if alignment.index_of(low) is None else low
        others = alignment.matched_to(leading, {"high": high, "truncated": truncated} | others)
        high, truncated = others.pop("high"), others.pop("truncated")
        y, names, censoring, truncation = reading_inexact.read_intervals(low, high, truncated)
        others.setdefault("columns", names)
        data = Data(y, **others)
        source = dataclasses.replace(data.source, index=alignment.index_of(leading))
        return replace(data, censoring=censoring, truncation=truncation, source=source)

    @staticmethod
    def from_formula(
        formula: str,
        frame: UserData,
        *,
        gate: str | None = None,
        initial: str | None = None,
        **columns: UserData,
    ) -> "Data":
        """Make data from a table by a formula, with Formulaic's factors, transforms and splines.

        Rows with a missing covariate, or without a regression's response, are left out. A survey's
        errors still count their clusters.

        Args:
            formula: "y ~ dose * C(site)" for a regression, or "a + b + c ~ 1" for several columns.
                It is Python code, which may use the caller's variables.
            frame: A data frame of any library, or a dict of columns.
            gate: The terms of the gate or of the rates, such as "age + C(region)".
            initial: The terms of a chain's `initial_gate`.
            **columns: The other arguments of `Data`, each as the name of a column or as values.

        Returns:
            The data. Their `n_left_out` counts the rows that were left out.

        Examples:
            >>> import emjax as em
            >>> table = {"y": [1, 2, 4, 3], "dose": [0, 1, 2, None], "site": ["a", "b", "a", "b"]}
            >>> data = em.Data.from_formula("y ~ dose + site", table)
            >>> data.header().x, data.n_left_out
            (('dose', 'site[T.b]'), 1)
        """
        caller = sys._getframe(1)
        context = {**caller.f_globals, **caller.f_locals}
        gates = {"gate": gate, "initial": initial}
        return _coded(_formulas().first_coding(formula, gates, frame, columns, context), frame)

    def encode(self, frame: UserData, **columns: UserData) -> "Data":
        """Code another table as `from_formula` coded this one: its levels, knots and centres.

        A term that depends on the other rows, such as `I(x - x.mean())`, is refused by name.

        Args:
            frame: The new table. If it lacks the responses, they are missing cells.
            **columns: Arguments of `Data`, in place of the columns that were named at first.

        Returns:
            The new data, less any rows with a missing covariate. Their `kept` marks the others.
        """
        if self.coding is None:
            raise RefusalError("encode needs data that Data.from_formula made")
        return _coded(_formulas().same_coding(self.coding, frame, columns), frame)

    def realign(self, values: UserData, *, axis: int = 0) -> UserData:
        """Lay out a prediction for these rows as the table that they came from, with its index.

        Args:
            values: An entry or a row of entries for each row, as from `predict` or `expectation`.
            axis: The axis of `values` that runs over the rows: 1 after `by_component=True`.

        Returns:
            The values with the rows first, and NaN in those that a formula left out. If the table
            was from pandas, it is a series or a frame with that table's index.

        Examples:
            >>> import emjax as em
            >>> data = em.Data.from_formula("y ~ dose", {"y": [1, 2, 4], "dose": [0, 1, 2]})
            >>> new = data.encode({"dose": [1, None, 3]})
            >>> new.realign(em.GLM(coef=[0.0, 2.0], sigma=1.0).expectation(new)).tolist()
            [2.0, nan, 6.0]
        """
        return alignment.as_table(values, axis, self.kept, self.source.index)

    @property
    def kept(self) -> np.ndarray:
        """Which rows of the table `from_formula` or `encode` kept. Other data keep all."""
        return np.ones(self.n_rows, bool) if self.coding is None else self.coding.kept

    @property
    def n_left_out(self) -> int:
        """The number of rows of the table that `from_formula` or `encode` left out."""
        return 0 if self.coding is None else int(np.count_nonzero(~self.coding.kept))

    @property
    def n_rows(self) -> int:
        """The number of rows, whatever their weights."""
        return self.y.shape[0]

    @property
    def n_columns(self) -> int:
        """The number of columns of `y`."""
        return self.y.shape[1]

    @property
    def columns(self) -> ColumnNames:
        """The names of the columns of `y`, or None."""
        return self.names.y

    @property
    def frequencies(self) -> Float[Array, " rows"]:
        """Each row's weight, which is 1 if none was given."""
        return jnp.ones_like(self.y[:, 0]) if self.weights is None else self.weights

    @property
    def unit(self) -> Unit:
        """What is independent of the rest: each "row", each "group" or each "sequence"."""
        return unit_of(self.positions, self.groups)

    def place(self, row: int) -> str:
        """Refer to a row in a message: in a long table, with its sequence's name and its time."""
        visit, order = self.source.visit(row, self.n_rows), self.source.order
        if visit or order is not None or self.positions is None:
            return f"row {row if order is None else order[row]}{visit}"
        return f"sequence {self.units()[row]}, position {self.positions[row]}"

    def header(self) -> Header:
        """Name the columns of `y` and the covariates, by number where they have no names."""

        def named(matrix: Array | None, names: ColumnNames) -> tuple[str, ...]:
            return names or tuple(map(str, range(0 if matrix is None else matrix.shape[1])))

        x = named(self.x, self.names.x)
        gate_x = named(self.gate_x, self.names.gate_x) or x
        initial_x = named(self.initial_x, self.names.initial_x) or gate_x
        y = named(self.y, self.names.y)
        return Header(y, x, gate_x, self.names.levels, initial_x, self.names.classes)

    def require(self, is_valid: Callable[[np.ndarray], np.ndarray], rule: str) -> None:
        """Raise unless every observed cell is valid. Traced values cannot be checked."""
        if not is_traced(self):
            y = np.asarray(self.y)
            reading.require(is_valid(y) | np.isnan(y), y, "y", self.columns, rule)

    def require_counts(self, owner: str) -> None:
        """Raise unless every observed cell is a count, as the family named `owner` needs."""
        rule = f"{owner} needs counts: whole numbers that are not negative"
        self.require(lambda y: (y >= 0) & (y == np.floor(y)), rule)

    def require_whole_trials(self) -> None:
        """Raise unless any numbers of trials are whole."""
        if self.trials is not None and not is_traced(self.trials):
            trials = np.asarray(self.trials)
            reading.require(trials == np.floor(trials), trials, "trials", None, "it must be whole")

    def unseen_columns(self) -> list[int]:
        """List the columns in which every cell is missing."""
        if not self.has_missing or is_traced(self):
            return []
        return np.flatnonzero(np.isnan(self.y).all(0)).tolist()

    def constant_columns(self) -> list[int]:
        """List the columns with one distinct value or none."""
        # A column that varies nearly always does so early, which spares a pass over the rest.
        y = np.asarray(self.y)
        suspects = np.flatnonzero(~_varies(y[:100])).tolist()
        return [column for column in suspects if not _varies(y[:, column])]

    def select(self, columns: Sequence[int]) -> "Data":
        """Keep only these columns of `y`."""
        y = self.y[:, np.array(columns)]
        has_missing = self.has_missing and (is_traced(y) or bool(np.isnan(y).any()))
        header = self.header().select(columns)
        names = self.names._replace(y=header.y, levels=header.levels)
        narrowed = inexact.of_columns(self, columns, is_block=False)
        return replace(self, y=y, names=names, has_missing=has_missing, **narrowed)

    def with_levels(self, wanted: Levels) -> "Data":
        """Code the text by other levels. Numbers without names are taken to be such codes."""
        if wanted == self.names.levels or len(wanted or self.header().y) != self.n_columns:
            return self
        if is_traced(self.y) and self.names.levels:
            raise RefusalError("under jit, text must have the levels that the model was fitted to")
        y = self.y
        if not is_traced(y):
            y = levels.recoded(y, self.columns, self.names.levels, wanted)
        return replace(self, y=y, names=self.names._replace(levels=wanted))

    def with_masked_rows_filled(self) -> "Data":
        """Copy a real row over each row of weight 0, which may be unreadable padding."""
        if (weights := self.weights) is None:
            return self

        def filled(rows: Array) -> Array:
            masked = (weights == 0).reshape(-1, *[1] * (rows.ndim - 1))
            return jnp.where(masked, rows[weights.argmax()], rows)

        names = ["y", "trials", *INEXACT]
        if self.positions is None:
            names += _COVARIATES
        return replace(self, **{n: jax.tree.map(filled, getattr(self, n)) for n in names})

    def with_masked_gaps_filled(self) -> "Data":
        """Fill the rows of `y` that have weight 0 and are not finite.

        Finite rows stay, because a derivative with respect to a weight needs its row.
        """
        if self.weights is None or self.has_missing:
            return self
        is_finite = jnp.isfinite(self.y).all(1, keepdims=True)
        return replace(self, y=jnp.where(is_finite, self.y, self.with_masked_rows_filled().y))

    def units(self) -> Int[Array, " rows"]:
        """Return the number of each row's sequence or group, or else of the row itself."""
        if self.groups is not None:
            return self.groups
        return self.unit_starts().cumsum(dtype=np.int32) - 1

    def count_units(self) -> float:
        """Add up the weights of the rows, or of the groups or sequences in which a cell is seen."""
        weights = np.ones(self.n_rows) if self.weights is None else np.asarray(self.weights, float)
        if self.unit == "row":
            return float(weights.sum())
        is_seen = (weights > 0) & ~np.isnan(self.y).all(1)
        firsts = np.unique(np.asarray(self.units())[is_seen], return_index=True)[1]
        if self.unit_weights is None:
            return float(len(firsts))
        return float(np.asarray(self.unit_weights, float)[is_seen][firsts].sum())

    def longest(self) -> int:
        """Count the steps of the longest sequence, or all the rows if that cannot be seen."""
        if self.positions is None or is_traced(self.positions):
            return self.n_rows
        return int(np.max(np.asarray(self.positions))) + 1

    def unit_starts(self) -> Bool[Array, " rows"]:
        """Mark the first row of each unit, in data whose units each lie in one stretch."""
        if self.groups is not None:
            return array_module(self.groups).diff(self.groups, prepend=-1) != 0
        return np.ones(self.n_rows, bool) if self.positions is None else self.positions == 0  # pyright: ignore

    def with_y(self, y: Array) -> "Data":
        """Replace the observations, keeping the same cells missing."""
        y = y.astype(self.y.dtype)
        return replace(self, y=jnp.where(jnp.isnan(self.y), jnp.nan, y) if self.has_missing else y)

    def as_observed(self, key: PRNGKeyArray, y: Array) -> "Data":
        """Replace the observations by true values `y` that were drawn with `key`, and errors."""
        if self.censoring or self.truncation:
            raise RefusalError(
                "these censored or truncated rows cannot be drawn from a model, as the parametric "
                "bootstrap and the bootstrap test need; the nonparametric bootstrap takes them"
            )
        seen = y + self.errors.draw(jax.random.fold_in(key, 2**30)) if self.errors else y
        return self.with_y(seen)

    def on_host(self) -> "Data":
        """Convert every array to NumPy, with all floats in the precision of `y`."""
        return cast(jax.tree.map(np.asarray, self), self.y.dtype)

    def without_weightless_rows(self) -> "tuple[Data, np.ndarray | None]":
        """Drop weightless rows, except in sequences. Return the rest, and their mask or None."""
        if self.weights is None or self.weights.all() or self.positions is not None:
            return self, None
        kept = np.asarray(self.weights > 0)
        return self.only(kept), kept

    def count_missing(self) -> int:
        """Count the missing cells in the rows that have weight."""
        if not self.has_missing:
            return 0
        by_row = np.isnan(self.y).sum(1)
        return int((by_row if self.weights is None else by_row[np.asarray(self.weights) > 0]).sum())

    def weighted(self) -> "Data":
        """Give the rows weights of one, if they have none."""
        if self.weights is not None:
            return self
        return replace(self, weights=np.ones(self.n_rows, self.y.dtype))

    def padded(self, n_rows: int) -> "Data":
        """Repeat rows on the host, with no weight and no label, until there are `n_rows`."""
        is_real = np.arange(n_rows) < self.n_rows
        data = take(jax.tree.map(np.asarray, self.weighted()), np.arange(n_rows) % self.n_rows)
        zeroed = {name: getattr(data, name) for name in ("weights", "unit_weights", "positions")}
        zeroed = jax.tree.map(lambda rows: np.where(is_real, rows, 0), zeroed)
        labels = None if data.labels is None else np.where(is_real, data.labels, -1)
        return replace(data, labels=labels, **zeroed)

    def only(self, rows: np.ndarray) -> "Data":
        """Keep only these rows, and renumber their groups."""
        kept = take(self, rows)
        kept = kept if self.design is None else replace(kept, design=self.design.only(rows))
        if kept.groups is None:
            return kept
        return replace(kept, groups=reading.renumbered(kept.groups))

    def repeated(self, purpose: str) -> "Data":
        """Replace weights by copies of the rows, for a `purpose` that draws for each copy."""
        weights = self.weights if self.unit_weights is None else self.unit_weights
        if weights is None or (self.positions is not None and np.isin(weights, (0, 1)).all()):
            return self
        if (weights != np.round(weights)).any() or weights.sum() > _MOST_REPEATED_ROWS:
            raise RefusalError(
                f"{purpose} needs whole weights that add up to {_MOST_REPEATED_ROWS:,} at most"
            )
        counts = np.asarray(weights).astype(int)
        if self.positions is None:
            return take(replace(self, weights=None), np.repeat(np.arange(self.n_rows), counts))
        rows = np.concatenate([np.flatnonzero(counts > copy) for copy in range(counts.max())])
        own = np.sign(np.asarray(self.weights))
        copies = take(replace(self, weights=own, unit_weights=np.sign(weights)), rows)
        if self.groups is None:
            return copies
        is_first = copies.unit_starts() | (np.diff(rows, prepend=-1) < 0)
        return replace(copies, groups=is_first.cumsum(dtype=np.int32) - 1)

    def unnamed(self) -> "Data":
        """Drop the names and the like, which would be part of every compiled function's key."""
        return replace(self, names=Names(), design=None, coding=None, source=Source())


def _coded(found: "Coded", frame: UserData) -> Data:
    arguments, coding = found
    data = Data(**arguments)
    source = dataclasses.replace(data.source, index=alignment.index_of(frame), kept=coding.kept)
    return replace(data, coding=coding, source=source)


def _formulas() -> ModuleType:
    # It brings pandas, which is slow to load.
    return importlib.import_module("emjax.data.formulas.rows")


def _varies(y: np.ndarray) -> np.ndarray:
    return np.fmax.reduce(y) > np.fmin.reduce(y)
