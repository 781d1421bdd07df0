"""Starting values: a partition of a sample of the rows, then the model's own first estimate.

Every start is made here: on the host for `fit`, and under `jit` for `solve`.
"""

import itertools
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from emjax.data import samples
from emjax.data.blocks import Block
from emjax.data.capacity import SMALL_CAPACITIES
from emjax.data.cutting import map_rows
from emjax.data.data import Data
from emjax.execution.workers import Workers, quiet_blas
from emjax.models.abilities import MakesStarts
from emjax.models.model import M, Model
from emjax.models.row_model import RowModel
from emjax.numerics import partitions
from emjax.parameters.parametrised import is_complete
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import Tree
from emjax.runtime.arguments import one_of
from emjax.runtime.compiling import Effort, compiled
from emjax.runtime.loops import Length, map_over
from emjax.runtime.precision import fetched
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import array_module, concatenated, is_traced, is_transformed, take

Random = np.random.Generator | PRNGKeyArray
"""A NumPy generator on the host, and a JAX key under a transformation."""
Labels = Int[Array | np.ndarray, "starts rows"]

GIVEN, OWN = "given", "initial"

_PER_CALL = 32
_LEFT_OUT = 0.02
_DEAR_DISTANCES = 2**20
"""From this many rows times features times components, the work is worth threads and tuning."""


def plan_methods(
    model: Model, data: Data, init: str | Sequence[str] | None, restarts: int
) -> list[str]:
    """List the method of each start. Where chance has nothing to decide, there is one start."""
    if init is None:
        suited = [name for name in partitions.METHODS if name != "smoothed_kmeans"]
        if data.positions is not None and data.groups is None:
            suited[1:1] = suited[4:4] = ["smoothed_kmeans"]
        # Ward's method has little or no randomness, so once is enough.
        repeated = [name for name in suited if name != "hierarchical"]
        methods = itertools.chain(suited, itertools.cycle(repeated))
    else:
        names = list(init) if isinstance(init, list | tuple) and init else [init]
        methods = itertools.cycle([one_of("init", name, partitions.METHODS) for name in names])
    if model.is_anchored():
        return [GIVEN]
    if isinstance(model, MakesStarts):
        if init is not None:
            raise RefusalError(
                f"init does not apply to {model.describe()}, which makes its own starts"
            )
        return [OWN] * (restarts if model.has_random_starts(data) else 1)
    return list(itertools.islice(methods, restarts if _has_choices(model) else 1))


def sample_for_starts(model: Model, data: Data, random: Random) -> Data:
    """Draw the rows that starts are made from."""
    if not model.traits.adds_over_rows or is_complete(model):
        return data
    size = samples.size_for(model.n_latent, data.n_rows, data.n_columns)
    uniforms = _uniforms(random, (size,), float)
    is_by_unit = model.unit == "group" or model.traits.has_inner_starts
    draw = samples.draw_groups if is_by_unit else samples.draw
    return draw(data, uniforms, array_module(uniforms))


def make_starts(
    model: M,
    sample: Data,
    scales: Scales,
    methods: Sequence[str],
    random: Random,
    threads: int = 1,
    known: dict[object, Labels] | None = None,
) -> M:
    """Make one start by each of `methods`, stacked on a leading axis.

    `known` keeps the partitions, for other models that would make the same.
    """
    if is_complete(model):
        return take(model, None)
    if isinstance(model, MakesStarts):
        is_on_host = isinstance(random, np.random.Generator)
        key = jax.random.key(random.integers(2**31)) if is_on_host else random
        return _own_starts(model, sample, scales, jax.random.split(key, len(methods)))
    if not _has_choices(model) or methods[0] == GIVEN:
        return _from_labels(model, with_capacity(model, sample), scales, None)
    (points, weights), k = embedded(model, sample, scales), int(model.n_in_use())
    divide = partial(_partition, points, weights, k, methods, random, threads)
    if known is None or not isinstance(random, np.random.Generator):
        labels = divide()
    else:
        key = points.tobytes(), weights.tobytes(), k, *methods, str(random.bit_generator.state)
        labels = known[key] if key in known else known.setdefault(key, divide())
    is_used = labels < k
    if model.traits.has_inner_starts:  # Those follow from the partition, so no two may be equal.
        is_used &= _uniforms(random, labels.shape, np.float32) > _LEFT_OUT
    labels = array_module(labels).where(is_used, labels, model.n_latent)
    return from_labels(model, sample, scales, labels, threads)


