"""A recursion over one long chain, run in many segments at once.

Each segment starts from a guess. It then runs on into the next segment, and corrects what was
recorded there until the two agree. That comes soon, since a chain forgets where it began.
Transfer matrices would give the same messages, at `k` times the arithmetic; `scaled.py` takes them
for small data, whose segments are too short to forget.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from emjax.runtime.loops import Length, scan
from emjax.runtime.precision import epsilon, precise_rule
from emjax.runtime.trees import anywhere_in_batch, take

Message = Float[Array, "k segments"]
Records = tuple[Array, ...]
"""What a step leaves behind. The first entry decides all later ones."""
Step = Callable[[PyTree, Message, PyTree], tuple[Message, Records]]
"""A function from constants, a message and one step's inputs to the next message and records."""

_MOST_SWEEPS = 32
_STEPS_TO_FORGET = 400


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def recur(
    step: Step, reverse: bool, constants: PyTree, guess: Message, inputs: PyTree, n_steps: Length
) -> tuple[Records, Bool[Array, ""]]:
    """Run the recursion. Return every step's records, and whether the segments came to agree."""
    ends, records = scan(partial(step, constants), guess, inputs, n_steps, reverse)
    length = len(records[0]) if n_steps is None else n_steps.astype(jnp.uint32)

    def entry(stacks: PyTree, count: Array) -> PyTree:
        return take(stacks, place(count))

    def place(count: Array) -> Array:
        return length - 1 - count % length if reverse else count % length

    def correct(state: tuple) -> tuple:
        count, message, records, old, _ = state
        at_seam = count % length == 0
        message = jax.lax.cond(at_seam, partial(_handed_on, reverse), lambda same: same, message)
        message, new = step(constants, message, entry(inputs, count))
        write = partial(jax.lax.dynamic_update_index_in_dim, index=place(count), axis=0)
        records = tuple(map(write, records, new))
        # Read a step ahead: to read before this write, XLA would copy all the records.
        return count + 1, message, records, entry(records[0], count + 1), differ(new[0], old)

    zero = jnp.uint32(0)
    _, _, records, _, are_apart = jax.lax.while_loop(
        lambda state: anywhere_in_batch(state[-1]) & (state[0] < _MOST_SWEEPS * length),
        correct,
        (zero, ends, records, entry(records[0], zero), jnp.array(True)),
    )
    return records, ~are_apart


@recur.defjvp
@precise_rule
def _in_whole_sweeps(step: Step, reverse: bool, primals: PyTree, tangents: PyTree) -> PyTree:
    """Differentiate a set number of sweeps, since a `while_loop` has no reverse mode."""

    def run(constants: PyTree, guess: Message, inputs: PyTree) -> tuple[Records, Array]:
        def sweep(message: Message) -> tuple[Message, Records]:
            ends, records = jax.lax.scan(partial(step, constants), message, inputs, reverse=reverse)
            return _handed_on(reverse, ends), records

        count = -(-_STEPS_TO_FORGET // len(jax.tree.leaves(inputs)[0]))
        message = jax.lax.fori_loop(0, count, lambda _, message: sweep(message)[0], guess)
        handed, records = sweep(message)
        # JAX needs `vmap`'s axis where `recur` has it, which is first. Flattening moves it there.
        records = tuple(own.ravel().reshape(own.shape) for own in records)
        return records, ~differ(handed, message)

    assert primals[-1] is None, "spare blocks must be cut anew for a derivative"
    return jax.jvp(run, primals[:-1], tangents[:-1])


def floor_for(like: Array) -> float:
    """Return a probability whose square, the cost of a detour via any state, cannot underflow."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.4


def _handed_on(reverse: bool, ends: Message) -> Message:
    return jnp.roll(ends, -1 if reverse else 1, -1)


def differ(one: Message, other: Message) -> Bool[Array, ""]:
    """Say whether any entry differs relative to its size. Later steps can magnify a small one."""
    one, other = one / one.sum(0), other / other.sum(0)
    return (jnp.abs(one - other) > 256 * epsilon(one) * (one + floor_for(one))).any()
