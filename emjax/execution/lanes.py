"""Many runs through a narrow batch, in one compiled call.

A batch under `vmap` waits for its slowest run. So a few lanes take turns at a longer queue: after
every few iterations, a run that has ended or fallen behind gives its lane to the next that is due.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree, Shaped

from emjax.runtime.aliases import Tree

Packed = dict[str, Shaped[Array, "runs numbers"]]


def take_turns(
    turn: Callable[[Tree, Int[Array, " lanes"]], tuple[Tree, Bool[Array, " lanes"]]],
    queue: Tree,
    is_due: Bool[Array, " runs"],
    width: int,
) -> Tree:
    """Give turns to the first `width` runs that are due, until none is.

    `turn` takes some runs and their places in the queue. It returns them advanced, and says which
    are still due. It may be given runs that are not due, and what it makes of those is discarded.
    """
    leaves, structure = jax.tree.flatten(queue)
    count, lanes = len(is_due), np.arange(width, dtype=np.int32)

    def unpacked(packed: Packed) -> Tree:
        found, ends = [], dict.fromkeys(packed, 0)
        for leaf in leaves:
            kind, size = leaf.dtype.name, leaf.size // count
            own = packed[kind][:, ends[kind] : ends[kind] + size]
            found.append(own.reshape(len(own), *leaf.shape[1:]))
            ends[kind] += size
        return structure.unflatten(found)

    def take_turn(state: tuple[Packed, Array]) -> tuple[Packed, Array]:
        packed, is_due = state
        n_due = (np.tri(count, dtype=bool) & is_due).sum(1, dtype=np.int32)
        places = (n_due <= lanes[:, None]).sum(1, dtype=np.int32)  # Past the end for a spare lane.
        read = jnp.where(places < count, places, places[0])
        moved, goes_on = turn(unpacked({kind: rows[read] for kind, rows in packed.items()}), read)
        return jax.tree.map(
            lambda old, new: old.at[places].set(new, mode="drop"),
            (packed, is_due),
            (_packed(moved), goes_on),
        )

    first = _packed(queue), is_due
    return unpacked(jax.lax.while_loop(lambda state: state[1].any(), take_turn, first)[0])


def _packed(runs: PyTree) -> Packed:
    """Join the leaves of each type, so that moving a run takes a few copies and not dozens."""
    by_type: dict[str, list[Array]] = {}
    for leaf in jax.tree.leaves(runs):
        by_type.setdefault(leaf.dtype.name, []).append(leaf.reshape(len(leaf), -1))
    return {kind: jnp.concatenate(parts, 1) for kind, parts in by_type.items()}
