"""The boundary between the caller's precision and the engine's.

`call` is the way in to every pure function. It hands explicit mesh axes to the compiler, and work
on the host leaves the caller's mesh. A custom derivative or batching rule with matrix products
needs `precise_rule` as well.
"""

import datetime
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from emjax.runtime import forks, hardware, meshes
from emjax.runtime.aliases import Tree, UserData
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced, is_transformed

HOW_TO_COUNT_TIME = "convert dates and durations to numbers, as with (date - start).dt.days"

_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


@contextmanager
def full_precision() -> Iterator[None]:
    """Allow float64, forbid rounded matrix products and leave any mesh, in this thread only."""
    with _precise(True), meshes.outside():
        yield


@contextmanager
def _precise(x64: bool) -> Iterator[None]:
    forks.claim_jax()  # All of emjax's computing begins here.
    with jax.enable_x64(x64), jax.default_matmul_precision("highest"):
        yield


def precise_rule(rule: Callable[..., Tree]) -> Callable[..., Tree]:
    """Keep the matrix products of a custom derivative or batching rule at the highest precision.

    JAX traces such a rule when a caller transforms the code, after `call` has returned.
    """

    @wraps(rule)
    def precisely(*arguments: PyTree, **keywords: PyTree) -> Tree:
        with jax.default_matmul_precision("highest"):
            return rule(*arguments, **keywords)

    return precisely


def epsilon(array: Any) -> float:
    """Return the relative rounding error of an array's type."""
    return float(jnp.finfo(array.dtype).eps)


def as_floats(value: UserData, name: str) -> Any:
    """Convert to floats. A JAX array stays one; all else is NumPy, float64 unless float32."""
    if isinstance(value, jax.Array) or is_traced(value):
        array, widest = jnp.asarray(value), float
    else:
        array, widest = _as_numbers(value, name), np.float64
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, not complex")
    return array if array.dtype in (np.float32, np.float64) else array.astype(widest)


def optional_floats(value: UserData, name: str) -> Any:
    """Convert `value` to a float array, unless it is None."""
    return None if value is None else as_floats(value, name)


def _as_numbers(value: UserData, name: str) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray):
        return np.where(value.mask, np.nan, _as_numbers(value.data, name))
    try:
        array = np.asarray(value)
    except ValueError:
        raise RefusalError(f"{name} has rows of unequal length") from None
    if array.dtype.kind in "biufc" or jnp.issubdtype(array.dtype, jnp.floating):
        return array
    if array.ndim == 0:
        raise TypeError(f"{name} must be an array of numbers, not {type(value).__name__}")
    for index, cell in np.ndenumerate(array):
        if array.dtype.kind != "O" or not _is_number(cell):
            shown = cell.item() if isinstance(cell, np.generic) else cell
            place = ", column ".join(map(str, index))
            advice = f"; {HOW_TO_COUNT_TIME}" if isinstance(cell, _TIMES) else ""
            raise TypeError(f"{name} must be numeric, but row {place} holds {shown!r}{advice}")
    return array.astype(np.float64)


def _is_number(cell: object) -> bool:
    is_text_or_time = isinstance(cell, (str, bytes, *_TIMES))
    return cell is None or (hasattr(cell, "__float__") and not is_text_or_time)


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """Give every float leaf one dtype."""

    def differs(leaf: Array) -> bool:
        return leaf.dtype != dtype and jnp.issubdtype(leaf.dtype, jnp.floating)

    if not any(map(differs, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if differs(leaf) else leaf, tree)


def to_host(tree: Tree) -> Tree:
    """Copy every leaf into a NumPy array."""
    return jax.tree.map(np.array, tree)


def fetched(tree: Tree) -> Tree:
    """Wait for a call's results, and view them as NumPy arrays that must not be changed."""
    return jax.tree.map(np.asarray, tree) if hardware.is_cpu() else jax.device_get(tree)


def call(function: Callable[..., Tree], leading: Any, *arguments: PyTree, **static: object) -> Tree:
    """Run a compiled function in the precision that the array `leading` asks for.

    Host arrays keep their precision and get NumPy results, since a float64 JAX array would not
    survive outside the scope. Under a transformation, or for JAX arrays, the caller's precision
    setting applies.
    """
    if not is_transformed(arguments) and not isinstance(leading, jax.Array):
        with full_precision():
            own = cast(meshes.gathered(arguments), _working_type(leading))
            return to_host(function(*own, **static))
    with _precise(jax.dtypes.canonicalize_dtype(float) == np.float64):
        own = cast(arguments, _working_type(leading))
        return meshes.automatically(partial(function, **static), *own)


def _working_type(leading: Array) -> DTypeLike:
    hardware.require_type(dtype := jax.dtypes.canonicalize_dtype(leading.dtype))
    return dtype
