"""Stepwise EM (Cappé & Moulines 2009; Liang & Klein 2009), for a stream that is seen once."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, Generic, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from emjax.api.breaches import check_restrictions
from emjax.api.fit import fit
from emjax.data.data import Data, Names
from emjax.data.joining import joined
from emjax.data.steps import with_positions
from emjax.data.streams import UnitNames, has_rows
from emjax.engine import stepwise
from emjax.engine.stepwise import Memory, Schedule
from emjax.execution.placement import as_a_step
from emjax.execution.shards.chunks import recut
from emjax.families.fittable import F, Fittable
from emjax.models.blanks import on_blank_rows
from emjax.models.checks import conform, leading_parameter
from emjax.models.fixing import read_fixed
from emjax.models.model import as_model, block_rows_for
from emjax.models.problem import validate
from emjax.models.row_model import RowModel
from emjax.parameters.parametrised import n_free
from emjax.parameters.priming import with_maximizers_of
from emjax.parameters.restrictions import Fixed
from emjax.runtime.aliases import UserData
from emjax.runtime.arguments import read_strings, whole_number
from emjax.runtime.precision import call
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import Module, is_traced, replace

_FIRST_STEPS = 16
_ROWS_TO_A_COMPONENT = 16
"""Smaller batches share a step, so that the running statistics remember enough rows."""


class OnlineEM(Module, Generic[F]):
    """Stepwise EM (Cappé & Moulines 2009) as a pure state, for a training loop or `scan`.

    Each update moves running statistics a shrinking part of the way towards those of one batch.
    Where the M-step has no closed form, the parameters move so instead, which needs large batches.
    The state is a pytree, whose structure and shapes no update changes.

    Args:
        model: The start: a mixture, HMM or family with every parameter. A mixture keeps its start
            until it has seen as many rows as it has parameters.
        decay: Step `t` has length `t ** -decay`. It lies above 0.5, and is at most 1.
        fixed: What to hold at its given value: parameters, or entries such as "mean[0, waiting]".

    Examples:
        >>> import emjax as em
        >>> state = em.OnlineEM(em.Poisson(rate=1.0))
        >>> for batch in [2, 3, 5, 6], [4, 4, 1, 7]:
        ...     state = state.update(batch)
        >>> state.model.rate.round(2).tolist()
        [4.0]
    """

    _memory: Memory = eqx.field(repr=False)
    _schedule: Schedule = eqx.field(repr=False)
    _fixed: tuple[str, ...] = eqx.field(static=True, repr=False)
    _names: Names = eqx.field(static=True, repr=False)

    def __init__(self, model: F, *, decay: float = 0.6, fixed: str | Iterable[str] = ()):
        given = _checked(model, decay)
        start, blank = on_blank_rows(given)
        self._fixed, self._names = read_strings("fixed", fixed), given.names
        # The names of single entries may need those of a batch's columns. Any such hold leaves no
        # closed form, which is all that matters here.
        whole = [name for name in self._fixed if name in start.parameter_names() or "[" not in name]
        is_partial = len(whole) < len(self._fixed) or any("[" in s for s in start.shared_entries())
        held = None if is_partial else read_fixed(whole, start, blank.header())
        least = n_free(start, blank.header()) if start.n_latent > 1 else 1
        step_rows = max(least, _ROWS_TO_A_COMPONENT * start.n_latent) if least > 1 else 1
        numbers: Any = (np.float64(1) * n for n in (decay, step_rows, least))
        schedule = Schedule(*numbers)
        arguments = start, blank.unnamed(), schedule
        leading = leading_parameter(start)
        self._memory, self._schedule = call(_begin, leading, *arguments, fixed=held)

    @property
    def model(self) -> F:
        """The estimate so far: an average over the steps, in which later ones count for more."""
        return self._memory.average.named(self._names).presented()

    def update(self, batch: UserData) -> Self:
        """Take one step on a batch. Works under `jit`, `vmap`, `scan` and `grad`.

        Args:
            batch: Rows, in any form that `step` takes. For an HMM they are whole sequences.

        Returns:
            The new state.

        Raises:
            ValueError: If the estimate is not finite. Under a transformation, it is NaN instead.
        """
        problem = validate(self._memory.model.named(self._names), batch, self._fixed)
        return self._after(problem.model, problem.data, problem.fixed)

    def _after(self, bound: RowModel, data: Data, fixed: Fixed) -> Self:
        """Take one step on prepared data, to which `bound` is the current model bound."""
        memory = call(_advance, data.y, self._memory, bound, data, self._schedule, fixed=fixed)
        memory = jax.tree.map(_in_type_of, memory, self._memory)
        values = memory.average.parameters().values()
        if not is_traced(memory) and not all(np.isfinite(value).all() for value in values):
            raise RefusalError(
                f"the estimate was not finite after {int(memory.n_rows):,} rows; "
                "check them and the start, or make the batches larger"
            )
        return replace(self, _memory=memory)


def fit_online(
    model: F,
    batches: Iterable[UserData],
    *,
    batch_rows: int = 4096,
    decay: float = 0.6,
    fixed: str | Iterable[str] = (),
    **options: Any,
) -> F:
    """Fit a model to batches that are seen only once, by stepwise EM (Cappé & Moulines 2009).

    The first sixteen steps' rows get a whole `fit`. After that, each step moves the running
    statistics a shrinking part of the way towards those of its own rows.

    Args:
        model: A parameter that it has is the start; one that it lacks is initialised.
        batches: Any iterable of data. For an HMM, each holds whole sequences.
        batch_rows: The rows in one step, whatever the sizes of the batches.
        decay: Step `t` has length `t ** -decay`. It lies above 0.5, and is at most 1.
        fixed: The names of given parameters to hold at their values.
        **options: Other arguments of `fit`, for the first fit.

    Returns:
        The fitted model.

    Examples:
        >>> import emjax as em
        >>> batches = ([2, 3, 5, 6] for _ in range(20))
        >>> em.fit_online(em.Poisson(), batches, batch_rows=4).rate.ravel().round(2).tolist()
        [4.0]
    """
    own = _checked(model, decay)
    chunks = recut(_read(own, batches), whole_number("batch_rows", batch_rows, 1))
    if not (early := list(itertools.islice(chunks, _FIRST_STEPS))):
        raise RefusalError("the data have no rows")
    first = joined(early)
    begun = fit(own.presented(), first, fixed=fixed, **options)
    start, held = begun._fitted.model, begun._fitted.fixed
    state = OnlineEM(begun.model, decay=decay, fixed=begun.fixed)
    state = replace(state, _schedule=Schedule(*np.array([decay, batch_rows, 1])))
    n_rows = 0
    for given in itertools.chain([first], chunks):
        data = start.prepared(given).on_host()
        try:
            bound = conform(state._memory.model, data)
        except RefusalError as error:
            raise RefusalError(f"in the step that begins at row {n_rows:,}: {error}") from None
        step = as_a_step(data, batch_rows)
        state, n_rows = state._after(bound, step, held), n_rows + data.n_rows
    check_restrictions(state._memory.average, start, held)
    return state.model


def _checked(given: Fittable, decay: float) -> RowModel:
    model = as_model(given)
    if not (isinstance(model, RowModel) and model.traits.has_unit_terms):
        raise TypeError(
            f"{model.describe()} reads all its data at once, so cannot be fitted online"
        )
    if not is_traced(decay) and not 0.5 < decay <= 1:
        raise RefusalError(f"decay must lie above 0.5 and be at most 1, not {decay}")
    return model


def _read(model: RowModel, batches: Iterable[UserData]) -> Iterator[Data]:
    units = UnitNames()
    for batch in batches:
        if has_rows(batch):
            data = units.noted(model.read(batch)).on_host()
            if data.groups is not None or data.design is not None:
                what = "groups" if data.design is None else "surveys"
                raise RefusalError(f"{what} cannot be streamed")
            model = model if any(model.names) else model.named(data.names)
            yield with_positions(data) if model.unit == "sequence" else data


def _in_type_of(new: Array, old: Array) -> Array:
    """Keep a state's precision whatever that of the batch, as `scan` requires."""
    is_jax = isinstance(new, jax.Array)
    return new.astype(jax.dtypes.canonicalize_dtype(old.dtype) if is_jax else old.dtype)


@jax.jit(static_argnames="fixed")
def _begin(
    start: RowModel, blank: Data, schedule: Schedule, fixed: Fixed | None
) -> tuple[Memory, Schedule]:
    blocks = start.cut(blank, block_rows_for(start, blank.header()))
    return stepwise.begin(start, blocks, fixed), schedule


@jax.jit(static_argnames="fixed")
def _advance(
    memory: Memory, bound: RowModel, data: Data, schedule: Schedule, fixed: Fixed
) -> Memory:
    def moved_to(holder: RowModel, source: RowModel) -> RowModel:
        """Copy what a step changes. Binding may change the rest, which the state must keep."""
        return with_maximizers_of(source, holder.updated(source.parameters()))

    def holding(memory: Memory, holder: RowModel) -> Memory:
        model, average = (moved_to(holder, source) for source in memory[:2])
        return memory._replace(model=model, average=average)

    blocks = bound.cut(data.with_masked_rows_filled(), block_rows_for(bound, data.header()))
    return holding(stepwise.advance(holding(memory, bound), blocks, schedule, fixed), memory.model)
