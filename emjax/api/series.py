"""What the candidates of a selection share: code, laid-out rows, and partitions."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from emjax.execution.placement import Placed
from emjax.execution.runner import Runner
from emjax.families.elliptical.interchangeable import (
    InterchangeableGaussian,
    interchangeable,
    restored,
)
from emjax.families.gaussian import Gaussian
from emjax.models.idle import can_idle, usual_capacity, with_idle, without_idle
from emjax.models.switching import Switching
from emjax.runtime.trees import replace
from emjax.search.starts import partition


class Series:
    """Fits of several models to the same data, with the same options."""

    def __init__(self, templates: Iterable[Switching], largest: int):
        """Every fit is padded with idle components to one number, of at least `largest`."""
        self.capacity = usual_capacity(largest) if largest <= 9 else largest
        families = (t.components for t in templates if isinstance(t, Switching))
        gaussians = (family for family in families if type(family) is Gaussian)
        self._structures = Counter(gaussian.form.n_axes == 2 for gaussian in gaussians)
        self._partitions: dict[Any, Any] = {}
        self.runners: dict[Any, tuple[Placed, Runner]] = {}
        """For each template whose fits can all share one."""

    def stand_in(self, model: Any) -> Any:
        """Return the model that is run in place of one of the series."""
        if not can_idle(model):
            return model
        padded, family = with_idle(model, self.capacity), model.components
        if type(family) is not Gaussian or self._structures[family.form.n_axes == 2] < 2:
            return padded
        return replace(padded, components=interchangeable(padded.components))

    def partition(self, points: Any, weights: Any, k: int, methods: Any, random: Any) -> Any:
        """Partition points as `starts.partition` does, but only once for all models that ask."""
        key = (
            points.tobytes(),
            weights.tobytes(),
            k,
            tuple(methods),
            str(random.bit_generator.state),
        )
        if key not in self._partitions:
            self._partitions[key] = partition(points, weights, k, methods, random)
        return self._partitions[key]


def in_place_of(stand_in: Any, like: Any) -> Any:
    """Turn a model that was run back into one of the kind and size of `like`."""
    model = without_idle(stand_in)
    if isinstance(getattr(model, "components", None), InterchangeableGaussian):
        return replace(model, components=restored(model.components, like.components))
    return model
