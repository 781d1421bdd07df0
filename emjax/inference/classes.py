"""How a fit divides its rows among classes."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from emjax.data.blocks import Block
from emjax.inference.fitted import Fitted
from emjax.models.row_model import RowModel


class Membership(NamedTuple):
    """The posterior of the classes for each unit: a row, a step, or a whole group."""

    posterior: Float[np.ndarray, "units k"]
    weights: Float[np.ndarray, " units"]
    rows: Int[np.ndarray, " units"]
    """The first of the fit's rows in each unit."""

    @staticmethod
    def of(fitted: Fitted, purpose: str) -> "Membership":
        """Classify the rows of a fit. Raise, naming the `purpose`, if its model has no classes."""
        if not isinstance(model := fitted.model, RowModel):
            raise TypeError(f"{purpose} needs classes, which {model.describe()} does not have")
        data = fitted.rows()
        rows, weights = np.arange(data.n_rows), data.weights
        if data.groups is not None:
            rows = np.unique(data.groups, return_index=True)[1]
            weights = Block.of(data).frequencies if data.unit_weights is not None else None
        posterior = np.ones((data.n_rows, 1))
        if model.n_latent > 1:
            posterior = np.asarray(model.for_each_prepared_row("row_responsibilities", data), float)
        weights = np.ones(data.n_rows) if weights is None else np.asarray(weights, float)
        return Membership(posterior[rows], weights[rows], rows)

    def assigned(self) -> Float[np.ndarray, "units k"]:
        """Mark the likeliest class of each unit with a one."""
        return np.eye(self.posterior.shape[1])[self.posterior.argmax(1)]

    def table(self) -> Float[np.ndarray, "k k"]:
        """Count the units by their true class, in expectation, and by the class assigned."""
        return (self.posterior.T * self.weights) @ self.assigned()

    def relative_entropy(self) -> float | None:
        """Measure from 0 to 1 how clearly the units are classified. One class has no measure."""
        if (k := self.posterior.shape[1]) == 1:
            return None
        entropies = scipy.special.entr(self.posterior).sum(1)
        return float(1 - np.average(entropies, weights=self.weights) / np.log(k))
