"""What a numerical M-step is given, and what it must do."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Self

import jax
from jaxtyping import Array, Float

from emjax.core.blocks import Block, Tree
from emjax.core.coordinates import Chart, P
from emjax.core.module import Module
from emjax.core.parameters import Fixed, Parametrised
from emjax.core.posterior import ByComponent, Posterior
from emjax.core.trees import add, replace

Values = Float[Array, " problems"]
Steps = Float[Array, "problems free"]

Survey = Callable[[Chart], tuple[Values, Steps, Steps]]
"""At the origin of a chart: the objective, its gradient and a direction of ascent."""


class Objective(NamedTuple, Generic[P]):
    """A weighted sum over the rows to maximise, as `problems` independent parts."""

    term: Callable[[P, Block, ByComponent], Values]
    posterior: Posterior
    fixed: Fixed
    problems: int = 1
    penalty: Callable[[P], Values] | None = None

    def total(self, measure: Callable[[Callable[[P], Values]], Any]) -> Any:
        """Add up a measurement, such as the value or the derivatives, over all the terms."""
        total = self.posterior.sum(lambda *rows: measure(lambda model: self.term(model, *rows)))
        return total if self.penalty is None else add(total, measure(self.penalty))


def whole_objective(height: Callable[[P], Array], like: Posterior, fixed: Fixed) -> Objective[P]:
    """One that is no sum over blocks."""
    once = like._replace(sum=lambda term: term(None, None))  # pyright: ignore[reportArgumentType]
    return Objective(lambda model, *_: height(model)[None], once, fixed)


class Maximizer(Module):
    @abstractmethod
    def ascend(
        self,
        start: P,
        objective: Objective[P],
        block_sizes: list[int] | None = None,
        survey: Survey | None = None,
    ) -> P:
        """A model no worse than `start`. The last two are hints that it may ignore."""

    def primed(self, holder: Parametrised) -> Self:
        """With whatever it remembers from one M-step to the next."""
        return self


def primed(tree: Tree) -> Tree:
    """Prime the maximizer of a model and of all its parts, so that a loop can carry them."""

    def prime(node: Any) -> Any:
        if not isinstance(node, Parametrised):
            return node
        node = jax.tree.map(
            prime, node, is_leaf=lambda n: n is not node and isinstance(n, Parametrised)
        )
        maximizer = getattr(node, "maximizer", None)
        return node if maximizer is None else replace(node, maximizer=maximizer.primed(node))

    return prime(tree)


def with_maximizers_of(source: Tree, tree: Tree) -> Tree:
    def is_maximizer(node: Any) -> bool:
        return isinstance(node, Maximizer)

    return jax.tree.map(
        lambda theirs, ours: theirs if is_maximizer(theirs) else ours,
        source,
        tree,
        is_leaf=is_maximizer,
    )
