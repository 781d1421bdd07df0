"""Probabilities over the states that are free parameters, but for any zeros that were given."""

from collections.abc import Mapping
from typing import ClassVar, Self, TypeVar

import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from emjax.models.selector import Selector, Shares
from emjax.numerics.special import ratio
from emjax.parameters.constraints import Constraint, Simplex
from emjax.parameters.dirichlet import Allowed, draw_given, log_kernel, pseudo_counts
from emjax.parameters.prior import Prior
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.parameters.sparse_simplex import SparseSimplex
from emjax.parameters.zeros import NotesZeros
from emjax.runtime.aliases import Scalar
from emjax.runtime.trees import is_traced

Marked = TypeVar("Marked", Array, np.ndarray)


class Chances(Selector, NotesZeros):
    """A part of a chain with one parameter, each of whose `n_axes` axes runs over the states."""

    name: ClassVar[str]
    n_axes: ClassVar[int]

    def _noting(self, values: Mapping[str, ArrayLike | None]) -> Self:
        """Keep the chain's structure under traced values, and under those of too few axes."""
        plain = {n: v for n, v in values.items() if v is not None and not is_traced(v)}
        return super()._noting({n: v for n, v in plain.items() if np.ndim(v) >= self.n_axes})

    @property
    def support(self) -> SparseSimplex | None:
        """The constraint that keeps the given zeros. In a mixture of chains, it has each one's."""
        return next((SparseSimplex.over(~np.array(mask)) for _, mask in self._zeros), None)

    @property
    def value(self) -> Array:
        """The probabilities, normalised."""
        given = self.parameters()[self.name]
        return given / given.sum(-1, keepdims=True)

    def zeros(self) -> dict[str, np.ndarray]:
        if self.support is None:
            return {}
        rows = np.array(self.support.rows)
        each = ~rows.reshape(-1, *rows.shape[1:] * self.n_axes)
        return {self.name: each if len(each) > 1 else each[0]}

    def allowed(self) -> Allowed:
        """Mark the entries that may be above zero: in a mixture of chains, in any of them."""
        if (zeros := self.zeros().get(self.name)) is None:
            return True
        return np.asarray(~zeros.reshape(-1, *zeros.shape[-self.n_axes :]).all(0))

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        is_one_chain = np.ndim(self.parameters().get(self.name, 0)) == self.n_axes
        if self.support is not None and is_one_chain:
            return {self.name: SparseSimplex.over(np.asarray(self.allowed()))}
        return {self.name: self.support or Simplex()}

    def _open_to_prior(self) -> Allowed:
        return self.support is None or self.value > 0  # pyright: ignore[reportReturnType]

    def with_prior(self, counts: Array, prior: Prior | None) -> Array:
        """Add a Dirichlet prior's imaginary counts to the expected ones."""
        return counts + pseudo_counts(prior, self._open_to_prior())

    def log_prior(self, prior: Prior | None) -> Scalar:
        """Evaluate a Dirichlet prior, up to a constant."""
        return log_kernel(prior, self.value, self._open_to_prior())

    def estimated(self, counts: Array, fixed: Fixed) -> Self:
        """Divide the counts by their totals. A row without any keeps its value."""
        if self.name in fixed:
            return self
        old = self.parameters()[self.name]
        return self.updated({self.name: ratio(counts, counts.sum(-1), old)})

    def drawn(self, key: PRNGKeyArray, counts: Array, fixed: Fixed) -> Self:
        """Draw the probabilities from their Dirichlet posterior, unless they are fixed."""
        if self.name in fixed:
            return self
        return self.updated({self.name: draw_given(key, counts, None, self.allowed())})

    def is_symmetric(self) -> bool:
        return all(ignores_order(np.asarray(value)) for value in self.parameters().values())

    def can_reorder(self) -> bool:
        return all(
            zeros.ndim == self.n_axes and ignores_order(zeros) for zeros in self.zeros().values()
        )

    def takes_idle(self) -> bool:
        return self.support is None

    def reordered(self, order: np.ndarray, shares: Shares = 1) -> Self:
        return self.updated({n: in_order(p, order) * shares for n, p in self.parameters().items()})


def ignores_order(value: np.ndarray) -> bool:
    """Say whether every renumbering of the states keeps `value`.

    A swap and a rotation generate every order, so only those two are tried.
    """
    k = len(value)
    orders = np.roll(np.arange(k), 1), np.r_[np.arange(k)[1::-1], np.arange(2, k)]
    return all(np.array_equal(value, in_order(value, order)) for order in orders)


def in_order(value: Marked, order: np.ndarray) -> Marked:
    """Renumber the states of a vector, or on the first two axes of anything else."""
    return value[order] if value.ndim == 1 else value[order][:, order]
