"""What `models/` does for a family, which lies below it and so cannot import it.

A family alone is evaluated as a model of one component. `emjax/__init__.py` fills the slot. That
file runs before any other of the package, so the slot is never empty. This one imports no JAX.
"""

from collections.abc import Callable
from typing import NamedTuple


class Models(NamedTuple):
    """The functions of the same names in `models/single.py`, `queries.py` and `margins.py`."""

    single: Callable
    conformed_stack: Callable
    expectation: Callable
    cdf: Callable
    quantile: Callable
    marginal: Callable
    condition: Callable


models: Callable[[], Models]
"""The slot. Its first call imports the models."""
