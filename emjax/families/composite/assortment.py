"""Components of different families, side by side in one mixture or HMM."""

from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from emjax.data.blocks import Block
from emjax.families.completing import Cells, Completes, draw_given
from emjax.families.components import as_components, families_in
from emjax.families.composite.base import Composite, Part
from emjax.families.distribution import Positions, Row, conditional_of, marginal_of
from emjax.families.family import Family
from emjax.families.known import as_noise
from emjax.parameters.parametrised import ComponentAxis, Layout, numbered
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import ByComponent, Counts, Labels, Rows, Tree
from emjax.runtime.arguments import whole_number
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import Index, add, array_module, replace


def _read_part(entry: object) -> tuple[object, int | None]:
    if isinstance(entry, tuple) and len(entry) == 2 and isinstance(entry[0], Family):
        count = whole_number("a part's number of components", entry[1], 1)
        return as_components(entry[0]).stacked(count), count
    return entry, None


class Assortment(Composite, Completes):
    """The stack that a model makes of a list or dict of families. It is never a lone family."""

    sizes: tuple[int | None, ...] = eqx.field(static=True)
    """Each part's number of components, or None for a single one with no component axis."""

    def __init__(self, parts: Mapping[str, object] | Sequence[object]):
        self._set_options()
        self.sizes = self._adopt(parts, _read_part)
        self.parts = as_noise(self.parts)

    @property
    def n_components(self) -> int:
        """The number of components in all the parts together."""
        return sum(size or 1 for size in self.sizes)

    def placed(self) -> list[Part]:
        ends = accumulate(size or 1 for size in self.sizes)
        return [
            Part(name, family, span=slice(end - (size or 1), end), has_axis=bool(size))
            for name, family, size, end in zip(self.part_names, self.parts, self.sizes, ends)
        ]

    def component_names(self) -> tuple[str, ...]:
        """Name each component by its part's key, and by its number if that part has several."""
        if all(name.isdecimal() for name in self.part_names):
            return ()
        return tuple(
            f"{part.name} {j}" if size and size > 1 else part.name
            for part, size in zip(self.placed(), self.sizes)
            for j in range(part.span.start, part.span.stop)
        )

    def resized(self, k: int) -> Self:
        """Make `k` components in all, by varying the one part that has a count, or parameters."""
        if k == self.n_components:
            return self
        varied = [i for i, size in enumerate(self.sizes) if size]
        varied = varied or [i for i, part in enumerate(self.parts) if part.parameter_names()]
        if len(varied) != 1:
            raise RefusalError(
                f"{self.describe()} has {self.n_components} components, and does not show which "
                "family's number to vary; give just that one as a pair (family, count)"
            )
        (place,), sizes, parts = varied, list(self.sizes), list(self.parts)
        n_others = self.n_components - (sizes[place] or 1)
        if k < n_others:
            raise RefusalError(f"{self.describe()} needs at least {n_others} components")
        if k == n_others:  # The model without clusters, against which those are judged.
            names = self.part_names[:place] + self.part_names[place + 1 :]
            del sizes[place], parts[place]
            return replace(self, parts=tuple(parts), sizes=tuple(sizes), part_names=names)
        sizes[place], parts[place] = k - n_others, parts[place].stacked(k - n_others)
        return replace(self, parts=tuple(parts), sizes=tuple(sizes))

    def combined(self, by_part: Sequence[Tree]) -> Tree:
        return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *by_part)

    def joined_counts(self, by_part: Sequence[Counts]) -> Counts:
        return self.combined(by_part)

    def of_columns(self, columns: Positions) -> Self:
        return self.with_parts(marginal_of(p, columns, self.implied_columns()) for p in self.parts)

    def given_columns(self, columns: Positions, given: Positions, row: Row) -> Self:
        return self.with_parts(conditional_of(part, columns, given, row) for part in self.parts)

    def embed(self, block: Block, scales: Scales) -> Float[Array, "features rows"]:
        return max(self.parts, key=lambda part: len(part.parameter_names())).embed(block, scales)

    def draw_components(self, key: PRNGKeyArray, labels: Labels, block: Block) -> Rows:
        return self._by_labels(
            lambda stack, *rest: stack.draw_components(*rest), key, labels, block
        )

    def draw_given(self, key: PRNGKeyArray, labels: Labels, block: Block) -> Cells:
        return self._by_labels(lambda *arguments: draw_given(*arguments).T, key, labels, block).T

    def _by_labels(
        self, sampler: Callable, key: PRNGKeyArray, labels: Labels, block: Block
    ) -> Rows:
        """Draw each row by the part that holds its component."""

        def draw(i: int, part: Part) -> Array:
            first = part.span.start
            own = jnp.clip(labels, first, part.span.stop - 1)
            rows: Array = sampler(part.stack, jax.random.fold_in(key, i), own - first, block)
            return jnp.where((own == labels)[:, None], rows.astype(block.y.dtype), 0)

        return jnp.stack([draw(i, part) for i, part in enumerate(self.placed())]).sum(0)

    def impute_components(self, block: Block, resp: ByComponent) -> Float[Array, "d rows"]:
        pairs = [(part.stack, resp[part.span]) for part in self.placed()]
        if all(family.imputes_means for family in families_in(self)):
            return add(*(stack.impute_components(block, own) for stack, own in pairs))
        # Categories cannot be averaged, so each row takes those of its likeliest part.
        values = [stack.impute_components(block, own / own.sum(0)) for stack, own in pairs]
        likeliest = jnp.stack([own.sum(0) for _, own in pairs]).argmax(0)
        return jnp.choose(likeliest, values, mode="clip")

    def entries_of(self, flagged: Bool[Array, " k"]) -> dict[str, Bool[Array, "..."]]:
        by_part = (p.entries(p.stack.entries_of(flagged[p.span])) for p in self.placed())
        return {name: mask for own in by_part for name, mask in own.items()}

    def stacked_layout(self, k: int, header: Header) -> Layout:
        def layout(part: Part) -> Layout:
            axis, own = ComponentAxis(numbered(k)[part.span]), part.family.layout(header)
            common = part.family.shared() if part.has_axis else own
            return {name: axes if name in common else (axis, *axes) for name, axes in own.items()}

        return self.prefixed(map(layout, self.placed()))

    def stacked(self, k: int) -> Self:
        if k != self.n_components:
            raise RefusalError(f"n_components is {k}, but the families make {self.n_components}")
        return self

    def own_parameters(self) -> dict[str, Array]:
        return self.prefixed(p.family.own_parameters() if p.has_axis else {} for p in self.placed())

    def locations(self) -> Float[Array, " k"] | None:
        """Rank the components so that sorting keeps each within its own part's span."""

        def ranks(part: Part) -> Array:
            keys = part.stack.locations()
            keys = np.arange(self.n_components)[part.span] if keys is None else keys
            return part.span.start + keys.argsort(stable=True).argsort()

        every = list(map(ranks, self.placed()))
        return array_module(*every).concatenate(every)

    def take(self, index: Index) -> Self:
        """Reorder the components within each part. No other kind of index is supported."""
        assert isinstance(index, np.ndarray | jax.Array)
        return self._from_stacks(p.stack.take(index[p.span] - p.span.start) for p in self.placed())

    def describe(self) -> str:
        counts = [f"{size} of " if size else "" for size in self.sizes]
        return f"[{', '.join(n + part.describe() for n, part in zip(counts, self.parts))}]"

    def implied_columns(self, stack_axes: int = 0) -> int:
        return max(part.implied_columns(bool(size)) for part, size in zip(self.parts, self.sizes))
