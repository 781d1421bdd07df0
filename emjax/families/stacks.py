"""The M-step of a stack of components, whether or not its rows are censored."""

from typing import TYPE_CHECKING

from jaxtyping import Array, Float, PyTree

from emjax.data.blocks import Block
from emjax.data.responsibilities import Responsibilities
from emjax.families.kernels import NoStatistics, kernel_of
from emjax.numerics.maximizer import Objective
from emjax.numerics.special import times_log
from emjax.parameters.restrictions import Fixed
from emjax.runtime.aliases import ByComponent

if TYPE_CHECKING:
    from emjax.families.components import Components


def weighted_log_densities(
    stack: "Components", block: Block, resp: ByComponent
) -> Float[Array, " k"]:
    """Add up each component's log-densities over a block, weighted by its responsibilities."""
    return times_log(resp, kernel_of(stack).log_densities(block)).sum(-1)


def objective(stack: "Components", rows: Responsibilities, fixed: Fixed) -> Objective:
    """Set up the M-step: a problem for each component, unless a free parameter is shared."""
    if set(stack.shared()) - set(fixed):
        return rows.objective(lambda *a: weighted_log_densities(*a).sum(), fixed)
    return rows.objective(weighted_log_densities, fixed, len(rows.counts))


def maximized(
    stack: "Components", statistics: PyTree, rows: Responsibilities, fixed: Fixed
) -> "Components":
    """Make a family's M-step: its own, unless censored rows have left it without statistics."""
    if isinstance(statistics, NoStatistics):
        return stack.maximize_numerically(rows, fixed)
    return stack.maximize(statistics, rows, fixed)
