"""Memory for compiled code. Each kernel maps memory, and XLA aborts if Linux refuses a map.

A new kind of fit takes up to 2,000 of the 65,530 maps that Linux usually allows a process. All
compiled code is dropped at four fifths of the limit.
"""

import gc
import math
import time
from pathlib import Path
from typing import Any

import jax

_LIMIT = Path("/proc/sys/vm/max_map_count")
_SECONDS_BETWEEN_LOOKS = 3.0
"""Counting maps takes milliseconds, and compilation uses under 1% of the limit in a second."""
_last_look = -math.inf

LOADED: dict[tuple, Any] = {}
"""The programs that emjax has compiled or loaded in this process, by their arguments' forms."""


def make_room(most: float = 0.8) -> None:
    """Drop JAX's compiled code if the process uses more than the fraction `most` of its maps."""
    global _last_look
    if time.monotonic() < _last_look + _SECONDS_BETWEEN_LOOKS:
        return
    _last_look = time.monotonic()
    if _fraction_used() > most:
        drop_all()
        gc.collect()


def drop_all() -> None:
    """Drop all the code that this process has traced or compiled, JAX's too."""
    LOADED.clear()
    jax.clear_caches()


def _fraction_used() -> float:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") / int(_LIMIT.read_text())
    except OSError:
        return 0.0