def _partition(
    points: Array, weights: Array, k: int, methods: Sequence[str], random: Random, threads: int
) -> Labels:
    """Partition some points into `k` cells by each of `methods`: on the host, by NumPy."""
    kinds = tuple(dict.fromkeys(methods))
    choices = np.array([kinds.index(method) for method in methods])
    n_uniforms = partitions.n_uniforms(len(weights), k)
    uniforms = _uniforms(random, (len(methods), n_uniforms), points.dtype)

    def traced(job: tuple[Array, Array]) -> Array:
        return partitions.by_method(kinds, job[0], points, weights, k, job[1])

    if is_traced(uniforms):  # In turn, not by vmap, under which every start would run every method.
        return jax.lax.map(traced, (choices, uniforms))
    # Where distances are dear, some rows are enough, and in single precision.
    is_dear = points.size * k > _DEAR_DISTANCES
    rows = np.s_[:: max(len(weights) // max(2048, 32 * k), 1) if is_dear else 1]
    dtype = np.float32 if is_dear else None
    some: Any = np.ascontiguousarray(points[:, rows], dtype)
    own: Any = np.ascontiguousarray(weights[rows], dtype)

    def one(number: int) -> np.ndarray:
        labels = np.full(len(weights), k, np.int32)
        with np.errstate(all="ignore"):
            choice = choices[number]
            labels[rows] = partitions.by_method(kinds, choice, some, own, k, uniforms[number])
        return labels

    return np.stack(_each(one, range(len(methods)), is_dear, threads))


def embedded(model: Model, sample: Data, scales: Scales) -> tuple[Array, Array]:
    """Give a sample's rows as points to partition, of shape `(features, rows)`, and weights."""
    found = _embedded(model, with_capacity(model, sample), scales)
    return found if is_traced(found) else take(fetched(found), np.s_[..., : sample.n_rows])


def points_for_moves(
    model: Model, sample: Data, scales: Scales, most_features: int = 128
) -> tuple[np.ndarray, np.ndarray]:
    """Give a sample's rows as points of shape `(rows, features)`, and their weights, on the host.

    Moves factorise the points' covariances, so very many features are projected onto fewer.
    """
    points, weights = (np.asarray(array, float) for array in embedded(model, sample, scales))
    if len(points) > most_features:
        directions = np.random.default_rng(0).normal(size=(most_features, len(points)))
        points = directions @ points / len(points) ** 0.5
    return points.T, weights


def from_labels(model: M, sample: Data, scales: Scales, labels: Labels, threads: int = 1) -> M:
    """Make a start from each partition of the sample in `labels`."""
    if is_traced(labels):
        return _from_labels(model, sample, scales, labels)
    sample, count = with_capacity(model, sample), len(labels)
    size = 1 if (is_dear := _is_dear(model, sample)) else _PER_CALL
    padding = (0, -count % size), (0, sample.n_rows - labels.shape[1])
    parts = np.split(np.pad(labels, padding, "edge"), -(-count // size))
    effort = effort_for(model, sample)

    def make(part: int) -> M:
        wanted = np.int32(min(count - part * size, size))
        return _from_labels.at(effort, model, sample, scales, parts[part], wanted)

    made = _each(make, range(len(parts)), is_dear, threads)
    return take(concatenated(fetched(made)), slice(count))


def responsibilities(model: Model, sample: Data) -> Float[np.ndarray, "k rows"]:
    """Compute, on the host, the responsibilities of the components in use for a sample's rows."""
    sample = sample.only(np.arange(sample.n_rows))  # This numbers any groups anew.
    effort = Effort.FULL if _is_dear(model, padded := with_capacity(model, sample)) else None
    resp = _responsibilities.at(effort, model, padded)
    return np.array(resp, float)[: int(model.n_in_use()), : sample.n_rows]


def effort_for(model: Model, sample: Data) -> Effort:
    """Choose how hard to optimise code that makes many starts from a padded sample."""
    return Effort.FULL if _is_dear(model, sample) else Effort.LIGHT


def _has_choices(model: Model) -> bool:
    return model.n_latent > 1 or model.traits.has_inner_starts


def _is_dear(model: Model, sample: Data) -> bool:
    return sample.y.size * model.n_latent > _DEAR_DISTANCES


def _each(
    function: Callable[..., Tree], items: Sequence, is_dear: bool, threads: int
) -> list[Tree]:
    with Workers(threads if is_dear else 1) as workers, quiet_blas(is_dear):
        return workers.map(function, items)


def with_capacity(model: Model, sample: Data) -> Data:
    """Pad a sample on the host to one of a few lengths, so that other samples share its code."""
    if is_transformed(sample):
        return sample
    if sample.n_rows >= 4096 and sample.n_rows % 1024 == 0:  # As a sample of large data is.
        return sample.padded(sample.n_rows)
    most = samples.size_for(model.n_latent, sys.maxsize, sample.n_columns)
    is_short = sample.n_rows <= SMALL_CAPACITIES[0]
    return sample.padded(SMALL_CAPACITIES[0] if is_short else max(most, sample.n_rows))


@compiled("methods")
def draw_starts(
    model: M, data: Data, scales: Scales, key: PRNGKeyArray, methods: tuple[str, ...]
) -> M:
    """Draw a sample and make starts from it, with no work on the host."""
    sample = sample_for_starts(model, data, jax.random.fold_in(key, 2))
    return make_starts(model, sample, scales, methods, key)


def _uniforms(random: Random, shape: tuple[int, ...], dtype: Any) -> Any:
    if isinstance(random, np.random.Generator):
        return random.random(shape, dtype)
    return jax.random.uniform(random, shape, dtype)


@compiled()
def _own_starts(model: MakesStarts, data: Data, scales: Scales, keys: PRNGKeyArray) -> MakesStarts:
    return model.own_starts(keys, Block.of(data), scales)


@compiled()
def _embedded(model: RowModel, sample: Data, scales: Scales) -> tuple[Array, Array]:
    block = Block.of(sample)
    return model.embed(block, scales), block.weights


@compiled()
def _responsibilities(model: RowModel, sample: Data) -> Array:
    if not _is_dear(model, sample):
        return model.row_responsibilities(Block.of(sample))
    return map_rows(model.row_responsibilities, sample, 64).T


@compiled()
def _from_labels(
    model: Any, sample: Data, scales: Scales, labels: Labels | None, count: Length = None
) -> Any:
    """Make starts from the first `count` partitions; with none, one from the given parameters."""
    block = Block.of(sample)
    if labels is not None:
        return map_over(lambda own: model.start(block, own, scales), labels, count)
    if model.n_latent > 1 and (anchors := model.anchors(scales)) is not None:
        own = partitions.nearest(model.embed(block, scales), anchors)
    else:  # Only the weights can be missing, and they start equal.
        own = jnp.arange(sample.n_rows, dtype=jnp.int32) % model.n_in_use()
    return take(model.start(block, own, scales), None)
