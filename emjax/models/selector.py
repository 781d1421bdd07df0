"""What picks a component for each unit or step: a mixture's gate, or an HMM's chain."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np
from jaxtyping import Array, Bool, Float

from emjax.data.data import Data
from emjax.data.levels import DESIGNS
from emjax.data.responsibilities import Responsibilities
from emjax.families.flags import Flag
from emjax.parameters.constraints import Constraint
from emjax.parameters.parametrised import Layout, Parametrised
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales

Shares = Float[np.ndarray, " k"] | float


class Selector(Parametrised):
    """The distribution of the latent classes. Every parameter has a leading component axis."""

    @property
    def has_closed_form(self) -> bool:
        """Whether its M-step needs only the totals of an E-step, and no rows."""
        return self.uses().isdisjoint(DESIGNS)

    def n_classes(self) -> int | None:
        """Count the classes, if what was given shows their number."""
        return next((len(value) for value in self.parameters().values() if value.ndim), None)

    def sized(self, *outputs: int) -> Self:
        """Note the shape of its probabilities, whose last axis runs over the classes."""
        return self

    def stacked_layout(self, k: int, header: Header) -> Layout:
        """Give the axes of each parameter, for `k` classes."""
        return {}

    def reordered(self, order: np.ndarray, shares: Shares = 1) -> Self:
        """Make class `order[j]` class `j`, with `shares[j]` of its probability.

        A class may be left out, or be repeated if its copies' shares add up to one.
        """
        return self.updated({name: p[order] * shares for name, p in self.parameters().items()})

    def is_symmetric(self) -> bool:
        """Say whether the given values treat all classes alike."""
        return all((value == value[:1]).all() for value in self.parameters().values())

    def takes_idle(self) -> bool:
        """Say whether classes of probability zero can be added, and then keep it."""
        return False

    def can_reorder(self) -> bool:
        """Say whether the classes can be renumbered."""
        return True

    def zeros(self) -> dict[str, np.ndarray]:
        """Mark the entries that are zero by structure, and so are not reported."""
        return {}

    def needs_whole_sequences(self) -> bool:
        """Say whether a stretch from the middle of a sequence could not stand for a sequence."""
        return False

    def other_maxima(self, in_use: Bool[np.ndarray, " k"]) -> list[dict[str, np.ndarray]]:
        """List values, on the host, near which there may be a maximum that EM cannot reach."""
        return []

    def entries_of(self, empty: Bool[Array, " k"]) -> dict[str, Bool[Array, "..."]]:
        """Mark the entries that empty components leave without a standard error."""
        return {}

    def data_flags(self, responsibilities: Responsibilities, fixed: Fixed) -> list[Flag]:
        """Report the irregularities that the rows show, such as perfect separation."""
        return []

    def describe(self) -> str:
        """Write the `gate` argument for a model's description, or nothing if there is none."""
        return ""

    def uses(self) -> set[str]:
        """Name the extras of `Data`, such as "gate_x", that the selector reads."""
        return set()

    def bind(self, data: Data) -> Self:
        """Check that these data can be read, and note which of their covariates are used."""
        return self

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        """Raise if these data cannot determine the parameters."""


class Combined(Selector):
    """A selector that is made of others, and answers for them all."""

    @abstractmethod
    def members(self) -> Sequence[Selector]: ...

    @abstractmethod
    def with_members(self, *members: Selector) -> Self:
        """Return a copy that is made of these."""

    def _changed(self, change: Callable[[Selector], Selector]) -> Self:
        return self.with_members(*map(change, self.members()))

    def _merged(self, ask: Callable[[Selector], Mapping]) -> dict:
        return {name: value for part in self.members() for name, value in ask(part).items()}

    @property
    def has_closed_form(self) -> bool:
        return all(part.has_closed_form for part in self.members())

    def n_classes(self) -> int | None:
        return next(filter(None, (part.n_classes() for part in self.members())), None)

    def sized(self, *outputs: int) -> Self:
        return self._changed(lambda part: part.sized(*outputs))

    def parameter_names(self) -> tuple[str, ...]:
        return tuple(name for part in self.members() for name in part.parameter_names())

    def parameters(self) -> dict[str, Array]:
        return self._merged(lambda part: part.parameters())

    def updated(self, parameters: Mapping[str, Array]) -> Self:
        return self._changed(
            lambda part: part.updated(
                {name: parameters[name] for name in part.parameter_names() if name in parameters}
            )
        )

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        return self._merged(lambda part: part.constraints(scales))

    def stacked_layout(self, k: int, header: Header) -> Layout:
        return self._merged(lambda part: part.stacked_layout(k, header))

    def reordered(self, order: np.ndarray, shares: Shares = 1) -> Self:
        return self._changed(lambda part: part.reordered(order, shares))

    def is_symmetric(self) -> bool:
        return all(part.is_symmetric() for part in self.members())

    def takes_idle(self) -> bool:
        return all(part.takes_idle() for part in self.members())

    def can_reorder(self) -> bool:
        return all(part.can_reorder() for part in self.members())

    def zeros(self) -> dict[str, np.ndarray]:
        return self._merged(lambda part: part.zeros())

    def other_maxima(self, in_use: Bool[np.ndarray, " k"]) -> list[dict[str, np.ndarray]]:
        return [values for part in self.members() for values in part.other_maxima(in_use)]

    def entries_of(self, empty: Bool[Array, " k"]) -> dict[str, Bool[Array, "..."]]:
        return self._merged(lambda part: part.entries_of(empty))

    def data_flags(self, responsibilities: Responsibilities, fixed: Fixed) -> list[Flag]:
        return [f for part in self.members() for f in part.data_flags(responsibilities, fixed)]

    def describe(self) -> str:
        return "".join(part.describe() for part in self.members())

    def uses(self) -> set[str]:
        return set().union(*(part.uses() for part in self.members()))

    def bind(self, data: Data) -> Self:
        return self._changed(lambda part: part.bind(data))

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        for part in self.members():
            part.check_estimable(data, fixed)
