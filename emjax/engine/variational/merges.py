"""Which two components to merge next (after Hughes & Sudderth 2013).

Left alone, a component that shares a cluster with another gives up its rows a few at a time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from emjax.engine.variational.mean_field import MeanField, Posterior
from emjax.runtime.trees import take

_LEAST_ROWS = 0.01
_ALLOWANCE = 5.0
"""What a merge may seem to lose and still be tried, since the other components will adapt."""
_FEW_ROWS = 50
"""A smaller component may hold strays of several clusters, which no one partner could take."""


class Merge(NamedTuple):
    """A posterior in which one component has given up its rows."""

    posterior: Posterior
    pair: Bool[Array, "k k"]
    """Marks the giver and the taker, both ways round; or nothing, if no merge is promising.

    A component that leaves its rows to the next E-step is paired with itself.
    """


def best_merge(
    field: MeanField, posterior: Posterior, overlaps: Float[Array, "k k"], tried: Bool[Array, "k k"]
) -> Merge:
    """Pair each component with the one that it overlaps most, and merge the most alike pair.

    Merging loses evidence, and saves at most the entropy of the choice between the two. The ratio
    of those is about 0 for copies of one component, and above 1 for clusters that lie apart.
    If no pair is promising, the smallest component is deleted, provided that it has few rows.
    """
    counts, factor, numbers = posterior.counts, field.factor, jnp.arange(len(posterior.counts))
    has_rows = counts > _LEAST_ROWS
    is_open = has_rows & has_rows[:, None] & (numbers != numbers[:, None]) & ~tried
    partners = jnp.where(is_open, overlaps / jnp.sqrt(counts + 1), -1).argmax(1)
    theirs = take(posterior, partners)
    prior = Posterior(jnp.zeros_like(counts), factor.emptied(posterior.sums))
    both = Posterior(counts + theirs.counts, factor.merged(posterior.sums, theirs.sums))

    every = posterior.sums, both.sums, take(prior.sums, slice(1))
    evidence = factor.log_evidence(jax.tree.map(lambda *own: jnp.concatenate(own), *every))
    alone, together = evidence[:-1].reshape(2, -1)
    loss = alone + alone[partners] - together - evidence[-1]
    entropy = -sum(own * jnp.log(own / both.counts) for own in (counts, theirs.counts))
    is_promising = is_open.any(1) & (loss < entropy + _ALLOWANCE)
    may_go: Array = has_rows & (counts < _FEW_ROWS) & (counts < counts.max()) & ~tried.diagonal()

    costs = jnp.asarray(jnp.where(is_promising, loss / entropy, jnp.inf))
    merges, best = is_promising.any(), costs.argmin()
    giver = jnp.where(merges, partners[best], jnp.where(may_go, counts, jnp.inf).argmin())
    gives, takes = numbers == giver, numbers == jnp.where(merges, best, giver)
    pair = gives & takes[:, None] & (merges | may_go.any())
    return Merge(posterior.unless(takes, both).unless(gives, prior), pair | pair.T)
