"""How much to work on at once: a cache-full on a CPU, and by its memory on an accelerator."""

from typing import Any

import jax
import numpy as np

from emjax.runtime import code_space
from emjax.runtime.refusals import RefusalError

NO_CALLBACKS = (
    "needs JAX's CPU backend, which JAX_PLATFORMS leaves out; "
    "add cpu at its end, as in JAX_PLATFORMS=cuda,cpu"
)

_WITHOUT_FLOAT64 = ("tpu", "metal")
_CACHED_FLOATS = 2**16
_HOST_FLOATS = 2**25
_ASSUMED_BYTES = 8 * 2**30
_FLOATS_PER_TEST, _MOST_TURNS = 2**24, 8

_agreed_bytes: int | None = None
"""The least memory of any device, once this process has shared a fit with others."""


def chosen_device() -> object:
    """Give the device or platform that `jax.default_device` has chosen in this thread, or None."""
    return jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]


def device() -> Any:
    """Give the device that new arrays go to."""
    chosen = chosen_device()
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def is_cpu() -> bool:
    """Tell whether new arrays go to a CPU."""
    return device().platform == "cpu"


def require_type(dtype: object) -> None:
    """Raise if the device that new arrays go to cannot compute in this type."""
    if dtype == np.float64 and (platform := device().platform.lower()) in _WITHOUT_FLOAT64:
        raise RefusalError(
            f"JAX's default device ({platform}) lacks float64, the precision of these numbers; "
            'give them as float32, as by y.astype("float32"), or work on the CPU within '
            '`with jax.default_device("cpu"):`'
        )


def can_call_back() -> bool:
    """Tell whether compiled code can call Python, which JAX does through its CPU backend."""
    try:
        return bool(jax.local_devices(backend="cpu"))
    except RuntimeError:
        return False


def turns_per_test(floats: int) -> int:
    """Choose how many turns a loop makes between tests for its end, if each reads so many floats.

    On an accelerator each test is a wait for the host. Spare turns cost less, unless they are long.
    """
    return 1 if is_cpu() else min(max(_FLOATS_PER_TEST // max(floats, 1), 1), _MOST_TURNS)


def block_floats() -> int:
    """Return how many floats the working arrays of one block may take."""
    return _CACHED_FLOATS if is_cpu() else _device_floats() // 128


def held_floats() -> int:
    """Return how many floats a pass may hold from its first block to its last."""
    return _HOST_FLOATS if is_cpu() else _device_floats() // 8


def widened(count: int) -> int:
    """Scale a row count or batch width that suits a CPU up to one that fills the device."""
    return count * max(block_floats() // _CACHED_FLOATS, 1)


def device_bytes() -> int:
    """Give the memory by which work on an accelerator is sized."""
    return _agreed_bytes or (device().memory_stats() or {}).get("bytes_limit", _ASSUMED_BYTES)


def assume_bytes(agreed: int) -> None:
    """Size all further work by this memory. Processes that share a mesh must compile alike."""
    global _agreed_bytes
    if agreed != device_bytes():
        _agreed_bytes = agreed
        code_space.drop_all()  # Some sizes are chosen while tracing.


def _device_floats() -> int:
    return device_bytes() // 8
