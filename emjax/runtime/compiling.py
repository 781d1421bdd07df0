"""Programs that are compiled once: found in memory, or else on disk, and only then built.

On small data XLA's optimiser takes a hundred times as long as the fit. Each program therefore gets
one of four efforts: the least for one pass over small inputs, a light one for loops over them, the
most for a pass over large inputs, and a modest one for the rest. The choice follows shapes and
never past timings, since it changes the rounding. Under a caller's `jit`, and in `solve`, the
caller's settings rule. An option is left out if XLA no longer knows it, or if XLA_FLAGS sets it.

`tests/runtime/test_compiling_once.py` holds a first fit to a budget of programs and equations.
"""

import functools
import gc
import inspect
import math
import os
import re
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import Enum
from typing import Any, ClassVar, Generic, TypeVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from emjax.runtime import cache_keys, code_space, executables, forks, hardware, notices
from emjax.runtime.executables import Executable
from emjax.runtime.trees import Module, is_transformed
from emjax.runtime.user_code import own_changes_ignored

Result = TypeVar("Result")

_FEW_NUMBERS = 40_000
_OLDER_EMITTERS = [("xla_cpu_use_fusion_emitters", False)] * (jax.__version_info__ < (0, 10))
"""They compile more quickly, in the releases that have them."""

_SHAPING_SETTINGS = (
    *("jax_enable_x64", "jax_default_matmul_precision", "jax_default_prng_impl"),
    *("jax_threefry_partitionable", "jax_numpy_dtype_promotion", "jax_numpy_rank_promotion"),
)
"""Those of JAX's settings that a user may change between two calls, and that change the code."""

_SETTINGS_FOR_JIT = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_default_device")
"""Under any of these, only JAX's own dispatch does what the user has asked for."""


class Effort(Enum):
    """How hard XLA optimises, as its options. On small data that takes longer than running."""

    LEAST = (
        ("xla_backend_optimization_level", 0),
        ("xla_llvm_disable_expensive_passes", True),
        ("xla_cpu_parallel_codegen_split_count", 2),
        *_OLDER_EMITTERS,
    )
    LIGHT = (
        ("xla_backend_optimization_level", 1),
        ("xla_llvm_disable_expensive_passes", True),
        ("xla_cpu_parallel_codegen_split_count", 2),
        ("xla_cpu_prefer_vector_width", 512),
        # Batches have a thread each, and handing their tiny operations to others only costs time.
        ("xla_cpu_enable_concurrency_optimized_scheduler", False),
        ("xla_cpu_multi_thread_eigen", False),
        *_OLDER_EMITTERS,
    )
    MODEST = tuple(_OLDER_EMITTERS)
    FULL = (("xla_cpu_prefer_vector_width", 512),)


class Elsewhere(Module):
    """An argument that stands for data which are not among its leaves."""

    size: ClassVar[float] = math.inf


