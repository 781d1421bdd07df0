"""Compiled programs, written to the cache's folder and loaded from it.

JAX's `serialize_executable` is experimental. So code is kept only under the releases that have been
tested, and any failure counts as a miss.
"""

import importlib
import os
import pickle
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np

from emjax.runtime import cache_folder

TESTED_RELEASES = ("0.9.2", "0.11.2", "0.12.1", "0.12.2")
"""Releases differ in what they serialise with the code. Add one if `tests/runtime` passes on it."""

_LOG_LEVELS = {"DEBUG": 0, "INFO": 0, "WARNING": 1, "ERROR": 2, "CRITICAL": 3}
_is_muted = threading.Lock()


class Executable(NamedTuple):
    """Machine code from the leaves of some arguments to the leaves of a result."""

    compiled: jax.stages.Compiled
    structure: Any
    """That of the result."""
    calls_lapack: bool


def is_tested() -> bool:
    """Say whether code may be kept on disk under this release of JAX."""
    return jax.__version__ == jaxlib.version.__version__ and jax.__version__ in TESTED_RELEASES


def find_folder() -> Path | None:
    """Find the folder to keep code in. Return None if none is to be kept."""
    return cache_folder.find() if is_tested() else None


def constants_of(lowered: jax.stages.Lowered) -> list[object]:
    """List the large constants that JAX leaves out of a program's text, but keeps with its code."""
    return list(lowered._lowering.const_args)  # pyright: ignore[reportAttributeAccessIssue]


def keep(folder: Path, key: str, executable: Executable) -> None:
    """Write an executable to the cache, if this JAX can serialise it."""
    compiled, structure, calls_lapack = executable
    with suppress(Exception):
        code = _serializer().serialize(compiled)
        # Equinox's tree structures do not survive pickling, but its modules do.
        outline = structure.unflatten([0] * structure.num_leaves)
        cache_folder.write(folder, key, pickle.dumps((code, pickle.dumps(outline), calls_lapack)))


def load(folder: Path, key: str, structure: Any = None) -> Executable | None:
    """Load what `keep` wrote, with its own result's structure by default; or return None."""
    if (content := cache_folder.read(folder, key)) is None:
        return None
    try:
        code, outline, calls_lapack = pickle.loads(content)
        if calls_lapack:  # Lowering registers LAPACK's kernels, without which loading crashes.
            jax.jit(jnp.linalg.cholesky).lower(np.ones((1, 1), np.float32))
        devices = jax.local_devices()[:1]
        with _muted():
            compiled = _serializer().deserialize_and_load(*code, execution_devices=devices)
        structure = structure or jax.tree.structure(pickle.loads(outline))
        return Executable(compiled, structure, calls_lapack)
    except Exception:
        return None


def _serializer() -> ModuleType:
    return importlib.import_module("jax.experimental.serialize_executable")


@contextmanager
def _muted() -> Iterator[None]:
    """Silence XLA, which on each load mistakes its own tuning flags for processor features."""
    set_level = getattr(importlib.import_module("jaxlib.utils"), "absl_set_min_log_level", id)
    usual = os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1")
    level = _LOG_LEVELS.get(str(jax.config.values.get("jax_logging_level")), int(usual or 0))
    with _is_muted:
        set_level(3)
        try:
            yield
        finally:
            set_level(level)
