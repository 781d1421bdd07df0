"""The items of an item response model, along one trait."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from emjax.api.result import Fit
from emjax.data.data import Data
from emjax.families.latent_trait.family import LatentTrait
from emjax.models.switching import Switching
from emjax.parameters.parametrised import require_parameters
from emjax.plot.common import Subject, axes_for, colours, finish, literal, position_of, titled
from emjax.runtime.arguments import whole_number
from emjax.runtime.refusals import RefusalError

_TRAIT = np.linspace(-4, 4, 161)


def items(fit: Subject, *, item: str | int | None = None, trait: int = 0) -> Figure:
    """Draw the items' characteristic curves, beside their information and the whole test's.

    An item of more than two levels shows its expected score, counted from 0. In a mixture, each
    component has a row of the figure.

    Args:
        fit: A `Fit` of a `LatentTrait` or of a mixture of them, or such a model with parameters.
        item: The name or position of one item, to show the probability of each of its levels.
        trait: The trait to vary. The others are held at zero.

    Returns:
        The new figure.

    Examples:
        >>> import emjax as em
        >>> model = em.LatentTrait(discrimination=[1.0, 2.0], intercept=[0.0, -1.0])
        >>> [ax.get_ylabel() for ax in em.plot.items(model).axes]
        ['probability', 'information']
    """
    model = fit.model if isinstance(fit, Fit) else fit
    each = (
        list(map(model.component, range(model.n_latent)))
        if isinstance(model, Switching)
        else [model]
    )
    if not (families := [own for own in each if isinstance(own, LatentTrait)]):
        raise TypeError(f"items shows a LatentTrait, not {model.describe()}")
    size = 10, 0.4 + 3.4 * len(each)
    figure, rows = plt.subplots(len(each), 2, figsize=size, squeeze=False, layout="constrained")
    for j, (family, (left, right)) in enumerate(zip(families, rows)):
        require_parameters(family)
        _draw(family, item, trait, axes_for(left), axes_for(right))
        if isinstance(model, Switching) and len(each) > 1:
            left.set_title(f"{model.latent_name} {j}", loc="left")
    return figure


def _draw(family: LatentTrait, item: str | int | None, trait: int, left: Axes, right: Axes) -> None:
    if whole_number("trait", trait, 0) >= family.n_traits:
        raise RefusalError(f"trait is {trait}, but {family.describe()} has {family.n_traits}")
    curves = family.curves(np.outer(_TRAIT, np.eye(family.n_traits)[trait]))
    chances, information = (
        np.asarray(curves.probabilities),
        np.asarray(curves.information)[..., trait],
    )
    blank = Data(np.full((1, chances.shape[1]), np.nan), columns=family.columns)
    names, across = (
        titled(blank.header().y, "item"),
        "trait" if family.n_traits == 1 else f"trait {trait}",
    )
    if item is None:
        scores = chances @ np.arange(chances.shape[2])
        for name, tint, score, own in zip(names, colours(len(names)), scores.T, information.T):
            left.plot(_TRAIT, score, color=tint)
            right.plot(_TRAIT, own, color=tint, label=literal(name))
        finish(
            left, xlabel=across, ylabel="probability" if chances.shape[2] == 2 else "expected score"
        )
    else:
        place = position_of(item, names)
        levels = family.bind(blank).level_names()[place]
        for name, tint, own in zip(levels, colours(len(levels)), chances[:, place].T):
            left.plot(_TRAIT, own, color=tint, label=literal(name))
        finish(left, xlabel=across, ylabel=f"probability of each level of {names[place]}")
        right.plot(_TRAIT, information[:, place], color=colours(1)[0], label=literal(names[place]))
    right.plot(_TRAIT, information.sum(1), color="black", linewidth=2.5, label="whole test")
    finish(right, xlabel=across, ylabel="information")
