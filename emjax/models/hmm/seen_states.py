"""The family of a chain whose states are seen: each emits its own level, and nothing else."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from emjax.data import spellings
from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.responsibilities import Responsibilities
from emjax.families.categorical import Categorical
from emjax.families.components import Components
from emjax.families.distribution import ByCell, HasTails
from emjax.families.text import TakesText, TextLevels, levels_seen
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, Counts, UserData
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced, replace


class SeenStates(Components, TakesText, HasTails):
    """One column that holds the state, as text or as a number. It has no parameters."""

    has_closed_form = True
    is_discrete = True
    takes_missing = True
    imputes_means = False

    k: int = eqx.field(static=True)
    levels: tuple | None = eqx.field(static=True, default=None)
    """The text or number that stands for each state."""

    @staticmethod
    def read_levels(levels: UserData) -> tuple | None:
        """Check a user's list of the states' texts or numbers."""
        if levels is None:
            return None
        if np.ndim(levels) != 1:
            raise RefusalError(
                f"levels must list a text or a number for each state, not {levels!r}"
            )
        return (Categorical([list(levels)]).levels or ((),))[0]

    def stacked(self, k: int) -> Self:
        return replace(self, k=k)

    def has_text(self) -> bool:
        """Say whether the states are named by text."""
        return any(isinstance(level, str) for level in self.levels or ())

    def codes(self) -> Float[np.ndarray, " k"]:
        """Give the value of `y` that stands for each state."""
        return np.array(range(self.k) if self.has_text() or not self.levels else self.levels, float)

    def names(self) -> tuple[str, ...]:
        """Spell each state as the data do."""
        return (
            tuple(self.levels or ()) if self.has_text() else tuple(f"{c:g}" for c in self.codes())
        )

    def matches(self, y: Float[Array, "1 rows"]) -> Bool[Array, "k rows"]:
        """Mark the states that each row may be in: all, if it is missing."""
        return (y == self.codes().astype(y.dtype)[:, None]) | (y != y)

    def log_densities(self, block: Block) -> ByComponent:
        return jnp.where(self.matches(block.y), 0, -jnp.inf).astype(block.y.dtype)

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        is_within = self.codes().astype(block.y.dtype)[:, None, None] <= block.y
        lower, upper = (jnp.where(own, 0, -jnp.inf) for own in (is_within, ~is_within))
        return lower.astype(block.y.dtype), upper.astype(block.y.dtype)

    def cell_means(self, block: Block) -> ByCell:
        if self.has_text():
            raise TypeError("states that are text have no expected value")
        return jnp.asarray(self.codes(), block.y.dtype)[:, None, None]

    def impute_components(self, block: Block, resp: ByComponent) -> Float[Array, "1 rows"]:
        return jnp.asarray(self.codes(), block.y.dtype)[resp.argmax(0)][None]

    def draw_components(
        self, key: PRNGKeyArray, labels: Int[Array, " n"], block: Block
    ) -> Float[Array, "n 1"]:
        return jnp.asarray(self.codes(), block.y.dtype)[labels, None]

    def embed(self, block: Block, scales: Scales) -> Float[Array, "k rows"]:
        return (self.matches(block.y) & (block.weights > 0)).astype(block.y.dtype)

    # There is nothing to estimate.

    def m_step(self, statistics: PyTree, rows: Responsibilities, fixed: Fixed) -> Self:
        return self

    def start_components(self, block: Block, resp: ByComponent, scales: Scales) -> Self:
        return self

    def with_default_priors(self, data: Data, scales: Scales, fixed: Fixed) -> Self:
        return self

    def draw_stack(self, key: PRNGKeyArray, sums: PyTree, counts: Counts, fixed: Fixed) -> Self:
        return self

    def data_flags(self, responsibilities: Responsibilities, fixed: Fixed) -> list:
        return []

    # Meeting the data

    def text_levels(self, data: Data) -> TextLevels:
        if self.has_text():
            return {0: self.levels}
        listed = spellings.unified(data.header().levels_of(0) or ())
        return {0: listed if len(listed) == self.k else levels_seen(data, 0)}

    def bind(self, data: Data) -> Self:
        if data.n_columns != 1:
            raise RefusalError(f"a MarkovChain needs one column of states, not {data.n_columns}")
        levels = data.header().levels_of(0) or self.levels or self._numbers_in(data)
        if len(levels) != self.k:
            shown = ", ".join(replace(self, levels=levels[:12]).names())
            raise RefusalError(
                f"the MarkovChain has {self.k} states, but the data have {len(levels)} ({shown}); "
                "give their number, or list them in order as levels="
            )
        bound = replace(self, levels=tuple(levels))
        rule = f"the states are {', '.join(bound.names())}"
        data.require(lambda y: np.isin(y, bound.codes().astype(y.dtype)), rule)
        return bound

    def _numbers_in(self, data: Data) -> tuple[float, ...]:
        """Take the states to be the codes from 0; or if the data hold others, those in order."""
        from_zero = np.arange(self.k, dtype=float)
        seen = from_zero if is_traced(data.y) else np.unique(np.asarray(data.y))
        seen = seen[~np.isnan(seen)]
        return tuple((from_zero if np.isin(seen, from_zero).all() else seen).tolist())
