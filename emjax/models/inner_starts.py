"""Starts for a model within a mixture, from a partition of the outer model's units."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from emjax.data.blocks import Block
from emjax.models.abilities import MakesStarts
from emjax.models.component import Component
from emjax.models.row_model import RowModel
from emjax.numerics import partitions
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, ByRow
from emjax.runtime.trees import replace

Points = Float[Array, "features rows"]

_LLOYD_STEPS = 5


def of_whole_units(points: Points, block: Block) -> Points:
    """Place each row at its unit's mean and spread, and for a sequence its autocorrelation."""
    seen = jnp.sign(block.weights)
    sizes = jnp.maximum(block.group_totals(seen), 1)
    means = block.group_totals(points * seen) / sizes
    deviations = (points - means) * seen
    variances = block.group_totals(deviations**2) / sizes
    features = [means, jnp.sqrt(variances)]
    if block.positions is not None:
        products = deviations * jnp.roll(deviations, block.lanes, 1) * (block.positions > 0)
        features.append(block.group_totals(products) / sizes / (variances + 0.01))
    return jnp.vstack(features)


def key_of(resp: ByComponent) -> PRNGKeyArray:
    """Make a key from a partition, so that a start or a move is still nothing but a partition."""
    cells = jnp.where(resp.any(0), resp.argmax(0) + 1, 0).astype(jnp.uint32)
    odd_numbers = np.random.default_rng(0).integers(2**32, size=len(cells), dtype=np.uint32) | 1
    return jax.random.key((cells * odd_numbers).sum(dtype=jnp.uint32))


def start(
    model: Component, key: PRNGKeyArray, block: Block, weights: ByRow, among: ByRow, scales: Scales
) -> Component:
    """Start a model on rows of these `weights`. Any classes are found by the weights `among`."""
    steps = weights if block.unit == "sequence" else None
    rows = replace(block, weights=weights, unit_weights=steps, is_masked=False)
    if isinstance(model, MakesStarts):
        centre = scales.centre[:, None]
        shift = (rows.filled(centre) - centre) @ weights / weights.sum()
        return model.own_start(key, rows, replace(scales, centre=scales.centre + shift))
    assert isinstance(model, RowModel)
    points, k = model.embed(replace(rows, weights=among), scales), model.n_latent
    if (anchors := model.anchors(scales)) is not None:
        return model.start(rows, partitions.nearest(points, anchors), scales)
    uniforms = jax.random.uniform(key, (partitions.n_uniforms(0, k),), points.dtype)
    return model.start(rows, partitions.kmeans(points, among, k, uniforms, _LLOYD_STEPS), scales)
