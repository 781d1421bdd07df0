"""The way in to the pure functions, whose data may be sharded."""

from collections.abc import Iterable
from typing import Any

import jax

from emjax.data.data import Data
from emjax.models.model import as_model
from emjax.models.problem import Problem, validate
from emjax.runtime import meshes


def validate_anywhere(model: Any, data: Any, fixed: str | Iterable[str] = ()) -> Problem:
    """Do as `validate`, but gather sequences first, since preparing them reads across rows."""
    if as_model(model).unit == "sequence" and isinstance(data, jax.Array | Data):
        data = meshes.replicated(data)
    return validate(model, data, fixed)
