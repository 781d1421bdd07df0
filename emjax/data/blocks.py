"""Data cut into cache-sized blocks. Every pass over the rows is one sum over these."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from emjax.data import inexact
from emjax.data.alignment import Source
from emjax.data.data import EXTRAS, Data, Names, Unit, unit_of
from emjax.data.inexact import MeasurementErrors, Ranges
from emjax.data.sequences import Positions
from emjax.data.tiling import Tiling
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByRow, Tree
from emjax.runtime.loops import Length, add_up, map_over
from emjax.runtime.trees import Module, assembled, largest_in_batch, replace, take


class Block(Module):
    """Some rows of the data. Rows are on the last axis, where the CPU vectorises."""

    y: Float[Array, "columns rows"]
    weights: ByRow
    x: Float[Array, "covariates rows"] | None = None
    gate_x: Float[Array, "gate_covariates rows"] | None = None
    initial_x: Float[Array, "initial_covariates rows"] | None = None
    offset: ByRow | None = None
    trials: ByRow | None = None
    labels: Int[Array, " rows"] | None = None
    groups: Int[Array, " rows"] | None = None
    elapsed: ByRow | None = None
    positions: Positions | None = None
    unit_weights: ByRow | None = None
    censoring: Ranges | None = None
    truncation: Ranges | None = None
    errors: MeasurementErrors | None = None
    has_missing: bool = eqx.field(static=True, default=False)
    has_one_pattern: bool = eqx.field(static=True, default=False)
    """Whether all the rows have the same cells missing."""
    is_masked: bool = eqx.field(static=True, default=False)
    """Whether the weights only mark padding, and the number of rows is a multiple of 32."""
    lanes: int = eqx.field(static=True, default=1)
    """The number of whole sequences side by side: a row's next step lies so many rows on."""
    has_like_lanes: bool = eqx.field(static=True, default=False)
    """Whether each lane is either padding or one whole sequence that lacks no cell."""

    @property
    def observed(self) -> Bool[Array, "columns rows"]:
        """Whether each cell of `y` holds a value."""
        return ~jnp.isnan(self.y) if self.has_missing else jnp.ones(self.y.shape, bool)

    @property
    def seen(self) -> Float[Array, "columns rows"]:
        """One for each cell of `y` that holds a value, and zero for each missing one."""
        return self.observed.astype(self.weights.dtype)

    @property
    def unit(self) -> Unit:
        """What is independent of the rest: each "row", each "group" or each "sequence"."""
        return unit_of(self.positions, self.groups)

    @property
    def own_weights(self) -> ByRow:
        """How often each row counts within its group or sequence."""
        if self.unit != "sequence":
            return self.weights
        return (jnp.asarray(self.unit_weights) > 0).astype(self.weights.dtype)

    @property
    def total_weights(self) -> ByRow:
        """Each row's own weight times that of its unit. A step counts even if it is unobserved."""
        if self.unit_weights is None:
            return self.weights
        return self.unit_weights if self.unit == "sequence" else self.weights * self.unit_weights

    @property
    def frequencies(self) -> ByRow:
        """How often each row's term of the log-likelihood counts. A group has one term."""
        if self.groups is not None:
            own = jnp.ones_like(self.weights) if self.unit_weights is None else self.unit_weights
            return jax.ops.segment_max(own, self.groups, len(own))[self.groups]
        return self.total_weights

    @property
    def shares(self) -> ByRow:
        """One over the size of each row's group, so that a weighted sum counts each group once."""
        return 1 / jnp.where((sizes := self.group_totals(self.own_weights)) > 0, sizes, 1)

    def group_totals(self, values: Float[Array, "... rows"]) -> Float[Array, "... rows"]:
        """Give each row the sum of `values` over its group."""
        return jnp.zeros_like(values).at[..., self.groups].add(values)[..., self.groups]

    def weighted(self, totals: ByRow) -> "Block":
        """Weight the units anew, so that the rows have these `total_weights`."""
        if self.unit == "row":
            return replace(self, weights=totals, is_masked=False)
        if self.unit == "group":
            each = totals / jnp.where(self.weights > 0, self.weights, 1)
            return replace(self, unit_weights=each, is_masked=False)
        weights = jnp.where(self.weights > 0, totals, 0)
        return replace(self, weights=weights, unit_weights=totals, is_masked=False)

    def filled(self, value: ArrayLike) -> Float[Array, "columns rows"]:
        """Return `y` with `value` in the missing cells."""
        return jnp.where(self.observed, self.y, value) if self.has_missing else self.y

    def select(self, columns: Sequence[int]) -> "Block":
        """Keep only these columns of `y`."""
        narrowed = inexact.of_columns(self, columns, is_block=True)
        return replace(self, y=self.y[np.array(columns)], **narrowed)

    def sum_of_logs(self, values: ByRow, offsets: ByRow) -> Float[Array, ""]:
        """Return the weighted sum of `log(values) + offsets`, for values from 1 to 10,000."""
        if not self.is_masked:
            return (self.weights * (jnp.log(values) + offsets)).sum()
        # A logarithm costs a fifth of a narrow E-step, so take one for every eight rows.
        values, offsets = jnp.where(self.weights > 0, values, 1), self.weights * offsets
        for _ in range(3):
            half = len(values) // 2
            values, offsets = values[:half] * values[half:], offsets[:half] + offsets[half:]
        return (jnp.log(values) + offsets).sum()

    def as_data(self) -> Data:
        """Return these rows as a `Data` without names, and without checking them."""
        arrays = {name: getattr(self, name) for name in ("y", "weights", *EXTRAS)}
        arrays = jax.tree.map(lambda rows: rows.T, arrays)
        unknown = {"names": Names(), "design": None, "ranks": None, "coding": None}
        return assembled(Data, **arrays, **unknown, source=Source(), has_missing=self.has_missing)

    @staticmethod
    def of(data: Data) -> "Block":
        """Make one block of all the rows of `data`, without padding."""
        extras = {name: jax.tree.map(jnp.transpose, getattr(data, name)) for name in EXTRAS}
        return Block(data.y.T, data.frequencies, **extras, has_missing=data.has_missing)


