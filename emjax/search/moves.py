"""Random moves from a maximum, made in compiled code as new partitions of a sample of the rows.

A move needs nothing from a family. It reads responsibilities and the points of `embed`, and its
partition is made into a start as any other is.
"""

from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.models import membership
from emjax.numerics.draws import hashed_uniforms, pick
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, ByRow, Labels
from emjax.runtime.compiling import compiled
from emjax.runtime.loops import map_over
from emjax.search.annealing import anneal, whitener_of

PER_BROOD, ANNEALED = 8, 3
"""The moves that one parent gets at a time, and how many of them may be annealed."""


class Kind(IntEnum):
    """The ways to disturb a maximum. Each begins by drawing a label for every row."""

    KEEP = 0
    THIN = 1
    """Estimate each component from only some of its rows."""
    RELABEL = 2
    """Give some rows a random label."""
    REBIRTH = 3
    """Give up a component, most often a small one, and begin it again on a patch of rows."""
    CROSS = 4
    """Take a component that another maximum has and this one lacks."""
    SPLIT_ANEW = 5
    """Join two components, and part them along a random direction."""


class Rows(NamedTuple):
    """The sample that moves are made from."""

    sample: Data
    points: Float[np.ndarray, "features rows"]
    scales: Scales
    annealed_rows: np.int32
    """How many of the first rows are annealed: all the real ones, or none."""


class Broods(NamedTuple):
    """What to make of each of some parents."""

    pairs: Any
    """Models with two leading axes: for each brood, the parent and a donor at another maximum."""
    kinds: Int[np.ndarray, "broods moves"]
    seeds: UInt32[np.ndarray, "broods moves"]


@compiled()
def moved(model: Any, rows: Rows, broods: Broods, count: Int[Array, ""]) -> Any:
    """Make the starts of the first `count` broods, stacked by brood and then by move."""
    block, in_use = Block.of(rows.sample), model.in_use()
    # A partition needs few digits, and XLA has quick logarithms only in single precision.
    points, weights = (
        jnp.asarray(rows.points),
        (block.weights / block.weights.max()).astype(np.float32),
    )

    def starts_of(brood: Broods) -> Any:
        both = jax.vmap(lambda own: own.row_responsibilities(block))(brood.pairs)
        move = partial(_partition, points, weights, in_use, *both.astype(np.float32))
        labels, seeds = jax.vmap(move)(brood.kinds, brood.seeds), brood.seeds[:ANNEALED]
        if len(points) > 1:
            cooled = anneal(points, weights, in_use, labels[:ANNEALED], seeds, rows.annealed_rows)
            labels = jnp.vstack([cooled, labels[ANNEALED:]])
        if block.groups is not None:  # A group moves whole, with its first row.
            labels = labels[:, membership.leaders(block)]
        return jax.vmap(lambda own: model.start(block, own, rows.scales))(labels)

    return map_over(starts_of, broods, count)


def _partition(
    points: Float[Array, "features rows"],
    weights: ByRow,
    in_use: Bool[Array, " k"],
    resp: ByComponent,
    theirs: ByComponent,
    kind: Int[Array, ""],
    seed: UInt32[Array, ""],
) -> Labels:
    """Make one move. All kinds take the same steps, and differ in which of those count."""
    (d, n), dtype = points.shape, weights.dtype
    drawing, chance, racing = hashed_uniforms(seed, 0, (3, n), dtype)
    u, direction = jnp.split(hashed_uniforms(seed, 1, (5 + d,), dtype), [5])
    is_real, k, numbers = weights > 0, in_use.sum(dtype=dtype), np.arange(len(resp), dtype=np.int32)
    n_real = is_real.sum(dtype=dtype)
    row, held = weights.sum() / n_real, resp * weights

    def choose(odds: Float[Array, " k"], uniform: Array) -> Int[Array, ""]:
        return pick(jnp.where(in_use, odds, 0)[:, None], uniform[None])[0]

    likeness = (
        held @ theirs.T / jnp.sqrt(jnp.outer((held * resp).sum(1), theirs**2 @ weights) + 1e-30)
    )
    taken = jnp.where(kind == Kind.CROSS, theirs[choose(1.001 - likeness.max(0), u[0])], 0)
    power = jnp.where(kind == Kind.CROSS, -2, jnp.where(kind == Kind.REBIRTH, -1, 0))
    freed = choose((held @ (1 - taken) / row + 1) ** power.astype(dtype), u[1])
    is_split, is_freed = kind == Kind.SPLIT_ANEW, numbers == freed
    partner = choose(jnp.where(is_freed, 0, resp @ held[freed] + row), u[0])

    frees = (kind == Kind.REBIRTH) | (kind == Kind.CROSS) | is_split
    odds = (
        resp + jnp.finfo(dtype).tiny ** 0.9 + is_split * (numbers == partner)[:, None] * resp[freed]
    )
    labels = pick(jnp.where((in_use & ~(frees & is_freed))[:, None], odds, 0), drawing)

    # Drawn by weight: the first to arrive in a race of exponential times.
    is_eligible = is_real & (~is_split | (labels == partner))
    times = jnp.where(is_eligible, -jnp.log(racing) / weights, jnp.inf)
    centre = jnp.where(times == times.min(), np.arange(n, dtype=np.int32), 0).max()
    in_cell = is_real & (labels == labels[centre])
    whitener = whitener_of(points, in_cell & (is_split | (u[2] < 0.5)), 0.02)
    around = whitener @ (points - points[:, centre, None])
    along = (direction - 0.5) @ around / jnp.linalg.norm(direction - 0.5)
    distances = (around**2).sum(0) + jnp.where(
        u[4] < 0.5, 0, 100 * u[4] ** 4
    ) * along**2  # Or a slab.
    # The nearest of one row in every `size` is about the `size`-th nearest, and needs no sort.
    least = jnp.minimum(d + 3, n_real / k / 2)
    size = least * (n_real / k / least) ** u[3]
    marked = jnp.stack([chance, 1 - chance]) * size < 1.5
    radius = jnp.where(marked & is_real & (distances > 0), distances, jnp.inf).min(1)
    in_patch = distances <= jnp.where(radius.max() < jnp.inf, radius.max(), radius.min())
    in_half = in_cell & (along > 0)
    joins = jnp.where(kind == Kind.REBIRTH, in_patch, jnp.where(is_split, in_half, chance < taken))
    labels = jnp.where(joins, freed, labels)

    is_random = (kind == Kind.RELABEL) & (chance < 0.03 + 0.37 * u[4])
    labels = jnp.where(is_random, jnp.minimum(racing * k, k - 1).astype(np.int32), labels)
    return jnp.where((kind == Kind.THIN) & (chance < 0.2 + 0.6 * u[4]), len(resp), labels)
