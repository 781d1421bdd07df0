"""What the engine asks of a family.

What only some families have is a class to inherit beside `Components`: `HasTails` for a
distribution function, `TakesText`, `Anchored`, `DirichletHolder`, `Delegating`, `Integrates`,
`KeepsRestrictions` and `StandsAlone`.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from emjax.data.blocks import Block, Blocks
from emjax.data.data import Data, Names, Unit
from emjax.data.responsibilities import Responsibilities
from emjax.families.certainty import censoring_flags
from emjax.families.distribution import ByCell, HasTails, Positions, Row, log_probabilities
from emjax.families.family import Family
from emjax.families.fittable import Wrapper
from emjax.families.flags import Flag, limit_flags
from emjax.families.inexact import require_complete
from emjax.families.kernels import DensityKernel, Kernel, NoStatistics, kernel_of
from emjax.families.queries import Queries
from emjax.families.status import Status
from emjax.families.support import Support, from_cells
from emjax.numerics.maximizer import Objective
from emjax.numerics.newton import Newton
from emjax.numerics.special import per_component, times_log
from emjax.parameters.constraints import Constraint, Positive
from emjax.parameters.parametrised import (
    ComponentAxis,
    Layout,
    Parametrised,
    columns_implied_by,
    completed,
    numbered,
    shapes_of,
    with_members,
)
from emjax.parameters.prior import has_prior, log_prior
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import ByComponent, ByRow, Counts, Labels, Rows, Scalar, Tree
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import Index, Module, replace

_THIN = 100.0


class Components(Parametrised, Family, Queries):
    """A family with the engine's hooks, each of which has a default.

    The hooks are called on a stack: every parameter that is not `shared` has a leading axis of
    components. Only `guess` and `simulate_row` see one component, as `Family`'s own methods do.
    """

    has_closed_form: ClassVar[bool] = False
    """Whether the M-step is a short formula. This only guides compilation."""
    is_discrete: ClassVar[bool] = False
    """Whether its densities are probabilities of whole numbers or of codes."""
    takes_missing: ClassVar[bool] = False
    takes_errors: ClassVar[bool] = False
    """Whether it takes known measurement errors, and then imputes every cell's true value."""
    imputes_means: ClassVar[bool] = True
    """Whether its imputations add over components, as those of codes or angles do not."""

    # The E-step

    def log_densities(self, block: Block) -> ByComponent:
        """Return the log-density of each row under each component."""
        return _on_each_row(self, lambda one, y: jnp.sum(one.log_density(y)), block)

    def statistics(self, block: Block, resp: ByComponent) -> PyTree:
        """Return the weighted sums over a block that a closed-form M-step needs."""
        return None

    def term_size(self, scales: Scales) -> Array | float:
        """Estimate how large the terms are that cancel within one row's log-density."""
        return 10.0 * len(scales.centre)

    def kernel(self) -> Kernel:
        """Do the work that all rows share, and return the kernel that a pass calls on blocks."""
        return DensityKernel(self)

    def with_fastest_kernel(self, run: Callable[[Kernel], Tree], blocks: Blocks) -> Tree:
        """Call `run` with the fastest kernel that is accurate for these parameters and data."""
        return run(kernel_of(self, blocks.scales))

    def log_chances_seen(self, block: Block) -> ByComponent:
        """Return the log-probability that each row is within its truncation."""
        assert block.truncation is not None
        return log_probabilities(self, block, block.truncation).sum(1)

    def weighted_log_densities(self, block: Block, resp: ByComponent) -> Float[Array, " k"]:
        """Add up each component's log-densities over a block, weighted by its responsibilities."""
        return times_log(resp, kernel_of(self).log_densities(block)).sum(-1)

    def support(self, block: Block) -> Support:
        """Count the cells that each component rules out, and give the others' log-density.

        By default a row is a single cell.
        """
        return from_cells(self.kernel().log_densities(block)[:, None])

    # The M-step

    def maximize(self, statistics: PyTree, rows: Responsibilities, fixed: Fixed) -> Self:
        """Raise the expected complete-data log-likelihood: by default, with Newton's method."""
        return self.maximizer.ascend(self, self.objective(rows, fixed))

    def m_step(self, statistics: PyTree, rows: Responsibilities, fixed: Fixed) -> Self:
        """Call `maximize`; or if censored rows have left no statistics, use no formula."""
        if not isinstance(statistics, NoStatistics):
            return self.maximize(statistics, rows, fixed)
        if not has_prior(self) and self.are_separate() and isinstance(self.maximizer, Newton):
            return self.maximizer.ascend(self, self.objective(rows, fixed))

        def term(stack: Self, block: Block, resp: ByComponent) -> Scalar:
            return stack.weighted_log_densities(block, resp).sum()

        penalty = partial(log_prior, dtype=rows.counts.dtype)
        return self.maximizer.ascend(self, rows.objective(term, fixed, 1, penalty))

    def objective(self, rows: Responsibilities, fixed: Fixed) -> Objective[Self]:
        """Set up the M-step: a problem for each component, unless anything free is shared."""
        if set(self.shared()) - set(fixed) or fixed.restrictions.keys() & self.parameters().keys():
            return rows.objective(lambda *a: Components.weighted_log_densities(*a).sum(), fixed)
        return rows.objective(Components.weighted_log_densities, fixed, len(rows.counts))

    def are_separate(self) -> bool:
        """Say whether no constraint relates one component's own parameters to another's."""
        return True

    def recentred(self, statistics: PyTree, earlier: Any) -> PyTree:
        """Restate the statistics of an `earlier` stack for this one, as incremental EM needs.

        None, the default, says that they cannot be kept.
        """

    def with_default_priors(self, data: Data, scales: Scales, fixed: Fixed) -> Self:
        """Return a copy that has a conjugate prior: a weak one, if it had none."""
        raise TypeError(f"sample_posterior has no conjugate draw for {self.describe()}")

    def draw_stack(self, key: PRNGKeyArray, sums: PyTree, counts: Counts, fixed: Fixed) -> Self:
        """Draw the parameters that are not fixed from their posterior under that prior."""
        raise NotImplementedError

    # The distribution of some columns

    def cell_means(self, block: Block) -> ByCell:
        """Give each component's mean of each column, for the rows' covariates and trials."""
        raise TypeError(f"{self.describe()} gives no expected values")

    def impute_components(self, block: Block, resp: ByComponent) -> Float[Array, "d rows"]:
        """Return a value for every cell. Only those for the missing cells are used."""
        if not self.takes_missing:
            return block.y
        return times_log(resp[:, None], self.cell_means(block)).sum(0)

    def of_columns(self, columns: Positions) -> "Components":
        """Give the family of these columns. Index only last axes, to serve a stack of any depth."""
        raise TypeError(f"{self.describe()} gives no distribution of only some of its columns")

    def given_columns(self, columns: Positions, given: Positions, row: Row) -> "Components":
        """Give the family of `columns` when the `given` ones are as in `row`, which has them all.

        This default is for independent columns.
        """
        return self.of_columns(columns)

    # Starts, draws and flags

    def embed(self, block: Block, scales: Scales) -> Float[Array, "features rows"]:
        """Place the rows in a space where near points should start in one component."""
        centre = scales.centre[:, None]
        return (block.filled(centre) - centre) / scales.std[:, None]

    def guess(self, block: Block, weights: ByRow, scales: Scales) -> Mapping[str, ArrayLike]:
        """Estimate one component roughly. Unlike `initial`, this sees more of a row than `y`."""
        return self.initial(block.y.T, weights)

    def start_components(self, block: Block, resp: ByComponent, scales: Scales) -> Self:
        """Fill in missing parameters from a first guess at the responsibilities."""
        # A row's worth of the whole sample keeps a cell off the boundary, where EM would stick.
        rows = (resp > 0).sum(-1, keepdims=True, dtype=resp.dtype)
        weights = resp / resp.sum(-1, keepdims=True) * rows + block.weights / block.weights.sum()
        guesses = jax.vmap(lambda own: self.guess(block, own / own.sum(), scales))(weights)
        n_covariates = 0 if block.x is None else len(block.x)
        shapes = shapes_of(self, Header(numbered(len(block.y)), numbered(n_covariates), ()))
        values, owner = {}, type(self._owner()).__name__
        for name, constraint in self.constraints(scales).items():
            if name not in guesses:
                raise RefusalError(f"{owner}.initial gives no value for {name}")
            value = jnp.asarray(guesses[name], resp.dtype)
            value = value.reshape(len(value), *(shapes[name] if value[0].size != 1 else ()))
            value = jnp.broadcast_to(value.T, (len(value), *shapes[name])[::-1]).T
            value = constraint.clip(value) if isinstance(constraint, Positive) else value
            values[name] = value.mean(0) if name in self.shared() else value
        return completed(self, values)

    def simulate_row(self, key: PRNGKeyArray, row: Block) -> Float[Array, " columns"]:
        """Draw one row from one component, given that row's covariates or trials."""
        return self.simulate(key)

    def draw_components(self, key: PRNGKeyArray, labels: Labels, block: Block) -> Rows:
        """Draw one row from each of the labelled components."""

        def draw(key: PRNGKeyArray, label: Array, row: Block) -> Array:
            return jnp.reshape(self.take(label).simulate_row(key, row), row.y.shape)

        return jax.vmap(draw, (0, 0, -1))(jax.random.split(key, len(labels)), labels, block)

    def component_flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        """Report the irregularities that the parameters show."""

        def at_limit(name: str, constraint: Constraint) -> Bool[Array, " k"]:
            hits = constraint.on_boundary(self.parameters()[name])
            hits = hits.any() if name in self.shared() else hits.reshape(len(counts), -1).any(1)
            return jnp.broadcast_to(hits, counts.shape)

        flags = limit_flags(self.constraints(scales), fixed, at_limit, self.entries_of)
        return flags + self.spurious_flags(counts, scales, fixed)

    def widths(self) -> dict[str, Float[Array, "k ..."]]:
        """Give, by the parameter that sets them, any deviations that can shrink onto a few rows."""
        return {}

    def rows_to_fit_exactly(self) -> int:
        """Count the rows that one component could fit with no error."""
        return 1

    def spurious_flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        """Flag the components that hold few rows and are far narrower than the others."""
        flags = []
        for name, widths in self.widths().items():
            if name not in fixed:
                variances = widths.reshape(len(counts), -1) ** 2
                thin = (counts @ variances / counts.sum() > _THIN * variances).any(1)
                few = counts / scales.row_weight < self.rows_to_fit_exactly() + 6
                flags.append(Flag(Status.SPURIOUS, "a few rows fit almost exactly", thin & few))
        return flags

    def data_flags(self, responsibilities: Responsibilities, fixed: Fixed) -> list[Flag]:
        """Report the irregularities that take a pass over the rows to find, such as separation."""
        if responsibilities.has_ranges and isinstance(self, HasTails):
            return censoring_flags(self, responsibilities, fixed)
        return []

    # The axis of components

    def shared(self) -> tuple[str, ...]:
        """List the parameters that all components have in common."""
        return ()

    def stacked(self, k: int) -> Self:
        """Make the family `k` components. Given parameters already have their leading axis."""
        return self

    def own_parameters(self) -> dict[str, Array]:
        """Return the parameters of which each component has its own value."""
        return {n: value for n, value in self.parameters().items() if n not in self.shared()}

    def take(self, index: Index) -> Self:
        """Index the components: take one, reorder them, or with `None` make a stack of one."""
        return self.updated({name: value[index] for name, value in self.own_parameters().items()})

    def entries_of(self, flagged: Bool[Array, " k"]) -> dict[str, Bool[Array, "..."]]:
        """Mark the entries of each parameter that belong to the flagged components alone."""

        def marks(name: str, value: Array) -> Array:
            own = flagged.all() if name in self.shared() else per_component(flagged, value)
            return jnp.broadcast_to(own, value.shape)

        return {name: marks(name, value) for name, value in self.parameters().items()}

    def stacked_layout(self, k: int, header: Header) -> Layout:
        """Give the axes of each parameter of `k` components."""
        shared, axis = self.shared(), ComponentAxis(numbered(k))
        return {n: own if n in shared else (axis, *own) for n, own in self.layout(header).items()}

    def locations(self) -> Float[Array, " k"] | None:
        """Return the key by which components are sorted: the first parameter's first entry."""
        first = next(iter(self.own_parameters().values()), None)
        return None if first is None else first.reshape(len(first), -1)[:, 0]

    # Meeting the data

    def uses(self) -> set[str]:
        """Name the extras of `Data`, such as "x", that the family reads."""
        return set()

    @property
    def unit(self) -> Unit:
        """What its density is of: a "row", or a whole "group" or "sequence"."""
        return "group" if "groups" in self.uses() else "row"

    def refuse_missing(self, data: Data) -> None:
        """Raise if the data have missing cells that the family cannot take."""
        if not self.takes_missing:
            require_complete(data, self.describe())

    def bind(self, data: Data) -> Self:
        """Check that the data lie in the support, and take from them what is not a parameter."""
        return self

    def unbound(self) -> Self:
        """Drop what `bind` noted for compiled code, so that a result has the form of its start."""
        return self

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        """Raise if these data cannot determine the parameters."""

    def implied_columns(self, stack_axes: int = 0) -> int:
        """Count the columns that the parameters describe, given how many leading axes they have."""
        return columns_implied_by(self, stack_axes, self.shared())


