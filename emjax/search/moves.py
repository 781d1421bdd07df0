"""Random moves from a maximum, made in compiled code as new partitions of a sample of the rows.

A move needs nothing from a family. It reads responsibilities and the points of `embed`, and its
partition is made into a start as any other is.
"""

from enum import IntEnum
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
from emjax.runtime.aliases import ByComponent, ByRow, Labels, Scalar
from emjax.runtime.compiling import compiled
from emjax.runtime.loops import map_over
from emjax.search.annealing import anneal, whitener_of

PER_BROOD, ANNEALED = 8, 3
"""The moves that one parent gets at a time, and how many of them may be annealed."""


class Kind(IntEnum):
    """The ways to disturb a maximum. Each draws a label for every row.

    From `REBIRTH` on, they first free one component of its rows.
    """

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
    kinds: Int[Any, "broods moves"]
    seeds: UInt32[Any, "broods moves"]


@compiled()
def moved(model: Any, rows: Rows, broods: Broods, count: Int[Array, ""]) -> Any:
    """Make the starts of the first `count` broods, stacked by brood and then by move."""
    block, in_use = Block.of(rows.sample), model.in_use()
    # A partition needs few digits, and XLA has quick logarithms only in single precision.
    points = jnp.asarray(rows.points, np.float32)
    weights = (block.weights / block.weights.max()).astype(np.float32)

    def starts_of(brood: Broods) -> Any:
        both = jax.vmap(lambda own: own.row_responsibilities(block))(brood.pairs)
        maximum = _Maximum(points, weights, in_use, *both.astype(np.float32))
        labels = jax.vmap(maximum.partition)(brood.kinds, brood.seeds)
        if len(points) > 1:
            some = labels[:ANNEALED], brood.seeds[:ANNEALED], rows.annealed_rows
            labels = jnp.vstack([anneal(points, weights, in_use, *some), labels[ANNEALED:]])
        if block.groups is not None:  # A group moves whole, with its first row.
            labels = labels[:, membership.leaders(block)]
        return jax.vmap(lambda own: model.start(block, own, rows.scales))(labels)

    return map_over(starts_of, broods, count)


class _Maximum(NamedTuple):
    """A parent and its donor, as the sample shows them."""

    points: Float[Array, "features rows"]
    weights: ByRow
    in_use: Bool[Array, " k"]
    resp: ByComponent
    theirs: ByComponent
    """The donor's responsibilities."""

    def partition(self, kind: Int[Array, ""], seed: UInt32[Array, ""]) -> Labels:
        """Make one move. All kinds take the same steps, and differ in which of those count."""
        (d, n), resp, weights = self.points.shape, self.resp, self.weights
        drawing, chance, spare = hashed_uniforms(seed, 0, (3, n), np.float32)
        u, direction = jnp.split(hashed_uniforms(seed, 1, (5 + d,), np.float32), [5])
        numbers, is_split = np.arange(len(resp), dtype=np.int32)[:, None], kind == Kind.SPLIT_ANEW

        taken = (kind == Kind.CROSS) * self._unlike_any(u[0])
        smallness = 2 * (kind == Kind.CROSS) + (kind == Kind.REBIRTH)
        sizes = resp * (1 - taken) @ weights / self._row_weight() + 1
        freed = self._choose(sizes ** -smallness.astype(np.float32), u[1])
        overlaps = resp @ (resp[freed] * weights) + self._row_weight()
        partner = self._choose(overlaps.at[freed].set(0), u[0])
        odds = resp + 1e-34 + is_split * (numbers == partner) * resp[freed]
        is_open = self.in_use[:, None] & ((kind < Kind.REBIRTH) | (numbers != freed))
        labels = pick(is_open * odds, drawing)

        centre = self._draw_row(~is_split | (labels == partner), spare)
        in_cell = (weights > 0) & (labels == labels[centre])
        whitener = whitener_of(self.points, in_cell & (is_split | (u[2] < 0.5)), 0.02)
        around = whitener @ (self.points - self.points[:, centre, None])
        along = (direction - 0.5) @ around / jnp.linalg.norm(direction - 0.5)
        flatness = (u[4] > 0.5) * 100 * u[4] ** 4  # Half of the patches are slabs, not balls.
        in_patch = self._nearest((around**2).sum(0) + flatness * along**2, u[3], chance)
        joins = (kind == Kind.REBIRTH) & in_patch | is_split & in_cell & (along > 0)
        labels = jax.lax.select(joins | (chance < taken), jnp.full_like(labels, freed), labels)

        is_random = (kind == Kind.RELABEL) & (chance < 0.03 + 0.37 * u[4])
        at_random = (spare * self.in_use.sum(dtype=np.float32)).astype(np.int32)
        labels = jax.lax.select(is_random, at_random, labels)
        return jnp.where((kind == Kind.THIN) & (chance < 0.2 + 0.6 * u[4]), len(resp), labels)

    def _row_weight(self) -> Scalar:
        return self.weights.sum() / (self.weights > 0).sum(dtype=np.float32)

    def _choose(self, odds: Float[Array, " k"], uniform: Scalar) -> Int[Array, ""]:
        return pick((self.in_use * odds)[:, None], uniform[None])[0]

    def _unlike_any(self, uniform: Scalar) -> ByRow:
        """Give the rows of one of the donor's components, most often one that the parent lacks."""
        own, theirs, weights = self.resp, self.theirs, self.weights
        sizes = jnp.sqrt(jnp.outer(own**2 @ weights, theirs**2 @ weights) + 1e-30)
        return theirs[self._choose(1.001 - (own * weights @ theirs.T / sizes).max(0), uniform)]

    def _draw_row(self, is_eligible: Bool[Array, " rows"], uniforms: ByRow) -> Int[Array, ""]:
        """Draw a row by weight, as the first to arrive in a race of exponential times."""
        times = -jnp.log(uniforms) / (is_eligible * self.weights)
        return ((times == times.min()) * np.arange(len(times), dtype=np.int32)).max()

    def _nearest(self, distances: ByRow, uniform: Scalar, chance: ByRow) -> Bool[Array, " rows"]:
        """Mark the nearest rows: from a few more than the features up to a component's share."""
        share = (self.weights > 0).sum(dtype=np.float32) / self.in_use.sum(dtype=np.float32)
        least = jnp.minimum(len(self.points) + 3, share / 2)
        size = least * (share / least) ** uniform
        # The nearest of one row in every `size` is about the `size`-th nearest, and needs no sort.
        is_marked = (jnp.stack([chance, 1 - chance]) * size < 1.5) & (self.weights * distances > 0)
        radii = jnp.min(
            jnp.broadcast_to(distances, is_marked.shape), 1, initial=np.inf, where=is_marked
        )
        return distances <= jnp.where(radii.max() < np.inf, radii.max(), radii.min())
