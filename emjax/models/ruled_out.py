"""Rows that a model gives probability zero, and so no responsibilities by Bayes's rule.

Such a row goes to the components that rule out the fewest of its cells, and its other cells decide
among those. For a cell that all components rule out, that is the same as if it were missing.
"""

from abc import abstractmethod

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from emjax.data.blocks import Block
from emjax.families.status import FitWarning
from emjax.runtime.aliases import ByComponent, ByRow
from emjax.runtime.notices import warn_caller
from emjax.runtime.trees import Module, is_traced

Mask = Bool[Array, " rows"] | None
"""Marks the rows that are ruled out, if a method classifies any."""


class Classifying(Module):
    """A model that classifies any row, even one that it rules out."""

    @abstractmethod
    def evidence(self, block: Block) -> tuple[PyTree, Bool[Array, " rows"]]:
        """Return what the `row_` methods take as `evidence`, and mark the rows ruled out."""


def fewest_outside(n_outside: ByComponent, is_open: Bool[Array, "k rows"]) -> ByRow:
    """Count the cells that must be left out before an open component can produce each row."""
    return jnp.where(is_open, n_outside, jnp.inf).min(0)


def warn_of_ruled_out(is_ruled_out: Mask) -> None:
    """Warn of the marked rows, unless the marks are traced or there are none."""
    if is_ruled_out is None or is_traced(is_ruled_out):
        return
    if len(rows := np.flatnonzero(np.asarray(is_ruled_out))):
        warn_caller(
            f"The model rules out {len(rows):,} of {len(is_ruled_out):,} rows, first row "
            f"{rows[0]}. Cells of probability zero were left out, so the other cells alone decide. "
            "To keep unseen values possible, fit with a prior such as Dirichlet(2) or GammaPrior.",
            FitWarning,
        )
