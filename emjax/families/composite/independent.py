"""A product of families over groups of columns."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.reading import find_columns, name_column
from emjax.data.responsibilities import Expectation, Responsibilities
from emjax.families.components import Components
from emjax.families.composite.base import Composite
from emjax.families.distribution import ByCell, Positions, Row, conditional_of, marginal_of
from emjax.families.flags import Flag
from emjax.families.inexact import bound, refuse_errors_across
from emjax.families.kernels import Kernel, kernel_of
from emjax.families.support import Support, support_of
from emjax.families.text import TakesText, TextLevels, text_levels
from emjax.parameters.constraints import Constraint
from emjax.parameters.parametrised import Layout
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import ByComponent, Counts, Scalar
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import add, replace


def _read_part(entry: Any) -> tuple[Components, tuple]:
    if not isinstance(entry, tuple | list) or len(entry) != 2:
        raise TypeError(f"each part must be a pair of a family and its columns, not {entry!r}")
    family, columns = entry
    return family, (columns,) if isinstance(columns, str | int) else tuple(columns)


class Independent(Composite, TakesText):
    """Groups of columns that are independent within a component, each with its own family.

    This is the local independence of latent class models (Goodman 1974), for any families.

    Args:
        parts: A dict from a name to a pair of a family and its columns, by name or position:
            `{"size": (Gaussian(), [0, 1]), "count": (Poisson(), [2])}`. The parameters are then
            "size.mean" and so on. In a list, the parts are named by position.
        prior: A log-prior, as a function of all the parts' parameters by name.

    Examples:
        >>> import emjax as em
        >>> count, wait = em.Poisson(rate=3.0), em.Exponential(rate=2.0)
        >>> model = em.Independent({"count": (count, [0]), "wait": (wait, [1])})
        >>> round(float(model.log_prob([[2, 1.0]])[0]), 3)
        -2.803
    """

    groups: tuple[tuple, ...] = eqx.field(static=True)

    def __init__(self, parts: Mapping[str, tuple] | Sequence[tuple], *, prior: Any = None):
        self._set_options(prior)
        self.groups = self._adopt(parts, _read_part)

    def _each(self, function: Callable[[int, Components, tuple], Any]) -> list[Any]:
        return [function(i, *pair) for i, pair in enumerate(zip(self.parts, self.groups))]

    def _in_column_order(self, by_part: list[Array]) -> Array:
        return jnp.concatenate(by_part)[np.argsort(np.concatenate(self.groups))]

    def _views(self, block: Block) -> list[Block]:
        return [block.select(group) for group in self.groups]

    def _joined(self, by_part: Sequence[ByCell]) -> ByCell:
        return self._in_column_order([cells.swapaxes(0, 1) for cells in by_part]).swapaxes(0, 1)

    def of_columns(self, columns: Positions) -> Self:
        return self._keeping(columns, lambda part, own, group: marginal_of(part, own, len(group)))

    def given_columns(self, columns: Positions, given: Positions, row: Row) -> Self:
        def conditional(part: Components, own: Positions, group: tuple) -> Components:
            return conditional_of(part, own, _within(group, given), row[np.array(group)])

        return self._keeping(columns, conditional)

    def _keeping(self, columns: Positions, narrow: Callable[..., Components]) -> Self:
        """Drop the parts that have none of these columns, and narrow the others to them."""
        kept = [
            (name, narrow(part, own, group), tuple(columns.index(group[i]) for i in own))
            for name, part, group in zip(self.part_names, self.parts, self.groups)
            if (own := _within(group, columns))
        ]
        names, parts, groups = zip(*kept)
        return replace(self, part_names=names, parts=parts, groups=groups)

    def kernel(self) -> Kernel:
        return _Kernel([kernel_of(part) for part in self.parts], self.groups)

    def support(self, block: Block) -> Support:
        return add(*self._each(lambda _, part, group: support_of(part, block.select(group))))

    def _narrowed(self, i: int, responsibilities: Responsibilities) -> Responsibilities:
        group = self.groups[i]
        narrowed = responsibilities.through(lambda block, resp: (block.select(group), resp))
        return narrowed._replace(scales=responsibilities.scales.select(group))

    def _widened(self, i: int, flag: Flag) -> Flag:
        return flag.among_columns(self.groups[i], self.implied_columns())

    def with_default_priors(self, data: Data, scales: Scales, fixed: Fixed) -> Self:
        return self.with_parts(
            part.with_default_priors(data.select(g), scales.select(g), self.within(i, fixed))
            for i, (part, g) in enumerate(zip(self.parts, self.groups))
        )

    def draw_stack(self, key: PRNGKeyArray, sums: PyTree, counts: Counts, fixed: Fixed) -> Self:
        return self.with_parts(
            p.draw_stack(jax.random.fold_in(key, i), sums[i], counts, self.within(i, fixed))
            for i, p in enumerate(self.parts)
        )

    def start_components(self, block: Block, resp: ByComponent, scales: Scales) -> Self:
        return self.with_parts(
            part.start_components(block.select(group), resp, scales.select(group))
            for part, group in zip(self.parts, self.groups)
        )

    def embed(self, block: Block, scales: Scales) -> Float[Array, "features rows"]:
        points = self._each(lambda _, part, g: part.embed(block.select(g), scales.select(g)))
        return jnp.concatenate(points)

    def draw_components(
        self, key: PRNGKeyArray, labels: Int[Array, " n"], block: Block
    ) -> Float[Array, "n columns"]:
        def draw(i: int, part: Components, group: tuple) -> Array:
            rows = part.draw_components(jax.random.fold_in(key, i), labels, block.select(group))
            return rows.T.astype(block.y.dtype)

        return self._in_column_order(self._each(draw)).T

    def impute_components(self, block: Block, resp: ByComponent) -> Float[Array, "d rows"]:
        def impute(_: int, part: Components, group: tuple) -> Array:
            values = part.impute_components(block.select(group), resp)
            return jnp.broadcast_to(values, (len(group), len(block.weights)))

        return self._in_column_order(self._each(impute))

    def component_flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        def flags(i: int, part: Components, group: tuple) -> list[Flag]:
            return part.component_flags(counts, scales.select(group), self.within(i, fixed))

        return self._gathered(self._each(flags))

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        own = [None if scales is None else scales.select(group) for group in self.groups]
        return self.prefixed(part.constraints(s) for part, s in zip(self.parts, own))

    def layout(self, header: Header) -> Layout:
        return self.prefixed(self._each(lambda _, part, group: part.layout(header.select(group))))

    def shared(self) -> tuple[str, ...]:
        return tuple(self.prefixed(dict.fromkeys(part.shared()) for part in self.parts))

    def stacked(self, k: int) -> Self:
        return self.with_parts(part.stacked(k) for part in self.parts)

    def locations(self) -> Float[Array, " k"] | None:
        keys = [part.locations() for part in self.parts]
        return None if any(key is None for key in keys) else keys[0]

    def describe(self) -> str:
        return f"Independent({', '.join(part.describe() for part in self.parts)})"

    def implied_columns(self, stack_axes: int = 0) -> int:
        return sum(map(len, self.groups))

    def refuse_missing(self, data: Data) -> None:
        for part, group in zip(self.parts, self._positions(data)):
            part.refuse_missing(data.select(group))

    def text_levels(self, data: Data) -> TextLevels:
        return {
            group[column]: levels
            for part, group in zip(self.parts, self._positions(data))
            for column, levels in text_levels(part, data.select(group)).items()
        }

    def _positions(self, data: Data) -> tuple[tuple[int, ...], ...]:
        groups = tuple(find_columns(group, data.columns, data.n_columns) for group in self.groups)
        uses = np.bincount([c for group in groups for c in group], minlength=data.n_columns)
        if (uses != 1).any():
            column = int(np.argmax(uses != 1))
            raise RefusalError(
                f"{name_column(data.columns, column)} is in {uses[column]} parts of Independent; "
                "each column must be in exactly one"
            )
        return groups

    def bind(self, data: Data) -> Self:
        groups = self._positions(data)
        refuse_errors_across(groups, data)
        parts = tuple(bound(part, data.select(group)) for part, group in zip(self.parts, groups))
        return replace(self, parts=parts, groups=groups)

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        self._each(lambda i, part, g: part.check_estimable(data.select(g), self.within(i, fixed)))


def _within(group: tuple, columns: Positions) -> Positions:
    """Find the places in a part's group of those of some columns that it has."""
    return tuple(place for place, column in enumerate(group) if column in columns)


class _Kernel:
    def __init__(self, kernels: list[Kernel], groups: tuple[tuple, ...]):
        self.pairs = list(zip(kernels, groups))

    def log_densities(self, block: Block) -> ByComponent:
        return add(*(kernel.log_densities(block.select(g)) for kernel, g in self.pairs))

    def statistics(self, block: Block, resp: ByComponent) -> PyTree:
        return [kernel.statistics(block.select(group), resp) for kernel, group in self.pairs]

    def finish(self, sums: PyTree, log_likelihood: Scalar, scales: Scales) -> Expectation:
        parts = [
            kernel.finish(own, log_likelihood, scales.select(group))
            for own, (kernel, group) in zip(sums, self.pairs)
        ]
        return Expectation.joined(parts, parts[0].counts)
