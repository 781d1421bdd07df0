"""The fast pass of a semi-Markov chain: rescaled probabilities, and all segments at once.

Going forward, a register holds for each age the chance that a stay began so long ago, times its
emissions since. Going back, it holds the future for each number of steps that are left. Either is
summed against the stays' distribution, and neither is stored, so the memory is that of an HMM.
The counts are of whole stays: one that the end cuts off is shared among the lengths it could have.

As in `scaled.py`, probabilities are raised to a floor, and the result is right if next to nothing
passes through a raised one. Each segment starts from a guess at its neighbour's last message, and
sweeps are repeated until those guesses come true.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from emjax.data.lanes import by_row
from emjax.models.hmm.exact import Moves, Step
from emjax.models.hmm.segments import differ, floor_for
from emjax.models.hmm.semi_markov import SemiMarkovTrellis
from emjax.models.hmm.smoothed import Smoothed
from emjax.runtime import hardware
from emjax.runtime.aliases import ByRow, Tree
from emjax.runtime.loops import entry
from emjax.runtime.precision import epsilon
from emjax.runtime.trees import anywhere_in_batch

Register = Float[Array, "k cells segments"]
"""Its last cell stands for all the longer stays, each discounted by the chance of going on.

The others are a ring, since moving them all at each step would cost more than the arithmetic.
"""

_AGES_TO_FORGET = 4, 12
"""The least and the most steps in which to forget a guess, in multiples of a register's cells."""
_LONGEST_TAIL = 4
"""If the longest stays outlast the ages by more than this factor, completing them slows EM."""


class _Lengths(NamedTuple):
    """The distribution of the stays, over the cells of a register."""

    ends: Float[Array, "k cells"]
    """The probability that a stay ends at each age."""
    passes: Float[Array, "k cells"]
    """The probability that it lasts beyond each."""
    hazard: Float[Array, "k 1"]
    """The chance of ending at each step, from the last cell on."""
    going_on: Float[Array, "k 1"]


class _Inputs(NamedTuple):
    emission: Step
    first: Bool[Array, " segments"]
    moves: Moves
    """The raised chances of the moves; into a first row, those of the first state."""
    turns: Int[Array, ""]
    """The number of steps by which the ring has turned."""


class _Forward(NamedTuple):
    before: Step
    """The probability of the previous state, given the steps up to it."""
    ended: Step
    """The same, and that its stay has ended."""
    total: ByRow
    """The step's density given the past, in units of its highest emission."""


