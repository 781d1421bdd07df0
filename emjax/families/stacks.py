"""Operations along the leading axis of a stack of components."""

from abc import abstractmethod
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from emjax.data.blocks import Block
from emjax.data.responsibilities import Responsibilities
from emjax.families.abilities import HasDataFlags, NoStatistics
from emjax.families.certainty import censoring_flags
from emjax.families.distribution import HasTails
from emjax.families.flags import Flag
from emjax.families.kernels import kernel_of
from emjax.numerics.maximizer import Objective
from emjax.numerics.special import per_component, times_log
from emjax.parameters.parametrised import ComponentAxis, Layout, numbered
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header
from emjax.runtime.aliases import ByComponent
from emjax.runtime.trees import Module


class OwnAxis(Module):
    """A stack whose components do not lie along one leading axis of each parameter.

    Each method takes the place of the function of the same name in this module.
    """

    @abstractmethod
    def own_parameters(self) -> dict[str, Array]:
        """Return the parameters of which each component has its own value."""

    @abstractmethod
    def take(self, index: Any) -> Self:
        """Index the components."""

    @abstractmethod
    def entries_of(self, flagged: Bool[Array, " k"]) -> dict[str, Bool[Array, "..."]]:
        """Mark the entries of each parameter that belong to the flagged components alone."""

    @abstractmethod
    def stacked_layout(self, header: Header) -> Layout:
        """Give the axes of each parameter, with any axis of components."""


def own_parameters(stack: Any) -> dict[str, Array]:
    """Return the parameters of which each component has its own value."""
    if isinstance(stack, OwnAxis):
        return stack.own_parameters()
    return {name: value for name, value in stack.parameters().items() if name not in stack.shared()}


def take(stack: Any, index: Any) -> Any:
    """Index the components: take one, reorder them, or with `None` make a stack of one."""
    if isinstance(stack, OwnAxis):
        return stack.take(index)
    return stack.updated({name: value[index] for name, value in own_parameters(stack).items()})


def entries_of(stack: Any, flagged: Bool[Array, " k"]) -> dict[str, Bool[Array, "..."]]:
    """Mark the entries of each parameter that belong to the flagged components alone."""
    if isinstance(stack, OwnAxis):
        return stack.entries_of(flagged)
    return {
        name: jnp.broadcast_to(
            flagged.all() if name in stack.shared() else per_component(flagged, value), value.shape
        )
        for name, value in stack.parameters().items()
    }


def stacked_layout(stack: Any, k: int, header: Header) -> Layout:
    """Give the axes of each parameter of `k` components."""
    if isinstance(stack, OwnAxis):
        return stack.stacked_layout(header)
    shared, axis = stack.shared(), ComponentAxis(numbered(k))
    return {n: axes if n in shared else (axis, *axes) for n, axes in stack.layout(header).items()}


def weighted_log_densities(stack: Any, block: Block, resp: ByComponent) -> Float[Array, " k"]:
    """Add up each component's log-densities over a block, weighted by its responsibilities."""
    return times_log(resp, kernel_of(stack).log_densities(block)).sum(-1)


def objective(stack: Any, responsibilities: Responsibilities, fixed: Fixed) -> Objective:
    """Set up the M-step: a problem for each component, unless a free parameter is shared."""
    if set(stack.shared()) - set(fixed):
        return responsibilities.objective(lambda *a: weighted_log_densities(*a).sum(), fixed)
    return responsibilities.objective(weighted_log_densities, fixed, len(responsibilities.counts))


def maximized(stack: Any, statistics: Any, responsibilities: Responsibilities, fixed: Fixed) -> Any:
    """Make a family's M-step: its own, unless censored rows have left it without statistics."""
    if isinstance(statistics, NoStatistics):
        return stack.maximize_numerically(responsibilities, fixed)
    return stack.maximize(statistics, responsibilities, fixed)


def data_flags(holder: Any, responsibilities: Responsibilities, fixed: Fixed) -> list[Flag]:
    """Report the irregularities that the rows show for a family or gate, if it has any such."""
    if isinstance(holder, HasDataFlags):
        return holder.data_flags(responsibilities, fixed)
    if responsibilities.has_ranges and isinstance(holder, HasTails):
        return censoring_flags(holder, responsibilities, fixed)
    return []
