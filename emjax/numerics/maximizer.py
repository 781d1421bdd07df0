"""What a numerical M-step is given, and what it must do."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Self, TypeVar

from jaxtyping import Array, Bool, Float

from emjax.runtime.aliases import Scalar
from emjax.runtime.trees import Module

Point = TypeVar("Point")
Values = Float[Array, " problems"]
Steps = Float[Array, "problems free"]
Ascent = Callable[[Any], tuple[Values, Steps, Steps]]
"""A function from a chart to the objective, its gradient and an uphill direction at the origin."""


class Objective(NamedTuple, Generic[Point]):
    """A function to maximise: a sum of terms, for one or more independent problems."""

    total: Callable[[Callable[[Callable[[Point], Values]], Any]], Any]
    """Add up a measurement of each term, such as its value or its derivatives."""
    chart: Callable[[Point, int | None], Any]
    """Make a `Chart` around a point, with a row of coordinates for each of so many problems."""
    problems: int
    total_weight: Scalar
    row_weight: Scalar
    block_sizes: list[int] | None = None
    """A hint for maximising over blocks of coordinates in turn. By default each is a parameter."""
    ascent: Ascent | None = None
    """A hint: a cheaper way than the dense Hessian to an uphill direction."""
    sketch: Callable[[Point], Point] | None = None
    """A hint: it makes a form of a point that has the same gradient, and a cheap, rough Hessian."""


class Maximizer(Module):
    """A numerical method that raises an objective."""

    @abstractmethod
    def ascend(self, start: Point, objective: Objective[Point]) -> Point:
        """Return a point no worse than `start`."""

    def primed(self, origin: Callable[[], dict[str, Array]]) -> Self:
        """Return a copy that holds whatever it remembers from one M-step to the next."""
        return self

    def has_stalled(self) -> Bool[Array, ""] | None:
        """Say whether its last M-step gained next to nothing of what it could, if that can be."""
        return None
