"""Estimates as text."""

import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from emjax.core.data import Header
from emjax.core.model import Model
from emjax.core.parameters import Axis, ComponentAxis, Fixed, RaggedAxis
from emjax.inference.information import Errors


class Summary(str):
    """Text that shows as itself at a prompt, without quotes."""

    def __repr__(self) -> str:
        return str(self)


def align(rows: Sequence[Sequence[str]], n_left: int = 1) -> list[str]:
    """Lines of a table whose first `n_left` columns are flush left and the rest flush right."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return [
        "  ".join(
            cell.ljust(width) if position < n_left else cell.rjust(width)
            for position, (cell, width) in enumerate(zip(row, widths))
        ).rstrip()
        for row in rows
    ]


def estimate_table(
    model: Model, header: Header, errors: Errors | None, fixed: Fixed, level: float
) -> list[str]:
    """One line to a distinct entry, grouped by component, with errors and intervals if given."""
    z = NormalDist().inv_cdf((1 + level) / 2)
    constraints, axes = model.constraints(None), model.layout(header)
    sections: dict[str, list[list[str]]] = {}
    for name, values in model.parameters().items():
        values = np.asarray(values, np.float64)
        error = np.full_like(values, np.nan) if errors is None else np.asarray(errors[name])
        with np.errstate(all="ignore"):
            low, high = constraints[name].interval(values, z * error)
        for index in map(tuple, np.argwhere(constraints[name].distinct(values.shape))):
            cells = _cells(
                *(a.item(index) for a in (values, error, low, high)), is_fixed=name in fixed
            )
            section, label = _place(name, axes[name], index, model.latent_name)
            sections.setdefault(section, []).append([label, *cells])

    rows = [["", "estimate", "std. error", f"{50 - 50 * level:g}%", f"{50 + 50 * level:g}%"]]
    for section, entries in sorted(sections.items(), key=lambda s: (not s[0], len(s[0]), s[0])):
        if len(sections) > 1:
            rows.append([section or "other parameters", "", "", "", ""])
        rows += [["  " * (len(sections) > 1) + label, *cells] for label, *cells in entries]
    return align([row[:2] for row in rows] if errors is None else rows)


def _place(name: str, axes: tuple[Axis, ...], index: tuple[int, ...], noun: str) -> tuple[str, str]:
    """The section and the label of one entry."""
    labels = [
        axis[position][before] if isinstance(axis, RaggedAxis) else axis[position]
        for axis, position, before in zip(axes, index, (0, *index))
    ]
    section = f"{noun} {labels.pop(0)}" if axes and isinstance(axes[0], ComponentAxis) else ""
    return section, f"{name}[{', '.join(labels)}]" if labels else name


def _cells(value: float, error: float, low: float, high: float, is_fixed: bool) -> list[str]:
    if is_fixed or not error > 0:
        return [f"{value:.6g}", "fixed" if is_fixed or error == 0 else "none", "", ""]
    return [_to_precision_of(error, number) for number in (value, error, low, high)]


def _to_precision_of(error: float, number: float) -> str:
    """Round a number to the third significant digit of its standard error."""
    last_digit = math.floor(math.log10(error)) - 2
    if -8 <= last_digit <= 4 and abs(number) < 1e12:
        return f"{number:.{max(-last_digit, 0)}f}"
    if number == 0 or not math.isfinite(number):
        return f"{number:g}"
    return f"{number:.{min(max(math.floor(math.log10(abs(number))) - last_digit, 0), 15)}e}"
