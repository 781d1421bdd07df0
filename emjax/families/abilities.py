"""What only some families can do. Each ability is a class to inherit, beside `Components`.

The function after each class asks any family for that ability, and says what stands in for it.
"""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.reading import require
from emjax.data.responsibilities import NoStatisticsError, Responsibilities
from emjax.families.flags import Flag
from emjax.families.status import Status
from emjax.parameters.parametrised import with_members
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, Counts
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import Module, is_traced

if TYPE_CHECKING:
    from emjax.families.kernels import Kernel

_THIN = 100.0


class Discrete(Module):
    """A family whose densities are probabilities of whole numbers."""


class Imputing(Module):
    """A family that takes rows with missing cells, and can fill them."""

    @abstractmethod
    def impute_components(self, block: Block, resp: ByComponent) -> Float[Array, "d rows"]:
        """Return a value for every cell. Only those for the missing cells are used."""

    def refuse_missing(self, data: Data) -> None:
        """Raise if cells are missing in columns where the family cannot take that after all."""


def imputed(stack: Any, block: Block, resp: ByComponent) -> Float[Array, "d rows"]:
    """Return a value for every cell of a block, given the rows' responsibilities."""
    return stack.impute_components(block, resp) if isinstance(stack, Imputing) else block.y


def refuse_missing(holder: Any, data: Data) -> None:
    """Raise if the data have missing cells that a family or model cannot take."""
    if isinstance(holder, Imputing):
        holder.refuse_missing(data)
    elif data.has_missing:
        rule = f"{holder.describe()} cannot handle missing cells; drop or fill those rows"
        if is_traced(data):
            raise RefusalError(rule)
        require(~np.isnan(data.y), data.y, "y", data.columns, rule)


class Deconvolving(Imputing):
    """A family that takes known measurement errors, and then imputes every cell's true value."""


class Delegating(Module):
    """A family that only hands rows on to its members, each of which deals with any censoring."""

    def kernel_in(self, scales: Scales | None) -> "Kernel":
        """Give its kernel. A pass that is to take statistics gives the `scales` of the data."""
        return self.kernel()  # pyright: ignore[reportAttributeAccessIssue]


class Unaveraged(Module):
    """A family whose imputations, such as codes or angles, do not add over components."""


class Nominal(Discrete, Unaveraged):
    """A family of codes, which cannot be averaged: it imputes the likeliest."""


def imputes_means(family: Any) -> bool:
    """Say whether a family's imputations are expectations, and so add over components."""
    return not any(isinstance(member, Unaveraged) for member in with_members(family))


class NoStatistics(Module):
    """What censored or truncated rows yield in place of statistics: the M-step must read them."""

    counts: Counts
    is_joint: bool = eqx.field(static=True, default=False)
    """Whether the weights and all the components must be maximised together."""


class KeepsStatistics(Module):
    """A family whose statistics can be kept from step to step, as incremental EM needs."""

    def recentred(self, statistics: PyTree, earlier: Any) -> PyTree:
        """Restate the statistics that an `earlier` stack gathered about this one's locations."""
        return statistics


def recentred(stack: Any, statistics: PyTree, earlier: Any) -> PyTree:
    """Restate statistics about a stack's locations, or raise `NoStatisticsError`."""
    if isinstance(statistics, NoStatistics):
        raise NoStatisticsError("censored or truncated rows have no statistics that can be kept")
    if isinstance(stack, KeepsStatistics):
        return stack.recentred(statistics, earlier)
    if statistics is not None:
        name = stack.describe()
        raise NoStatisticsError(f"the statistics of {name} cannot be kept from step to step")


class Conjugate(Module):
    """A family whose parameters can be drawn from their posterior, given completed data."""

    @abstractmethod
    def with_default_priors(self, data: Data, scales: Scales, fixed: Fixed) -> Self:
        """Return a copy that has a conjugate prior: a weak one, if it had none."""

    @abstractmethod
    def draw_stack(self, key: PRNGKeyArray, statistics: Any, counts: Counts, fixed: Fixed) -> Self:
        """Draw the parameters that are not fixed from their posterior."""


def conjugate(family: Any) -> Any:
    """Return the family, or raise if its posterior cannot be drawn from."""
    if not isinstance(family, Conjugate):
        raise TypeError(f"sample_posterior has no conjugate draw for {family.describe()}")
    return family


class Anchored(Module):
    """A family whose given locations decide a start, whatever else is left out."""

    @abstractmethod
    def anchors(self, scales: Scales) -> Float[Array, "features k"] | None:
        """Place the given locations in the space of `embed`, or return None if there are none."""

    @abstractmethod
    def has_anchors(self) -> bool:
        """Say whether the locations are given."""


class HasWidths(Module):
    """A family whose likelihood has no bound as a component narrows onto a few rows."""

    @abstractmethod
    def widths(self) -> dict[str, Float[Array, "k ..."]]:
        """Give each component's standard deviations, under the name of what sets them."""

    def rows_to_fit_exactly(self) -> int:
        """Count the rows that one component could fit with no error."""
        return 1


def spurious_flags(stack: Any, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
    """Flag the components that hold few rows and are far narrower than the others."""
    if not isinstance(stack, HasWidths):
        return []
    flags = []
    for name, widths in stack.widths().items():
        if name not in fixed:
            variances = widths.reshape(len(counts), -1) ** 2
            thin = (counts @ variances / counts.sum() > _THIN * variances).any(1)
            few = counts / scales.row_weight < stack.rows_to_fit_exactly() + 6
            flags.append(Flag(Status.SPURIOUS, "a few rows fit almost exactly", thin & few))
    return flags


class HasDataFlags(Module):
    """A family or gate with irregularities that take a pass over the data to find."""

    @abstractmethod
    def data_flags(self, responsibilities: Responsibilities, fixed: Fixed) -> list[Flag]:
        """Report the irregularities that the rows show, such as perfect separation."""
