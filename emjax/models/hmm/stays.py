"""The third part of a chain, if it is semi-Markov: how long it stays in a state.

A stay lasts one step, plus a count from a family. Its *age* is the number of steps since its first.
The recursions follow a set number of ages, from the last two of which a stay ends at one and the
same hazard. That is exact for geometric stays, and for sequences no longer than the ages. Otherwise
it is an approximation, which `models/refining.py` holds against one with more ages.
"""

from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emjax.data.blocks import Block
from emjax.data.capacity import next_power_of_two
from emjax.data.data import Data
from emjax.data.responsibilities import Responsibilities
from emjax.families.categorical import Categorical
from emjax.families.fineness import Approximates
from emjax.families.flags import Flag
from emjax.families.negative_binomial import NegativeBinomial
from emjax.families.poisson import Poisson
from emjax.models.hmm.transitions import Crude
from emjax.models.selector import Selector, Shares
from emjax.numerics.newton import Newton
from emjax.numerics.special import ratio, times_log
from emjax.parameters.constraints import Constraint
from emjax.parameters.coordinates import objective_of
from emjax.parameters.parametrised import ComponentAxis, Layout, is_complete, numbered
from emjax.parameters.prefix import Prefix
from emjax.parameters.prior import has_prior, log_prior
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import Counts
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced, replace

ByAge = Float[Array, "k ages"]
StayCounts = Float[Array, "2 k ages"]
"""The expected number of stays that end at each age, and of steps that have each age."""

_PREFIX = Prefix("dwell.")
_USUAL_AGES, _FEWEST_AGES = 64, 8
_COUNT = Header(("steps",), (), ())


class Stays(Selector):
    """A family of counts for each state. Its parameters' names have "dwell." before them."""

    family: Any
    n_ages: int = eqx.field(static=True)

    def _ages(self, count: int) -> Block:
        like = next(iter(self.parameters().values()))
        return Block(jnp.arange(count, dtype=like.dtype)[None], jnp.ones(count, like.dtype))

    def log_hazards(self) -> tuple[ByAge, ByAge]:
        """Give the log-probabilities that a stay of each age ends there, and that it goes on."""
        ages = self._ages(self.n_ages - 1)
        beyond = self.family.log_tails(ages)[1][:, 0]
        reached: Array = jnp.pad(beyond[:, :-1], ((0, 0), (1, 0)))
        is_reached: Array = reached > -jnp.inf
        reached = jnp.where(is_reached, reached, 0)
        ends = jax.lax.select(is_reached, self.family.log_densities(ages) - reached, 0 * reached)
        both = jnp.pad(jnp.stack([ends, beyond - reached]), ((0, 0), (0, 0), (0, 1)), "edge")
        return both[0], both[1]

    def means(self) -> Counts:
        """Give the mean length of a stay in each state."""
        return 1 + self.family.cell_means(self._ages(1))[:, 0, 0]

    def with_ages(self, least: int) -> Self:
        """Follow at least so many ages."""
        return replace(self, n_ages=max(self.n_ages, least))

    def expected_log_densities(self, counts: StayCounts) -> Counts:
        """Compute the expected log-probability of each state's stays."""
        ends, goes_on = self.log_hazards()
        going_on = times_log(counts[1, :, 1:], goes_on[:, :-1]).sum(1)
        return times_log(counts[0], ends).sum(1) + going_on

    def maximize(self, counts: StayCounts, scales: Scales, fixed: Fixed) -> Self:
        """Make the M-step: by Newton's method, since the end of a sequence cuts a stay off."""

        def objective(stays: Stays) -> Array:
            by_state = stays.expected_log_densities(counts)
            return by_state.sum() + log_prior(stays, counts.dtype) if has_prior(self) else by_state

        problems = 1 if has_prior(self) else counts.shape[1]
        newton = self.family.maximizer if isinstance(self.family.maximizer, Newton) else Newton()
        return newton.ascend(self, objective_of(objective, fixed, scales, problems))

    def start(self, crude: Crude, scales: Scales) -> Self:
        """Start near the geometric stays that have the crude chances of going on."""
        going_on = ratio(crude.pairs.diagonal(), crude.pairs.sum(1), 0.5).clip(0.2, 0.999)
        counts = jnp.arange(self.n_ages - 1, dtype=going_on.dtype)
        odds = going_on[:, None] ** counts + 1e-3 / len(counts)
        block = Block(counts[None], odds.mean(0))
        units = replace(scales, centre=counts[:1], std=counts[:1] + 1)
        return replace(self, family=self.family.start_components(block, odds, units))

    def data_flags(self, responsibilities: Responsibilities, fixed: Fixed) -> list[Flag]:
        arguments = responsibilities.counts, responsibilities.scales, fixed.renamed(_PREFIX.removed)
        return [
            replace(flag, message=_PREFIX.text + flag.message, entries=_PREFIX.added(flag.entries))
            for flag in self.family.component_flags(*arguments)
        ]

    def members(self) -> tuple[Any]:
        return (self.family,)

    def parameter_names(self) -> tuple[str, ...]:
        return tuple(_PREFIX.text + name for name in self.family.parameter_names())

    def parameters(self) -> dict[str, Array]:
        return _PREFIX.added(self.family.parameters())

    def updated(self, parameters: Mapping[str, Array]) -> Self:
        own = {name.removeprefix(_PREFIX.text): value for name, value in parameters.items()}
        return replace(self, family=self.family.updated(own))

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        return _PREFIX.added(self.family.constraints(None))

    def stacked_layout(self, k: int, header: Header) -> Layout:
        states = ComponentAxis(numbered(k))
        return _PREFIX.added(
            {name: (states, *own) for name, own in self.family.layout(_COUNT).items()}
        )

    def reordered(self, order: np.ndarray, shares: Shares = 1) -> Self:
        return self.updated({name: v[order] for name, v in self.parameters().items() if v.ndim})

    def is_symmetric(self) -> bool:
        return all(not v.ndim or (v == v[:1]).all() for v in self.parameters().values())

    def describe(self) -> str:
        return f", dwell={self.family.describe()}"