def smooth(trellis: SemiMarkovTrellis, weights: ByRow) -> tuple[Smoothed, Bool[Array, ""]]:
    """Smooth the rows of one lane. Also say whether the result cannot be trusted."""
    layout, floor = _Segments(len(weights), trellis.length), floor_for(weights)
    logs, firsts = trellis.emission[..., 0], layout.cut(trellis.firsts[:, 0], True)
    peaks = logs.max(1)
    emissions, weights = layout.cut(jnp.exp(logs - peaks[:, None]), 1), layout.cut(weights, 0)
    common, own = zip(trellis.first_state, trellis.moves)
    common = jax.tree.map(jnp.exp, common)
    own = jax.tree.map(lambda by_step: layout.cut(jnp.exp(by_step[..., 0]), 1), own)
    lengths, is_raised = _lengths(trellis, floor)

    def chances_at(index: Array) -> Moves:
        first_state, moves = (c if o is None else entry(o, index) for c, o in zip(common, own))
        return jnp.where(entry(firsts, index), first_state, moves)

    def inputs_at(index: Array, turns: Array) -> _Inputs:
        raised = jnp.maximum(chances_at(index), floor)
        return _Inputs(*entry((emissions, firsts), index), raised, turns)

    def advance(index: Array, message: PyTree, totals: None) -> tuple:
        return *_advance(lengths, inputs_at(index, index), *message), totals

    def retreat(index: Array, message: PyTree, totals: PyTree) -> tuple:
        inputs, weight = inputs_at(index, layout.depth - 1 - index), entry(weights, index)
        earlier, pairs, stays = _retreat(lengths, inputs, entry(forward, index), weight, *message)
        is_leak = chances_at(index) < floor
        moves = jnp.where(is_leak | inputs.first, 0, pairs)
        added = *stays, jnp.where(is_leak, pairs, 0).sum(0), None if own[1] is not None else moves
        records = message[2], None if own[1] is None else moves
        return earlier, records, jax.tree.map(jnp.add, totals, added)

    even = jnp.full_like(emissions[0], 1 / len(lengths.ends))
    cells = jnp.ones_like(even)[:, None] * (jnp.arange(lengths.ends.shape[1]) == 0)[:, None]
    warm_up = jnp.clip(layout.depth // 4, *(ages * cells.shape[1] for ages in _AGES_TO_FORGET))
    last, forward, _ = layout.sweep(advance, (cells, even), None, warm_up, reverse=False)
    pairs = None if own[1] is not None else jnp.zeros((len(even), *even.shape), even.dtype)
    zeros = 0 * lengths.ends, 0 * even, 0 * even, pairs
    guess = *_unknown_future(lengths, cells), last[1]

    def anchored(message: PyTree) -> PyTree:
        # The states' probabilities are a running sum, which would never forget its guess.
        return *message[:2], _states_between(lengths, last[0], message[0])

    _, (states, by_step), totals = layout.sweep(retreat, guess, zeros, warm_up, True, anchored)
    ends, beyond, leaks, pairs = totals[0] * lengths.ends, *totals[1:]

    # Each state's probability is a running sum, so it has that sum's rounding.
    is_kept: Array = (emissions > 0) & (states > 64 * epsilon(states))
    states = layout.joined(jax.lax.select(is_kept, states * weights[:, None], 0 * emissions))
    pairs = pairs.sum(-1, keepdims=True) if by_step is None else layout.joined(by_step)
    predictive = peaks + layout.joined(jnp.log(forward.total))
    found = trellis.smoothed(states, pairs, predictive)
    stays = _counts(~is_raised * ends, beyond.sum(-1) * lengths.ends[:, -1])
    leak = leaks.sum() + (is_raised * ends).sum()
    is_sound = (leak <= floor**0.5 * weights.max()) & jnp.isfinite(stays.sum() + states.sum())
    is_sound &= (_LONGEST_TAIL * cells.shape[1] * lengths.hazard >= 1).all()
    return found._replace(chain_counts=found.chain_counts._replace(stays=stays)), ~is_sound


def _lengths(trellis: SemiMarkovTrellis, floor: float) -> tuple[_Lengths, Bool[Array, "k cells"]]:
    """Raise the chances of the lengths of a stay to the floor, and mark those that were below."""
    log_ends, log_goes_on = trellis.log_ends[:, :-1, 0], trellis.log_goes_on[:, :-1, 0]
    reached = jnp.pad(log_goes_on[:, :-1], ((0, 0), (1, 0))).cumsum(1)
    hazard, going_on = jnp.exp(log_ends[:, -1:]), jnp.exp(log_goes_on[:, -1:])
    chances = jnp.exp(reached + log_ends.at[:, -1].set(0))
    raised = jnp.maximum(chances, floor)
    ends, tail = raised.at[:, -1:].multiply(hazard), raised[:, -1:]
    passes = jnp.hstack([jax.lax.cumsum(raised[:, 1:], 1, reverse=True), tail * going_on])
    return _Lengths(ends, passes, hazard, going_on), chances < floor


def _turned(by_cell: Array, turns: Array, axis: int = -1) -> Array:
    """Put an array that goes by age into the order of a ring. Negative `turns` undo that."""
    last = by_cell.shape[axis] - 1
    cells = jnp.arange(last + 1, dtype=jnp.int32)
    return by_cell.take(jnp.where(cells < last, (cells + turns) % last, last), axis, mode="clip")


def _aged(
    lengths: _Lengths,
    register: Register,
    ratios: Step,
    new: Step,
    step: _Inputs,
    ends: bool = False,
) -> Register:
    """Multiply by a step's emissions, and give the ring's oldest cell to the `new` stays.

    A first step empties the register; or, going back, leaves that of an unknown future.
    """
    last = register.shape[1] - 1
    freed, ratios = (-1 - step.turns) % last, jnp.where(step.first, 0, ratios)
    tail = ratios * (register[:, freed] + lengths.going_on * register[:, -1])
    if ends:
        new, tail = jnp.where(step.first, 1, new), jnp.where(step.first, 1 / lengths.hazard, tail)
    # Fused into the update of the ring, these would be computed again for every cell.
    small: Array = jax.lax.optimization_barrier(jnp.stack([ratios, new, tail]))
    ratios, new, tail = small[0], small[1], small[2]
    kept: Array = ratios[:, None] * register + (step.first if ends else 0)
    cells: Array = jnp.arange(last + 1, dtype=jnp.int32)[:, None]
    return jnp.where(cells == freed, new[:, None], jnp.where(cells == last, tail[:, None], kept))


def _advance(
    lengths: _Lengths, step: _Inputs, register: Register, before: Step
) -> tuple[tuple[Register, Step], _Forward]:
    sums = _turned(jnp.stack(lengths[:2], 1), step.turns) @ register
    ended, lasted = jnp.where(step.first, before, sums[:, 0]), sums[:, 1]
    entered = sum(ended[i] * moves for i, moves in enumerate(step.moves))
    joint = (entered + jnp.where(step.first, 0, lasted)) * step.emission
    ratios = step.emission / (total := joint.sum(0))
    aged = _aged(lengths, register, ratios, ratios * entered, step)
    return (aged, joint / total), _Forward(before, ended, total)


def _unknown_future(lengths: _Lengths, like: Register) -> tuple[Register, Step]:
    """Give the message into a sequence's last step, after which anything may happen."""
    register = jnp.ones_like(lengths.ends).at[:, -1:].divide(lengths.hazard)[..., None]
    beyond = lengths.going_on / lengths.hazard**2
    return jnp.broadcast_to(register, like.shape), jnp.broadcast_to(beyond, like[:, 0].shape)


def _retreat(
    lengths: _Lengths,
    step: _Inputs,
    forward: _Forward,
    weight: ByRow,
    register: Register,
    beyond: Step,
    states: Step,
) -> tuple[tuple[Register, Step, Step], Moves, tuple[Array, Step]]:
    """Go back a step. `beyond` is the last cell again, times each stay's steps past that cell.

    Also give the weighted moves into this step, and the terms of the counts of the stays it begins.
    """
    ratios = step.emission / forward.total
    ahead = ratios * jnp.einsum("ka,kas->ks", _turned(lengths.ends, step.turns), register)
    pairs = forward.ended[:, None] * step.moves * ahead
    begun = weight * ratios * sum(forward.ended[i] * moves for i, moves in enumerate(step.moves))
    stays = _turned(jnp.einsum("kas,ks->ka", register, begun), -step.turns), beyond * begun
    if_ended = reduce(jnp.add, (step.moves[:, j] * own for j, own in enumerate(ahead)))
    aged = _aged(lengths, register, ratios, if_ended, step, ends=True)
    earlier = (
        ratios * lengths.going_on * (beyond + register[:, -1]),
        states - sum(pairs) + sum(pairs.swapaxes(0, 1)),
    )
    at_an_end = _unknown_future(lengths, register)[1], forward.before
    earlier = jax.tree.map(partial(jnp.where, step.first), at_an_end, earlier)
    return (aged, *earlier), weight * pairs, stays


def _states_between(lengths: _Lengths, past: Register, future: Register) -> Step:
    """Find the probability of each state at a step, from the two registers that meet there."""
    n_cells = lengths.ends.shape[1]
    longer = lengths.ends[:, -1:] * lengths.going_on ** jnp.arange(1, n_cells, dtype=past.dtype)
    ends = jnp.hstack([lengths.ends, longer])

    def add_age(age: Array, total: Step) -> Step:
        left = jax.lax.dynamic_slice_in_dim(ends, age, n_cells, 1)
        return total + past[:, age] * (left[..., None] * future).sum(1)

    return jax.lax.fori_loop(0, n_cells, add_age, jnp.zeros_like(past[:, 0]))


def _counts(ends: Float[Array, "k cells"], beyond: Float[Array, " k"]) -> Float[Array, "2 k ages"]:
    """Count the stays that end at each age, and the steps of each age."""
    steps = jnp.hstack([jax.lax.cumsum(ends, 1, reverse=True), beyond[:, None]])
    return jnp.stack([jnp.pad(ends, ((0, 0), (0, 1))), steps])


class _Segments:
    """The first `length` of some rows, cut into segments that advance side by side."""

    def __init__(self, n_rows: int, length: Int[Array, ""] | None):
        self.n_rows, self.length = n_rows, n_rows if length is None else length
        self.count = hardware.widened(16 if n_rows <= 2**12 else 32 if n_rows <= 2**15 else 64)
        self.capacity, self.depth = -(-n_rows // self.count), -(-self.length // self.count)

    def cut(self, rows: Array, padding: float) -> Array:
        """Turn an array of shape `(rows, ...)` into one of shape `(steps, ..., segments)`."""
        steps, segments = jnp.indices((self.capacity, self.count), jnp.int32)
        places = segments * self.depth + steps
        found = jnp.moveaxis(rows[jnp.minimum(places, self.n_rows - 1)], 1, -1)
        is_real = jnp.expand_dims(places < self.length, tuple(range(1, found.ndim - 1)))
        return jnp.where(is_real, found, padding)

    def joined(self, by_step: Array) -> Array:
        """Undo `cut`, but with the rows on the last axis. Those past the length get zeros."""
        rows = jnp.arange(self.n_rows, dtype=jnp.int32)
        segments, steps = jnp.divmod(jnp.minimum(rows, self.length - 1), self.depth)
        return jnp.where(rows < self.length, by_row(by_step[steps, ..., segments][..., None]), 0)

    def sweep(
        self,
        step: Callable,
        guess: Tree,
        zeros: PyTree,
        warm_up: Int[Array, ""],
        reverse: bool,
        at_seam: Callable[[Tree], Tree] = lambda message: message,
    ) -> tuple[Tree, PyTree, PyTree]:
        """Run a recursion until each segment has begun where its neighbour ended.

        `step` takes an index, a message and totals; and gives a message, records and totals. The
        result is the segments' last messages, the records of every step, and the totals. A message
        begins with a register, which is in the order of age between two sweeps.
        """

        def turn(count: Array, state: tuple) -> tuple:
            (message, records, totals), index = state, self.depth - 1 - count if reverse else count
            message, own, totals = step(index, message, totals)
            write = partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
            return message, jax.tree.map(write, records, own), totals

        def once(state: tuple) -> tuple:
            number, _, starts, (_, records, _) = state
            # The first sweep covers only the last steps, which are likely enough to forget a guess.
            first = jnp.where(number == 0, jnp.maximum(self.depth - warm_up, 0), 0)
            depth = jnp.int32(self.depth)
            ends, *others = jax.lax.fori_loop(first, depth, turn, (starts, records, zeros))
            ends = _turned(ends[0], -depth, 1), *ends[1:]
            handed = jax.tree.map(lambda own: jnp.roll(own, -1 if reverse else 1, -1), ends)
            registers = (own[0].reshape(-1, self.count) for own in (handed, starts))
            return number + 1, (number == 0) | differ(*registers), at_seam(handed), (ends, *others)

        def goes_on(state: tuple) -> Array:
            return anywhere_in_batch(state[1]) & (state[0] < self.count + 2)

        shapes = jax.eval_shape(step, jnp.int32(0), guess, zeros)[1]
        records = jax.tree.map(lambda s: jnp.zeros((self.capacity, *s.shape), s.dtype), shapes)
        first = jnp.int32(0), jnp.array(True), guess, (guess, records, zeros)
        return jax.lax.while_loop(goes_on, once, first)[3]
