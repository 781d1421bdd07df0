"""Split-and-merge moves (Ueda et al. 2000), as new partitions of a sample of the rows.

Whatever the family, moves are ranked as if the rows were Gaussian. EM then judges them truly.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.random import Generator

from emjax.search.aliases import ByPoint, Labels, Partitions, Points, Resp

PairResp = Float[np.ndarray, "trials 2 rows"]

_LEAST_RESPONSIBILITY = 0.02
_LEAST_FEATURES, _MOST_FEATURES, _ROWS_TO_A_FEATURE = 3, 10, 25
_SPLIT_STEPS = (5, 3), (8, 1)
"""So many steps, after which so many of the trial splits are kept."""
_PATCHES = 8
_LEAST_ROWS, _CLEAR_GAIN = 12, 25
_OUTLYING_SHARE, _MOST_OUTLYING = 0.1, 1024
_NEIGHBOURS = 6
_BIRTH_STEPS = 3


class Birth(NamedTuple):
    """The log-likelihood that a new component would gain beyond chance, and the rows it takes."""

    gain: float
    rows: Int[np.ndarray, " some"]


class Proposals:
    """Partitions in which some components merge, and as many others are split or born."""

    def __init__(self, points: Points, weights: ByPoint, resp: Resp):
        self.points, self.weights, self.resp = points, weights, resp
        self.partners, self.costs = merges(points, weights, resp)

    @property
    def has_spare(self) -> bool:
        """Whether some component explains no more than it would by chance."""
        least_size = _LEAST_ROWS * self.weights.mean()
        return self.costs.min() < 0 or (self.resp @ self.weights).min() < least_size

    @cached_property
    def births(self) -> list[Birth]:
        """New components, the most promising first."""
        return find_births(self.points, self.weights, self.resp)

    def draw_few(self, failures: int, generator: Generator) -> Partitions | None:
        """Draw as few partitions as may do, where EM is dear; or none, if none is promising."""
        gain = self.births[0].gain if self.births else -np.inf
        if not failures and gain > max(self.costs.min(), _CLEAR_GAIN * self.weights.mean()):
            return self._with_births(0, generator)[None]
        return self.draw(4, max(failures - 1, 0), generator) if self.has_spare else None

    def draw(self, count: int, failures: int, generator: Generator) -> Partitions:
        """Draw partitions, which after more `failures` stray further from the most promising."""
        partitions = [self._with_births(failures, generator)]
        splits = [_best_split(self.points, self.weights, own, generator) for own in self.resp]
        gains = np.array([split.gain for split in splits])

        def moves(disorder: float) -> list[tuple[int, int]]:
            merging = _roughly_sorted(self.costs, disorder, generator)
            return _disjoint(merging, _roughly_sorted(-gains, disorder, generator), self.partners)

        best = moves(0)
        n_promising = max(sum(gains[split] > self.costs[freed] for freed, split in best), 1)
        plans = [] if failures else [best[:n_promising]]
        for number in range(len(plans), count - 1):
            disorder = (number + 1) * (failures + 1) / 3
            plan = moves(disorder)[: generator.integers(1, n_promising + 1 + number % 2)]
            # Two neighbours may only have shared their rows badly.
            splits_anew = failures > 0 and number % 3 == 0
            plans.append([(i, self.partners[i]) for i, _ in plan] if splits_anew else plan)
        partitions += [self._with_splits(plan, splits, generator) for plan in plans]
        return np.stack(partitions)[:count]

    def _with_births(self, disorder: float, generator: Generator) -> Labels:
        births, freed, taken = self.births, [], set()
        for spare in _roughly_sorted(self.costs, disorder, generator):
            if len(freed) < len(births) and not (merged := {spare, self.partners[spare]}) & taken:
                if freed and births[len(freed)].gain < max(self.costs[spare], 0):
                    break
                freed.append(spare)
                taken |= merged
        labels = self._without(freed, generator)
        for spare, birth in zip(freed, births):
            labels[birth.rows] = spare
        return labels

    def _with_splits(
        self, plan: list[tuple[int, int]], splits: list[Birth], generator: Generator
    ) -> Labels:
        labels = self._without([freed for freed, _ in plan], generator)
        for freed, split in plan:
            rows = splits[split].rows
            if split == self.partners[freed]:
                both = self.resp[freed] + self.resp[split]
                rows = _best_split(self.points, self.weights, both, generator).rows
            labels[rows[labels[rows] == split]] = freed
        return labels

    def _without(self, freed: list[int], generator: Generator) -> Labels:
        """Draw labels, with the rows of the freed components shared among the others."""
        odds = self.resp.copy()
        for spare in freed:
            odds[self.partners[spare]] += 1e-3 * odds[spare]
            odds[spare] = 0
        return drawn_labels(odds, generator)


def drawn_labels(odds: Resp, generator: Generator) -> Labels:
    """Draw a label for each row. The likeliest would narrow every component that overlaps."""
    totals = odds.cumsum(0)
    return (totals < generator.random(odds.shape[1]) * totals[-1]).sum(0, dtype=np.int32)


def merges(
    points: Points, weights: ByPoint, resp: Resp
) -> tuple[Int[np.ndarray, " k"], Float[np.ndarray, " k"]]:
    """Find the component that each overlaps most, and the log-likelihood lost if they merge."""
    overlaps = (resp * weights) @ resp.T
    sizes = np.sqrt(np.diagonal(overlaps)) + 1e-30
    partners = (overlaps / sizes - np.diag(np.full(len(resp), np.inf))).argmax(1)
    pairs = [tuple(sorted(pair)) for pair in enumerate(partners.tolist())]
    costs = {pair: _merging_cost(points, weights, resp[list(pair)]) for pair in set(pairs)}
    return partners, np.array([costs[pair] for pair in pairs])


def _roughly_sorted(keys: np.ndarray, disorder: float, generator: Generator) -> list[int]:
    places = np.arange(len(keys)) + disorder * generator.gumbel(size=len(keys))
    return np.argsort(keys)[np.argsort(places)].tolist()


def _disjoint(
    merging: list[int], splitting: list[int], partners: np.ndarray
) -> list[tuple[int, int]]:
    """Pair components to give up with components to split, so that no pair undoes another."""
    pairs, taken = [], set()
    for freed in merging:
        merged = {freed, int(partners[freed])}
        split = next((j for j in splitting if j != freed and j not in taken), None)
        if split is not None and not merged & taken:
            pairs.append((freed, split))
            taken |= merged | {split}
    return pairs


def _merging_cost(points: Points, weights: ByPoint, pair: Float[np.ndarray, "2 rows"]) -> float:
    rows = np.flatnonzero((both := pair.sum(0)) * (weights > 0) > _LEAST_RESPONSIBILITY)
    if len(rows) < 3:
        return 0.0
    own = (weights * both)[rows]
    pairs = _Pairs(_whitened(points[rows], own), own)
    return float(pairs.step((pair[:, rows] / both[rows])[None])[0][0])


def _best_split(points: Points, weights: ByPoint, resp: ByPoint, generator: Generator) -> Birth:
    rows = np.flatnonzero(resp * (weights > 0) > _LEAST_RESPONSIBILITY)
    if len(rows) < 4:
        return Birth(-np.inf, rows[:0])
    own = (weights * resp)[rows]
    z = _whitened(points[rows], own)
    # Two clusters show as the longest axis if far apart, as a skew if unequal, or as flatness.
    tails = z.T * (own * (z**2).sum(1))
    flattest = np.linalg.eigh(tails @ z)[1][:, 0]
    beyond = np.array([z[:, -1], z @ flattest, z @ generator.normal(size=z.shape[1])]) > 0
    # A small cluster inside a large one shows as none of those, so try some patches too.
    seeds = z[generator.choice(len(z), _PATCHES, p=own / own.sum())]
    nearness = np.vstack([z @ tails.sum(1), 2 * seeds @ z.T - (z**2).sum(1)])
    tenth = -(-len(z) // 10)
    beyond = np.vstack([beyond, nearness >= np.partition(nearness, -tenth)[:, -tenth, None]])
    pairs, gains, resp = _Pairs(z, own), np.zeros(0), np.stack([beyond, ~beyond], 1).astype(float)
    for n_steps, n_kept in _SPLIT_STEPS:
        for _ in range(n_steps):
            gains, resp = pairs.step(resp)
        resp = resp[np.argsort(-gains)[:n_kept]]
    return Birth(gains.max(), rows[generator.random(len(rows)) < resp[0, 0]])


def _whitened(points: Points, weights: ByPoint) -> Points:
    """Standardise as many principal components as the points can bear, the longest last."""
    centred = points - weights @ points / weights.sum()
    variances, axes = np.linalg.eigh(centred.T * weights @ centred / weights.sum())
    whitener = axes / np.sqrt(np.abs(variances) + 1e-9 * variances[-1] + 1e-100)
    count = int(np.clip(len(points) // _ROWS_TO_A_FEATURE, _LEAST_FEATURES, _MOST_FEATURES))
    return centred @ whitener[:, -count:]


class _Pairs:
    """EM for several pairs of Gaussians on the same standardised points."""

    def __init__(self, z: Points, weights: ByPoint):
        self.d, self.weights, self.row = z.shape[1], weights, weights.mean()
        augmented = np.c_[z, np.ones(len(z))]
        self.products = (augmented[:, :, None] * augmented[:, None]).reshape(len(z), -1)
        # What two Gaussians gain over one on any points says nothing of these.
        chance = (self.d + 1) * (self.d + 2) / 2 * self.row
        self.baseline = chance - (z**2).sum(1) @ weights / 2

    def step(self, resp: PairResp) -> tuple[np.ndarray, PairResp]:
        """Make one step, and give each pair's gain over the standard Gaussian."""
        d, flat = self.d, resp.reshape(-1, resp.shape[-1])
        moments = ((flat * self.weights) @ self.products).reshape(-1, d + 1, d + 1)
        moments += self.row * np.diag([*[0.5] * d, 1])
        sizes = moments[:, -1, -1]
        # The inverse of the moments about zero holds both the precision and the mean.
        moments = moments / sizes[:, None, None]
        exponents = np.linalg.inv(moments).reshape(len(flat), -1) @ self.products.T
        shares = sizes / (self.weights.sum() + 2 * self.row)
        constants = np.log(shares) + (1 - np.linalg.slogdet(moments)[1]) / 2
        first, second = (constants[:, None] - exponents / 2).reshape(resp.shape).swapaxes(0, 1)
        odds = np.exp(np.minimum(second - first, 500))
        resp = np.stack([1 / (1 + odds), odds / (1 + odds)], 1)
        mixed = np.maximum(first, second) - np.log(resp.max(1))
        return mixed @ self.weights - self.baseline, resp


def find_births(points: Points, weights: ByPoint, resp: Resp) -> list[Birth]:
    """List new components that share few rows, the most promising first.

    No split finds a cluster whose rows are scattered over the edges of the others. So centres are
    tried among the rows that lie furthest out, as if all were Gaussians with one covariance.
    """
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
    for _ in range(_BIRTH_STEPS):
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
