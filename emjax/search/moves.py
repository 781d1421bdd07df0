"""Random moves from a maximum, as new partitions of a sample of the rows.

A move needs nothing from a family: its partition is made into a start as any other is.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from jaxtyping import Float, Int
from numpy.random import Generator

from emjax.numerics.partitions import random_partition
from emjax.search.aliases import ByPoint, Labels, Partitions, Points, Resp

_ANNEALING_STEPS = 32
_SHARE_MOVED = 0.35
_MOST_ROWS_TO_A_FEATURE = 24
_MOST_WORK = 2**21


def drawn_labels(odds: Resp, generator: Generator) -> Labels:
    """Draw a label for each row. The likeliest would narrow every component that overlaps."""
    totals = odds.cumsum(0)
    return (totals < generator.random(odds.shape[1]) * totals[-1]).sum(0, dtype=np.int32)


class Moves:
    """The ways to disturb one maximum. Label `k` leaves a row out of the partition."""

    def __init__(
        self,
        points: Points,
        weights: ByPoint,
        resp: Resp,
        rival: Callable[[], Resp],
        generator: Generator,
    ):
        """`rival` gives the responsibilities at some other maximum."""
        self.points, self.weights, self.resp = points, weights, resp
        self.k, self.n_rows = resp.shape
        self._rival, self.random = cache(rival), generator

    def propose(self, count: int) -> Partitions:
        """Draw `count` partitions, by a random choice among the kinds of move."""
        kinds = [self.thin, self.relabel, self.rebirth, self.rebirth, self.cross, self.split_anew]
        kinds += [self.thin, self.rebirth, self.cross, self.afresh]
        annealed = count * 3 // 8 if _single_rows_matter(self.points, self.k) else 0
        chosen = np.resize(self.random.permutation(len(kinds)), count - annealed)
        partitions = np.stack([kinds[number]() for number in chosen])
        if not annealed:
            return partitions
        firsts = [self.rebirth() if i % 3 == 2 else self._drawn() for i in range(annealed)]
        firsts = np.stack(firsts)
        return np.vstack([_anneal(self.points, firsts, self.k, self.random), partitions])

    def thin(self) -> Labels:
        """Estimate each component from only some of its rows."""
        return np.where(self._some(0.2, 0.8), self.k, self._drawn())

    def relabel(self) -> Labels:
        """Give some rows a random label."""
        labels = self.random.integers(self.k, size=self.n_rows)
        return np.where(self._some(0.03, 0.4), labels, self._drawn())

    def rebirth(self) -> Labels:
        """Give up a component, most often a small one, and begin it again on a patch of rows."""
        freed = self._pick(1 / (self.resp @ self.weights + self.weights.mean()))
        labels, seed = self._drawn(without=freed), self._pick(self.weights)
        is_local = self.random.random() < 0.5
        points = self._whitened_by(labels == labels[seed]) if is_local else self.points
        most = self.n_rows / self.k
        size = round(np.exp(self.random.uniform(np.log(min(3, most)), np.log(most))))
        labels[np.argsort(((points - points[seed]) ** 2).sum(1))[:size]] = freed
        return labels

    def cross(self) -> Labels:
        """Take a component that another maximum has and this one lacks."""
        held, theirs = self.resp * self.weights, self._rival()
        sizes = np.outer((held * self.resp).sum(1), theirs**2 @ self.weights)
        taken = theirs[self._pick(1.001 - (held @ theirs.T / np.sqrt(sizes + 1e-30)).max(0))]
        freed = self._pick((held @ (1 - taken) + self.weights.mean()) ** -2)
        return np.where(self.random.random(self.n_rows) < taken, freed, self._drawn(without=freed))

    def split_anew(self) -> Labels:
        """Join two components, and part them along a random direction."""
        pair, labels = self.random.choice(self.k, 2, replace=False), self._drawn()
        if (both := np.isin(labels, pair)).any():
            along = self._whitened_by(both)[both] @ self.random.normal(size=self.points.shape[1])
            cut = np.quantile(along, self.random.uniform(0.1, 0.9))
            labels[both] = np.where(along > cut, *pair)
        return labels

    def afresh(self) -> Labels:
        """Begin again from a random partition."""
        uniforms = self.random.random(self.n_rows + 1)
        return random_partition(self.points.T, self.weights, self.k, uniforms)  # pyright: ignore

    def _drawn(self, without: int | None = None) -> Labels:
        odds = self.resp + 1e-300
        if without is not None:
            odds[without] = 0
        return drawn_labels(odds, self.random)

    def _whitened_by(self, rows: np.ndarray) -> Points:
        """Give all the points in the metric of these rows' covariance."""
        centred = self.points[rows] - self.points[rows].mean(0)
        covariance = centred.T @ centred / len(centred)
        covariance += np.diag(0.02 * np.diagonal(covariance) + 1e-6)
        return self.points @ np.linalg.inv(np.linalg.cholesky(covariance)).T

    def _some(self, least: float, most: float) -> np.ndarray:
        return self.random.random(self.n_rows) < self.random.uniform(least, most)

    def _pick(self, odds: np.ndarray) -> int:
        return int(self.random.choice(len(odds), p=odds / odds.sum()))


