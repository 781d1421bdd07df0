"""Idle components, which make the number of components a value and not a shape.

An idle component is a copy of the first one, with probability zero. EM keeps a probability of
zero, so the fit is the same as without it.
"""

import math
from typing import Any

import numpy as np

from emjax.families.composite.assortment import Assortment
from emjax.models.model import Model
from emjax.numerics.newton import Newton
from emjax.parameters.parametrised import with_members
from emjax.parameters.zeros import given_zeros
from emjax.runtime.trees import replace


def usual_capacity(count: int) -> int:
    """Round a number of components up to 4, 9, 16 and so on."""
    return max(math.isqrt(count - 1) + 1, 2) ** 2


NEVER = -1e4
"""Log-odds whose odds are exactly zero."""


def can_idle(model: Any) -> bool:
    """Say whether a model is the same with idle components as without."""
    if not hasattr(model, "selector") or not model.selector.takes_idle() or model.has_ranges():
        return False
    if given_zeros(model):
        return False
    family, members = model.components, with_members(model)
    return (
        not isinstance(family, Assortment)
        and bool(set(family.parameter_names()) - set(family.shared()))
        and not any(isinstance(member, Model) for member in members[1:])
        and all(getattr(member, "prior", None) is None for member in members)
        and all(isinstance(getattr(member, "maximizer", Newton()), Newton) for member in members)
    )


def with_idle(model: Any, capacity: int | None) -> Any:
    """Add idle components until a model on the host has `capacity` in all. With None, add none."""
    if capacity is None:
        return model
    k = model.n_latent
    sources = np.where(np.arange(capacity) < k, np.arange(capacity), 0)
    values: dict[str, Any] = {
        name: value[sources] for name, value in model.components.own_parameters().items()
    }
    for name, value in model.selector.parameters().items():
        values[name] = padded = value[sources]
        if name == "transition":
            values[name] = np.pad(padded, ((0, 0), (0, capacity - k)))
        elif name == "gate":
            padded[k:, 0] = NEVER
        else:
            padded[k:] = 0
    return replace(model.updated(values).resized(capacity), _n_in_use=np.int32(k))


def without_idle(model: Any) -> Any:
    """Drop any idle components of a model on the host."""
    if getattr(model, "_n_in_use", None) is None:
        return model
    k = int(model.n_in_use())
    values = model.components.own_parameters() | model.selector.parameters()
    kept = {name: value[:k] for name, value in values.items()}
    if "transition" in model.selector.parameters():
        kept["transition"] = kept["transition"][:, :k]
    return model.updated(kept).resized(k)