class Anchored(Module):
    """A family whose given locations decide a start, whatever else is left out."""

    anchor: ClassVar[str]
    """The parameter that holds the locations."""

    @abstractmethod
    def anchors(self, scales: Scales) -> Float[Array, "features k"]:
        """Place the locations, which are given, in the space of `embed`."""


class KeepsRestrictions(Module):
    """A family whose M-step is numerical, and so can itself keep entries held or tied."""


class StandsAlone(Module):
    """A family whose criterion is no sum over units, so that it cannot be part of a model.

    Its kernel's `finish` adds the term that depends on all the rows together.
    """

    @abstractmethod
    def reason_to_stand_alone(self) -> str:
        """Say why it cannot be a component, and what can."""

    @abstractmethod
    def as_component(self) -> Components:
        """Give the family of the same distribution whose criterion is its likelihood."""

    @abstractmethod
    def require_comparable(self, data: Data, other: object, others_data: Data) -> None:
        """Raise unless its criterion can be compared with that of another family's fit."""


def families_in(whole: Parametrised) -> list[Components]:
    """List the families within a model or a family, at any depth."""
    return [member for member in with_members(whole) if isinstance(member, Components)]


def _on_each_row(stack: Components, function: Callable[..., Array], block: Block) -> Array:
    """Apply a function of one component and one row to all pairs, for shape `(k, ..., rows)`."""

    def of_one(values: dict[str, Array]) -> Array:
        return jax.vmap(partial(function, stack.updated(values)), -1, -1)(block.y)

    own = stack.own_parameters()
    return jax.vmap(of_one)(own) if own else of_one({})[None]


class UserComponents(Wrapper, Components):
    """A user's own `Family`, with the default for every hook."""

    def __init__(self, family: Family):
        self._wrap(family)

    def log_density(self, y: Float[Array, " columns"]) -> Scalar:
        return self.inner.log_density(y)

    def support(self, block: Block) -> Support:
        return from_cells(_on_each_row(self, lambda one, y: jnp.ravel(one.log_density(y)), block))

    def initial(self, y: Float[Array, "rows columns"], weights: ByRow) -> Mapping[str, ArrayLike]:
        return self.inner.initial(y, weights)

    def simulate(self, key: PRNGKeyArray) -> Float[Array, " columns"]:
        return self.inner.simulate(key)


def as_components(family: Family) -> Components:
    """Give any family the engine's hooks, and set its column names aside."""
    if isinstance(family, StandsAlone):
        raise RefusalError(family.reason_to_stand_alone())
    family = replace(family, _names=Names())
    return family if isinstance(family, Components) else UserComponents(family)