class UnboundedStays(Stays, Approximates):
    """Stays of any length."""

    def _enough_for(self, least: int, longest: int) -> Self:
        """Follow `least` ages, and twice the mean stay; but no more than a sequence can reach."""
        if is_complete(self) and not is_traced(self):
            mean = np.max(np.nan_to_num(self.family.expected(), posinf=0))
            least = max(least, 2 * int(min(mean, longest)))
        return replace(self, n_ages=next_power_of_two(min(least, longest), _FEWEST_AGES))

    def finer(self, longest: int) -> Self | None:
        return None if self.n_ages >= longest else self._enough_for(2 * self.n_ages, longest)

    def shortfall(self) -> str:
        return (
            f"Stays of over {self.n_ages} steps change this result, and compiled code follows no "
            "more. It follows at least twice the mean of the dwell that the HMM was built with, "
            "so build it with a larger one, or use a fitted model"
        )

    def bind(self, data: Data) -> Self:
        return self._enough_for(max(self.n_ages, _USUAL_AGES), data.longest())


class FreeStays(Stays):
    """A probability for each length of stay, up to a longest."""

    def with_ages(self, least: int) -> Self:
        return self

    def maximize(self, counts: StayCounts, scales: Scales, fixed: Fixed) -> Self:
        """Share each stay that was cut off among the lengths that it could have had."""
        chances = self.family.probabilities[:, 0]
        ends, steps = counts[..., : chances.shape[1] + 1]
        ends, cut_off = ends[:, :-1], jnp.maximum(-jnp.diff(steps) - ends[:, :-1], 0)
        reached = jax.lax.cumsum(chances, 1, reverse=True)
        totals = ends + chances * ratio(cut_off, reached, 0).cumsum(1)
        rows = Responsibilities(totals.sum(1), scales, lambda term: None)
        return replace(
            self, family=self.family.maximize(totals, rows, fixed.renamed(_PREFIX.removed))
        )


def read_stays(dwell: object) -> Stays:
    """Make the part of a chain that the argument `dwell` asks for."""
    if isinstance(dwell, Poisson | NegativeBinomial):
        return UnboundedStays(dwell, _USUAL_AGES)._enough_for(_USUAL_AGES, 2**30)
    if not isinstance(dwell, Categorical):
        raise TypeError(
            f"dwell must be emjax.Poisson(), NegativeBinomial() or Categorical(n), not {dwell!r}"
        )
    if dwell.levels is None and not np.ndim(dwell.probabilities):
        raise RefusalError("free stays need their longest length: dwell=emjax.Categorical(n)")
    levels = dwell.levels or (tuple(map(float, range(dwell.probabilities.shape[-1]))),)
    if levels != (tuple(range(len(levels[0]))),):
        raise RefusalError("the levels of dwell must be the counts from 0: emjax.Categorical(n)")
    return FreeStays(replace(dwell, levels=levels), max(len(levels[0]) + 1, _FEWEST_AGES))
