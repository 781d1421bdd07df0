"""A forked process inherits JAX's locks but not its threads, so any computation would hang."""

import os
import sys
from pathlib import Path

_FORKED_WITHOUT_EXEC = 0x40

_owner: int | None = None
"""The process in which JAX's threads were started."""


def claim_jax() -> None:
    """Note that this process uses JAX. Raise if it was forked from one that already did."""
    global _owner
    _owner = _owner or os.getpid()
    if _owner != os.getpid():
        raise RuntimeError(
            "this process was forked from one that had already used JAX, so it would hang; start "
            'workers with multiprocessing.get_context("spawn"), or fork before the first fit'
        )


def _has_used_jax() -> bool:
    """Allow for a program that has used JAX by itself. JAX has no public way to ask that."""
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _before_fork() -> None:
    global _owner
    if _has_used_jax():
        _owner = _owner or os.getpid()


def _has_lost_jaxs_threads() -> bool:
    """Ask Linux whether this process is a fork that has none of the threads that XLA names."""
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        names = {(thread / "comm").read_bytes() for thread in Path("/proc/self/task").iterdir()}
    except (OSError, IndexError):
        return False
    return bool(flags & _FORKED_WITHOUT_EXEC) and len(names) == 1


if _has_used_jax() and _has_lost_jaxs_threads():  # The fork came before emjax was imported.
    _owner = os.getppid() or -1
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork)
