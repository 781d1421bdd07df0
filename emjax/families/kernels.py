"""Components made ready for a pass over the rows.

Models read a family through `kernel_of`, in which a censored cell has the probability of its range.
Such rows yield `NoStatistics`, and that family's M-step is then Newton's. The other parts of a
composite keep their formulas.

Under truncation each row is divided by the whole mixture's chance of its range. That ties all the
parameters, so one Newton step moves them together. The textbook's EM would impute the rows that
were never seen, which is slow when they are many.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

import equinox as eqx
from jaxtyping import PyTree

from emjax.data.blocks import Block, Blocks
from emjax.data.responsibilities import Expectation
from emjax.families.distribution import HasTails
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, Counts, Scalar, Tree
from emjax.runtime.trees import Module, replace

if TYPE_CHECKING:
    from emjax.families.components import Components

Weigh = Callable[[ByComponent, Block], tuple[ByComponent, Scalar]]
"""Turns a block's log-densities into its responsibilities and its log-likelihood."""
_SIZE_OF_A_TAIL = 30
"""About how many rounding errors go into the log of a distribution function."""


class NoStatistics(Module):
    """What censored or truncated rows yield in place of statistics: the M-step must read them."""

    counts: Counts
    is_joint: bool = eqx.field(static=True, default=False)
    """Whether the weights and all the components must be maximised together."""


def recentred(stack: "Components", statistics: PyTree, earlier: "Components") -> PyTree:
    """Restate statistics about a stack's locations, or give None if they cannot be kept."""
    return None if isinstance(statistics, NoStatistics) else stack.recentred(statistics, earlier)


class Kernel(Protocol):
    """Components made ready for a pass over the rows, with the work that rows share done."""

    def log_densities(self, block: Block) -> ByComponent:
        """Return the log-density of each row under each component."""
        ...

    def statistics(self, block: Block, resp: ByComponent) -> PyTree:
        """Add up what the M-step needs over a block, weighted by the responsibilities."""
        ...

    def finish(self, sums: PyTree, log_likelihood: Scalar, scales: Scales) -> Expectation:
        """Turn the sums of `statistics` over all blocks into the result of the E-step."""
        ...


class DensityKernel:
    """The kernel of a family that has no work for the rows to share."""

    def __init__(self, family: "Components"):
        self.family = family

    def log_densities(self, block: Block) -> ByComponent:
        return self.family.log_densities(block)

    def statistics(self, block: Block, resp: ByComponent) -> PyTree:
        return resp.sum(-1), self.family.statistics(block, resp)

    def finish(self, sums: PyTree, log_likelihood: Scalar, scales: Scales) -> Expectation:
        counts, statistics = sums
        cancelled = (counts * self.family.term_size(scales)).sum()
        return Expectation(counts, statistics, log_likelihood, cancelled)


class _Censorable:
    """A family's own kernel, but in which a censored cell has the probability of its range."""

    def __init__(self, stack: "Components", scales: Scales | None):
        self.stack = stack
        self.exact = stack.kernel_in(scales) if isinstance(stack, ReadsScales) else stack.kernel()

    def log_densities(self, block: Block) -> ByComponent:
        if block.censoring is None:
            return self.exact.log_densities(block)
        assert isinstance(self.stack, HasTails)
        rows = replace(block, censoring=None)
        return self.stack.censored_log_densities(rows, block.censoring, self.exact.log_densities)

    def statistics(self, block: Block, resp: ByComponent) -> PyTree:
        return NoStatistics(resp.sum(-1)) if block.censoring else self.exact.statistics(block, resp)

    def finish(self, sums: PyTree, log_likelihood: Scalar, scales: Scales) -> Expectation:
        if not isinstance(sums, NoStatistics):
            return self.exact.finish(sums, log_likelihood, scales)
        cancelled = (sums.counts * (self.stack.term_size(scales) + _SIZE_OF_A_TAIL)).sum()
        return Expectation(sums.counts, sums, log_likelihood, cancelled)


class ReadsScales(Module):
    """A family whose statistics need the location and units of the data."""

    def kernel_in(self, scales: Scales | None) -> Kernel:
        """Give its kernel. A pass that is to take statistics gives the `scales` of the data."""
        return self.kernel()  # pyright: ignore[reportAttributeAccessIssue]


class Delegating(ReadsScales):
    """A family that only hands rows on to its members, each of which deals with any censoring."""


def kernel_of(stack: "Components", scales: Scales | None = None) -> Kernel:
    """Give the kernel through which a model reads a family, whether or not rows are censored."""
    return stack.kernel_in(scales) if isinstance(stack, Delegating) else _Censorable(stack, scales)


def with_kernel(stack: "Components", run: Callable[[Kernel], Tree], blocks: Blocks) -> Tree:
    """Call `run`, a pass over `blocks`, with the kernel of the stack that suits it best."""
    is_inexact = blocks.stack.censoring or blocks.stack.errors
    if blocks.is_brief or is_inexact:
        return run(kernel_of(stack, blocks.scales))
    return stack.with_fastest_kernel(run, blocks)


def expect(stack: "Components", blocks: Blocks, weigh: Weigh) -> Expectation:
    """Make the E-step over independent units."""

    def run(kernel: Kernel) -> Expectation:
        def block_sums(block: Block) -> tuple[PyTree, Scalar, Counts | None]:
            resp, log_likelihood = weigh(kernel.log_densities(block), block)
            units = None if block.groups is None else resp @ block.shares
            return kernel.statistics(block, resp), log_likelihood, units

        sums, log_likelihood, unit_counts = blocks.sum(block_sums)
        return replace(kernel.finish(sums, log_likelihood, blocks.scales), unit_counts=unit_counts)

    found = with_kernel(stack, run, blocks)
    if blocks.stack.truncation is None:
        return found
    return replace(found, statistics=NoStatistics(found.counts, is_joint=True))
