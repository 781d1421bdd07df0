"""Estimating from assigned classes, with their errors of classification allowed for.

The estimates follow Bolck, Croon & Hagenaars (2004) and Vermunt (2010). Their covariance is the
sandwich of all three steps' equations together, so it holds the uncertainty of the first fit too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.families.kernels import kernel_of
from emjax.inference.information import Square, jacobian_of, row_scores
from emjax.models.mixture import Mixture
from emjax.models.row_model import RowModel
from emjax.numerics.newton import Newton
from emjax.numerics.special import safe_log
from emjax.parameters.constraints import Absorbing
from emjax.parameters.coordinates import Chart, objective_of
from emjax.parameters.prior import log_prior
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByRow, Free, Scalar
from emjax.runtime.compiling import compiled
from emjax.runtime.loops import repeat_while

Table = Float[Array, "k k"]
"""The units by their true class, in expectation, and by the class assigned."""

_MOST_ASCENTS = 60
_LEAST_GAIN = 1e-9
_FLOOR = 1e-10
"""A probability or a rate counts as at least this. Under BCH a class can have a negative total of
some outcome, and its objective would then rise without end as that outcome's chance fell."""
_NEGLIGIBLE = 1e-7


class Solved(NamedTuple):
    """The third step's estimate, and the derivatives that its errors need."""

    model: Mixture
    information: Square
    scores: Float[Array, "units free"]
    by_table: Float[Array, "free k k"]
    """The derivative of the total score by the table of classification."""
    gradient: Free


def _terms(model: Mixture, table: Table, block: Block, assigned: Array, method: str) -> ByRow:
    """Give each unit's term of the third step's objective. With no outcome, its density is 1."""
    errors = table / table.sum(1, keepdims=True)
    has_gate = model.weights is None
    no_gate = jnp.zeros((len(table), 1), table.dtype)
    log_joint = model.gate.log_weights(block) if has_gate else no_gate
    log_joint += kernel_of(model.components).log_densities(block)
    if method == "bch":
        return ((assigned @ jnp.linalg.inv(errors)).T * log_joint).sum(0)
    return jax.nn.logsumexp(log_joint + safe_log((errors if has_gate else table) @ assigned.T), 0)


def _with_edges(model: Mixture, fixed: Fixed, within: float, gap: float) -> Mixture:
    """Put each probability or rate that is `within` so much of its boundary at `gap` from it."""
    constraints, moved = model.constraints(None), {}
    for name, value in model.parameters().items():
        if name not in fixed and isinstance(kind := constraints[name], Absorbing):
            is_near = (kind.gaps(value) < within) & kind.distinct(value.shape)
            moved[name] = kind.at_gap(value, is_near, gap)
    return model.with_parameters(moved)


@compiled("fixed", "method")
def third_step(
    model: Mixture,
    data: Data,
    scales: Scales,
    assigned: Float[Array, "units k"],
    table: Table,
    fixed: Fixed,
    method: str,
) -> Solved:
    """Maximise the corrected objective, from the estimate that takes the classes as assigned."""
    block = Block.of(data)

    def terms(model: Mixture, table: Table) -> ByRow:
        floored = _with_edges(model, fixed, _FLOOR, _FLOOR)
        return _terms(floored, table, block, assigned, method)

    def total(model: Mixture, table: Table = table) -> Scalar:
        return terms(model, table) @ block.weights + log_prior(model, table.dtype)

    def ascend(state: tuple[Mixture, Scalar, Scalar]) -> tuple[Mixture, Scalar, Scalar]:
        model = Newton().ascend(state[0], objective)
        return model, total(model), state[1]

    objective = objective_of(total, fixed, scales)
    model = model.start(block, assigned.argmax(1).astype(jnp.int32), scales)
    first = model, total(model), jnp.array(-jnp.inf, table.dtype)
    model = repeat_while(lambda own: own[1] - own[2] > _LEAST_GAIN, ascend, first, _MOST_ASCENTS)[0]
    model = _with_edges(model, fixed, _NEGLIGIBLE, 0)
    chart = Chart(model, fixed, scales)
    score = jax.grad(lambda free, table: total(chart.at(free), table))
    hessian, by_table = jax.jacfwd(score, (0, 1))(chart.origin(), table)
    scores = jacobian_of(lambda free: terms(chart.at(free), table), chart, data.n_rows)
    return Solved(model, -hessian, scores, by_table, score(chart.origin(), table))


class ClassMeans(NamedTuple):
    """BCH's class means of some columns, which no boundary limits, and what their errors need."""

    means: Float[np.ndarray, "k columns"]
    influence: Float[np.ndarray, "units k*columns"]
    """How much each unit moves each mean, for each unit of its weight."""
    by_table: Float[np.ndarray, "k*columns k k"]


def class_means(
    cells: Float[np.ndarray, "units columns"],
    assigned: Float[np.ndarray, "units k"],
    weights: Float[np.ndarray, " units"],
    table: Float[np.ndarray, "k k"],
) -> ClassMeans:
    """Average some columns within each true class, over the units that have no NaN in them."""
    inverse, is_seen = np.linalg.inv(table), ~np.isnan(cells).any(1, keepdims=True)
    cells, assigned = np.where(is_seen, cells, 0), assigned * is_seen
    shares = assigned @ inverse
    totals = (weights @ shares)[:, None]
    means = (shares.T * weights) @ cells / totals
    deviations = (cells[:, None] - means) / totals
    by_assigned = np.einsum("ua,ukc->akc", assigned * weights[:, None], deviations)
    by_table = -np.einsum("akc,at,sk->kcts", by_assigned, inverse, inverse)
    influence = (shares[:, :, None] * deviations).reshape(len(cells), -1)
    return ClassMeans(means, influence, by_table.reshape(-1, *table.shape))


@compiled("fixed")
def first_step_slopes(
    model: RowModel, data: Data, scales: Scales, marks: Float[Array, "rows k"], fixed: Fixed
) -> tuple[Float[Array, "rows free"], Float[Array, "k*k free"]]:
    """Give each row's score in the first fit, and the derivative of the table by that fit.

    `marks` holds each unit's weight at its assigned class. The assignment is taken as given, since
    the correction is right for any rule.
    """
    block, chart = Block.of(data), Chart(model, fixed, scales)

    def table(free: Free) -> Array:
        return (chart.at(free).row_responsibilities(block) @ marks).ravel()

    return row_scores(chart, block).T, jacobian_of(table, chart, data.n_rows)
