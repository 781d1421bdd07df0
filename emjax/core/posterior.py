"""What an E-step yields, and what an M-step may ask of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from emjax.core.blocks import Block, Profile
from emjax.core.module import Module
from emjax.core.precision import epsilon

ByComponent = Float[Array, "k rows"]
Counts = Float[Array, " k"]
Scalar = Float[Array, ""]


class Expectation(Module):
    """What an E-step yields. Every field adds over disjoint sets of rows."""

    counts: Counts
    statistics: PyTree
    log_likelihood: Scalar
    cancelled: Scalar
    """The total size of the terms that cancel within the log-likelihood."""
    extra: PyTree = None
    """Whatever else an algorithm takes from the pass."""

    @property
    def rounding(self) -> Scalar:
        """About how far rounding can have moved the log-likelihood."""
        return epsilon(self.cancelled) * (jnp.abs(self.log_likelihood) + self.cancelled)

    @staticmethod
    def joined(parts: list["Expectation"], counts: Counts) -> "Expectation":
        """That of a composite, from its parts' shares of one pass."""
        cancelled = jnp.stack([part.cancelled for part in parts]).sum()
        statistics = [part.statistics for part in parts]
        return Expectation(counts, statistics, parts[0].log_likelihood, cancelled)


class NoStatisticsError(TypeError):
    """An M-step needs more than sums that can be kept."""


class Posterior(NamedTuple):
    """Each component's share of each row, for an M-step that has no finite statistics."""

    counts: Counts
    profile: Profile
    sum: Callable[[Callable[[Block, ByComponent], Any]], Any]
    """Add a function of a block and its weights over the data. The weights are never stored."""
    is_grouped: bool

    def through(
        self, view: Callable[[Block, ByComponent], tuple[Block, ByComponent]]
    ) -> "Posterior":
        """The same sums, over other columns or weights."""
        return self._replace(sum=lambda term: self.sum(lambda *pair: term(*view(*pair))))


def per_component(values: Array, like: Array) -> Array:
    """Add axes to `(k, ...)` values so that they broadcast against `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def ratio(total: Array, count: Array, otherwise: Any) -> Array:
    """`total / count`, where a count too small to divide by gives `otherwise`."""
    count = per_component(count, total)
    occupied = count > float(jnp.finfo(count.dtype).tiny) ** 0.5
    return jnp.where(occupied, total / jnp.where(occupied, count, 1), jnp.asarray(otherwise))
