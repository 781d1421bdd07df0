"""The single numbers within a model's parameters, and how they are spelt."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from emjax.parameters.parametrised import (
    ComponentAxis,
    LogTermAxis,
    Parametrised,
    RaggedAxis,
    TermAxis,
)
from emjax.parameters.scales import Header


class Entry(NamedTuple):
    """One number of a parameter: the parameter's name, and the number's place in it."""

    name: str
    place: tuple[int, ...]
    labels: tuple[str, ...]
    """The name of its position on each axis."""
    is_of_component: bool
    """Whether the first axis runs over components."""
    is_coefficient: bool
    """Whether it multiplies a term of a linear predictor."""
    is_log_ratio: bool
    """Whether it is a coefficient whose exponential is a ratio."""

    def __str__(self) -> str:
        return labelled(self.name, self.labels)


def labelled(name: str, labels: tuple[str, ...]) -> str:
    """Spell an entry as reports do, such as "mean[0, waiting]"."""
    return f"{name}[{', '.join(labels)}]" if labels else name


def entries(model: Parametrised, header: Header) -> Iterator[Entry]:
    """Yield the entries of a model that neither mirror another nor are zero by construction."""
    constraints, layout = model.constraints(None), model.layout(header)
    for name in model.parameter_names():
        axes = layout[name]
        kinds = ComponentAxis, TermAxis, LogTermAxis
        marks = [any(isinstance(axis, kind) for axis in axes) for kind in kinds]
        is_distinct = constraints[name].distinct(tuple(map(len, axes)))
        for index in map(tuple, np.argwhere(is_distinct).tolist()):
            labels = tuple(
                axis[position][before] if isinstance(axis, RaggedAxis) else axis[position]
                for axis, position, before in zip(axes, index, (0, *index))
            )
            yield Entry(name, index, labels, *marks)


def flat_places(model: Parametrised) -> dict[str, np.ndarray]:
    """Give each number of each parameter its place among them all, as JAX flattens them."""
    places, count = {}, 0
    for name, value in sorted(model.parameters().items()):
        places[name] = count + np.arange(value.size).reshape(value.shape)
        count += value.size
    return places
