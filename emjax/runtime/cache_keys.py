"""Names for compiled programs, which cover everything that the code depends on.

A key is a hash of emjax's source, the versions, the processor, JAX's settings, and the types and
shapes of the arguments, so a hit needs no tracing. If an argument brings a user's code, the lowered
program and every constant that it holds take the place of the source and the arguments.
"""

import dataclasses
import enum
import functools
import hashlib
import os
import platform
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib.version
import numpy as np

_PACKAGE = Path(__file__).parents[1]
_HARMLESS_SETTINGS = ("cache", "log_compiles", "logging", "traceback_filtering")
_PROCESSOR_FIELDS = ("model name", "flags", "Features", "CPU implementer", "CPU part")


class _ForeignCodeError(Exception):
    """An argument brings code that is not emjax's, which only tracing can see."""


def before_tracing(*parts: object) -> str | None:
    """Name a program by its arguments. Return None unless emjax's source decides all of it."""
    if not _SOURCES or _list_sources() != _SOURCES:  # It was edited after this process began.
        return None
    try:
        return _hashed(_source_digest(), _described(parts))
    except _ForeignCodeError:
        return None


def after_tracing(text: str, constants: Sequence[object], options: object) -> str | None:
    """Name a program by its lowered text, and the constants that the text leaves out.

    Return None if it calls back into this process, or holds more than plain numbers.
    """
    are_plain = (
        isinstance(c, np.ndarray | jax.Array) and isinstance(c.dtype, np.dtype) for c in constants
    )
    if "callback" in text or not all(are_plain):
        return None
    # The text gives their shapes and types.
    digests = [hashlib.sha256(np.asarray(c).tobytes()).hexdigest() for c in constants]
    return _hashed(text, digests, options)


def _hashed(*parts: object) -> str:
    settings = sorted(
        (name, str(value))
        for name, value in jax.config.values.items()
        if not any(word in name for word in _HARMLESS_SETTINGS)
    )
    whole = parts, settings, os.environ.get("XLA_FLAGS", ""), _platform()
    return hashlib.sha256(repr(whole).encode()).hexdigest()


def _described(value: Any) -> object:
    """Describe a value in plain terms that are the same in every process."""
    kind = type(value)
    if value is None or kind in (str, int, float, bool) or isinstance(value, np.generic | np.dtype):
        return repr(value)
    if kind in (tuple, list):
        return kind.__name__, list(map(_described, value))
    if kind is dict:
        return "dict", _described(list(value.items()))
    if not kind.__module__.startswith("emjax."):
        raise _ForeignCodeError
    name = f"{kind.__module__}.{kind.__qualname__}"
    if isinstance(value, enum.Enum):
        return name, value.name
    if dataclasses.is_dataclass(value):
        return name, _described([getattr(value, f.name) for f in dataclasses.fields(value)])
    if isinstance(value, tuple):
        return name, _described(list(value))
    raise _ForeignCodeError


def _list_sources() -> list[tuple[str, int, int]]:
    found = []
    for folder, folders, names in os.walk(_PACKAGE):
        folders[:] = [name for name in folders if name != "__pycache__"]
        for path in (os.path.join(folder, name) for name in names if name.endswith(".py")):
            try:
                facts = os.stat(path)
            except OSError:
                return []
            found.append((path, facts.st_size, facts.st_mtime_ns))
    return sorted(found)


_SOURCES = _list_sources()


@functools.cache
def _source_digest() -> str:
    digest = hashlib.sha256()
    for path, size, _ in _SOURCES:
        digest.update(f"{os.path.relpath(path, _PACKAGE)} {size}".encode())
        digest.update(Path(path).read_bytes())
    return digest.hexdigest()


@functools.cache
def _platform() -> tuple:
    versions = jax.__version__, jaxlib.version.__version__, eqx.__version__, np.__version__
    try:
        with open("/proc/cpuinfo") as file:
            lines = file.read(2**14).split("\n\n")[0].splitlines()
        processor = [line for line in lines if line.split(":")[0].strip() in _PROCESSOR_FIELDS]
    except OSError:
        processor = []
    # Where the features cannot be read, no other machine's code is taken.
    return sys.version, versions, platform.machine(), processor or platform.node()
