"""Notices when a user's code has changed its meaning since it was compiled in this process.

JAX reads globals and closures once, as it traces, and then knows a function only by its identity.
So a table that is edited between two fits would leave the second with the first one's numbers.
"""

import dis
import functools
import os
import site
import sys
import sysconfig
import threading
import types
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import equinox as eqx
import jax
import jax.core
import numpy as np

from emjax.runtime import code_space

_PLAIN = (str, bytes, int, float, complex, types.NoneType, np.generic)
_MOST_WATCHED = 1024


class _Reading:
    """All that a function, class or object can read, as far as the user's own files show."""

    def __init__(self, root: object):
        self.root = root
        self.marks: list[object] = []
        self._seen: dict[int, object] = {}
        """It keeps them alive, so that no other object can take their `id`."""
        self._waiting = [root]
        while self._waiting:
            value = self._waiting.pop()
            if isinstance(value, _PLAIN):
                self.marks.append(repr(value))
            elif isinstance(value, jax.core.Tracer):
                continue
            elif id(value) not in self._seen:
                self._seen[id(value)] = value
                self.marks.append((id(value), _checksum(value)))
                self._waiting += _within(value)
            else:
                self.marks.append(id(value))


_readings: dict[int, _Reading] = {}
"""By the `id` of what was read, the latest last."""
_latest: list[int] = []
"""The keys of those that belong to the last model that was checked."""
_lock = threading.Lock()


def drop_stale_code(model: object) -> None:
    """Drop all compiled code, if anything that the user's code in `model` reads has changed."""
    found = {id(root): _Reading(root) for root in _users_code(model)}
    _latest[:] = found
    if not found:
        return
    with _lock:
        if any(_readings.pop(key, own).marks != own.marks for key, own in found.items()):
            code_space.drop_all()
        _readings.update(found)
        while len(_readings) > _MOST_WATCHED:
            del _readings[next(iter(_readings))]


@contextmanager
def own_changes_ignored() -> Iterator[None]:
    """Trace within this, so that code which counts or logs its own calls is not taken as edited."""
    known = filter(None, map(_readings.get, _latest[:]))
    unedited = [own.root for own in known if _Reading(own.root).marks == own.marks]
    yield
    with _lock:
        _readings.update({id(root): _Reading(root) for root in unedited})


def _users_code(model: object) -> Iterator[object]:
    """Find the classes, functions and other objects in a model that are not emjax's own."""
    waiting: list = [model]
    while waiting:
        node = waiting.pop()
        if isinstance(node, eqx.Module):
            waiting += vars(node).values()
            if not type(node).__module__.startswith("emjax."):
                yield type(node)
        elif isinstance(node, tuple | list):
            if node and not (type(node[0]) is type(node[-1]) is str):  # Such as many names.
                waiting += node
        elif isinstance(node, (*_PLAIN, np.ndarray, jax.Array)):
            continue
        elif isinstance(node, dict):
            waiting += node.values()
        elif isinstance(node, types.MethodType):  # Each look-up of a method makes a new object.
            yield from (node.__func__, node.__self__)
        elif isinstance(node, jax.tree_util.PyTreeDef):  # A network's classes and settings.
            kind, settings = node.node_data() or (None, None)
            waiting += [kind, settings, *node.children()]
        elif not type(node).__module__.startswith("emjax."):
            yield node


def _within(value: object) -> list[object]:
    """List what a value holds, or reads if it is code."""
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, tuple | list | set | frozenset):
        return list(value)
    if isinstance(value, types.FunctionType):
        return _read_by(value)
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, *value.keywords.values()]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, type):
        members = (m for k in value.__mro__ if _is_users(k.__module__) for m in vars(k).items())
        return [member for name, member in members if callable(member) or name[:2] != "__"]
    if isinstance(value, types.ModuleType):
        return []
    if isinstance(value, types.SimpleNamespace | eqx.Module) or _is_users(type(value).__module__):
        return [type(value), *getattr(value, "__dict__", {}).values()]
    # `jax.jit`, `staticmethod` and their like wrap a function.
    is_wrapper = callable(value) or isinstance(value, classmethod)
    return [getattr(value, "__wrapped__", None)] if is_wrapper else []


def _read_by(function: types.FunctionType) -> list[object]:
    found = [function.__code__, function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # A variable that was never set.
            found.append(cell.cell_contents)
    if not _is_users(function.__globals__.get("__name__", "")):
        return found
    names, attributes = _names_in(function.__code__)
    found += map(function.__globals__.get, names)
    for module in found:  # It grows, as `settings.tables.rates` leads through two modules.
        if isinstance(module, types.ModuleType) and _is_users(module.__name__):
            held = map(vars(module).get, attributes)
            found += [value for value in held if not any(value is other for other in found)]
    return found


@functools.lru_cache(maxsize=_MOST_WATCHED)
def _names_in(code: types.CodeType) -> tuple[list[str], list[str]]:
    """List the globals that some code loads, and all its names, with those of code within it."""
    names = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    every = list(code.co_names)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            names, every = names + _names_in(inner)[0], every + _names_in(inner)[1]
    return names, every


def _checksum(value: object) -> object:
    """Sum up the cells of an array or a frame, which can be changed in place."""
    if isinstance(value, type | jax.Array) or not hasattr(type(value), "__array__"):
        return None
    try:
        cells = np.asarray(value)
    except Exception:  # Such as a closed file's, which JAX could not read either.
        return None
    if cells.dtype.hasobject:
        return zlib.crc32(repr(cells.tolist()).encode())
    return cells.shape, zlib.crc32(cells.ravel().view(np.uint8).data)


@functools.cache
def _is_users(module: str) -> bool:
    """Say whether a module is a script, a notebook or a project's file, and not a library."""
    if module.partition(".")[0] in ("emjax", "jax", "jaxlib", "equinox", *sys.stdlib_module_names):
        return False
    libraries = sysconfig.get_path("purelib"), *site.getsitepackages(), site.getusersitepackages()
    path = getattr(sys.modules.get(module), "__file__", None) or ""
    return module == "__main__" or not path.startswith(tuple(f + os.sep for f in libraries))
