"""What only some models can do. Each ability is a class to inherit, beside `Model`."""

from abc import abstractmethod
from typing import Any, Self

import jax
from jaxtyping import PRNGKeyArray, PyTree

from emjax.data.blocks import Block, Blocks
from emjax.data.data import Data
from emjax.data.responsibilities import Expectation
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import Counts
from emjax.runtime.trees import Module


class Sortable(Module):
    """A model with interchangeable components, which a fit puts in a standard order."""

    @abstractmethod
    def is_exchangeable(self) -> bool:
        """Say whether nothing given tells the components apart, so that they may be sorted."""

    def is_pinned_by(self, fixed: Fixed) -> bool:
        """Say whether entries that are held or tied would be others in another order."""
        return bool(fixed.restrictions)

    @abstractmethod
    def in_canonical_order(self, counts: Counts, given: Any) -> tuple[Self, Counts]:
        """Sort the components of a fit that began as `given`, and their counts with them."""


class MakesStarts(Module):
    """A model that makes its own starts, which do not come from partitions of the rows."""

    def has_random_starts(self, data: Data) -> bool:
        """Say whether its starts differ from one another."""
        return True

    @abstractmethod
    def own_start(self, key: PRNGKeyArray, block: Block, scales: Scales) -> Self:
        """Fill in the missing parameters from a block of all the rows, under their weights."""

    def own_starts(self, keys: PRNGKeyArray, block: Block, scales: Scales) -> Self:
        """Make a start for each key, on a leading axis."""
        return jax.vmap(lambda key: self.own_start(key, block, scales))(keys)


class Normalises(Module):
    """A model whose likelihood is the same for many values of its parameters."""

    @abstractmethod
    def normalised(self, fixed: Fixed, header: Header) -> Fixed:
        """Add to `fixed` what settles, or else counts, all that it leaves unidentified."""


class DrawsMissing(Module):
    """A model whose missing data can be drawn, as stochastic EM and data augmentation need."""

    def require_sampler(self, purpose: str) -> None:
        """Raise if this particular model cannot draw its missing data."""

    def first_latent(self, blocks: Blocks, key: PRNGKeyArray) -> PyTree:
        """Return the state from which a Markov sampler of the missing data begins."""
        return None

    @abstractmethod
    def draw_missing(
        self, blocks: Blocks, key: PRNGKeyArray, latent: PyTree
    ) -> tuple[Expectation, Blocks, PyTree]:
        """Return the E-step and the data as one draw completes them, and the sampler's state."""


class DrawsParameters(Module):
    """A model whose parameters can be drawn from their posterior, given completed data."""

    @abstractmethod
    def with_default_priors(self, data: Data, scales: Scales, fixed: Fixed) -> Self:
        """Add weak priors where there are none. Raise if the posterior cannot be drawn from."""

    @abstractmethod
    def draw_posterior(
        self, key: PRNGKeyArray, expectation: Expectation, blocks: Blocks, fixed: Fixed
    ) -> Self:
        """Draw the parameters that are not fixed."""
