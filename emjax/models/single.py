"""A family alone, fitted as a model of one component."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from emjax.data.blocks import Block, Blocks
from emjax.data.data import Data, Names
from emjax.data.responsibilities import Expectation, Responsibilities
from emjax.families.components import Components, StandsAlone, as_components
from emjax.families.family import Family
from emjax.families.fineness import held_floats
from emjax.families.fittable import unwrapped
from emjax.families.flags import Flag
from emjax.families.kernels import expect, kernel_of
from emjax.models import membership
from emjax.models.component import Component
from emjax.models.model import Traits, likelihood_objective
from emjax.models.row_model import RowModel
from emjax.models.tails import can_draw_truncated, draw_truncated
from emjax.numerics.maximizer import Objective
from emjax.numerics.special import times_log
from emjax.parameters.constraints import Constraint
from emjax.parameters.parametrised import Layout
from emjax.parameters.prior import has_general_prior
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import ByComponent, ByRow, Counts, Free, Scalar
from emjax.runtime.trees import replace


class Single(RowModel):
    """The model behind a lone family, whose parameters have no axis of components."""

    def __init__(self, family: Family):
        self.components = self._adopted(family)
        # Under a prior that is not conjugate, the whole model takes the numerical M-step.
        self._set_options(None, family.maximizer if has_general_prior(family) else None)
        self._names = family._names

    @staticmethod
    def _adopted(family: Any) -> Components:
        return as_components(family)

    def presented(self) -> Family:
        family = replace(self.components.unbound(), _names=self._names)
        if has_general_prior(self):
            family = replace(family, maximizer=self.maximizer)
        return unwrapped(family)

    @property
    def stack(self) -> Components:
        return self.components.take(None)

    def _unstacked(self, stack: Components) -> Self:
        return replace(self, components=stack.take(0))

    @property
    def traits(self) -> Traits:
        held, has_groups = held_floats(self.components), self.unit == "group"
        return Traits(
            has_closed_form=self.components.has_closed_form and not self._has_ranges,
            repays_tuning=bool(held) or not has_groups,
            is_slow_to_compile=bool(held) and has_groups,
            held_floats=held,
            adds_over_rows=True,
        )

    def members(self) -> Sequence[Components]:
        return [self.components]

    def parameter_names(self) -> tuple[str, ...]:
        return self.components.parameter_names()

    def parameters(self) -> dict[str, Array]:
        return self.components.parameters()

    def updated(self, parameters: Mapping[str, Array]) -> Self:
        return replace(self, components=self.components.updated(parameters))

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        return self.components.constraints(scales)

    def layout(self, header: Header) -> Layout:
        return self.components.layout(header)

    def row_log_prob(self, block: Block) -> ByRow:
        by_row = kernel_of(self.stack).log_densities(block) - self.row_log_chance_seen(block)
        if block.groups is None:
            return by_row[0]
        totals = membership.log_joint(jnp.zeros_like(by_row), by_row, block)[0]
        return jnp.where(membership.leads(block), totals, 0)

    def row_log_chance_seen(self, block: Block) -> ByRow:
        if block.truncation is None:
            return jnp.zeros((), block.weights.dtype)
        return self.stack.log_chances_seen(block)[0]

    def row_latent_moments(self, block: Block) -> Float[Array, "moments rows"]:
        """Give the moments of each row's continuous latent variables, if the family has any."""
        return self.stack.latent_moments(block)  # pyright: ignore[reportAttributeAccessIssue]

    def row_responsibilities(self, block: Block, evidence: PyTree = None) -> ByComponent:
        return jnp.ones_like(block.weights)[None]

    def complete_log_likelihood(self, block: Block, resp: ByComponent) -> Scalar:
        total = self.stack.weighted_log_densities(block, resp)[0]
        if block.truncation is None:
            return total
        return total - times_log(resp[0], self.row_log_chance_seen(block)).sum()

    def e_step(self, blocks: Blocks) -> Expectation:
        def weigh(log_densities: ByComponent, block: Block) -> tuple[ByComponent, Scalar]:
            by_row = log_densities[0] - self.row_log_chance_seen(block)
            return block.total_weights[None], times_log(block.total_weights, by_row).sum()

        return expect(self.stack, blocks, weigh)

    def maximize_parts(
        self, statistics: PyTree, responsibilities: Responsibilities, fixed: Fixed
    ) -> Self:
        return self._unstacked(self.stack.m_step(statistics, responsibilities, fixed))

    def draw_posterior(
        self, key: PRNGKeyArray, expectation: Expectation, blocks: Blocks, fixed: Fixed
    ) -> Self:
        statistics, counts = expectation.statistics, expectation.counts
        return self._unstacked(self.stack.draw_stack(key, statistics, counts, fixed))

    def draw(self, key: PRNGKeyArray, data: Data) -> Data:
        if can_draw_truncated(data):
            return draw_truncated(self, key, data)
        labels = jnp.zeros(data.n_rows, jnp.int32)
        return data.as_observed(key, self.stack.draw_components(key, labels, Block.of(data)))

    def start(self, block: Block, labels: Int[Array, " rows"], scales: Scales) -> Self:
        return self._unstacked(self.stack.start_components(block, block.weights[None], scales))

    def flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        return self.stack.component_flags(counts, scales, fixed)

    def data_flags(self, responsibilities: Responsibilities, fixed: Fixed) -> list[Flag]:
        return self.stack.data_flags(responsibilities, fixed)

    def describe(self) -> str:
        return self.components.describe()

    def implied_columns(self) -> int:
        return self.components.implied_columns()


class Undivided(Single):
    """The model behind a family that `StandsAlone`. Each pass reads all the rows at once."""

    def __init__(self, family: Family):  # Equinox would otherwise make one from the fields.
        super().__init__(family)

    @staticmethod
    def _adopted(family: Any) -> Components:
        return replace(family, _names=Names())

    @property
    def traits(self) -> Traits:
        return super().traits._replace(adds_over_rows=False, has_unit_terms=False)

    def pooled(self, fixed: Fixed) -> set[str]:
        return set(self.parameter_names())

    def m_step(self, expectation: Expectation, blocks: Blocks, fixed: Fixed) -> Self:
        return self.components.maximizer.ascend(self, self.objective(expectation, blocks, fixed))

    def objective(self, expectation: Expectation, blocks: Blocks, fixed: Fixed) -> Objective:
        return likelihood_objective(blocks, fixed, expectation.counts.dtype)

    def expected_score(self, at: Callable, free: Free, blocks: Blocks) -> Free:
        return Component.expected_score(self, at, free, blocks)


def single(family: Family) -> Single:
    """Make the model behind a lone family."""
    return Undivided(family) if isinstance(family, StandsAlone) else Single(family)
