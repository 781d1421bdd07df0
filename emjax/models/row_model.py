"""Models whose latent variable gives each row one of a few classes."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from emjax.data.blocks import Block, Blocks
from emjax.data.data import Data, Unit
from emjax.data.inexact import INEXACT
from emjax.data.responsibilities import Expectation, Responsibilities
from emjax.families.components import Anchored, Components, KeepsRestrictions
from emjax.families.flags import Flag
from emjax.families.inexact import bound, refuse_one_sided, refuse_posterior
from emjax.families.kernels import NoStatistics, recentred
from emjax.families.queries import Queries
from emjax.models.abilities import DrawsParameters
from emjax.models.component import Component
from emjax.numerics.maximizer import Maximizer, Objective
from emjax.parameters.parametrised import is_complete
from emjax.parameters.prior import PriorLike, has_general_prior, has_prior, log_prior
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, ByRow, Counts, Free, Scalar, Tree
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace

Cells = Float[Array, "columns rows"]


class RowModel(Component, DrawsParameters, Queries):
    """A mixture or an HMM, or a family alone as their case of one class."""

    components: Components
    _has_ranges: bool = eqx.field(static=True, default_factory=bool, init=False, repr=False)
    """Whether it is bound to censored or truncated rows, under which no M-step is a formula."""

    def _set_options(self, prior: PriorLike = None, maximizer: Maximizer | None = None) -> None:
        super()._set_options(prior, maximizer)
        self._has_ranges = False

    @property
    def stack(self) -> Components:
        """The components, with a leading axis on their parameters."""
        return self.components

    @property
    def unit(self) -> Unit:
        return self.components.unit

    @abstractmethod
    def row_responsibilities(self, block: Block, evidence: PyTree = None) -> ByComponent:
        """Compute each component's responsibility for each row, unweighted.

        `evidence` is that of a `Classifying` model, for rows that it may rule out.
        """

    def row_log_weights(self, block: Block) -> Float[Array, "k #rows"]:
        """Compute the log-probability of each component, before a row's values are seen."""
        return jnp.zeros((1, 1), block.weights.dtype)

    @abstractmethod
    def row_log_chance_seen(self, block: Block) -> ByRow:
        """Give each row's term of the log-probability that its unit is within its truncation."""

    def row_expected_values(self, block: Block, evidence: PyTree = None) -> Cells:
        """Give the expected true value of each cell that is missing or has an error."""
        resp = self.row_responsibilities(block, evidence)
        return self.stack.impute_components(with_gaps(block), resp)

    def row_imputations(self, block: Block, evidence: PyTree = None) -> Cells:
        """Return `y`, with its missing cells filled."""
        return with_gaps(block).filled(self.row_expected_values(block, evidence))

    def row_deconvolved(self, block: Block, evidence: PyTree = None) -> Cells:
        """Return `y`, with expected true values in the cells that have errors or are missing."""
        if (errors := block.errors) is None:
            raise RefusalError("deconvolve needs measurement errors: Data(y, errors=...)")
        is_exact = with_gaps(block).observed & ~jnp.array(errors.columns)[:, None]
        return jnp.where(is_exact, block.y, self.row_expected_values(block, evidence))

    def uses(self) -> set[str]:
        return self.components.uses() | set(INEXACT)

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        if not (fixed or has_prior(self)):
            refuse_one_sided(data)
        self.components.check_estimable(data, fixed)

    def with_default_priors(self, data: Data, scales: Scales, fixed: Fixed) -> Self:
        refuse_posterior(data)
        return replace(self, components=self.components.with_default_priors(data, scales, fixed))

    def bind(self, data: Data) -> Self:
        """Bind the components to some data, and note whether those are censored or truncated."""
        has_ranges = bool(data.censoring or data.truncation)
        return replace(self, components=bound(self.components, data), _has_ranges=has_ranges)

    def presented(self) -> Any:
        return replace(self, components=self.components.unbound(), _has_ranges=False)

    def refuse_missing(self, data: Data) -> None:
        self.components.refuse_missing(data)

    # The M-step

    @abstractmethod
    def complete_log_likelihood(self, block: Block, resp: ByComponent) -> Scalar:
        """Compute a block's expected complete-data log-likelihood, given its responsibilities."""

    @abstractmethod
    def maximize_parts(
        self, statistics: PyTree, responsibilities: Responsibilities, fixed: Fixed
    ) -> Self:
        """Make the M-step of each member separately, where no prior ties them together."""

    def pooled(self, fixed: Fixed) -> set[str]:
        family = self.components
        return set(family.parameter_names()) if isinstance(family, KeepsRestrictions) else set()

    def m_step(self, expectation: Expectation, blocks: Blocks, fixed: Fixed) -> Self:
        if has_general_prior(self) or _is_joint(expectation):
            return super().m_step(expectation, blocks, fixed)
        rereads = bool(fixed) or not self.traits.has_closed_form
        rows = self.responsibilities(expectation.counts, blocks, rereads)
        rows = rows._replace(unit_counts=expectation.unit_counts)
        return self.maximize_parts(expectation.statistics, rows, fixed)

    def objective(self, expectation: Expectation, blocks: Blocks, fixed: Fixed) -> Objective:
        """Give the expected complete-data log-likelihood, plus any log-prior."""
        penalty = partial(log_prior, dtype=expectation.counts.dtype)
        rows = self.responsibilities(expectation.counts, blocks, rereads=True)
        return rows.objective(type(self).complete_log_likelihood, fixed, penalty=penalty)

    def recentred_expectation(self, expectation: Expectation, earlier: "RowModel") -> Expectation:
        """Restate an earlier model's E-step, with its statistics about this one's locations."""
        statistics = recentred(self.stack, expectation.statistics, earlier.stack)
        return replace(expectation, statistics=statistics)

    def responsibilities(
        self, counts: Counts, blocks: Blocks, rereads: bool = False
    ) -> Responsibilities:
        """Make sums over the rows and their responsibilities, which may be in shards.

        `rereads` says that there will be many sums, so that dear responsibilities may be stored.
        """

        def total(term: Callable[[Block, ByComponent], Tree]) -> Tree:
            return blocks.total(lambda shard: self.sum_with_responsibilities(term, shard))

        return Responsibilities(counts, blocks.scales, total)

    def sum_with_responsibilities(
        self, term: Callable[[Block, ByComponent], Tree], blocks: Blocks
    ) -> Tree:
        """Add up a function of each block and its weighted responsibilities."""
        return blocks.sum(lambda b: term(b, self.row_responsibilities(b) * b.total_weights))

    def expected_score(self, at: Callable, free: Free, blocks: Blocks) -> Free:
        def score(*rows: PyTree) -> Free:
            return jax.grad(lambda free: at(free).complete_log_likelihood(*rows))(free)

        return self.sum_with_responsibilities(score, blocks)

    # Starts and ends

    def embed(self, block: Block, scales: Scales) -> Float[Array, "features rows"]:
        """Place the rows in a space where near points should start in one component."""
        return self.components.embed(block, scales)

    def is_anchored(self) -> bool:
        family = self.components
        if isinstance(family, Anchored):
            return family.anchor in family.parameters()
        return is_complete(family)

    def anchors(self, scales: Scales) -> Float[Array, "features k"] | None:
        """Place the given locations of the components, if any, in the space of `embed`."""
        stack = self.stack
        return stack.anchors(scales) if isinstance(stack, Anchored) and self.is_anchored() else None

    @abstractmethod
    def start(self, block: Block, labels: Int[Array, " rows"], scales: Scales) -> Self:
        """Fill in missing parameters from a partition. Labels from `n_latent` up are unused."""

    @abstractmethod
    def data_flags(self, responsibilities: Responsibilities, fixed: Fixed) -> list[Flag]:
        """Report the irregularities that show only in sums over the rows."""

    def costly_flags(self, counts: Counts, blocks: Blocks, fixed: Fixed) -> list[Flag]:
        rows = self.responsibilities(counts, blocks)._replace(has_ranges=self._has_ranges)
        return self.data_flags(rows, fixed)


def with_gaps(block: Block) -> Block:
    """Mark as missing the steps that were not observed, which hold another's values."""
    if block.positions is None:
        return block
    return replace(block, y=jnp.where(block.weights > 0, block.y, jnp.nan), has_missing=True)


def _is_joint(expectation: Expectation) -> bool:
    """Say whether the chance that a truncated row is seen ties all the parameters together."""
    return isinstance(expectation.statistics, NoStatistics) and expectation.statistics.is_joint