class Program(Generic[Result]):
    """Like `jax.jit`, but its code is kept on disk, and its effort follows the shapes."""

    def __init__(self, function: Callable[..., Result], static: tuple[str, ...]):
        """The `static` arguments must come after all the others that are given by position."""
        self.function, self.names = function, list(inspect.signature(function).parameters)
        self.n_arrays = min(map(self.names.index, static), default=None)
        if any(p.kind is p.VAR_POSITIONAL for p in inspect.signature(function).parameters.values()):
            self.n_arrays = None
        self._lock = threading.Lock()
        self._jitted = functools.cache(self._jit)

    def __call__(self, *arguments: PyTree, **static: object) -> Result:
        """Call the function. All keywords are static: each new value compiles."""
        if self.n_arrays is not None:
            static |= zip(self.names[self.n_arrays :], arguments[self.n_arrays :])
            arguments = arguments[: self.n_arrays]
        return self.at(None, *arguments, **static)

    def at(self, effort: Effort | None, *arguments: PyTree, **static: object) -> Result:
        """Call the function, compiled with this effort; or with one that suits the sizes."""
        forks.claim_jax()
        leaves, structure = jax.tree.flatten(arguments)
        if is_transformed(leaves):  # Only the outermost program may have options.
            return self._jitted(None, tuple(static))(*arguments, **static)
        settings = jax.config.values
        if any(map(settings.get, _SETTINGS_FOR_JIT)) or not _are_plain(leaves):
            jitted = self._jitted(effort or _effort_for(arguments), tuple(static))
            return jitted(*arguments, **static)
        forms = tuple(map(_form, leaves))
        shaping = tuple(map(settings.get, _SHAPING_SETTINGS))
        key = self, effort, structure, forms, tuple(static.items()), shaping
        if (executable := code_space.LOADED.get(key)) is None:
            with self._lock:  # Threads often want the same program at once.
                if (executable := code_space.LOADED.get(key)) is None:
                    code_space.make_room()
                    executable = self._find(effort or _effort_for(arguments), arguments, static)
                    code_space.LOADED[key] = executable
        return executable.structure.unflatten(executable.compiled(*leaves))

    def _jit(self, effort: Effort | None, static: tuple[str, ...]) -> Callable[..., Result]:
        @functools.wraps(self.function)
        def traced(*arguments: PyTree, **keywords: object) -> Result:
            code_space.make_room()
            with own_changes_ignored():
                return self.function(*arguments, **keywords)

        options = _options(effort) if effort and hardware.is_cpu() else None
        return jax.jit(traced, static_argnames=static, compiler_options=options or None)

    def _find(self, effort: Effort, arguments: tuple, static: dict[str, object]) -> Executable:
        """Load the code from disk, if it is there; or else build it, and keep it there."""
        folder, key = executables.find_folder(), None
        if folder:
            name = self.function.__module__, self.function.__qualname__
            forms = jax.tree.map(lambda leaf: str(_form(leaf)), arguments)
            key = cache_keys.before_tracing(name, effort, forms, static)
            if key and (found := executables.load(folder, key)):
                return found
        with notices.compiling(), _collector_paused(), own_changes_ignored():
            lowered, structure = self._lower(arguments, static, folder is not None, bool(key))
            text = lowered.as_text() if folder else ""
            if folder and not key:  # A user's own code is known only once it has been traced.
                constants = executables.constants_of(lowered)
                unnamed = re.sub(r"_once_\w+", "", text)
                key = cache_keys.after_tracing(unnamed, constants, effort.value)
                if key and (found := executables.load(folder, key, structure)):
                    return found
            executable = Executable(_compile(lowered, effort), structure, "@lapack_" in text)
        if folder and key:
            executables.keep(folder, key, executable)
        return executable

    def _lower(
        self, arguments: tuple, static: dict[str, object], is_kept: bool, has_key: bool
    ) -> tuple[jax.stages.Lowered, PyTree]:
        """Trace the function from leaves to leaves, and return the structure of its result too."""
        (leaves, structure), found = jax.tree.flatten(arguments), []

        def flat(*leaves: Array) -> list[Array]:
            results, own = jax.tree.flatten(self.function(*structure.unflatten(leaves), **static))
            found.append(own)
            return results

        flat.__name__ = self.function.__name__
        if is_kept and jax.config.values.get("jax_compilation_cache_dir"):
            # Code that JAX reads from its own cache is broken if it is written out again. So
            # give the program a name under which JAX finds none.
            flat.__name__ += f"_once_{uuid.uuid4().hex}"
        # Where the text is to be the key, it must show the arguments that are not used too.
        return jax.jit(flat, keep_unused=is_kept and not has_key).lower(*leaves), found[0]


def compiled(*static: str) -> Callable[[Callable[..., Result]], Program[Result]]:
    """Make a decorator that turns a function into a `Program` with these static arguments."""
    return lambda function: Program(function, static)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes so many objects that Python's search for cycles takes a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _form(leaf: ArrayLike) -> tuple:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, leaf.dtype, False
    kind = jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type


def _are_plain(leaves: list[ArrayLike]) -> bool:
    """Say whether a call runs on the first CPU alone, as all the code that is kept does."""
    if not hardware.is_cpu() or not jax.sharding.get_abstract_mesh().empty:
        return False
    devices = jax.local_devices()
    if len(devices) == jax.device_count() == 1:
        return True
    return all(leaf.devices() == {devices[0]} for leaf in leaves if isinstance(leaf, jax.Array))


def _effort_for(arguments: tuple) -> Effort:
    parts = jax.tree.leaves(arguments, lambda node: isinstance(node, Elsewhere))
    are_few = sum(getattr(part, "size", 0) for part in parts) <= _FEW_NUMBERS
    return Effort.LEAST if are_few else Effort.MODEST


def _compile(lowered: jax.stages.Lowered, effort: Effort) -> jax.stages.Compiled:
    try:
        return lowered.compile(dict[str, Any](filter(_is_open, effort.value)))
    except jax.errors.JaxRuntimeError:
        return lowered.compile(_options(effort))


def _options(effort: Effort) -> dict[str, Any]:
    return dict(filter(_is_known, filter(_is_open, effort.value)))


def _is_open(option: tuple[str, Any]) -> bool:
    return f"--{option[0]}=" not in os.environ.get("XLA_FLAGS", "")


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    """Try one of XLA's options. They come and go between releases, and an unknown one raises."""
    try:
        jax.jit(lambda value: value).lower(np.float32(0)).compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
