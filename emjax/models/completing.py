"""Draws of any model's missing cells: first of the classes or states, and then of the cells."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from emjax.data.blocks import Block
from emjax.families.completing import Cells, corrected, draw_given
from emjax.models.row_model import RowModel, with_gaps
from emjax.models.ruled_out import Classifying
from emjax.runtime.trees import replace


def drawn_cells(model: Any, key: PRNGKeyArray, block: Block) -> Cells:
    """Draw a value for every cell, given the cells of its unit that are observed."""
    if not isinstance(model, RowModel):  # The others that can impute are jointly normal.
        fresh = model.draw(key, replace(block.as_data(), has_missing=False)).y.T
        return corrected(fresh, block, model.row_imputations)
    labels_key, cells_key = jax.random.split(key)
    labels = jnp.zeros(len(block.weights), jnp.int32)
    if isinstance(model, Classifying):
        paths = model.row_draws(block, labels_key[None], model.evidence(block)[0])  # pyright: ignore
        labels = paths[0].astype(jnp.int32)
    return draw_given(model.stack, cells_key, labels, with_gaps(block))
