"""emjax: fast EM on JAX, with batched restarts and standard errors."""

import lazy_loader

from emjax.runtime import forks as _forks  # noqa: F401 - it must be there to see a fork

__version__ = "0.1.0"

# The public names are in __init__.pyi. They load on first use, so `emjax --help` waits for no JAX.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("datasets", "plot", "sklearn")]  # pyright: ignore
