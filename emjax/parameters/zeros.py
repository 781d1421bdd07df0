"""Probabilities and rates that the user gave as zero, which stay zero and are no parameters.

An estimate can be zero too, and that one is still a parameter. So zeros are noted when a family,
gate or chain is built, or gets values by `with_parameters`. They reach the engine on constraints:
a family's or gate's as their `zeros`, and a chain's as a `SparseSimplex`, which no report lists.
A probability of one counts, since its complement is zero.

A `Chart` drops their coordinates. EM keeps such zeros by itself, so they need no Newton's steps;
only what a conjugate prior adds is taken off again.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from emjax.parameters.constraints import Constraint, Mask, NonNegative, Probability, Simplex
from emjax.parameters.parametrised import P, Parametrised, declared, declared_values
from emjax.runtime.aliases import Tree
from emjax.runtime.trees import Module, is_traced, replace

_INSIDE = 0.5
"""A value that is no zero of any probability or rate."""


class NotesZeros(Module):
    """A family, gate or chain that remembers which entries of its parameters were given as zero."""

    _zeros: tuple[tuple[str, Mask], ...] = eqx.field(
        static=True, default=(), init=False, repr=False
    )

    def __check_init__(self) -> None:
        given = {name: getattr(self, name) for name in declared(type(self))}
        object.__setattr__(self, "_zeros", self._noting(given)._zeros)

    def _noting(self, values: Mapping[str, ArrayLike | None]) -> Self:
        """Note the zeros in new values of its own parameters. Traced ones show none."""
        notes = {name: mask for name, mask in self._zeros if name not in values}
        for name, value in values.items():
            constraint = declared(type(self))[name]["constraint"]
            can_be_zero = isinstance(constraint, Simplex | Probability | NonNegative)
            if can_be_zero and isinstance(value, np.ndarray | jax.Array) and not is_traced(value):
                mask = np.atleast_1d(is_zero(constraint, np.asarray(value)))
                if mask.any():
                    notes[name] = tuple(map(tuple, mask.reshape(-1, mask.shape[-1]).tolist()))
        if notes == dict(self._zeros):
            return self
        return replace(self, _zeros=tuple(sorted(notes.items())))


def is_zero(constraint: Constraint, value: Array | np.ndarray) -> Bool[ArrayLike, "..."]:
    """Mark the entries from which EM cannot move a parameter, if it is a probability or a rate."""
    kind = constraint.of_one_state()
    if isinstance(kind, Probability):
        return (value == 0) | (value == 1)
    return value == 0 if isinstance(kind, Simplex | NonNegative) else np.zeros(value.shape, bool)


def given_zeros(model: Parametrised) -> dict[str, Bool[np.ndarray, "..."]]:
    """Mark the entries that were given as zero, in each parameter that has any."""
    if not any(node._zeros for node in _holders(model)):
        return {}
    constraints = model.constraints(None)
    masks = {name: constraints[name].of_one_state().zeros for name in model.parameters()}
    values = model.parameters()
    return {name: np.resize(mask, values[name].shape) for name, mask in masks.items() if mask}


def noted(model: P, values: Mapping[str, ArrayLike]) -> P:
    """Take the zeros in `values` as the given ones of these parameters, whose values stay."""
    given, marked = model.parameters(), model.updated(values)

    def note(holder: NotesZeros) -> NotesZeros:
        own = {name: getattr(holder, name) for name in declared(type(holder))}
        return holder._noting({n: v for n, v in own.items() if _is_among(v, values.values())})

    return _map_holders(note, marked).updated({name: given.get(name) for name in values})


def with_zeros(model: P, masks: Mapping[str, Bool[np.ndarray, "..."]]) -> P:
    """Take these masks as the given zeros of the parameters that they name."""
    return noted(model, {name: _marked(mask) for name, mask in masks.items()})


def verified(model: P) -> P:
    """Give the notes their parameters' shapes, and drop those of entries that are no longer zero.

    Nothing is noted of what the model's structure already holds at zero.
    """
    if not (masks := given_zeros(model)):
        return model
    values, constraints = model.parameters(), model.constraints(None)
    for name, mask in masks.items():
        value, constraint = values[name], constraints[name]
        remains = is_traced(value) or is_zero(constraint, np.asarray(value))
        masks[name] = mask & remains & constraint.distinct(mask.shape)
    return with_zeros(model, masks)


def rearranged(model: P, change: Callable[[P], P]) -> P:
    """Apply a change that only moves or drops entries, such as a new order, to the notes too."""
    marks = []

    def mark(holder: NotesZeros) -> NotesZeros:
        values = declared_values(holder)
        own = {n: _marked(np.resize(m, values[n].shape)) for n, m in holder._zeros if n in values}
        marks.extend(own.values())
        return replace(holder, **own)

    marked = _map_holders(mark, model)
    names = [name for name, value in marked.parameters().items() if _is_among(value, marks)]
    moved = change(marked).parameters() if names else {}
    return noted(change(model), {name: moved[name] for name in names if name in moved})


def kept_from(start: Any, moved: Any) -> Any:
    """Put back the given zeros of `start`, which a conjugate prior's imaginary rows have filled.

    What remains of a row of probabilities is then the maximum, or the draw, among the others.
    """
    if not (masks := given_zeros(start)):
        return moved
    before, after, constraints = start.parameters(), moved.parameters(), start.constraints(None)

    def kept(name: str, mask: np.ndarray) -> Array:
        is_kept = mask & is_zero(constraints[name], before[name])
        value = jnp.where(is_kept, before[name], after[name])
        if not isinstance(constraints[name].of_one_state(), Simplex):
            return value
        has_moved = (value != after[name]).any(-1, keepdims=True)
        return jnp.where(has_moved, value / value.sum(-1, keepdims=True), value)

    return moved.updated({name: kept(name, mask) for name, mask in masks.items()})


def hidden_from_prior(holder: P) -> P:
    """Replace given zeros by a constant, at which a conjugate prior's density is not zero."""
    if not (masks := given_zeros(holder)):
        return holder
    values, constraints = holder.parameters(), holder.constraints(None)
    hidden = {n: jnp.where(is_zero(constraints[n], values[n]), _INSIDE, values[n]) for n in masks}
    return holder.updated(hidden)


def _marked(mask: Bool[np.ndarray, "..."]) -> np.ndarray:
    """Make a value that is zero just where the mask is set."""
    return np.where(mask, 0, _INSIDE)


def _is_among(value: object, values: Iterable[object]) -> bool:
    return any(value is other for other in values)


def _map_holders(change: Callable[[NotesZeros], NotesZeros], tree: Tree) -> Tree:
    """Change every family, gate and chain in a model, at any depth."""

    def is_inner(node: object) -> bool:
        return node is not tree and isinstance(node, NotesZeros)

    def visit(node: object) -> object:
        return _map_holders(change, node) if is_inner(node) else node

    changed = jax.tree.map(visit, tree, is_leaf=is_inner)
    return change(changed) if isinstance(changed, NotesZeros) else changed  # pyright: ignore


def _holders(tree: PyTree) -> list[NotesZeros]:
    leaves = jax.tree.leaves(tree, lambda node: node is not tree and isinstance(node, NotesZeros))
    inner = [found for leaf in leaves if isinstance(leaf, NotesZeros) for found in _holders(leaf)]
    return [tree, *inner] if isinstance(tree, NotesZeros) else inner
