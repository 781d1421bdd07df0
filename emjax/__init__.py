"""emjax: fast EM on JAX, with batched restarts and standard errors."""

from functools import cache as _cache

import lazy_loader

from emjax.families import slot as _slot
from emjax.runtime import forks as _forks  # noqa: F401 - it must be there to see a fork

__version__ = "0.1.0"

# The public names are in __init__.pyi. They load on first use, so `emjax --help` waits for no JAX.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("datasets", "plot", "sklearn")]  # pyright: ignore


@_cache
def _models() -> _slot.Models:
    from emjax.models import margins, queries, single  # noqa: PLC0415 - they import JAX

    return _slot.Models(
        single.single,
        queries.conformed_stack,
        queries.expectation,
        queries.cdf,
        queries.quantile,
        margins.marginal,
        margins.condition,
    )


_slot.models = _models
