"""Which component a row comes from, given its density, its label and its group."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.reading import require
from emjax.numerics.special import times_log
from emjax.runtime.aliases import ByComponent, ByRow, Scalar
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced, replace


def given_labels(log_densities: ByComponent, block: Block) -> ByComponent:
    """Set the log-density to -inf for each component that a row's known label rules out."""
    if block.labels is None:
        return log_densities
    components = jnp.arange(len(log_densities), dtype=block.labels.dtype)[:, None]
    return jnp.where((block.labels < 0) | (block.labels == components), log_densities, -jnp.inf)


def log_joint(log_weights: Array, log_densities: ByComponent, block: Block) -> ByComponent:
    """Compute each row's joint log-density with each component; in a group, the whole group's."""
    log_densities = given_labels(log_densities, block)
    if block.groups is not None:
        log_densities = block.group_totals(times_log(block.own_weights, log_densities))
    return log_weights + log_densities


def weigh(log_joint: ByComponent, block: Block) -> tuple[ByComponent, Scalar]:
    """Return the responsibilities times the row weights, and the block's log-likelihood."""
    peak = jax.lax.stop_gradient(log_joint.max(0))
    peak = jnp.where(block.total_weights > 0, peak, jnp.maximum(peak, jnp.finfo(peak.dtype).min))
    odds = jnp.exp(log_joint - peak)
    total = jnp.maximum(odds.sum(0), 0.5)  # Below 1 only for an impossible row of no weight.
    resp = odds * (block.total_weights / total)
    if block.groups is None:
        return resp, block.sum_of_logs(total, peak)
    return resp, (draws(block) * (jnp.log(total) + peak)).sum()


def draws(block: Block) -> ByRow:
    """Count the draws of a component that each row stands for. A group's rows share one."""
    return block.weights if block.groups is None else block.total_weights * block.shares


def as_draws(resp: ByComponent, block: Block) -> ByComponent:
    """Rescale weighted responsibilities, so that they count draws of a component and not rows."""
    return resp if block.groups is None else resp * block.shares


def leads(block: Block) -> Bool[Array, " rows"]:
    """Mark each row that is the first of its group."""
    return leaders(block) == jnp.arange(len(block.weights))


def leaders(block: Block) -> Int[Array, " rows"]:
    """Find the first row of each row's group."""
    rows = jnp.arange(len(block.weights))
    if block.groups is None:
        return rows
    return jax.ops.segment_min(rows, block.groups, len(rows))[block.groups]


def relabelled(data: Data, labels: Int[Array, " rows"]) -> Data:
    """Replace the known labels by these. Rows without a label stay so."""
    if data.labels is None:
        return data
    return replace(data, labels=jnp.where(data.labels < 0, -1, labels))


def check_labels(data: Data, k: int, noun: str) -> None:
    """Raise if a label is `k` or more, or if the labels within a group disagree."""
    if data.labels is None or is_traced(data):
        return
    labels, classes = np.asarray(data.labels), data.names.classes or ()
    if classes and labels.max() >= k:
        shown = ", ".join(map(repr, classes[:12]))
        raise RefusalError(f"labels names {len(classes)} classes ({shown}), for only {k} {noun}s")
    require(labels < k, labels, "labels", None, f"the {noun}s are numbered 0 to {k - 1}")
    if data.groups is not None:
        highest = np.full(data.n_rows, -1)
        np.maximum.at(highest, np.asarray(data.groups), labels)
        agree = (labels < 0) | (labels == highest[data.groups])
        require(agree, labels, "labels", None, f"another row of its {data.unit} has another label")
