"""What a distribution must offer to serve as the components of a latent structure."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Protocol, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from emjax.core.blocks import Block, Blocks, Profile
from emjax.core.data import Names
from emjax.core.model import Expectation, Fixed, Model, Shapes
from emjax.core.status import Status
from emjax.core.trees import replace

ByComponent = Float[Array, "k rows"]
Counts = Float[Array, " k"]
Weigh = Callable[[ByComponent, Block], tuple[ByComponent, Float[Array, ""]]]
"""A structure's part in the E-step: from log-densities to weights and a log-likelihood."""


def per_component(values: Array, like: Array) -> Array:
    """Add axes to `(k, ...)` values so that they broadcast against `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


class Kernel(Protocol):
    """Components made ready for a pass over the rows, with the work that rows share done."""

    def log_densities(self, block: Block) -> ByComponent: ...

    def statistics(self, block: Block, weights: ByComponent) -> PyTree: ...

    def finish(self, statistics: PyTree, log_likelihood: Float[Array, ""]) -> Expectation:
        """Wrap up the sums. The result's statistics are a pair: the counts, then the rest."""
        ...


class Family(Model):
    """A distribution: a model by itself, or a stack of components within a structure.

    In a stack every parameter that is not `shared` has a leading component axis. The methods
    that speak of components or kernels are for stacks. A family alone is a stack of one.
    """

    def shared(self) -> tuple[str, ...]:
        """The parameters that all components have in common."""
        return ()

    @abstractmethod
    def kernel(self) -> Kernel:
        """A kernel that is accurate for any parameters."""

    def with_fastest_kernel(
        self, sweep: Callable[[Kernel], Expectation], profile: Profile
    ) -> Expectation:
        """Run a pass over the rows with the fastest kernel that is accurate here."""
        return sweep(self.kernel())

    @abstractmethod
    def maximize(self, counts: Counts, statistics: PyTree, blocks: Blocks, fixed: Fixed) -> Self:
        """The M-step of the components."""

    @abstractmethod
    def start_components(self, block: Block, weights: ByComponent, profile: Profile) -> Self:
        """Fill in missing parameters from a first guess at the components' rows."""

    @abstractmethod
    def draw_components(self, key: PRNGKeyArray, labels: Int[Array, " n"]) -> Float[Array, "n d"]:
        """Draw one row from each of the labelled components."""

    def component_status(self, counts: Counts, profile: Profile, fixed: Fixed) -> Int[Array, " k"]:
        return jnp.full(counts.shape, Status.CONVERGED, jnp.int32)

    def component_boundary(
        self, counts: Counts, profile: Profile, fixed: Fixed
    ) -> dict[str, Bool[Array, "..."]]:
        return self.entries_of(self.component_status(counts, profile, fixed) == Status.COLLAPSED)

    def component_findings(
        self, counts: Counts, profile: Profile, fixed: Fixed, columns: Names
    ) -> list[str]:
        return []

    def locations(self) -> Float[np.ndarray, " k"]:
        """The key of the canonical order: the first entry of the first parameter."""
        first = np.asarray(self.parameters()[self.parameter_names()[0]])
        return first.reshape(len(first), -1)[:, 0]

    # Stacks

    def expect(self, blocks: Blocks, weigh: Weigh) -> Expectation:
        """The E-step of a stack whose rows are independent."""

        def sweep(kernel: Kernel) -> Expectation:
            def block_sums(block: Block) -> tuple[PyTree, Float[Array, ""]]:
                weights, log_likelihood = weigh(kernel.log_densities(block), block)
                return kernel.statistics(block, weights), log_likelihood

            return kernel.finish(*blocks.sum(block_sums))

        if blocks.is_brief:
            return sweep(self.kernel())
        return self.with_fastest_kernel(sweep, blocks.profile)

    def stacked_shapes(self, k: int, n_columns: int) -> Shapes:
        shapes = self.shapes(n_columns)
        return {n: shape if n in self.shared() else (k, *shape) for n, shape in shapes.items()}

    def own_parameters(self) -> dict[str, Array]:
        return {n: value for n, value in self.parameters().items() if n not in self.shared()}

    def entries_of(self, flags: Bool[Array, " k"]) -> dict[str, Bool[Array, "..."]]:
        """Masks of the entries that belong to the flagged components alone."""
        return {
            name: jnp.broadcast_to(
                flags.all() if name in self.shared() else per_component(flags, value), value.shape
            )
            for name, value in self.parameters().items()
        }

    def components(self, index: int | np.ndarray | None) -> Self:
        """Index the component axis: one component, a reordered stack, or `None` to add the axis."""
        return self.updated({name: value[index] for name, value in self.own_parameters().items()})

    # The family alone, as a model

    def parameter_names(self) -> tuple[str, ...]:
        return tuple(self.constraints())

    def parameters(self) -> dict[str, Array]:
        values = {name: getattr(self, name) for name in self.parameter_names()}
        return {name: value for name, value in values.items() if value is not None}

    def updated(self, parameters: Mapping[str, Array]) -> Self:
        return replace(self, **parameters)

    def row_log_prob(self, block: Block) -> Float[Array, " rows"]:
        return self.components(None).kernel().log_densities(block)[0]

    def e_step(self, blocks: Blocks) -> Expectation:
        def weigh(log_densities: ByComponent, block: Block) -> tuple[ByComponent, Array]:
            return block.weights[None], log_densities[0] @ block.weights

        return self.components(None).expect(blocks, weigh)

    def m_step(self, statistics: PyTree, blocks: Blocks, fixed: Fixed) -> Self:
        counts, rest = statistics
        return self.components(None).maximize(counts, rest, blocks, fixed).components(0)

    def draw(self, key: PRNGKeyArray, n: int) -> Float[Array, "n columns"]:
        return self.components(None).draw_components(key, jnp.zeros(n, jnp.int32))

    def start(self, block: Block, labels: Int[Array, " rows"], profile: Profile) -> Self:
        stack = self.components(None)
        return stack.start_components(block, block.weights[None], profile).components(0)

    def degeneracy(self, profile: Profile, fixed: Fixed) -> Int[Array, " k"]:
        return self.components(None).component_status(profile.total_weight[None], profile, fixed)

    def boundary(self, profile: Profile, fixed: Fixed) -> dict[str, Bool[Array, "..."]]:
        masks = self.components(None).component_boundary(profile.total_weight[None], profile, fixed)
        return {name: mask if name in self.shared() else mask[0] for name, mask in masks.items()}

    def findings(self, profile: Profile, fixed: Fixed) -> list[str]:
        counts = profile.total_weight[None]
        return self.components(None).component_findings(counts, profile, fixed, self.columns)
