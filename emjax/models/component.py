"""Models of independent units, any of which can be a component of a mixture."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from emjax.data.blocks import Block, Blocks
from emjax.data.data import Data
from emjax.data.lanes import Lengths, cut_into_lanes
from emjax.data.long_tables import in_given_order, naming_given_rows
from emjax.data.responsibilities import Expectation
from emjax.data.streams import UnitNames, as_stream, has_rows
from emjax.families.flags import Flag
from emjax.models.model import Model
from emjax.models.refining import refined_for
from emjax.models.ruled_out import warn_of_ruled_out
from emjax.models.scoring import apply_to_rows
from emjax.numerics.special import times_log
from emjax.parameters.parametrised import columns_implied_by, require_parameters
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import Counts, Free, UserData
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import array_module, concatenated

_ROUNDING_ERRORS = 30

ClassShares = Float[Array | np.ndarray, " k"]


class Component(Model):
    """A model that gives each unit a log-density, and makes its steps under any weights for them.

    That is all that a mixture needs: it weights each unit by its responsibility. `row_log_prob`
    gives terms that add up over a unit's rows, and `Block.total_weights` says how often each
    counts. A new model writes that, `draw` and its starts; the rest has defaults.
    """

    def cut(self, data: Data, block_rows: int, n_shares: int = 1) -> Blocks:
        if data.unit == "sequence":
            return cut_into_lanes(data, self.known_lengths(), n_shares)
        return super().cut(data, block_rows, n_shares)

    def known_lengths(self) -> Lengths | None:
        """Give the lengths that `bind` noted. Without them, traced sequences share one lane."""
        return None

    # The two steps

    def statistics(self, block: Block) -> PyTree:
        """Add up what a closed-form M-step needs over a block, under its `total_weights`."""
        return None

    def e_step(self, blocks: Blocks) -> Expectation:
        def of_block(block: Block) -> Expectation:
            terms = times_log(block.frequencies, self.row_log_prob(block))
            counts, size = jnp.full(self.n_latent, block.weights.sum()), jnp.abs(terms).sum()
            return Expectation(counts, self.statistics(block), terms.sum(), _ROUNDING_ERRORS * size)

        return blocks.sum(of_block)

    def m_step(self, expectation: Expectation, blocks: Blocks, fixed: Fixed) -> Self:
        return self.maximizer.ascend(self, self.objective(expectation, blocks, fixed))

    def expected_score(self, at: Callable, free: Free, blocks: Blocks) -> Free:
        return jax.grad(lambda free: at(free).log_likelihood(blocks))(free)

    def flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        return []

    # Within a mixture

    def embed(self, block: Block, scales: Scales) -> Float[Array, "features rows"]:
        """Place the rows in a space where near points should start in one component."""
        centre = scales.centre[:, None]
        return (block.filled(centre) - centre) / scales.std[:, None]

    def typical_shares(self) -> ClassShares:
        """Estimate from the parameters what share of the rows each of `counts` holds."""
        return np.ones(self.n_latent, np.float32)

    def row_expected_values(self, block: Block) -> Float[Array, "columns rows"]:
        """Give the expected value of each missing cell, given the rest of its unit."""
        raise TypeError(f"{self.describe()} cannot impute")

    def location(self) -> ArrayLike:
        """Give the key by which a mixture sorts its components: the first parameter's entry."""
        name, value = next(iter(self.parameters().items()))
        return value.ravel()[self.constraints(None)[name].distinct(value.shape).argmax()]

    # Meeting the data

    def uses(self) -> set[str]:
        extras = {"row": set(), "group": {"groups"}, "sequence": {"positions"}}[self.unit]
        return extras and extras | {"unit_weights"}

    def bind(self, data: Data) -> Self:
        """Check the data. Within a mixture, given parameters may have its leading axis."""
        return self

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        pass

    def implied_columns(self) -> int:
        return columns_implied_by(self)

    def for_each_row(self, method: str, data: UserData, *arguments: Array) -> Array:
        """Apply a method that takes a block to all the rows of a user's data."""
        require_parameters(self)
        seen = UnitNames()

        def apply(batch: UserData) -> tuple[Array, Array | None]:
            rows = self.read(batch)
            if rows.unit == "sequence":  # Groups, unlike these, may be numbered anew in each batch.
                seen.noted(rows)
            rows = self.prepared(rows)
            found = apply_to_rows(refined_for(self, rows), method, rows, *arguments)
            return in_given_order(batch, found)

        stream = as_stream(data, self.unit == "sequence")
        by_batch = [apply(data)] if stream is None else list(map(apply, filter(has_rows, stream)))
        if not by_batch:
            raise RefusalError("the data have no rows")
        found, is_ruled_out = concatenated(by_batch)
        warn_of_ruled_out(is_ruled_out)
        return found

    def impute_steps(self, data: UserData) -> Float[Array, "rows columns"]:
        """Fill the missing cells of sequences. A step of weight zero keeps the values it has."""
        given, data = data, self.read(data)
        if "missing" not in self.uses():
            with naming_given_rows(data):
                self.refuse_missing(data)
        if not data.has_missing:
            return self.with_text(in_given_order(given, data.y))
        imputed = self.for_each_row("row_imputations", data)
        xp = array_module(data.y, imputed)
        return self.with_text(in_given_order(given, xp.where(xp.isnan(data.y), imputed, data.y)))

    def for_each_prepared_row(self, method: str, data: Data, *arguments: Array) -> Array:
        """Apply a method that takes a block to all the rows of data that are already prepared."""
        found, is_ruled_out = apply_to_rows(self, method, data, *arguments)
        warn_of_ruled_out(is_ruled_out)
        return found
