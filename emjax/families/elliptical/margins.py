"""The mean and the matrix of some columns, alone or given the others (Anderson 2003, ch. 2)."""

from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from emjax.families.distribution import Positions, Row
from emjax.runtime.trees import array_module, replace

if TYPE_CHECKING:
    from emjax.families.elliptical.base import Elliptical

E = TypeVar("E", bound="Elliptical")

_OF_SOME_COLUMNS = {"EVI": "VVI", **dict.fromkeys(("EVE", "VVE", "EEV", "VEV", "EVV"), "VVV")}
"""The structures that part of a matrix does not keep, and the one that it has instead."""

UNTIED = {"tied": "full", "EEE": "VEE", "EEI": "VEI", "EII": "VII"}
"""What a shared matrix becomes when each component multiplies it by a factor of its own."""


def marginal(family: E, columns: Positions) -> E:
    """Keep only these columns."""
    index, matrix, n_axes = np.array(columns), family.matrix, family.form.n_axes
    if n_axes:
        matrix = matrix[..., index] if n_axes == 1 else matrix[..., index[:, None], index]
    moved = family.updated({"mean": family.mean[..., index], family.matrix_name: matrix})
    return replace(moved, structure=_OF_SOME_COLUMNS.get(family.structure, family.structure))


def conditional(family: E, columns: Positions, given: Positions, row: Row) -> tuple[E, Array]:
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
    moved = own.updated({"mean": mean, family.matrix_name: matrix})
    return moved, (deviations * pull[..., 0]).sum(-1)
