"""What the pictures share."""

from collections.abc import Sequence
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.typing import ColorType

from emjax.api.result import Fit
from emjax.data.alignment import Source
from emjax.data.data import Data
from emjax.data.reading import find_columns
from emjax.families.components import StandsAlone
from emjax.families.composite.assortment import Assortment
from emjax.families.family import Family
from emjax.families.fittable import Fittable
from emjax.families.known import Uniform
from emjax.models.checks import conform
from emjax.models.idle import without_idle
from emjax.models.mixture import Mixture
from emjax.models.model import Model, as_model
from emjax.models.naming import ComponentNames
from emjax.models.switching import Switching
from emjax.parameters.scales import Header
from emjax.runtime.aliases import UserData
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace

_OKABE_ITO = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#D55E00",
    "#F0E442",
    "#555555",
)
"""Colours that colour-blind readers can also tell apart."""

GREY = "#c8c8c8"
MOST_POINTS = 5000
_NOISE = "#8a8a8a"
_MOST_JITTERED = 12


Subject = Fit | Fittable
"""What a picture shows: a fit, or a model that has all its parameters."""


def rows_to_show(subject: Subject, model: Model, data: UserData) -> tuple[Data, Header]:
    """Prepare `data` for a model, or take a fit's own rows if `data` is None."""
    if data is not None:
        rows = model.prepared(model.read(data)).on_host()
        return rows, replace(rows, names=rows.names.filled_from(model.names)).header()
    if not isinstance(subject, Fit):
        raise RefusalError("give the data to show; only a fit knows its own")
    fitted = subject._fitted.live()
    return replace(fitted.rows(), source=fitted.source), fitted.header


def titled(names: Sequence[str], noun: str) -> list[str]:
    """Put a noun before the names that are only positions."""
    return [f"{noun} {name}" if name.isdecimal() else name for name in names]


class Scene(NamedTuple):
    """A model, and prepared data that it has been checked against."""

    model: Switching
    data: Data
    names: list[str]
    covariates: list[str]
    header: Header
    source: Source
    kept: np.ndarray | None
    """Which of the user's rows these are, if a fit dropped some that had no weight."""

    @staticmethod
    def of(subject: Subject, data: UserData) -> "Scene":
        """Pair a fit or model with `data`, or a fit with its own rows if `data` is None."""
        model = _in_use(subject) if isinstance(subject, Fit) else subject
        if isinstance(model, Family):
            stack = as_model(model).stack
            stack = stack.as_component() if isinstance(stack, StandsAlone) else stack
            model = Mixture(stack, 1, weights=[1]).named(model._names)
        if not isinstance(model, Switching):
            raise TypeError(
                f"this shows a mixture, an HMM or a family, not {type(model).__name__}; "
                "use estimates"
            )
        rows, header = rows_to_show(subject, model, data)
        rows = replace(rows, names=rows.names._replace(x=header.x or None))
        names, covariates = titled(header.y, "column"), titled(header.x, "covariate")
        kept = subject._fitted.live().kept if isinstance(subject, Fit) and data is None else None
        bound = conform(model, replace(rows, source=Source()))
        return Scene(bound, rows.unnamed(), names, covariates, header, rows.source, kept)

    def rows_of(self, method: str) -> np.ndarray:
        """Evaluate the model's method of this name on every row."""
        return np.asarray(self.model.for_each_prepared_row(method, self.data))

    def weights(self) -> np.ndarray:
        """Return each row's frequency, which is 1 if none was given."""
        weights = self.data.weights
        return np.ones(self.data.n_rows) if weights is None else np.asarray(weights)

    def thinned(self) -> np.ndarray:
        """Choose the rows to draw as points, in a random order."""
        rows = np.flatnonzero(self.weights() > 0)
        return np.random.default_rng(0).permutation(rows)[:MOST_POINTS]

    def name_levels(self, axis: Axis, column: int) -> None:
        """If a column is text, put the names of its levels along an axis."""
        if levels := self.header.levels_of(column):
            axis.set_ticks(range(len(levels)), list(map(literal, levels)))

    def name_of(self, component: int) -> str:
        """Name a component or state for a legend."""
        return literal(ComponentNames(self.model, self.header.classes).titles[component])

    def palette(self) -> list[ColorType]:
        """Choose a colour for each component. Uniform noise is grey."""
        family, k = self.model.components, self.model.n_latent
        parts = family.placed() if isinstance(family, Assortment) else []
        noise = [part.span.start for part in parts if isinstance(part.family, Uniform)]
        tints = iter(colours(k - len(noise)))
        return [_NOISE if j in noise else next(tints) for j in range(k)]


def _in_use(fit: Fit) -> Fittable:
    """Give a fit's model, without the last components if a variational fit left them unused."""
    if not (occupied := fit._fitted.occupied) or fit._fitted.model.n_latent == occupied[-1] + 1:
        return fit.model
    model = without_idle(replace(fit.model, prior=None, _n_in_use=np.int32(occupied[-1] + 1)))
    return model.updated({"weights": model.weights / model.weights.sum()})


def position_of(column: str | int, names: list[str]) -> int:
    """Find the position of a column that is given by name or position."""
    return find_columns([column], tuple(names), len(names))[0]


def colours(count: int) -> list[ColorType]:
    """Choose `count` distinct colours."""
    if count <= len(_OKABE_ITO):
        return list(_OKABE_ITO[:count])
    return list(plt.get_cmap("turbo")(np.linspace(0.05, 0.95, count)))


def jittered(values: np.ndarray, seed: int = 0) -> np.ndarray:
    """Scatter the codes of a few categories a little, so that equal rows do not hide each other."""
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) > min(_MOST_JITTERED, len(values) / 3) or (distinct != distinct.round()).any():
        return values
    return values + np.random.default_rng(seed).uniform(-0.2, 0.2, len(values))


def literal(text: str) -> str:
    """Escape dollar signs, so that Matplotlib does not take a name for a formula."""
    return text.replace("$", r"\$")


def axes_for(ax: Axes | None, size: tuple[float, float] = (6.4, 4)) -> Axes:
    """Return `ax`, or new axes of this size in inches, without the top and right borders."""
    ax = plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def finish(ax: Axes, **labels: str) -> Axes:
    """Label the axes, and put a legend of up to 16 entries beside them, where it hides nothing."""
    ax.set(**{name: literal(text) for name, text in labels.items()})
    if 0 < len(ax.get_legend_handles_labels()[1]) <= 16:
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