class Blocks(Module):
    """Equal blocks, stacked. Padding repeats a real row with weight zero."""

    stack: Block
    scales: Scales
    share: Int[Array, ""] | None = None
    """Which of the `n_shares` shares of the blocks this view reads."""
    n_shares: int = eqx.field(static=True, default=1)
    is_brief: bool = eqx.field(static=True, default=False)
    """Whether so little will be computed that a tuned kernel would not repay its compilation."""
    tiling: Tiling | None = eqx.field(static=True, default=None)
    """How the rows lie, if they are the steps of sequences."""
    n_minibatches: int = eqx.field(static=True, default=1)
    """The number of minibatches, each of equally many consecutive blocks."""
    n_shards: int = eqx.field(static=True, default=1)
    """The number of shards, on devices or in a stream, of which these blocks are one."""
    is_by_row: bool = eqx.field(static=True, default=False)
    """Whether rows are still on the second axis of the stack, and each block is turned as read."""
    n_filled: Int[Array, ""] | np.int32 | None = None
    """If set, only so many blocks hold rows. The others are spare, and are never read."""

    @staticmethod
    def of_one(block: Block, scales: Scales, is_brief: bool = True) -> "Blocks":
        """Wrap a single block."""
        return Blocks(take(block, None), scales, is_brief=is_brief)

    def total(self, function: Callable[["Blocks"], Tree]) -> Tree:
        """Add up `function` over the shards of the data, which here are just these blocks."""
        return function(self)

    def fraction_of(self, whole: Array) -> Array:
        """Divide a term of no row, such as a prior, so that it adds up over shares and shards."""
        return whole / (self.n_shares * self.n_shards)

    @property
    def tile_rows(self) -> int:
        """The number of rows that a recursion holds at once, padding included."""
        return self.stack.weights.size // (self._n_tiles if self.tiling else len(self.stack.y))

    def labelled(self, labels: Int[Array, "blocks rows"] | None) -> "Blocks":
        """Return these blocks with each row assigned to the given component."""
        return replace(self, stack=replace(self.stack, labels=labels))

    def shares(self, count: int) -> list["Blocks"]:
        """Divide the blocks into `count` disjoint views, one to a thread, without copying."""
        if count == 1:
            return [self]
        return [replace(self, share=np.int32(i), n_shares=count) for i in range(count)]

    def sum(self, function: Callable[..., Tree], *beside: PyTree) -> Tree:
        """Add up `function` over the blocks, in memory that does not grow with their number.

        `function` takes a block, and then that block's entry of each array in `beside`.
        """
        if self.n_filled is not None:
            count, share = jnp.asarray(self.length), 0 if self.share is None else self.share
            span = count * share // self.n_shares, count * (share + 1) // self.n_shares
            return add_up(lambda item: function(*item), (self.stack, *beside), span)
        items, fetch = self._items()
        return add_up(lambda item: function(fetch(item[0]), *item[1:]), (items, *beside))

    def sum_differentiably(self, function: Callable[["Blocks"], Tree]) -> Tree:
        """Add up a function of `Blocks` that takes a gradient, which `n_filled` would not allow."""
        if self.n_filled is None:
            return function(self)
        return self.sum(lambda block: function(Blocks.of_one(block, self.scales, self.is_brief)))

    def trimmed(self) -> "Blocks":
        """Drop the blocks that are only padding. This works on the host."""
        if self.n_filled is None:
            return self
        return replace(self, stack=take(self.stack, slice(int(self.n_filled))), n_filled=None)

    @property
    def length(self) -> Length:
        """`n_filled`, as one number for a whole `vmap` batch."""
        return None if self.n_filled is None else largest_in_batch(self.n_filled)

    def map(self, function: Callable[..., Tree], *beside: PyTree) -> Tree:
        """Stack the results of `function` on each block and its entry of each array in `beside`."""
        items, fetch = self._items()
        inputs = items, *beside
        return map_over(lambda item: function(fetch(item[0]), *item[1:]), inputs, self.length)

    def sum_over_tiles(self, function: Callable[["Blocks"], Tree]) -> Tree:
        """Add up `function` over the tiles, giving it the blocks of one tile at a time."""
        return add_up(lambda index: function(self._tile(index)), self._indices(self._n_tiles))

    def map_over_tiles(self, function: Callable[["Blocks"], Tree]) -> Tree:
        """Apply `function` to each tile, and join its results along their axis of blocks."""
        stacks = map_over(lambda index: function(self._tile(index)), self._indices(self._n_tiles))
        return jax.tree.map(lambda stack: stack.reshape(-1, *stack.shape[2:]), stacks)

    def in_order(self) -> Block:
        """Join the blocks of one tile into one, with its steps in the order of time."""
        if self.n_filled is None:
            stack = self.map(lambda block: block)
            return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1).reshape(*a.shape[1:-1], -1), stack)
        rows = jnp.arange(self.stack.weights.size, dtype=jnp.int32)
        segments, steps = jnp.divmod(rows, jnp.asarray(self.length))
        segments = jnp.minimum(segments, self.stack.weights.shape[1] - 1)
        return jax.tree.map(lambda a: jnp.moveaxis(a[steps, ..., segments], 0, -1), self.stack)

    def sum_in_order(self, function: Callable[[Block], Tree]) -> Tree:
        """Add up a function over blocks whose rows are in order: for sequences, whole tiles."""
        if self.tiling is None:
            return self.sum(function)
        return self.sum_over_tiles(lambda tile: function(tile.in_order()))

    def _indices(self, total: int) -> Int[Array, " own"]:
        size = total // self.n_shares
        return jnp.arange(size, dtype=jnp.int32) + (0 if self.share is None else self.share * size)

    def _items(self) -> tuple[PyTree, Callable[[PyTree], Block]]:
        if self.is_by_row:
            return self.stack, _turned
        if self.n_shares == 1:
            return self.stack, lambda block: block
        return self._indices(len(self.stack.weights)), lambda index: take(self.stack, index)

    @property
    def _n_tiles(self) -> int:
        return self.tiling.tiles if self.tiling else 1

    def _tile(self, index: Int[Array, ""]) -> "Blocks":
        return replace(self, share=index, n_shares=self._n_tiles)


def _turned(block: Block) -> Block:
    # Without the barrier, XLA would read across the rows again for every feature.
    return jax.lax.optimization_barrier(jax.tree.map(jnp.transpose, block))