def _single_rows_matter(points: Points, k: int) -> bool:
    """Say whether components have few enough rows for one to matter, and enough to estimate."""
    n_rows, n_features = points.shape
    is_sparse = n_features + 3 < n_rows / k < _MOST_ROWS_TO_A_FEATURE * n_features
    return is_sparse and n_features > 1 and n_rows * k * n_features**2 < _MOST_WORK


def _anneal(points: Points, labels: Partitions, k: int, generator: Generator) -> Partitions:
    """Move single rows at random, favouring moves that gain more and more strictly.

    EM cannot make such moves. Where a component has few rows for its parameters, each row pulls the
    estimate towards itself, and so seems to belong wherever it is. Here a row is judged with the
    estimates that its move would bring, as if the rows were Gaussian (Friedman & Rubin 1967).
    """
    hottest = generator.uniform(1, 3, (len(labels), 1, 1))
    for temperatures in np.linspace(hottest, 0.2, _ANNEALING_STEPS):
        rows = np.flatnonzero(generator.random(len(points)) < _SHARE_MOVED)
        scores = worth_of_rows(points, labels, k, rows) / temperatures
        labels[:, rows] = (scores + generator.gumbel(size=scores.shape)).argmax(1)
    return labels


def worth_of_rows(
    points: Points, labels: Partitions, k: int, rows: Int[np.ndarray, " some"]
) -> Float[np.ndarray, "partitions k some"]:
    """Find what each of some rows adds to each cell's maximised log-likelihood by being in it."""
    d = points.shape[1]
    members = labels[:, None] == np.arange(k)[:, None]
    sizes = members.sum(-1, keepdims=True) + 1e-9
    means = members @ points / sizes
    squares = (points.T * members[..., None, :]) @ points
    scatter = squares - (sizes * means)[..., None] * means[..., None, :]
    # A trace of the common covariance keeps a small cell's determinant finite.
    scatter += 0.1 * scatter.sum(1, keepdims=True) / len(points) + 1e-6 * np.eye(d)
    deviations = points[rows] - means[..., None, :]
    distances = (deviations @ np.linalg.inv(scatter) * deviations).sum(-1)
    log_determinant = np.linalg.slogdet(scatter)[1][..., None]

    def height(size: np.ndarray, log_determinant: np.ndarray) -> np.ndarray:
        return size * ((1 + d / 2) * np.log(np.maximum(size, 1e-9)) - log_determinant / 2)

    signs = np.where(members[..., rows], -1, 1)
    after = sizes + signs
    growth = np.maximum(1 + signs * distances * sizes / np.maximum(after, 0.5), 1e-12)
    change = height(after, log_determinant + np.log(growth)) - height(sizes, log_determinant)
    return np.where((signs < 0) & (sizes < d + 4), np.inf, signs * change)
