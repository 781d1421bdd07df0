"""Log-densities with the cells of probability zero set apart, so that the others can still tell.

A row that a model rules out has no responsibilities. The methods that classify rows therefore leave
out the cells at fault. The E-step does not.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from emjax.data.blocks import Block
from emjax.families.kernels import Delegating, kernel_of
from emjax.numerics.special import safe_log
from emjax.runtime.aliases import ByComponent

if TYPE_CHECKING:
    from emjax.families.components import Components

VANISHING = 1e-8
"""A positive mean or proportion below this stands for the zero that Newton's method approaches."""


class Support(NamedTuple):
    """How far each row lies within what each component can produce."""

    n_outside: ByComponent
    """The number of the row's cells that the component rules out."""
    log_densities: ByComponent
    """The log-density of the row's other cells."""


def support_of(stack: "Components", block: Block) -> Support:
    """Find the support of any family. A row that may be censored counts as a single cell."""
    if block.censoring is None or isinstance(stack, Delegating):
        return stack.support(block)
    return from_cells(kernel_of(stack).log_densities(block)[:, None])


def from_cells(log_densities: Float[Array, "k cells rows"]) -> Support:
    """Find the support of independent cells from their log-densities."""
    is_inside = log_densities > -jnp.inf
    n_outside = (~is_inside).sum(1, dtype=log_densities.dtype)
    return Support(n_outside, jnp.where(is_inside, log_densities, 0).sum(1))


def from_counts(probabilities: Float[Array, "k m"], counts: Float[Array, "m rows"]) -> Support:
    """Find the support of `log(probabilities) @ counts`, in which each count is a cell."""
    is_zero = probabilities <= 0
    n_outside = is_zero.astype(counts.dtype) @ (counts > 0).astype(counts.dtype)
    return Support(n_outside, safe_log(jnp.where(is_zero, 1, probabilities)) @ counts)
