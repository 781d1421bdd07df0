"""Clusters that no component has: their rows are scattered over the edges of the others.

No split finds such a cluster whole. New centres are tried instead among the rows that lie furthest
out, as if all the components were Gaussians with one covariance.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from emjax.search.aliases import ByPoint, Points, Resp

_OUTLYING_SHARE, _MOST_OUTLYING = 0.1, 1024
_NEIGHBOURS = 6
_STEPS = 3


class Birth(NamedTuple):
    """A new component, and the log-likelihood that it would gain beyond chance."""

    gain: float
    rows: Int[np.ndarray, " some"]


def find_births(points: Points, weights: ByPoint, resp: Resp) -> list[Birth]:
    """List new components that share few rows, the most promising first."""
    (n_rows, d), held, row = points.shape, resp * weights, weights.mean()
    sizes = held.sum(1) + row
    means, labels = held @ points / sizes[:, None], resp.argmax(0)
    residuals = points - means[labels]
    variances, axes = np.linalg.eigh(residuals.T * weights @ residuals / weights.sum())
    whitener = axes / np.sqrt(np.abs(variances) + 1e-6 * variances[-1] + 1e-12)
    z = (points @ whitener).astype(np.float32)
    lengths, distances = (z**2).sum(1), ((z - (means @ whitener)[labels]) ** 2).sum(1)

    count = min(int(_OUTLYING_SHARE * n_rows) + _NEIGHBOURS, _MOST_OUTLYING, n_rows)
    outlying = np.argsort(np.where(weights > 0, -distances, 0))[:count]
    apart = lengths[outlying] - 2 * z[outlying] @ z[outlying].T
    neighbours = outlying[np.argpartition(apart, min(_NEIGHBOURS, count - 1))[:, :_NEIGHBOURS]]
    centres = z[neighbours].mean(1)
    spreads = lengths[neighbours].mean(1) - (centres**2).sum(1)
    centres = centres[np.argsort(spreads - distances[neighbours].mean(1))[: 3 * len(resp) + 8]]

    # Only rows on the outer half of their components can gain much by leaving.
    near = np.flatnonzero(distances >= np.median(distances))
    z, own = z[near], (weights[near] / row).astype(np.float32)
    against = np.float32((lengths - distances)[near] / 2 + np.log(sizes[labels[near]] / row))
    born, odds = np.full(len(centres), _NEIGHBOURS, np.float32), np.zeros((0, len(near)))
    for _ in range(_STEPS):
        log_odds = centres @ z.T - against + (np.log(born) - (centres**2).sum(1) / 2)[:, None]
        odds = np.exp(np.clip(log_odds, -30, 60))
        shares = odds / (1 + odds) * own
        born = shares.sum(1) + 1e-9
        centres = shares @ z / born[:, None]
    gains = (np.log1p(odds) @ own - born - (d + 1)) * row

    births, is_taken = [], np.zeros(len(near), bool)
    for number in np.argsort(-gains):
        joins = odds[number] > 1
        if 2 * (joins & is_taken).sum() < joins.sum() >= _NEIGHBOURS:
            births.append(Birth(float(gains[number]), near[joins]))
            is_taken |= joins
    return births
