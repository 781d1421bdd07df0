"""`overview`, which picks the picture that suits a model."""

from matplotlib.figure import Figure

from emjax.api.result import Fit
from emjax.families.latent_trait.family import LatentTrait
from emjax.families.mixed_effects.family import MixedEffects
from emjax.inference.items import items_of
from emjax.plot.classes import profiles
from emjax.plot.common import Scene, Subject
from emjax.plot.components import density, pairs
from emjax.plot.lifetimes import has_lifetimes, survival
from emjax.plot.panels import is_panel, panel
from emjax.plot.regressions import curves, has_curves, regression
from emjax.plot.series import Signal, has_signal, states
from emjax.plot.traits import items
from emjax.runtime.aliases import UserData


def overview(fit: Subject, data: UserData = None) -> Figure:
    """Draw whichever of the other pictures of data suits the model.

    Args:
        fit: A `Fit`, or a mixture, HMM or family with all its parameters.
        data: The rows to show. By default, those that the fit was fitted to.

    Returns:
        The new figure.

    Examples:
        >>> import emjax as em
        >>> model = em.Mixture(em.Poisson(rate=[[2.0], [12.0]]), weights=[0.5, 0.5])
        >>> figure = em.plot.overview(model, [1, 2, 3, 11, 12, 13])
        >>> len(figure.axes)
        1
    """
    if has_signal(fit):
        return Signal(fit, data).overview()
    scene = Scene.of(fit, data)
    if is_panel(scene):
        return panel(fit, data)
    family = scene.model.components
    if isinstance(family, LatentTrait) and scene.model.unit != "sequence":
        return items(fit)
    has_items = len(items_of(family, scene.header)) == len(scene.names) > 1
    if scene.model.unit == "sequence":
        ax = states(fit, data)
    elif isinstance(family, MixedEffects):
        ax = curves(scene, family)
    elif has_lifetimes(scene):
        ax = survival(fit, data)
    elif has_curves(scene):
        ax = regression(fit, data)
    elif has_items and isinstance(fit, Fit):
        ax = profiles(fit)
    elif scene.data.n_columns > 1:
        return pairs(fit, data)
    else:
        ax = density(fit, data)
    return ax.figure  # pyright: ignore[reportReturnType]
