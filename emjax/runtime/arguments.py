"""Checks of plain arguments, with messages that name the argument. It imports no JAX."""

import difflib
import importlib
import operator
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from emjax.runtime.refusals import RefusalError

if TYPE_CHECKING:
    from jaxtyping import PRNGKeyArray


def one_of(name: str, value: object, options: Collection[str]) -> str:
    """Return `value` if it is among `options`; otherwise raise, and suggest the closest."""
    if isinstance(value, str) and value in options:
        return value
    close = difflib.get_close_matches(str(value), list(options), n=1)
    hint = f"; did you mean {close[0]!r}?" if close else ""
    error = RefusalError if isinstance(value, str) else TypeError
    raise error(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}{hint}")


def whole_number(name: str, value: Any, least: int) -> int:
    """Return `value` as an int, or raise unless it is a whole number from `least` up."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if operator.index(value) < least:
        raise RefusalError(f"{name} must be at least {least}, not {value}")
    return operator.index(value)


def read_strings(name: str, value: Any) -> tuple[str, ...]:
    """Return one name of a parameter, or any collection of them, as a tuple."""
    items = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(item, str) for item in items):
        raise TypeError(f"{name} must be the names of parameters, not {value!r}")
    return items


def as_key(key: Any) -> "PRNGKeyArray":
    """Make a JAX random key from a key of either style, or from an integer seed."""
    jax = importlib.import_module("jax")
    if isinstance(key, int | np.integer):
        return jax.random.key(key)
    if hasattr(key, "dtype") and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        return key
    if getattr(key, "dtype", None) == np.uint32:
        return jax.random.wrap_key_data(key)
    raise TypeError(f"key must be a JAX random key or an integer seed, not {key!r}")
