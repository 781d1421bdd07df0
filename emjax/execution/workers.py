"""Host threads. XLA leaves cores idle on cache-sized blocks, but a compiled call frees the GIL."""

import importlib
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Self, TypeVar

import jax

from emjax.runtime import cores, hardware
from emjax.runtime.precision import full_precision

Item = TypeVar("Item")
Result = TypeVar("Result")

_blas_is_limited = threading.Lock()


@contextmanager
def quiet_blas(needed: bool) -> Iterator[None]:
    """Keep BLAS to one thread: its others spin after each factorisation, on cores that we need."""
    # Overlapping fits must not nest the limit, or the last to end would restore the wrong count.
    if not (needed and _blas_is_limited.acquire(blocking=False)):
        yield
        return
    try:
        with importlib.import_module("threadpoolctl").threadpool_limits(1, "blas"):
            yield
    finally:
        _blas_is_limited.release()


def available_threads() -> int:
    """Count the cores that affinity, a quota and OMP_NUM_THREADS allow; on an accelerator, 1."""
    return cores.usable() if hardware.is_cpu() else 1


class Workers:
    """A pool of threads that compute in full precision, on the device that its maker chose."""

    def __init__(self, count: int):
        self.count, self._device = count, hardware.chosen_device()
        self._pool = ThreadPoolExecutor(count, thread_name_prefix="emjax")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def submit(self, function: Callable[[Item], Result], item: Item) -> Future[Result]:
        """Begin `function(item)` on one of the threads."""
        return self._pool.submit(_work, self._device, function, item)

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Apply `function` to each item, side by side, and return the results in order."""
        work = partial(_work, self._device, function)
        if len(items) == 1 or self.count == 1:
            return [work(item) for item in items]
        return list(self._pool.map(work, items))


def _work(device: object, function: Callable[[Item], Result], item: Item) -> Result:
    with full_precision(), nullcontext() if device is None else jax.default_device(device):
        return jax.block_until_ready(function(item))
