"""A model as a special case of a larger one: with more components, or freer covariances."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from emjax.families.composite.assortment import Assortment
from emjax.families.composite.base import Part
from emjax.families.gaussian import Gaussian
from emjax.models.checks import leading_parameter
from emjax.models.model import Model
from emjax.models.state_space.model import StateSpace
from emjax.models.switching import Switching
from emjax.parameters.parametrised import with_members
from emjax.parameters.prior import has_prior
from emjax.runtime.trees import replace

_LETTERS = {"full": "VVV", "tied": "EEE", "diag": "VVI", "spherical": "VII"}


def with_twins(larger: Any, smaller: Any, copied: Int[np.ndarray, " further"]) -> Model:
    """Write a fitted model as a larger one, of the same distribution, on the host.

    Each further component is a copy of one in `copied`, and they share its probability equally.
    """
    part = _grown_part(larger, smaller)
    if part is not None:  # Only its components can have twins.
        copied = part.span.start + (copied - part.span.start) % (part.span.stop - part.span.start)
    sources = np.r_[np.arange(smaller.n_latent), copied].astype(int)
    sources = sources[places_within(larger, smaller).argsort()]
    shares = 1 / np.bincount(sources)[sources].astype(leading_parameter(smaller).dtype)
    if part is not None:
        own = sources[part.span.start : part.span.stop + len(copied)] - part.span.start
        grown = {f"{part.name}.{n}": v for n, v in part.stack.take(own).parameters().items()}
        chances = smaller.selector.reordered(sources, shares).parameters()
        return larger.updated(smaller.parameters() | chances | grown)
    twins = smaller.reordered(sources, shares)
    values = twins.parameters()
    if type(twins.components) is Gaussian:
        values["covariance"] = _covariance_for(larger.components, twins.components)
    return larger.updated(values)


def places_within(larger: Any, smaller: Any) -> Int[np.ndarray, " k"]:
    """Number a smaller model's components as a larger one does, and then the further ones."""
    numbers = np.arange(int(larger.n_in_use()))
    if (part := _grown_part(larger, smaller)) is None:
        return numbers
    further = np.arange(len(numbers) - smaller.n_latent) + part.span.stop
    return np.r_[np.delete(numbers, further), further]


def _grown_part(larger: Any, smaller: Any) -> Part | None:
    """Find the family in a smaller model's list of which a larger one has more components."""
    if not isinstance(smaller.components, Assortment):
        return None
    sizes = zip(smaller.components.placed(), smaller.components.sizes, larger.components.sizes)
    return next((part for part, few, many in sizes if few != many), None)


def _covariance_for(freer: Any, stack: Any) -> np.ndarray:
    """Give a stack's covariances the shape that a structure which contains its own has."""
    (k, d), own, wanted = stack.mean.shape, stack.form, freer.form
    covariance = stack.covariance[None] if own.is_shared else stack.covariance
    if own.n_axes == 0 < wanted.n_axes:
        covariance = np.repeat(covariance[:, None], d, 1)
    if own.n_axes < 2 == wanted.n_axes:
        covariance = covariance[..., None] * np.eye(d, dtype=covariance.dtype)
    if wanted.is_shared:
        return covariance[0, ...]
    return np.broadcast_to(covariance, (k, *covariance.shape[1:])).copy()


def resizes(model: Any, other: Any) -> bool:
    """Say whether two mixtures, or two HMMs, are alike but for their sizes and their values."""
    if not all(isinstance(m, Switching) for m in (model, other)):
        return False
    if isinstance(other.components, Assortment):  # Its parts set its size.
        return False
    return jax.tree.structure(other.resized(model.n_latent)) == jax.tree.structure(model)


def frees_covariances(model: Any, other: Any) -> bool:
    """Say whether two models are alike but for their sizes, and the first's freer Gaussians."""
    both = model, other
    if not all(isinstance(m, Switching) and type(m.components) is Gaussian for m in both):
        return False
    if model.parameters() or other.parameters():
        return False
    letters = (_LETTERS.get(m.components.structure, m.components.structure) for m in both)
    is_freer = all("IEV".index(own) >= "IEV".index(theirs) for own, theirs in zip(*letters))
    return (
        is_freer
        and not has_prior(other)
        and resizes(model, replace(other, components=model.components))
    )


def differing_count(null: Model, alternative: Model) -> str | None:
    """Name the components or states whose number differs anywhere within two models."""
    if null.n_latent != alternative.n_latent:
        return f"{max(null, alternative, key=lambda model: model.n_latent).latent_name}s"
    if isinstance(alternative, StateSpace) and not isinstance(null, StateSpace):
        return "states"  # A model without states counts as one of a single class.
    inner = [with_members(model)[1:] for model in (null, alternative)]
    within = [[m.n_latent for m in own if isinstance(m, Model) and m.n_latent > 1] for own in inner]
    if within[0] != within[1]:
        return "components"
    parts = [[m for m in own if isinstance(m, Assortment)] for own in inner]
    do_parts_differ = any(_sizes(one, one) != _sizes(other, one) for one, other in zip(*parts))
    return "each family's components" if do_parts_differ else None


def _sizes(assortment: Assortment, like: Assortment) -> list[int]:
    """Count each part's components: in the order of `like`, if the parts have the same names."""
    sizes = dict(zip(assortment.part_names, assortment.sizes))
    return [
        sizes[n] or 1 for n in (like.part_names if set(like.part_names) == set(sizes) else sizes)
    ]
