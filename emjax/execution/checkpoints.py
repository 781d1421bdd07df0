"""The state of a race on disk, so that a fit that was killed goes on where it was."""

import dataclasses
import functools
import hashlib
import os
import time
import types
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from emjax.data.data import Data
from emjax.execution.shards.processes import Processes
from emjax.numerics.gradient_steps import Optax
from emjax.runtime import archive
from emjax.runtime.archive import AnyPath
from emjax.runtime.refusals import RefusalError

_KIND, _FORMAT = "emjax checkpoint", 2
_VERSION = 4
"""Raise it whenever a released checkpoint could no longer be resumed, so that one is told why."""
_ROWS_AT_ONCE = 2**16
_ADVICE = "give another path, or delete it to begin again"


def digest_rows(batches: Iterable[Data]) -> str:
    """Hash some rows, in a way that does not depend on where their batches end."""
    hashes = {}
    for data in batches:
        for path, array in jax.tree.leaves_with_path(data):
            fresh = hashlib.sha256(str(array.shape[1:]).encode())
            own = hashes.setdefault(jax.tree_util.keystr(path), fresh)
            for first in range(0, len(array), _ROWS_AT_ONCE):
                own.update(np.ascontiguousarray(array[first : first + _ROWS_AT_ONCE]))
    return digest({name: own.hexdigest() for name, own in hashes.items()})


def digest(value: object) -> str:
    """Hash a description of `value` that is the same in every process and session."""
    return hashlib.sha256(repr(_described(value)).encode()).hexdigest()


def _described(value: object) -> object:
    if isinstance(value, np.ndarray | jax.Array):
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        content = hashlib.sha256(array.tobytes()).hexdigest()
        return str(value.dtype), value.shape, content
    if isinstance(value, Optax):
        progress = value.steps, value.state, value.pace
        return "Optax", _settings(value.optimizer), _described(progress)
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return type(value).__qualname__, _described(fields)
    if isinstance(value, dict):
        return [(key, _described(entry)) for key, entry in value.items()]
    if isinstance(value, list | tuple):
        return list(map(_described, value))
    if isinstance(value, str | int | float | np.generic | None):
        return value
    # A function cannot be compared from one run to the next, beyond its name.
    return getattr(value, "__qualname__", type(value).__qualname__)


def _settings(value: object, within: tuple[int, ...] = ()) -> object:
    """Describe an optimiser. Its functions have common names, and close over what sets it apart."""
    if id(value) in within:
        return None
    inner = functools.partial(_settings, within=(*within, id(value)))
    if isinstance(value, types.FunctionType):
        cells = list(map(_content, value.__closure__ or ()))
        constants = [c for c in value.__code__.co_consts if isinstance(c, int | float)]
        defaults = value.__defaults__, value.__kwdefaults__
        return value.__qualname__, inner([cells, constants, *defaults])
    if isinstance(value, types.MethodType):
        return inner([value.__func__, value.__self__])
    if isinstance(value, functools.partial):
        return inner([value.func, value.args, value.keywords])
    if isinstance(value, dict):
        return [(_described(key), inner(entry)) for key, entry in value.items()]
    if isinstance(value, list | tuple):
        return list(map(inner, value))
    if type(value).__module__.startswith("optax") and hasattr(value, "__dict__"):
        return type(value).__qualname__, inner(vars(value))
    return _described(value)


def _content(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # A variable that was never set.
        return None


Snapshot = dict[str, PyTree]
"""Copies of arrays, by name, which a file can hold."""


class Checkpoint:
    """A file that holds the state of a race. Only the first process touches it."""

    def __init__(self, path: AnyPath, every: float, identity: dict[str, str], processes: Processes):
        self.path, self.every, self.identity, self.processes = path, every, identity, processes
        self.saved_at = time.monotonic()

    def resume(self, first: Snapshot) -> Snapshot | None:
        """Read the file's state; or write the `first`, so that a bad path fails at once."""
        has_file = self.processes.rank == 0
        return self.processes.attempt(lambda: self._read_or_begin(first) if has_file else None)[0]

    def _read_or_begin(self, first: Snapshot) -> Snapshot | None:
        if not os.path.exists(self.path):
            return self._write(first)
        saved = archive.read(self.path, _KIND, _FORMAT)
        other_version = RefusalError(f"{self.path} is from another version of emjax; {_ADVICE}")
        if saved.get("version") != _VERSION:
            raise other_version
        for name, own in self.identity.items():
            if saved["identity"].get(name) != own:
                raise RefusalError(
                    f"{self.path} is the checkpoint of a fit with other {name}; {_ADVICE}"
                )
        both = saved["race"], first
        theirs, ours = ([(a.shape[1:], a.dtype) for a in snapshot["arrays"]] for snapshot in both)
        if theirs != ours:
            raise other_version
        return saved["race"]

    def save(self, race: Snapshot, at_once: bool) -> None:
        """Write the race's state if `at_once`, or if enough time has passed since the last."""
        is_time = at_once or time.monotonic() - self.saved_at >= self.every
        is_due = self.processes.rank == 0 and is_time
        self.processes.attempt(lambda: self._write(race) if is_due else None)

    def _write(self, race: Snapshot) -> None:
        content = {"version": _VERSION, "identity": self.identity, "race": race}
        archive.write(self.path, _KIND, _FORMAT, content)
        self.saved_at = time.monotonic()
