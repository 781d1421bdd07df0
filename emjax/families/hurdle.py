"""A family with a probability of its own for zero."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.reading import name_column, require
from emjax.data.responsibilities import Responsibilities
from emjax.families.binomial import Bernoulli
from emjax.families.columnwise import Cells, Columnwise
from emjax.families.components import Components, as_components
from emjax.families.directional import Directional
from emjax.families.distribution import ByCell, HasTails, Positions, marginal_of
from emjax.families.family import Family
from emjax.families.flags import Flag
from emjax.families.kernels import ReadsScales, recentred
from emjax.families.nonzero import Rest, ZeroTruncated, rest_of
from emjax.families.regression.glm import GLM
from emjax.families.support import Support, from_cells
from emjax.numerics.special import log_add, ratio, safe_log
from emjax.parameters.constraints import Constraint, Probability
from emjax.parameters.parametrised import Layout, declared_constraints, parameter
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import ByComponent, Counts, Labels, Rows
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced, replace

_ZERO = "zero_probability"


def _read_family(family: Family) -> Components:
    is_plain = type(family) is GLM or isinstance(family, Columnwise)
    if not is_plain or isinstance(family, Bernoulli | Directional):
        shown = family.describe() if isinstance(family, Family) else repr(family)
        raise TypeError(
            "Hurdle takes a family of counts or amounts in independent columns, such as Poisson() "
            f"or Gamma(), or a GLM of one such column; not {shown}"
        )
    return as_components(family)


class Hurdle(Components, HasTails):
    """Each cell is zero with some probability, and else from a family (Cragg 1971; Mullahy 1986).

    A family of counts is truncated at zero, so there may be more zeros than it expects, or fewer.
    The family's parameters keep their names.

    Args:
        family: A family of independent columns, such as `Poisson()` or `Gamma()`; or a `GLM`.
        zero_probability: Shape `(k, columns)`; alone, `(columns,)`. No covariate affects it.
        prior: A log-prior, as a function of all the parameters by name.
        maximizer: The M-step under that prior, by default `Newton()`.

    Examples:
        >>> import emjax as em
        >>> model = em.Hurdle(em.Exponential(rate=1.0), zero_probability=0.5)
        >>> [round(float(value), 3) for value in model.log_prob([0.0, 1.0])]
        [-0.693, -1.693]
    """

    takes_missing = True

    family: Components = eqx.field(converter=_read_family)
    zero_probability: Cells = parameter(Probability(), "column")

    @property
    def _rest(self) -> Rest:
        return rest_of(self.family)

    @property
    def has_closed_form(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Whether the M-step is a short formula."""
        has_sums = self.family.has_closed_form and not isinstance(self.family, ReadsScales)
        return has_sums and type(self._rest) is not ZeroTruncated

    @property
    def is_discrete(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Whether the family is one of counts."""
        return self.family.is_discrete

    def _log_chances(self) -> tuple[ByCell, ByCell]:
        """Give the log-probabilities of a zero, and of anything else."""
        chance = self.zero_probability[..., None]
        return safe_log(chance), safe_log(1 - chance)

    def cell_log_densities(self, block: Block) -> ByCell:
        """Return the log-density of each cell under each component, with 0 for a missing one."""
        zero, other = self._log_chances()
        cells = jnp.where(block.y == 0, zero, other + self._rest.log_densities(block))
        return jnp.where(block.observed, cells, 0)

    def log_densities(self, block: Block) -> ByComponent:
        return self.cell_log_densities(block).sum(1)

    def support(self, block: Block) -> Support:
        return from_cells(self.cell_log_densities(block))

    def term_size(self, scales: Scales) -> Array | float:
        return self.family.term_size(scales)

    def statistics(self, block: Block, resp: ByComponent) -> PyTree:
        return *_zeros_and_others(block, resp), self._rest.statistics(block, resp)

    def recentred(self, statistics: PyTree, earlier: Self) -> PyTree:
        return *statistics[:2], recentred(self.family, statistics[2], earlier.family)

    def maximize(self, statistics: PyTree, rows: Responsibilities, fixed: Fixed) -> Self:
        zeros, others, own = statistics
        chance = ratio(zeros, zeros + others, self.zero_probability)
        family = self._rest.maximize(own, rows._replace(counts=others.max(-1)), fixed)
        chance = self.zero_probability if _ZERO in fixed else jnp.minimum(chance, 1)
        return replace(self, family=family, zero_probability=chance)

    # The distribution of each cell

    def cell_means(self, block: Block) -> ByCell:
        return (1 - self.zero_probability[..., None]) * self._rest.means(block)

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        (zero, other), (lower, upper) = self._log_chances(), self._rest.log_tails(block)
        lower = log_add(other + lower, jnp.where(block.y >= 0, zero, -jnp.inf))
        return lower, log_add(other + upper, jnp.where(block.y < 0, zero, -jnp.inf))

    def of_columns(self, columns: Positions) -> Self:
        family = marginal_of(self.family, columns, self.zero_probability.shape[-1])
        chance = self.zero_probability[..., np.array(columns)]
        return replace(self, family=family, zero_probability=chance)

    def draw_components(self, key: PRNGKeyArray, labels: Labels, block: Block) -> Rows:
        zero_key, rest_key = jax.random.split(key)
        is_zero = jax.random.bernoulli(zero_key, self.zero_probability[labels])
        return jnp.where(is_zero, 0, self._rest.draw(rest_key, labels, block))

    # Starts and flags

    def embed(self, block: Block, scales: Scales) -> Float[Array, "features rows"]:
        others, kept = self._rest.without_zeros(block, block.weights)
        points = self.family.embed(others, scales) * (kept > 0)
        if len(block.y) == 1:  # One column's zeros say nothing of which component they are from.
            return points
        return jnp.concatenate([points, 2 * (block.y == 0).astype(points.dtype)])

    def start_components(self, block: Block, resp: ByComponent, scales: Scales) -> Self:
        zeros, others = _zeros_and_others(block, resp)
        row = block.weights.sum() / (block.weights > 0).sum(dtype=resp.dtype)
        chance = self.parameters().get(_ZERO, (zeros + row / 2) / (zeros + others + row))
        block, resp = self._rest.without_zeros(block, resp)
        resp = jnp.where(resp.any(-1, keepdims=True), resp, block.weights)
        family = self.family.start_components(block, resp, scales)
        return replace(self, family=family, zero_probability=chance)

    def component_flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        return self._rest.flags(counts * (1 - self.zero_probability).mean(-1), scales, fixed)

    def data_flags(self, responsibilities: Responsibilities, fixed: Fixed) -> list[Flag]:
        return self.family.data_flags(responsibilities.through(self._rest.as_rows), fixed)

    # The parameters

    def members(self) -> Sequence[Components]:
        return [self.family]

    def parameter_names(self) -> tuple[str, ...]:
        return (_ZERO, *self.family.parameter_names())

    def parameters(self) -> dict[str, Array]:
        own = {} if self.zero_probability is None else {_ZERO: self.zero_probability}
        return own | self.family.parameters()

    def updated(self, parameters: Mapping[str, Any]) -> Self:
        others = dict(parameters)
        chance = others.pop(_ZERO, self.zero_probability)
        return replace(self, family=self.family.updated(others), zero_probability=chance)

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        return declared_constraints(self) | self.family.constraints(scales)

    def layout(self, header: Header) -> Layout:
        return {_ZERO: (header.y,), **self.family.layout(header)}

    def locations(self) -> Float[Array, " k"] | None:
        return self.family.locations()

    # Meeting the data

    def describe(self) -> str:
        return f"Hurdle({self.family.describe()})"

    def uses(self) -> set[str]:
        return self.family.uses()

    def implied_columns(self, stack_axes: int = 0) -> int:
        chance = self.zero_probability
        own = chance.shape[-1] if np.ndim(chance) > stack_axes else 1
        return max(own, self.family.implied_columns(stack_axes))

    def refuse_missing(self, data: Data) -> None:
        self.family.refuse_missing(data)

    def bind(self, data: Data) -> Self:
        if isinstance(self.family, GLM) and data.n_columns != 1:
            raise RefusalError(f"{self.describe()} needs one response column, not {data.n_columns}")
        if not is_traced(data):
            if data.trials is not None:
                rule = f"{self.describe()} needs at least one trial in each row"
                require(np.asarray(data.trials) >= 1, data.trials, "trials", None, rule)
            y = np.asarray(data.y)
            data = replace(data, y=np.where(y == 0, np.nan, y))
        return replace(self, family=self.family.bind(data))

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        if is_traced(data) or set(self.family.parameter_names()) <= set(fixed):
            return
        is_other = np.nan_to_num(np.asarray(data.y)) != 0
        if not is_other.any(0).all():
            column = name_column(data.columns, int(is_other.any(0).argmin()))
            raise RefusalError(
                f"{column} holds only zeros, so {self.family.describe()} has no data"
            )
        if "trials" in self.uses() and (data.trials is None or np.max(data.trials) < 2):
            raise RefusalError(f"{self.describe()} needs Data(y, trials=...), with trials above 1")
        if data.x is not None:
            self.family.check_estimable(replace(data, x=np.asarray(data.x)[is_other.any(1)]), fixed)


def _zeros_and_others(block: Block, resp: ByComponent) -> tuple[Cells, Cells]:
    is_zero = (block.y == 0).astype(resp.dtype)
    return resp @ is_zero.T, resp @ (block.seen - is_zero).T
