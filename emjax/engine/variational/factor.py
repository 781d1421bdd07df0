"""What variational Bayes asks of a conjugate family."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from emjax.data.blocks import Block
from emjax.families.components import Components
from emjax.families.flags import Flag
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import Counts, Scalar
from emjax.runtime.trees import add

Sums = PyTree
"""What some rows add to the prior. Every leaf has a leading axis of components."""

Offsets = Callable[[Block], Float[Array, "k #rows"] | float]
"""Gives what to add to each component's log-density of each row of a block."""

Expected = tuple[Components, Offsets]
"""An expected log-density, as that of an ordinary family plus offsets."""


class Factor(ABC):
    """The approximate posterior of a family's parameters: its prior, updated by some `Sums`.

    The defaults suit sums that are positive and simply add.
    """

    def __init__(self, family: Any, scales: Scales, fixed: Fixed):
        """Take the prior and any fixed values from `family`, or a weak prior from `scales`."""
        self.family, self.scales, self.fixed = family, scales, fixed

    @classmethod  # noqa: B027
    def check(cls, family: Any, n_columns: int) -> None:
        """Raise if the family, or its prior, leaves the evidence undefined."""

    @abstractmethod
    def imagined(self, counts: Counts) -> Sums:
        """Give the expected sums of so many rows from each of the family's components."""

    def observed(self, statistics: PyTree, before: Sums) -> Sums:
        """Turn the statistics of an E-step into sums. It was made under the sums `before`."""
        return statistics

    @abstractmethod
    def means(self, sums: Sums) -> dict[str, Array]:
        """Give the posterior mean of each parameter that is not fixed."""

    @abstractmethod
    def expected(self, sums: Sums) -> Expected:
        """Write the expected log-density as that of an ordinary family, plus offsets.

        The factor's own family must hold the `means` of these sums.
        """

    @abstractmethod
    def divergence(self, sums: Sums) -> Scalar:
        """Compute the Kullback-Leibler divergence of the posterior from the prior."""

    @abstractmethod
    def log_evidence(self, sums: Sums) -> Float[Array, " k"]:
        """Compute each component's log marginal likelihood, up to terms linear in its sums."""

    @abstractmethod
    def noise(self, sums: Sums) -> Sums:
        """Estimate how much each of the sums varies between samples. None of it is zero."""

    def flags(self, counts: Counts) -> list[Flag]:
        """Report where a default prior, and not the rows, decides the family's parameters."""
        return []

    def emptied(self, sums: Sums) -> Sums:
        """Give the sums of no rows."""
        return jax.tree.map(jnp.zeros_like, sums)

    def merged(self, one: Sums, other: Sums) -> Sums:
        """Give the sums of two sets of rows together."""
        return add(one, other)

    def bounded(self, leap: Sums, step: Sums) -> Sums:
        """Keep sums that were extrapolated from `step` within their range."""
        return jax.tree.map(lambda far, near: jnp.maximum(far, near / 2), leap, step)


class Known(Factor):
    """A family whose parameters are all fixed, and so have no posterior."""

    def imagined(self, counts: Counts) -> Sums:
        return jnp.zeros_like(counts)

    def observed(self, statistics: PyTree, before: Sums) -> Sums:
        return before

    def means(self, sums: Sums) -> dict[str, Array]:
        return {}

    def expected(self, sums: Sums) -> Expected:
        return self.family, lambda block: 0.0

    def divergence(self, sums: Sums) -> Scalar:
        return sums.sum()

    def log_evidence(self, sums: Sums) -> Float[Array, " k"]:
        return sums

    def noise(self, sums: Sums) -> Sums:
        return jnp.ones_like(sums)
