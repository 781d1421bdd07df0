"""Models whose latent variable gives each row one of a few classes."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from emjax.data.blocks import Block, Blocks
from emjax.data.data import Data
from emjax.data.responsibilities import Expectation, NoStatisticsError, Responsibilities
from emjax.data.streams import as_stream
from emjax.families.abilities import (
    Anchored,
    Imputing,
    NoStatistics,
    imputed,
    recentred,
    refuse_missing,
)
from emjax.families.components import Components
from emjax.families.flags import Flag
from emjax.families.inexact import bound
from emjax.families.queries import Queries
from emjax.models.abilities import DrawsParameters
from emjax.models.model import Model
from emjax.models.ruled_out import warn_of_ruled_out
from emjax.models.scoring import apply_to_rows
from emjax.parameters import zeros
from emjax.parameters.parametrised import HasParts, is_complete, require_parameters
from emjax.parameters.prior import has_general_prior, log_prior
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, Counts, Free, Scalar, Tree
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import concatenated, replace


class RowModel(Model, HasParts, Imputing, DrawsParameters, Queries):
    """A mixture or an HMM, or a family alone as their case of one class."""

    components: Components
    _has_ranges: bool = eqx.field(static=True, default_factory=bool, init=False, repr=False)
    """Whether it is bound to censored or truncated rows, under which no M-step is a formula."""

    def _set_options(self, prior: Any = None, maximizer: Any = None) -> None:
        super()._set_options(prior, maximizer)
        self._has_ranges = False

    @property
    def stack(self) -> Components:
        """The components, with a leading axis on their parameters."""
        return self.components

    @abstractmethod
    def row_responsibilities(self, block: Block, evidence: Any = None) -> ByComponent:
        """Compute each component's responsibility for each row, unweighted.

        `evidence` is that of a `Classifying` model, for rows that it may rule out.
        """

    def row_log_weights(self, block: Block) -> Float[Array, "k #rows"]:
        """Compute the log-probability of each component, before a row's values are seen."""
        return jnp.zeros((1, 1), block.weights.dtype)

    def row_imputations(self, block: Block, evidence: Any = None) -> Float[Array, "columns rows"]:
        """Return `y`, with its missing cells filled."""
        resp = self.row_responsibilities(block, evidence)
        return block.filled(self.impute_components(block, resp))

    def row_deconvolved(self, block: Block, evidence: Any = None) -> Float[Array, "columns rows"]:
        """Return `y`, with expected true values in the cells that have errors or are missing."""
        if (errors := block.errors) is None:
            raise RefusalError("deconvolve needs measurement errors: Data(y, errors=...)")
        resp = self.row_responsibilities(block, evidence)
        if block.positions is not None:  # A step that was not observed holds another's values.
            block = replace(
                block, y=jnp.where(block.weights > 0, block.y, jnp.nan), has_missing=True
            )
        is_exact = block.observed & ~jnp.array(errors.columns)[:, None]
        return jnp.where(is_exact, block.y, self.impute_components(block, resp))

    def impute_components(self, block: Block, resp: ByComponent) -> Float[Array, "d rows"]:
        return imputed(self.stack, block, resp)

    def with_family_bound(self, data: Data) -> Self:
        """Bind the components to some data, and note whether those are censored or truncated."""
        has_ranges = bool(data.censoring or data.truncation)
        return replace(self, components=bound(self.components, data), _has_ranges=has_ranges)

    def has_ranges(self) -> bool:
        """Say whether the model is bound to censored or truncated rows."""
        return self._has_ranges

    def presented(self) -> Any:
        return replace(self, _has_ranges=False) if self._has_ranges else super().presented()

    def refuse_missing(self, data: Data) -> None:
        refuse_missing(self.components, data)

    def for_each_row(self, method: str, data: Any, *arguments: Any) -> Array:
        """Apply a method that takes a block to all the rows of a user's data."""
        require_parameters(self)
        if (stream := as_stream(data, "positions" in self.uses())) is None:
            return self.for_each_prepared_row(method, self.prepared(self.read(data)), *arguments)
        batches = (self.read(b) for b in stream if 0 not in getattr(b, "shape", ())[:1])
        by_batch = [apply_to_rows(self, method, self.prepared(b), *arguments) for b in batches]
        if not by_batch:
            raise RefusalError("the data have no rows")
        found, is_ruled_out = concatenated(by_batch)
        warn_of_ruled_out(is_ruled_out)
        return found

    def for_each_prepared_row(self, method: str, data: Data, *arguments: Any) -> Array:
        """Apply a method that takes a block to all the rows of data that are already prepared."""
        found, is_ruled_out = apply_to_rows(self, method, data, *arguments)
        warn_of_ruled_out(is_ruled_out)
        return found

    # The M-step

    @abstractmethod
    def complete_log_likelihood(self, block: Block, resp: ByComponent) -> Scalar:
        """Compute a block's expected complete-data log-likelihood, given its responsibilities."""

    @abstractmethod
    def maximize_parts(
        self, statistics: Any, responsibilities: Responsibilities, fixed: Fixed
    ) -> Self:
        """Make the M-step of each member separately, where no prior ties them together."""

    def m_step(self, expectation: Expectation, blocks: Blocks, fixed: Fixed) -> Self:
        def maximize(responsibilities: Responsibilities) -> Self:
            if not (has_general_prior(self) or _is_joint(expectation)):
                return self.maximize_parts(expectation.statistics, responsibilities, fixed)
            term = type(self).complete_log_likelihood
            penalty = partial(log_prior, dtype=expectation.counts.dtype)
            objective = responsibilities.objective(term, fixed, penalty=penalty)
            return self.maximizer.ascend(self, objective)

        return self.with_all_responsibilities(maximize, expectation.counts, blocks)

    def m_step_from(self, expectation: Expectation, scales: Scales, fixed: Fixed) -> Self:
        """Make the M-step from statistics alone. Raise `NoStatisticsError` if it needs rows."""

        def refuse(_: Any = None) -> NoReturn:
            raise NoStatisticsError(f"the M-step of {self.describe()} has no closed form")

        if has_general_prior(self) or _is_joint(expectation) or fixed.restrictions:
            refuse()
        counts = jnp.maximum(expectation.counts, 0)
        responsibilities = Responsibilities(counts, scales, refuse, False)
        moved = self.maximize_parts(expectation.statistics, responsibilities, fixed)
        return zeros.kept_from(self, moved)

    def recentred_expectation(self, expectation: Expectation, earlier: Any) -> Expectation:
        """Restate an earlier model's E-step, with its statistics about this one's locations."""
        statistics = recentred(self.stack, expectation.statistics, earlier.stack)
        return replace(expectation, statistics=statistics)

    def with_all_responsibilities(
        self, use: Callable[[Responsibilities], Tree], counts: Counts, blocks: Any
    ) -> Tree:
        """Call `use` with responsibilities that sum over `blocks`, or over all their shards."""
        if isinstance(blocks, Blocks):
            return self.with_responsibilities(use, counts, blocks)

        def total(term: Any) -> Any:
            return blocks.total(
                lambda shard: self.with_responsibilities(lambda own: own.sum(term), counts, shard)
            )

        return use(Responsibilities(counts, blocks.scales, total, False))

    def with_responsibilities(
        self, use: Callable[[Responsibilities], Tree], counts: Counts, blocks: Blocks
    ) -> Tree:
        """Call `use` with this model's responsibilities for the rows of `blocks`."""

        def total(term: Any) -> Any:
            return blocks.sum(
                lambda block: term(block, self.row_responsibilities(block) * block.total_weights)
            )

        return use(Responsibilities(counts, blocks.scales, total, blocks.stack.groups is not None))

    def expected_score(self, at: Callable[[Free], Any], free: Free, blocks: Blocks) -> Free:
        def score(*rows: Any) -> Free:
            return jax.grad(lambda free: at(free).complete_log_likelihood(*rows))(free)

        counts = jnp.zeros(self.n_latent, free.dtype)
        return self.with_responsibilities(lambda rows: rows.sum(score), counts, blocks)

    # Starts and ends

    def embed(self, block: Block, scales: Scales) -> Float[Array, "features rows"]:
        """Place the rows in a space where near points should start in one component."""
        return self.components.embed(block, scales)

    def is_anchored(self) -> bool:
        """Say whether the given parameters decide the start, leaving nothing to chance."""
        family = self.components
        return family.has_anchors() if isinstance(family, Anchored) else is_complete(family)

    def anchors(self, scales: Scales) -> Float[Array, "features k"] | None:
        """Place the given locations of the components, if any, in the space of `embed`."""
        return self.stack.anchors(scales) if isinstance(self.stack, Anchored) else None

    @abstractmethod
    def start(self, block: Block, labels: Int[Array, " rows"], scales: Scales) -> Self:
        """Fill in missing parameters from a partition. Labels from `n_latent` up are unused."""

    @abstractmethod
    def data_flags(self, responsibilities: Responsibilities, fixed: Fixed) -> list[Flag]:
        """Report the irregularities that show only in sums over the rows."""

    def costly_flags(self, counts: Counts, blocks: Blocks, fixed: Fixed) -> list[Flag]:
        """Pass over the rows to find the irregularities that `data_flags` reports."""
        return self.with_all_responsibilities(
            lambda rows: self.data_flags(rows._replace(has_ranges=self._has_ranges), fixed),
            counts,
            blocks,
        )


def _is_joint(expectation: Expectation) -> bool:
    """Say whether the chance that a truncated row is seen ties all the parameters together."""
    return isinstance(expectation.statistics, NoStatistics) and expectation.statistics.is_joint
