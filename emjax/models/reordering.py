"""A user's own order of the components, which everything that names a component follows."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from emjax.families.components import Components
from emjax.families.composite.assortment import Assortment
from emjax.families.composite.independent import Independent
from emjax.models.naming import given_names
from emjax.parameters.dirichlet import Dirichlet
from emjax.parameters.parametrised import require_parameters
from emjax.parameters.prior import FunctionPrior
from emjax.runtime.aliases import Tree
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced, replace, take


def reorder(model: Any, order: Sequence[int] | np.ndarray) -> Any:
    """Renumber the components of a mixture or an HMM, so that `order[j]` becomes number `j`."""
    require_parameters(model)
    order, k = np.asarray(order), model.n_latent
    if order.dtype.kind not in "iu" or order.shape != (k,) or set(order) != set(range(k)):
        raise RefusalError(f"order must hold each of 0 to {k - 1} once, not {order.tolist()}")
    if (order == np.arange(k)).all():
        return model
    moved = _with_prior(model, order, _model_in_order)
    if not model.names.classes:
        return moved
    names = given_names(model, model.names.classes)
    return moved.named(model.names._replace(classes=tuple(names[j] for j in order)))


def prior_in_order(prior: Tree, order: np.ndarray) -> Tree:
    """Reorder a Dirichlet prior, every axis of which runs over the components."""
    if not isinstance(prior, Dirichlet) or not prior.concentration.ndim or is_traced(order):
        return prior  # Compiled code sorts only components that their prior treats alike.
    index = np.ix_(*[order] * prior.concentration.ndim)
    return replace(prior, concentration=prior.concentration[index])


def _with_prior(holder: Any, order: np.ndarray, move: Callable[[Any, np.ndarray], Any]) -> Any:
    """Reorder a model or a family. A function that is its prior still gets the old order."""
    moved = move(holder, order)
    if not isinstance(prior := holder.prior, FunctionPrior):
        return moved
    blank = moved.updated(dict.fromkeys(moved.parameters()))

    def log_prior(parameters: dict[str, Array]) -> Any:
        return prior.function(move(blank.updated(parameters), order.argsort()).parameters())

    return replace(moved, prior=FunctionPrior(log_prior))


def _model_in_order(model: Any, order: np.ndarray) -> Any:
    family = _with_prior(model.components, order, _family_in_order)
    prior = prior_in_order(model.prior, order)
    return replace(model, selector=model.selector.reordered(order), components=family, prior=prior)


def _family_in_order(stack: Any, order: np.ndarray) -> Any:
    if isinstance(stack, Assortment):
        return _parts_in_order(stack, order)
    if isinstance(stack, Independent):
        return stack.with_parts(_with_prior(part, order, _family_in_order) for part in stack.parts)
    own = stack.own_parameters()
    if not own and (order != np.arange(len(order))).any():
        raise TypeError(f"the components of {stack.describe()} have a set order")
    return taken(stack, order)


def taken(stack: Components, index: int | np.ndarray) -> Components:
    """Index the components of a stack whose parameters may not yet have their full shapes."""
    # One number that was given for all the components is the same in any order.
    own = {name: value for name, value in stack.own_parameters().items() if value.ndim}
    return stack.updated(take(own, index))


def _parts_in_order(stack: Assortment, order: np.ndarray) -> Assortment:
    """Reorder the families of a list, each with its name, and the components within each."""
    owners = np.repeat(np.arange(len(stack.parts)), [size or 1 for size in stack.sizes])[order]
    places = list(dict.fromkeys(owners.tolist()))
    if np.count_nonzero(np.diff(owners)) >= len(places):
        raise RefusalError(
            f"order must keep together the components of a part of {stack.describe()}"
        )

    def part(i: int) -> Components:
        own, family = order[owners == i], stack.parts[i]
        return _with_prior(family, own - own.min(), _family_in_order) if stack.sizes[i] else family

    names, sizes = (tuple(each[i] for i in places) for each in (stack.part_names, stack.sizes))
    return replace(stack, parts=tuple(map(part, places)), part_names=names, sizes=sizes)
