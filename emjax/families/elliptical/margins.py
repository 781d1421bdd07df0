"""The mean and the matrix of some columns, alone or given the others (Anderson 2003, ch. 2)."""

from typing import Any, NamedTuple

import jax
import numpy as np

from emjax.families.distribution import Positions, Row
from emjax.runtime.trees import array_module

_OF_SOME_COLUMNS = {"EVI": "VVI", **dict.fromkeys(("EVE", "VVE", "EEV", "VEV", "EVV"), "VVV")}
"""The structures that part of a matrix does not keep, and the one that it has instead."""

UNTIED = {"tied": "full", "EEE": "VEE", "EEI": "VEI", "EII": "VII"}
"""What a shared matrix becomes when each component multiplies it by a factor of its own."""


class Shape(NamedTuple):
    """The location and the spread of an elliptical family."""

    structure: str
    mean: Any
    matrix: Any


def marginal(family: Any, columns: Positions) -> Shape:
    """Keep only these columns."""
    index, matrix, n_axes = np.array(columns), family.matrix, family.form.n_axes
    if n_axes:
        matrix = matrix[..., index] if n_axes == 1 else matrix[..., index[:, None], index]
    structure = _OF_SOME_COLUMNS.get(family.structure) or family.structure
    return Shape(structure, family.mean[..., index], matrix)


def conditional(family: Any, columns: Positions, given: Positions, row: Row) -> tuple[Shape, Any]:
    """Regress some columns on the given ones. Also return the squared distance of those."""
    own, known = marginal(family, columns), marginal(family, given)
    deviations = row[np.array(given)] - known.mean
    if family.form.n_axes < 2:
        variances = known.matrix if family.form.n_axes else known.matrix[..., None]
        return own, (deviations**2 / variances).sum(-1)
    solve = array_module(*jax.tree.leaves((family, row))).linalg.solve
    cross = family.matrix[..., np.array(columns)[:, None], np.array(given)]
    pull = solve(known.matrix, deviations[..., None])
    matrix = own.matrix - cross @ solve(known.matrix, cross.swapaxes(-1, -2))
    mean, matrix = own.mean + (cross @ pull)[..., 0], (matrix + matrix.swapaxes(-1, -2)) / 2
    return Shape(own.structure, mean, matrix), (deviations * pull[..., 0]).sum(-1)
