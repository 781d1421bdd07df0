"""The columns that say how inexact the fitted values are. Nothing here imports JAX."""

from argparse import Namespace

import numpy as np

from emjax.data.files.table import Table
from emjax.runtime.refusals import RefusalError

Inexact = dict[str, list[str]]
"""For each flag that was given, its columns. A limit may be a number instead."""

_LIMITS = ("truncated_below", "truncated_above")


def chosen(table: Table, options: Namespace) -> Inexact:
    """Find the columns that the flags name."""
    found = {}
    for flag in "censored", "upper", *_LIMITS, "measurement_errors":
        if given := getattr(options, flag):
            is_constant = flag in _LIMITS and given not in table.cells and _is_number(given)
            names = given if isinstance(given, list) else [given]
            found[flag] = names if is_constant else list(map(table.find, names))
    return found


def available(inexact: Inexact, table: Table) -> Inexact:
    """Keep the flags whose columns another table also has."""
    return {
        flag: names
        for flag, names in inexact.items()
        if all(name in table.cells or _is_number(name) for name in names)
    }


def numbers(inexact: Inexact, table: Table, y: np.ndarray) -> dict[str, np.ndarray]:
    """Read each flag's columns as a matrix like `y`, which gains -inf for an open lower end."""

    def column(name: str) -> np.ndarray:
        return table.numbers(name) if name in table.cells else np.full(len(y), float(name))

    found = {flag: np.column_stack(list(map(column, names))) for flag, names in inexact.items()}
    for flag, values in found.items():
        if values.shape != y.shape and flag not in _LIMITS:
            needed = (
                f"{y.shape[1]} columns" if flag == "measurement_errors" else "one fitted column"
            )
            raise RefusalError(f"--{flag.replace('_', '-')} needs {needed}")
        if flag == "upper":
            y[np.isnan(y) & ~np.isnan(values)] = -np.inf
            values[np.isnan(values)] = np.inf
        elif flag not in _LIMITS:
            values[np.isnan(y)] = 0
    return found


def _is_number(text: str) -> bool:
    try:
        return not np.isnan(float(text))
    except ValueError:
        return False
