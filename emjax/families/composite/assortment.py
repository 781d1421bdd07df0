"""Components of different families, side by side in one mixture or HMM."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.responsibilities import Expectation, Responsibilities
from emjax.families.components import Components, as_components, families_in
from emjax.families.composite.base import Composite
from emjax.families.distribution import ByCell, Positions, Row, conditional_of, marginal_of
from emjax.families.family import Family
from emjax.families.flags import Flag
from emjax.families.inexact import bound
from emjax.families.kernels import Kernel, kernel_of
from emjax.families.known import as_noise
from emjax.families.support import Support, support_of
from emjax.parameters.constraints import Constraint
from emjax.parameters.parametrised import ComponentAxis, Layout
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import ByComponent, Counts, Scalar
from emjax.runtime.arguments import whole_number
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import add, array_module, replace


def _read_part(entry: Any) -> tuple[Any, int | None]:
    if isinstance(entry, tuple) and len(entry) == 2 and isinstance(entry[0], Family):
        count = whole_number("a part's number of components", entry[1], 1)
        return as_components(entry[0]).stacked(count), count
    return entry, None


class Assortment(Composite):
    """The stack that a model makes of a list or dict of families. It is never a lone family."""

    sizes: tuple[int | None, ...] = eqx.field(static=True)
    """Each part's number of components, or None for a single one with no component axis."""

    def __init__(self, parts: Mapping[str, Any] | Sequence[Any]):
        self._set_options()
        self.sizes = self._adopt(parts, _read_part)
        self.parts = as_noise(self.parts)

    @property
    def n_components(self) -> int:
        """The number of components in all the parts together."""
        return sum(size or 1 for size in self.sizes)

    def _spans(self) -> list[slice]:
        ends = np.cumsum([size or 1 for size in self.sizes]).tolist()
        return [slice(first, last) for first, last in zip([0, *ends], ends)]

    def _stacks(self) -> list[Components]:
        return [p if size else p.take(None) for p, size in zip(self.parts, self.sizes)]

    def _from_stacks(self, every: Iterable[Components]) -> Self:
        pairs = zip(every, self.sizes)
        return self.with_parts(stack if size else stack.take(0) for stack, size in pairs)

    def _each(self, function: Callable[[int, Components, slice], Any]) -> list[Any]:
        return [function(i, *pair) for i, pair in enumerate(zip(self._stacks(), self._spans()))]

    def _narrowed(self, i: int, responsibilities: Responsibilities) -> Responsibilities:
        span = self._spans()[i]
        narrowed = responsibilities.through(lambda block, resp: (block, resp[span]))
        return narrowed._replace(counts=responsibilities.counts[span])

    def _widened(self, i: int, flag: Flag) -> Flag:
        flag = replace(flag, entries=self._unstacked(i, flag.entries))
        return flag.among_components(self._spans()[i], self.n_components)

    def _unstacked(self, i: int, masks: dict[str, Array]) -> dict[str, Array]:
        values = self.parts[i].parameters()
        return {name: mask.reshape(values[name].shape) for name, mask in masks.items()}

    def _views(self, block: Block) -> list[Block]:
        return [block] * len(self.parts)

    def _joined(self, by_part: Sequence[ByCell]) -> ByCell:
        return jnp.concatenate(list(by_part))

    def of_columns(self, columns: Positions) -> Self:
        return self.with_parts(marginal_of(p, columns, self.implied_columns()) for p in self.parts)

    def given_columns(self, columns: Positions, given: Positions, row: Row) -> Self:
        return self.with_parts(conditional_of(part, columns, given, row) for part in self.parts)

    def kernel(self) -> Kernel:
        return _Kernel(self._each(lambda _, stack, span: (kernel_of(stack), span)))

    def support(self, block: Block) -> Support:
        by_part = [support_of(stack, block) for stack in self._stacks()]
        return Support(*map(jnp.concatenate, zip(*by_part)))

    def start_components(self, block: Block, resp: ByComponent, scales: Scales) -> Self:
        started = self._each(lambda _, s, span: s.start_components(block, resp[span], scales))
        return self._from_stacks(started)

    def embed(self, block: Block, scales: Scales) -> Float[Array, "features rows"]:
        return max(self.parts, key=lambda part: len(part.parameter_names())).embed(block, scales)

    def draw_components(
        self, key: PRNGKeyArray, labels: Int[Array, " n"], block: Block
    ) -> Float[Array, "n columns"]:
        def draw(i: int, stack: Components, span: slice) -> Array:
            own = jnp.clip(labels, span.start, span.stop - 1)
            rows = stack.draw_components(jax.random.fold_in(key, i), own - span.start, block)
            return jnp.where((own == labels)[:, None], rows.astype(block.y.dtype), 0)

        return jnp.stack(self._each(draw)).sum(0)

    def impute_components(self, block: Block, resp: ByComponent) -> Float[Array, "d rows"]:
        if all(family.imputes_means for family in families_in(self)):
            return add(*self._each(lambda _, s, span: s.impute_components(block, resp[span])))
        # Categories cannot be averaged, so each row takes those of its likeliest part.
        masses = jnp.stack([resp[span].sum(0) for span in self._spans()])
        values = self._each(lambda i, s, span: s.impute_components(block, resp[span] / masses[i]))
        return jnp.choose(masses.argmax(0), values, mode="clip")

    def component_flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        def flags(i: int, stack: Components, span: slice) -> list[Flag]:
            return stack.component_flags(counts[span], scales, self.within(i, fixed))

        return self._gathered(self._each(flags))

    def entries_of(self, flagged: Bool[Array, " k"]) -> dict[str, Bool[Array, "..."]]:
        masks = self._each(lambda _, stack, span: stack.entries_of(flagged[span]))
        return self.prefixed(self._unstacked(i, own) for i, own in enumerate(masks))

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        return self.prefixed(part.constraints(scales) for part in self.parts)

    def stacked_layout(self, k: int, header: Header) -> Layout:
        def layout(part: Components, size: int | None, span: slice) -> Layout:
            axis = ComponentAxis(map(str, range(span.start, span.stop)))
            own = part.layout(header)
            return {n: (axis, *a) if size and n not in part.shared() else a for n, a in own.items()}

        return self.prefixed(map(layout, self.parts, self.sizes, self._spans()))

    def stacked(self, k: int) -> Self:
        if k != self.n_components:
            raise RefusalError(f"n_components is {k}, but the families make {self.n_components}")
        return self

    def own_parameters(self) -> dict[str, Array]:
        pairs = zip(self.parts, self.sizes)
        return self.prefixed(part.own_parameters() if size else {} for part, size in pairs)

    def locations(self) -> Float[Array, " k"] | None:
        """Rank the components so that sorting keeps each within its own part's span."""

        def ranks(_: int, stack: Components, span: slice) -> Array:
            keys = stack.locations()
            keys = np.arange(span.stop - span.start) if keys is None else keys
            return span.start + keys.argsort(stable=True).argsort()

        every = self._each(ranks)
        return array_module(*every).concatenate(every)

    def take(self, index: np.ndarray) -> Self:
        """Reorder the components within each part. No other kind of index is supported."""
        taken = self._each(lambda _, stack, span: stack.take(index[span] - span.start))
        return self._from_stacks(taken)

    def describe(self) -> str:
        counts = [f"{size} of " if size else "" for size in self.sizes]
        return f"[{', '.join(n + part.describe() for n, part in zip(counts, self.parts))}]"

    def implied_columns(self, stack_axes: int = 0) -> int:
        return max(part.implied_columns(bool(size)) for part, size in zip(self.parts, self.sizes))

    def refuse_missing(self, data: Data) -> None:
        for part in self.parts:
            part.refuse_missing(data)

    def bind(self, data: Data) -> Self:
        return self.with_parts(bound(part, data) for part in self.parts)

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        for i, part in enumerate(self.parts):
            part.check_estimable(data, self.within(i, fixed))


class _Kernel:
    def __init__(self, pairs: list[tuple[Kernel, slice]]):
        self.pairs = pairs

    def log_densities(self, block: Block) -> ByComponent:
        return jnp.concatenate([kernel.log_densities(block) for kernel, _ in self.pairs])

    def statistics(self, block: Block, resp: ByComponent) -> PyTree:
        return [kernel.statistics(block, resp[span]) for kernel, span in self.pairs]

    def finish(self, sums: PyTree, log_likelihood: Scalar, scales: Scales) -> Expectation:
        parts = [k.finish(own, log_likelihood, scales) for own, (k, _) in zip(sums, self.pairs)]
        return Expectation.joined(parts, jnp.concatenate([part.counts for part in parts]))
