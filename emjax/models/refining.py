"""Approximations within a model, held against finer ones so that none changes a result unseen.

Their fineness is a shape of the compiled code. So the host raises it until the log-likelihood stops
changing. Under a transformation it cannot, and a warning says when that would have mattered.
"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from emjax.data.data import Data, Names
from emjax.families.fineness import Approximates
from emjax.families.status import warn
from emjax.models.checks import bound_to
from emjax.models.model import M, Model
from emjax.models.scoring import apply_to_rows
from emjax.parameters.parametrised import with_members
from emjax.runtime import hardware
from emjax.runtime.aliases import Tree
from emjax.runtime.trees import array_module, is_transformed


def _approximations(model: Model) -> list[Approximates]:
    return [member for member in with_members(model) if isinstance(member, Approximates)]


def finer(model: M, longest: int) -> M | None:
    """Raise the fineness of every approximation; or give None, if none can be raised."""
    if not any(part.finer(longest) for part in _approximations(model)):
        return None

    def is_part(node: object) -> bool:
        return isinstance(node, Approximates)

    def raised(node: Tree) -> Tree:
        return (node.finer(longest) or node) if isinstance(node, Approximates) else node

    return jax.tree.map(raised, model, is_leaf=is_part)


def as_fine_as(model: M, other: Model) -> M:
    """Give a model the fineness that another of its kind has, by taking that with its values."""
    values = dict.fromkeys(other.parameters()) | model.parameters()
    return other.updated(values)  # pyright: ignore[reportReturnType]


def differ(model: Model, terms: ArrayLike, finer_terms: ArrayLike) -> Bool[Array, ""]:
    """Say whether the terms of a log-likelihood differ by more than a model allows."""
    xp = array_module(terms, finer_terms)
    one, other = (xp.nan_to_num(own, neginf=-1e30) for own in (terms, finer_terms))
    size = xp.where(one == other, 0, abs(one) + abs(other)).sum() / 2
    # The change may come from any part, so the one that allows most decides.
    return xp.stack(
        [part.is_too_coarse(one - other, size) for part in _approximations(model)]
    ).all()


def refined(
    model: M, longest: int, log_likelihood: Callable[[M], ArrayLike]
) -> tuple[M, str | None]:
    """Raise a model's fineness until its `log_likelihood`, or each term of that, stays the same.

    Beside the model, give a sentence of warning if that never happens.
    """
    terms = None
    while (following := finer(model, longest)) is not None:
        coarse, terms = log_likelihood(model) if terms is None else terms, log_likelihood(following)
        if not differ(model, coarse, terms):
            break
        if spent := [part for part in _approximations(following) if part.has_run_out()]:
            return model, f"{spent[0].shortfall()}."
        model = following
    return model, None


def refined_for(model: M, data: Data) -> M:
    """Make a model fine enough for prepared data. If that cannot be done, warn of any need."""
    if not _approximations(model):
        return model
    model = bound_to(model, data)
    if is_transformed((model, data)):
        warn_if_coarse(model, data)
        return model
    model, doubt = refined(model, data.longest(), partial(_terms, data=data))
    if doubt:
        warn(doubt)
    return model


def warn_if_coarse(model: Model, data: Data) -> None:
    """Warn if a finer model would have another likelihood, also from within compiled code."""
    if not _approximations(model) or (following := finer(model, data.longest())) is None:
        return
    message = f"{_approximations(model)[0].shortfall()}."
    if is_transformed((model, data)):
        model, following, data = jax.lax.stop_gradient((model, following, data))
    is_coarse = differ(model, *(_terms(own.named(Names()), data) for own in (model, following)))

    def report(is_coarse: np.ndarray) -> None:
        if np.any(is_coarse):
            warn(message)

    if not is_transformed(is_coarse):
        report(np.asarray(is_coarse))
    elif hardware.can_call_back():
        jax.debug.callback(report, is_coarse)


def _terms(model: Model, data: Data) -> Array:
    return apply_to_rows(model, "row_log_prob", data)[0]
