"""What an E-step yields, and what an M-step may ask of it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from emjax.data.blocks import Block
from emjax.numerics.maximizer import Objective
from emjax.parameters.coordinates import objective_of
from emjax.parameters.parametrised import P
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, Counts, Scalar
from emjax.runtime.precision import epsilon
from emjax.runtime.trees import Module, add


class Expectation(Module):
    """What an E-step yields. Every field adds over disjoint sets of rows."""

    counts: Counts
    statistics: PyTree
    log_likelihood: Scalar
    cancelled: Scalar
    """The total size of the terms that cancel within the log-likelihood."""
    extra: PyTree = None
    """Whatever else an algorithm takes from the pass."""
    unit_counts: Counts | None = None
    """How many whole groups or sequences each component holds, if it is those that it takes."""

    @property
    def rounding(self) -> Scalar:
        """About how far rounding can have moved the log-likelihood."""
        return epsilon(self.cancelled) * (jnp.abs(self.log_likelihood) + self.cancelled)

    @staticmethod
    def joined(parts: list["Expectation"], counts: Counts) -> "Expectation":
        """Combine the expectations that a composite family's parts took from one pass."""
        cancelled = jnp.stack([part.cancelled for part in parts]).sum()
        statistics = [part.statistics for part in parts]
        return Expectation(counts, statistics, parts[0].log_likelihood, cancelled)


class Responsibilities(NamedTuple):
    """Sums over the rows and their responsibilities, for an M-step without finite statistics."""

    counts: Counts
    scales: Scales
    sum: Callable[[Callable[[Block, ByComponent], PyTree]], PyTree]
    """Add up a function of a block and its weighted responsibilities, which are never stored."""
    unit_counts: Counts | None = None
    has_ranges: bool = False
    """Whether some rows may be censored or truncated. It is set only for the sake of flags."""

    def through(
        self, view: Callable[[Block, ByComponent], tuple[Block, ByComponent]]
    ) -> "Responsibilities":
        """Return sums in which `view` first transforms each block and its responsibilities."""
        return self._replace(sum=lambda term: self.sum(lambda *pair: term(*view(*pair))))

    def objective(
        self,
        term: Callable[[P, Block, ByComponent], Array],
        fixed: Fixed,
        problems: int = 1,
        penalty: Callable[[P], Array] | None = None,
    ) -> Objective[P]:
        """Make the objective that adds `term(model, block, resp)` over the data, and a penalty."""
        penalty_or_zero = penalty or (lambda _: jnp.zeros(problems))
        rest = objective_of(penalty_or_zero, fixed, self.scales, problems)

        def total(measure: Callable[..., PyTree]) -> PyTree:
            summed = self.sum(lambda *rows: measure(lambda m: term(m, *rows).reshape(problems)))
            return summed if penalty is None else add(summed, rest.total(measure))

        return rest._replace(total=total)
