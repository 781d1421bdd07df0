"""The arguments of `Data`, checked against each other and read into its fields."""

import dataclasses

import numpy as np
from jaxtyping import Array

from emjax.data import alignment, levels, reading, reading_inexact, sequences, survey
from emjax.data.levels import DESIGNS, Names, Responses
from emjax.data.reading import ColumnNames
from emjax.runtime.aliases import UserData
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced

NOT_BY_ROW = ("lengths", "single_cluster", "columns", "has_missing")
"""The arguments of `Data` that have no entry to a row."""

_OF_EACH_STEP = (*DESIGNS, "time", "weights", "offset", "trials", "labels", "censored", "errors")
"""The arguments that may come as a list of sequences, if `y` does."""


def read_responses(y: UserData, are_several: bool) -> Responses:
    """Read one table or several, of numbers or of text."""
    try:
        if are_several:
            return Responses(*sequences.join(y, "y", allow_nan=True))
        return Responses(*reading.read_table(y, "y", allow_nan=True))
    except TypeError:
        if (coded := levels.read_text(y, are_several)) is None:
            raise
        return coded


def read_arguments(arguments: dict[str, UserData]) -> dict[str, object]:
    """Check the arguments of `Data`, and give the value of each field that they set.

    `y` may be `Responses` that have been read already.
    """
    y, lengths, columns = arguments["y"], arguments["lengths"], arguments["columns"]
    by_row = {name: arguments[name] for name in arguments if name not in ("y", *NOT_BY_ROW)}
    index, given = alignment.index_of(y), arguments | alignment.matched_to(y, by_row)
    responses = y if isinstance(y, Responses) else read_responses(y, sequences.is_several(y))
    y, y_names, found, texts = responses
    rows, n_columns = y.shape
    if found is not None:
        if lengths is not None and not np.array_equal(lengths, found):
            raise RefusalError("lengths differ from those of the sequences in y; leave them out")
        lengths = found
        given |= {name: sequences.joined_alike(given[name], name, found) for name in _OF_EACH_STEP}
    steps = sequences.read_steps(lengths, given["sequence"], given["time"], rows)
    if lengths is not None:
        for name in "weights", *survey.ARGUMENTS:
            given[name] = sequences.for_each_step(given[name], name, lengths, rows)
    x, x_names = _read_covariates(given["x"], "x", rows)
    gate_x, gate_names = _read_covariates(given["gate_x"], "gate_x", rows)
    initial_x, initial_names = _read_covariates(given["initial_x"], "initial_x", rows, lengths)
    y_names = y_names if columns is None else reading.read_names(columns, n_columns)
    names = Names(y_names, x_names, gate_names, texts, initial_names)
    has_missing = given["has_missing"] or (not is_traced(y) and reading.has_nan(y))

    fields, units, unit_names = _read_vectors(given, rows), steps.numbers, steps.names
    if given["labels"] is not None:
        fields["labels"], classes = levels.read_labels(given["labels"], rows)
        names = names._replace(classes=classes)
    if given["groups"] is not None:
        units, unit_names = reading.read_ids(given["groups"], rows, "groups")
        fields["groups"] = units
    survey.check_single_cluster(given["single_cluster"], given["strata"])
    if any(given[name] is not None for name in survey.ARGUMENTS):
        if "weights" in fields:
            raise RefusalError("weights are frequencies; a survey takes sampling_weights instead")
        design, weights = survey.read(given, np.arange(rows) if units is None else units, y.dtype)
        fields |= {"design": design, "weights": weights}
        if "groups" in fields:  # A group's weight multiplies its whole log-likelihood.
            fields |= {"unit_weights": weights, "weights": 1.0 * (weights > 0)}
    if any(given[name] is not None for name in reading_inexact.ARGUMENTS):
        y = reading.loaded(y)
        fields |= reading_inexact.read(given, y, names, has_missing)
    fields |= {"positions": steps.positions, "ranks": steps.ranks, "elapsed": steps.elapsed}
    fields |= {"y": y, "x": x, "gate_x": gate_x, "initial_x": initial_x}
    source = dataclasses.replace(steps.source(), index=index, unit_names=unit_names)
    source = source if given["groups"] is None else dataclasses.replace(source, sequences=None)
    return fields | {"names": names, "has_missing": has_missing, "source": source}


def _read_covariates(
    table: UserData, name: str, rows: int, lengths: UserData = None
) -> tuple[Array | None, ColumnNames]:
    """Read any covariates, as one table or several, and the names of their columns.

    With `lengths`, a table may have one row to a sequence.
    """
    if table is None:
        return None, None
    if isinstance(table, list | tuple) and sequences.is_several(
        table, not _has_rows(table, rows, lengths)
    ):
        values, names, _ = sequences.join(table, name)
    else:
        values, names = reading.read_table(table, name)
        values = sequences.for_each_row(values, lengths, rows)
    if values.shape[0] != rows:
        raise RefusalError(f"{name} has {values.shape[0]} rows, but y has {rows}")
    return values, names


def _has_rows(entries: list | tuple, rows: int, lengths: UserData) -> bool:
    """Tell whether a list's entries are rows: one to a step, or one to a sequence."""
    if len(entries) == rows or lengths is None:
        return len(entries) == rows
    return list(map(alignment.n_entries, entries)) != list(lengths)


def _read_vectors(given: dict[str, UserData], rows: int) -> dict[str, object]:
    """Read those of the weights, offset and trials that were given."""
    vectors = {}
    for name, least in {"weights": 0, "offset": -np.inf, "trials": 0}.items():
        if (values := given[name]) is not None:
            is_one_number = name == "trials" and np.ndim(values) == 0
            values = values + np.zeros(rows, int) if is_one_number else values
            vectors[name] = reading.read_vector(values, name, rows, least)
    weights = vectors.get("weights")
    if weights is not None and not is_traced(weights) and not np.asarray(weights).any():
        raise RefusalError("weights are all zero")
    return vectors
