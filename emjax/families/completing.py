"""Draws of a row's missing cells, given its other cells and its component.

The default corrects a fresh draw by how far the real row's expected values lie from those of the
draw (Journel & Huijbregts 1978; Durbin & Koopman 2002). That is exact for cells that are jointly
normal, and for independent ones, where the correction is zero. Any other family `Completes`.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from emjax.data.blocks import Block
from emjax.families.kernels import kernel_of
from emjax.runtime.aliases import Labels
from emjax.runtime.trees import Module, replace

if TYPE_CHECKING:
    from emjax.families.components import Components

Cells = Float[Array, "columns rows"]


class Completes(Module):
    """A family whose cells are neither independent nor jointly normal."""

    @abstractmethod
    def draw_given(self, key: PRNGKeyArray, labels: Labels, block: Block) -> Cells:
        """Draw a value for every cell. Only those for the missing cells are used."""


def draw_given(stack: "Components", key: PRNGKeyArray, labels: Labels, block: Block) -> Cells:
    """Draw a value for every cell, from each row's labelled component and given its other cells."""
    if isinstance(stack, Completes):
        return stack.draw_given(key, labels, block)
    fresh = stack.draw_components(key, labels, block).T.astype(block.y.dtype)
    if not stack.takes_missing:  # Only whole steps of a sequence can then be missing.
        return fresh
    k = jax.eval_shape(lambda: kernel_of(stack).log_densities(block)).shape[0]
    resp = jax.nn.one_hot(labels, k, dtype=fresh.dtype, axis=0)
    return corrected(fresh, block, lambda rows: stack.impute_components(rows, resp))


def corrected(fresh: Cells, block: Block, expected: Callable[[Block], Cells]) -> Cells:
    """Turn a draw that ignores the observed cells into one that is given them."""
    real, drawn = (
        expected(block),
        expected(replace(block, y=jnp.where(block.observed, fresh, block.y))),
    )
    return fresh + jnp.where(real == drawn, 0, real - drawn)


def of_labels(values: Float[Array, "k ... rows"], labels: Labels) -> Float[Array, "... rows"]:
    """Take each row's values from its own component."""
    return jnp.take_along_axis(values, labels.reshape(*[1] * (values.ndim - 1), -1), 0)[0]
