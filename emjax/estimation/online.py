"""Stepwise EM (Cappé & Moulines 2009; Liang & Klein 2009), for a stream that is seen once."""

import itertools
import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from emjax.algorithms.algorithm import M
from emjax.core.arguments import whole_number
from emjax.core.blocks import Blocks
from emjax.core.class_model import ClassModel
from emjax.core.coordinates import Chart
from emjax.core.data import Data, Names
from emjax.core.maximizer import primed, with_maximizers_of
from emjax.core.parameters import Fixed
from emjax.core.posterior import Expectation, NoStatisticsError, Scalar
from emjax.core.precision import full_precision, to_host
from emjax.core.problem import check_model
from emjax.core.trees import replace
from emjax.estimation.fit import fit
from emjax.fitting.parts.chunks import Shape, recut
from emjax.fitting.parts.tally import Tally, alike, joined

_FIRST_STEPS = 16


class _Memory(NamedTuple):
    model: Any
    """Where the next E-step is taken."""
    average: Any
    """What is returned. Its noise shrinks as that of a fit to all the rows does."""
    statistics: tuple[Expectation, Expectation] | None
    """Behind the two, for one row, where the M-step has a closed form."""


def fit_online(
    model: M,
    batches: Iterable[Any],
    *,
    batch_rows: int = 4096,
    decay: float = 0.6,
    fixed: str | Iterable[str] = (),
    **options: Any,
) -> M:
    """Fit a model to batches that are seen only once, and return it.

    The first sixteen steps' rows get a whole `fit`. After that, each step moves the running
    statistics a shrinking part of the way towards those of its own rows.

    Args:
        model: As for `fit`, like `fixed`.
        batches: Any iterable of data. For an HMM, each holds whole sequences.
        batch_rows: The rows in one step, whatever the sizes of the batches.
        decay: Step `t` has length `t ** -decay`. It lies above 0.5, and is at most 1.
        options: For the first fit.
    """
    check_model(model)
    if not isinstance(model, ClassModel):
        raise TypeError(
            f"{model.describe()} reads all its data at once, so cannot be fitted online"
        )
    if not 0.5 < decay <= 1:
        raise ValueError(f"decay must lie above 0.5 and be at most 1, not {decay}")
    chunks = recut(_read(model, batches), whole_number("batch_rows", batch_rows, 1))
    if not (early := list(itertools.islice(chunks, _FIRST_STEPS))):
        raise ValueError("the data have no rows")
    first = joined(early)
    begun = fit(model, first, fixed=fixed, **options)
    start, names = begun.model.named(Names()), begun.model.names
    profile = begun._evidence.live().blocks.profile
    memory, n_rows, seen = _Memory(primed(start), primed(start), None), 0, 0.0

    with full_precision():
        for given in itertools.chain([first], chunks):
            data = start.prepared(given).on_host()
            try:
                start.conform(data)
            except ValueError as error:
                raise ValueError(f"in the step that begins at row {n_rows:,}: {error}") from None
            data, dtype = alike(data.unnamed(), True, data.has_missing), data.y.dtype
            if not np.any(data.weights):
                continue
            tally, room = (
                Tally.of(data, 0),
                2 ** math.ceil(math.log2(max(data.n_rows / batch_rows, 1))),
            )
            shape = Shape.holding(tally, start.block_rows(data.header()), room * batch_rows)
            own = replace(profile, total_weight=np.array(tally.weight, dtype))
            n_rows, seen = n_rows + data.n_rows, seen + tally.weight
            share = tally.weight / seen
            # The average weighs each step by its number, so that the early ones fade.
            lengths = np.array(
                [min(share * (n_rows / batch_rows) ** (1 - decay), 1), 1 - (1 - share) ** 2], dtype
            )
            blocks = shape.blocks(shape.stack(data), own, 1, 1)
            memory = _step(memory, blocks, lengths, np.array(seen, dtype), begun.fixed)
            if not all(
                np.isfinite(value).all() for value in to_host(memory.average).parameters().values()
            ):
                raise ValueError(
                    f"the estimate was not finite after {n_rows:,} rows; raise batch_rows"
                )
    return to_host(memory.average).named(names)


def _read(model: ClassModel, batches: Iterable[Any]) -> Iterator[Data]:
    for batch in batches:
        if 0 not in getattr(batch, "shape", ())[:1]:
            data = model.read(batch).on_host()
            if data.groups is not None:
                raise ValueError("groups cannot be streamed")
            model = model if any(model.names) else model.named(data.names)
            yield model.as_sequences(data)


@partial(jax.jit, static_argnames="fixed")
def _step(memory: _Memory, blocks: Blocks, lengths: Any, seen: Scalar, fixed: Fixed) -> _Memory:
    model, score = memory.model, memory.model.e_step(blocks)
    try:
        return _blend_statistics(memory, score, blocks, lengths, seen, fixed)
    except NoStatisticsError:
        moved = _towards(model, model.m_step(score, blocks, fixed), lengths[0], blocks, fixed)
        return _Memory(moved, _towards(memory.average, moved, lengths[1], blocks, fixed), None)


def _blend_statistics(
    memory: _Memory, score: Expectation, blocks: Blocks, lengths: Any, seen: Scalar, fixed: Fixed
) -> _Memory:
    own = jax.tree.map(lambda total: total / blocks.profile.total_weight, score)
    profile, models, kept = replace(blocks.profile, total_weight=seen), [], []
    for base, old, length in zip(memory[:2], memory.statistics or (own, own), lengths):
        new = base.restated_score(own, memory.model)
        blend = jax.tree.map(lambda a, b, length=length: a + length * (b - a), old, new)
        # Scaled up to the rows seen, so that a prior weighs what it should.
        moved = base.m_step_from(jax.tree.map(lambda mean: mean * seen, blend), profile, fixed)
        models.append(moved)
        kept.append(moved.restated_score(blend, base))
    return _Memory(*models, tuple(kept))  # pyright: ignore


def _towards(model: M, target: M, length: Scalar, blocks: Blocks, fixed: Fixed) -> M:
    chart = Chart(model, fixed, blocks.profile)
    return with_maximizers_of(target, chart.at(length * chart.locate(target)))
