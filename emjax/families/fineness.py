"""Likelihoods that are computed to a set fineness, which `models/refining.py` raises as needed."""

from abc import abstractmethod
from typing import Any, Self

import equinox as eqx

from emjax.parameters.parametrised import with_members
from emjax.runtime.precision import epsilon
from emjax.runtime.trees import Module, replace

_NODES = {1: (24, 48, 96, 200, 400, 800), 2: (13, 21, 35, 61, 101), 3: (7, 11, 17, 27)}
"""For each number of latent variables, the nodes that each gets, from the usual number up."""
_TOLERANCES = {1: 1e-6, 2: 1e-4, 3: 1e-3}
_LARGE_LOG_LIKELIHOOD = 1000
"""Beyond this size, a tolerance is relative."""

_FLOATS_TO_A_NODE = 4


class Approximates(Module):
    """A part of a model whose likelihood is computed to a set fineness, which can be raised."""

    @abstractmethod
    def finer(self, longest: int) -> Self | None:
        """Give a finer version; or None if there is none, for sequences of this length."""

    @abstractmethod
    def shortfall(self) -> str:
        """Say what it means, and what to do, if it disagrees with the next finer or coarser one."""

    def is_too_coarse(self, changes: Any, size: Any) -> Any:
        """Judge what a finer version changes in the terms of a log-likelihood of this size."""
        return abs(changes).sum() > 1e-7 + 32 * epsilon(changes) * size

    def has_run_out(self) -> bool:
        """Say whether it is not exact, and yet the finest. It then only serves to check another."""
        return False


class Integrates(Approximates):
    """A family that integrates over normal latent variables, by quadrature."""

    _fineness: int = eqx.field(static=True, default_factory=int, init=False, repr=False)

    @property
    @abstractmethod
    def n_dimensions(self) -> int:
        """The number of latent variables that a unit has."""

    @property
    def n_nodes(self) -> int:
        """The number of adaptive nodes in each dimension."""
        return _NODES[self.n_dimensions][self._fineness]

    def n_terms(self) -> int:
        """Count the terms that go into one row's part of the integral."""
        return self.n_nodes**self.n_dimensions

    def finer(self, longest: int) -> Self | None:
        return None if self.has_run_out() else replace(self, _fineness=self._fineness + 1)

    def has_run_out(self) -> bool:
        return self._fineness == len(_NODES[self.n_dimensions]) - 1

    def is_too_coarse(self, changes: Any, size: Any) -> Any:
        """Judge the total and each term. A rule's errors have both signs, and cancel in the sum."""
        allowed = _TOLERANCES[self.n_dimensions] * (1 + size / _LARGE_LOG_LIKELIHOOD)
        allowed += 2 * epsilon(changes) ** 0.7 * size  # Larger terms cancel within each.
        return (abs(changes.sum()) > allowed) | (abs(changes).max() > allowed)

    def shortfall(self) -> str:
        if self.has_run_out():
            return (
                "The quadrature has not settled at its most nodes, so the log-likelihood may be "
                "inexact: a variance or a discrimination is so large that outcomes are near certain"
            )
        return (
            "More quadrature nodes change this result, and compiled code cannot add any. "
            "Start from a model that emjax.fit has fitted to such data, which keeps its nodes"
        )


def held_floats(family: Module) -> int:
    """Estimate how many numbers the quadratures within a family hold for each row."""
    within = (member for member in with_members(family) if isinstance(member, Integrates))
    return _FLOATS_TO_A_NODE * sum(member.n_terms() for member in within)
