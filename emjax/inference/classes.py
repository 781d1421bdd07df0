"""How a fit divides its rows among classes."""

import numbers
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Array, Float, Int

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.sequences import maxima
from emjax.families.components import Components
from emjax.families.kernels import kernel_of
from emjax.inference.fitted import Fitted
from emjax.models.membership import given_labels
from emjax.models.row_model import RowModel
from emjax.runtime.compiling import compiled
from emjax.runtime.precision import call
from emjax.runtime.refusals import RefusalError


class Membership(NamedTuple):
    """The posterior of the classes for each unit: a row, a step, or a whole group."""

    posterior: Float[np.ndarray, "units k"]
    weights: Float[np.ndarray, " units"]
    rows: Int[np.ndarray, " units"]
    """The first of the fit's rows in each unit; or for a visit, that visit's row."""
    grounds: Float[np.ndarray, "units k"] | None = None
    """The odds by which the units are assigned, if not by their posterior."""

    @staticmethod
    def of(fitted: Fitted, purpose: str, visit: int | None = None) -> "Membership":
        """Classify the rows of a fit. Raise, naming the `purpose`, if its model has no classes.

        With a `visit`, the units are the sequences that were seen at it.
        """
        if not isinstance(model := fitted.model, RowModel):
            raise TypeError(f"{purpose} needs classes, which {model.describe()} does not have")
        data = fitted.rows()
        rows, weights = np.arange(data.n_rows), data.weights
        if visit is not None:
            rows = _rows_at(data, visit, model.describe())
        elif data.groups is not None:
            rows = np.unique(data.groups, return_index=True)[1]
            weights = Block.of(data).frequencies if data.unit_weights is not None else None
        posterior = np.ones((data.n_rows, 1))
        if model.n_latent > 1:
            posterior = np.asarray(model.for_each_prepared_row("row_responsibilities", data), float)
        weights = np.ones(data.n_rows) if weights is None else np.asarray(weights, float)
        return Membership(posterior[rows], weights[rows], rows)

    def by_own_rows(self, fitted: Fitted) -> "Membership":
        """Assign each step by its own row and the states' shares, and by no other step.

        The assignment then says nothing of anything else, given the true state.
        """
        data = fitted.rows().only(self.rows)
        log_densities = call(_log_densities, data.y, fitted.model.stack, data)
        with np.errstate(divide="ignore"):
            return self._replace(grounds=log_densities + np.log(self.shares()))

    def shares(self) -> Float[np.ndarray, " k"]:
        """Give each class's expected share of the units."""
        return np.average(self.posterior, 0, self.weights)

    def assigned(self) -> Float[np.ndarray, "units k"]:
        """Mark the likeliest class of each unit with a one."""
        odds = self.posterior if self.grounds is None else self.grounds
        return np.eye(odds.shape[1])[odds.argmax(1)]

    def table(self) -> Float[np.ndarray, "k k"]:
        """Count the units by their true class, in expectation, and by the class assigned."""
        return (self.posterior.T * self.weights) @ self.assigned()

    def relative_entropy(self) -> float | None:
        """Measure from 0 to 1 how clearly the units are classified. One class has no measure."""
        if (k := self.posterior.shape[1]) == 1:
            return None
        entropies = scipy.special.entr(self.posterior).sum(1)
        return float(1 - np.average(entropies, weights=self.weights) / np.log(k))


def _rows_at(data: Data, visit: int, name: str) -> Int[np.ndarray, " sequences"]:
    """Find each sequence's row at a visit, if that was observed. Negative ones count back."""
    if data.unit != "sequence" or data.groups is not None:
        raise TypeError(f"visit picks a step of an HMM's sequences, and this is a {name}")
    if not isinstance(visit, numbers.Integral) or isinstance(visit, bool):
        raise TypeError(f"visit must be a whole number, from 0 for the first; not {visit!r}")
    positions, is_seen = np.asarray(data.positions), np.asarray(data.weights) > 0
    lasts = maxima(np.where(is_seen, positions, -1), positions)  # pyright: ignore
    rows = np.flatnonzero(is_seen & (positions == (visit if visit >= 0 else lasts + 1 + visit)))
    if not rows.size:
        raise RefusalError(f"no sequence is observed at visit {visit}; they count from 0")
    return rows


@compiled()
def _log_densities(stack: Components, data: Data) -> Float[Array, "rows k"]:
    block = Block.of(data)
    return given_labels(kernel_of(stack).log_densities(block), block).T
