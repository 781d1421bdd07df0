"""A product of families over groups of columns."""

from collections.abc import Callable, Mapping, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.reading import find_columns, name_column
from emjax.families.completing import Cells, Completes, draw_given
from emjax.families.components import Components
from emjax.families.composite.base import Composite, Part
from emjax.families.distribution import ByCell, Positions, Row, conditional_of, marginal_of
from emjax.families.inexact import refuse_errors_across
from emjax.families.text import TakesText, TextLevels, text_levels
from emjax.parameters.parametrised import Layout
from emjax.parameters.prior import PriorLike
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import ByComponent, Counts, Labels, Rows, Tree
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import add, replace


def _read_part(entry: object) -> tuple[object, tuple]:
    if not isinstance(entry, tuple | list) or len(entry) != 2:
        raise TypeError(f"each part must be a pair of a family and its columns, not {entry!r}")
    family, columns = entry
    return family, (columns,) if isinstance(columns, str | int) else tuple(columns)


class Independent(Composite, TakesText, Completes):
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

    def __init__(self, parts: Mapping[str, tuple] | Sequence[tuple], *, prior: PriorLike = None):
        self._set_options(prior)
        self.groups = self._adopt(parts, _read_part)

    def placed(self) -> list[Part]:
        return list(map(Part, self.part_names, self.parts, self.groups))

    def combined(self, by_part: Sequence[Tree]) -> Tree:
        return add(*by_part)

    def _in_column_order(self, by_part: list[Array]) -> Array:
        return jnp.concatenate(by_part)[np.argsort(np.concatenate(self.groups))]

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

    def with_default_priors(self, data: Data, scales: Scales, fixed: Fixed) -> Self:
        return self.with_parts(
            p.family.with_default_priors(p.select(data), p.select(scales), p.within(fixed))
            for p in self.placed()
        )

    def draw_stack(self, key: PRNGKeyArray, sums: PyTree, counts: Counts, fixed: Fixed) -> Self:
        return self.with_parts(
            part.family.draw_stack(jax.random.fold_in(key, i), sums[i], counts, part.within(fixed))
            for i, part in enumerate(self.placed())
        )

    def embed(self, block: Block, scales: Scales) -> Float[Array, "features rows"]:
        points = [p.family.embed(p.select(block), p.select(scales)) for p in self.placed()]
        return jnp.concatenate(points)

    def draw_components(self, key: PRNGKeyArray, labels: Labels, block: Block) -> Rows:
        by_part = [
            part.family.draw_components(jax.random.fold_in(key, i), labels, part.select(block))
            for i, part in enumerate(self.placed())
        ]
        return self._in_column_order([rows.T.astype(block.y.dtype) for rows in by_part]).T

    def draw_given(self, key: PRNGKeyArray, labels: Labels, block: Block) -> Cells:
        by_part = [
            draw_given(part.family, jax.random.fold_in(key, i), labels, part.select(block))
            for i, part in enumerate(self.placed())
        ]
        return self._in_column_order(by_part)

    def impute_components(self, block: Block, resp: ByComponent) -> Float[Array, "d rows"]:
        by_part = [
            jnp.broadcast_to(part.impute_components(own, resp), own.y.shape)
            for part, own in zip(self.parts, map(block.select, self.groups))
        ]
        return self._in_column_order(by_part)

    def layout(self, header: Header) -> Layout:
        return self.prefixed(part.family.layout(part.select(header)) for part in self.placed())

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

    def text_levels(self, data: Data) -> TextLevels:
        return {
            group[column]: levels
            for part, group in zip(self.parts, self._located(data).groups)
            for column, levels in text_levels(part, data.select(group)).items()
        }

    def _located(self, data: Data) -> Self:
        groups = tuple(find_columns(group, data.columns, data.n_columns) for group in self.groups)
        uses = np.bincount([c for group in groups for c in group], minlength=data.n_columns)
        if (uses != 1).any():
            column = int(np.argmax(uses != 1))
            raise RefusalError(
                f"{name_column(data.columns, column)} is in {uses[column]} parts of Independent; "
                "each column must be in exactly one"
            )
        return replace(self, groups=groups)

    def bind(self, data: Data) -> Self:
        refuse_errors_across(self._located(data).groups, data)
        return super().bind(data)


def _within(group: tuple, columns: Positions) -> Positions:
    """Find the places in a part's group of those of some columns that it has."""
    return tuple(place for place, column in enumerate(group) if column in columns)
