"""Idle components, which make the number of components a value and not a shape.

An idle component is a copy of the first one, with probability zero. EM keeps a probability of
zero, so the fit is the same as without it. Idle components cost arithmetic, so only small fits
get them, and the candidates of `select`.

Among several Gaussian candidates, the covariance structure is a value too: the covariances are
stored unrestricted, and a `switch` in the M-step restricts them. A batch holds one structure, so
only one branch runs.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from emjax.families.composite.assortment import Assortment
from emjax.families.elliptical.interchangeable import interchangeable, restored
from emjax.families.fineness import Integrates
from emjax.families.gaussian import Gaussian
from emjax.models.model import M, Model
from emjax.numerics.newton import Newton
from emjax.parameters.parametrised import with_members
from emjax.parameters.zeros import given_zeros
from emjax.runtime.trees import replace


def usual_capacity(count: int) -> int:
    """Round a number of components up to 4, 6, 9, 12, 16, 20 and so on."""
    side = max(math.isqrt(count - 1) + 1, 2)
    return side * (side - 1) if 4 < count <= side * (side - 1) else side**2


def can_idle(model: Any) -> bool:
    """Say whether a model is the same with idle components as without."""
    if not hasattr(model, "selector") or not model.selector.takes_idle() or model._has_ranges:
        return False
    if given_zeros(model):
        return False
    family, members = model.components, with_members(model)
    return (
        not isinstance(family, Assortment)
        and bool(set(family.parameter_names()) - set(family.shared()))
        and not any(isinstance(member, Model | Integrates) for member in members[1:])
        and all(getattr(member, "prior", None) is None for member in members)
        and all(isinstance(getattr(member, "maximizer", Newton()), Newton) for member in members)
    )


class Padding(NamedTuple):
    """The form in which a model is run, so that other sizes and structures share its code."""

    capacity: int | None = None
    """The number of components, the idle ones included. With None, the model is run as it is."""
    gaussian: Gaussian | None = None
    """The model's family, if its covariance structure is to be a value too."""

    @staticmethod
    def among(models: Iterable[Model], model: Model, largest: int) -> "Padding | None":
        """Find what `model` can share with others, of up to so many components, if anything."""
        if not can_idle(model):
            return None
        own, others = _gaussian_of(model), filter(None, map(_gaussian_of, models))
        n_alike = own and sum((g.form.n_axes == 2) == (own.form.n_axes == 2) for g in others)
        capacity = usual_capacity(largest) if largest <= 9 else largest
        return Padding(capacity, own if n_alike and n_alike > 1 else None)

    def at_capacity(self, model: Any) -> Model:
        """Give a model the shapes for which a plan is made."""
        return model.resized(self.capacity)

    def added(self, model: M) -> M:
        """Put a model on the host into this form."""
        if self.capacity is None or not can_idle(model):
            return model
        padded = with_idle(model, self.capacity)
        if self.gaussian is None:
            return padded
        return replace(padded, components=interchangeable(padded.components))

    def removed(self, padded: M) -> M:
        """Undo `added`."""
        model = without_idle(padded)
        if self.gaussian is None:
            return model
        return replace(model, components=restored(model.components, self.gaussian))


def _gaussian_of(model: Model) -> Gaussian | None:
    family = getattr(model, "components", None)
    return family if type(family) is Gaussian else None


def with_idle(model: Any, capacity: int) -> Any:
    """Add idle components until a model on the host has `capacity` in all."""
    k = model.n_latent
    in_use = np.arange(capacity) < k
    padded = model.reordered(np.arange(capacity) * in_use, in_use)
    return replace(padded.resized(capacity), _n_in_use=np.int32(k))


def without_idle(model: Any) -> Any:
    """Drop any idle components of a model on the host."""
    if getattr(model, "_n_in_use", None) is None:
        return model
    k = int(model.n_in_use())
    return model.reordered(np.arange(k)).resized(k)
