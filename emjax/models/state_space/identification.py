"""What the data cannot determine, and which entries are held to settle it.

Three kinds of change leave the likelihood as it is: a new basis for the state; a shift of the
state along a unit root, which the offset takes up; and variance moved between the state and the
noise where no later step shows it. Those that `fixed` allows are found by linear algebra.
"""

import dataclasses
from itertools import pairwise

import numpy as np
from jaxtyping import Array

from emjax.data.data import Data
from emjax.parameters.constraints import Constraint
from emjax.parameters.restricted import held_entries
from emjax.parameters.restrictions import Fixed
from emjax.runtime.trees import is_traced

Arrays = dict[str, np.ndarray]

_NEGLIGIBLE = 1e-9
_WEAK = 0.2
"""A column is passed over as an anchor if it adds less than this share of what another would."""
_PROBED_ROWS = 2**14


def are_too_few(data: Data, n: int) -> bool:
    """Say whether there are too few sequences for their first states to show a covariance.

    A copy of a sequence shows no more than a weight does, so only distinct ones with weight count.
    """
    if data.positions is None or is_traced(data.positions):
        return False
    edges = np.r_[np.flatnonzero(np.asarray(data.positions) == 0), data.n_rows]
    counts = np.ones(data.n_rows, bool)
    if data.weights is not None and not is_traced(data.weights):
        counts = np.asarray(data.weights) > 0
    if is_traced((data.y, data.x)):
        return np.logical_or.reduceat(counts, edges[:-1]).sum() <= n
    tables = [np.asarray(own) for own in (data.positions, data.y, data.x) if own is not None]
    distinct = set()
    for first, end in pairwise(edges):
        if (rows := first + np.flatnonzero(counts[first:end])).size:
            distinct.add(tuple(table[rows].tobytes() for table in tables))
        if len(distinct) > n:
            return False
    return True


def choose_anchors(
    data: Data, n: int, is_diagonal: bool, loadings: Array | None
) -> tuple[int, ...]:
    """Choose the columns whose signals serve as the states: the first that say something new."""
    anchors = tuple(range(min(n, data.n_columns)))
    if n >= data.n_columns:
        return anchors
    given = None if loadings is None or is_traced(loadings) else np.asarray(loadings, float)
    if given is not None and given.size == n * data.n_columns:
        given = given.reshape(-1, n)
        is_unit = [np.flatnonzero((given == row).all(1)) for row in np.eye(n)]
        if all(map(len, is_unit)):  # As in a model that was fitted, perhaps to other data.
            return tuple(sorted(int(rows[0]) for rows in is_unit))
    else:
        given = None
    if not is_traced(data) and data.weights is not None and data.positions is not None:
        anchors = _first_independent(_common_parts(data, n, is_diagonal), n)
    if given is not None and np.isfinite(given).all():
        lengths = np.linalg.norm(given, axis=1, keepdims=True)
        given = given / np.where(lengths > 0, lengths, 1)
        if np.linalg.svd(given[list(anchors)], compute_uv=False).min() < 0.01:
            return _first_independent(given, n)
    return anchors


def _common_parts(data: Data, n: int, is_diagonal: bool) -> np.ndarray:
    """Estimate the loadings roughly, from the correlations that noise does not enter."""
    rows = np.flatnonzero(np.asarray(data.weights))[:_PROBED_ROWS]
    y, weights = (np.asarray(np.asarray(own)[rows], float) for own in (data.y, data.weights))
    seen, tiny = ~np.isnan(y), np.finfo(float).tiny
    y = np.where(seen, y, 0)
    y = np.where(seen, y - weights @ y / np.maximum(weights @ seen, tiny), 0)
    y *= np.sqrt(weights)[:, None]
    y /= np.maximum(np.linalg.norm(y, axis=0), tiny)
    follows = (np.diff(rows) == 1) & (np.asarray(data.positions)[rows[1:]] > 0)
    lagged = y[1:][follows].T @ y[:-1][follows]
    axes, sizes, _ = np.linalg.svd(
        np.hstack([lagged, is_diagonal * (y.T @ y - np.eye(len(lagged)))]), full_matrices=False
    )
    return axes[:, :n] * np.sqrt(sizes[:n])


def _first_independent(rows: np.ndarray, count: int) -> tuple[int, ...]:
    chosen: list[int] = []
    for _ in range(count):
        lengths = np.linalg.norm(rows, axis=1)
        lengths[chosen] = -1
        chosen.append(best := int((lengths >= _WEAK * lengths.max()).argmax()))
        if lengths[best] > 0:
            rows = rows - np.outer(rows @ rows[best], rows[best]) / lengths[best] ** 2
    return tuple(sorted(chosen))


def normalised(
    given: dict[str, Array],
    shapes: dict[str, tuple[int, ...]],
    constraints: dict[str, Constraint],
    fixed: Fixed,
    anchors: tuple[int, ...],
    has_few_sequences: bool,
) -> Fixed:
    """Hold enough further entries, and count what holding could not safely settle."""
    (d, n), generator = shapes["loadings"], np.random.default_rng(0)
    held = {name: held_entries(constraints[name], name, s, fixed) for name, s in shapes.items()}
    known = {name: np.asarray(v, float) for name, v in given.items() if not is_traced(v)}
    point = {name: generator.normal(size=shape) for name, shape in shapes.items()}
    for name in ("transition_noise", "initial_covariance"):
        point[name] += point[name].T
    for name, value in known.items():  # Of a covariance only the zeros matter, and not its units.
        own = value if name in ("transition", "loadings") else point[name] * (value != 0)
        point[name] = np.where(held[name], own, point[name])
    n_unidentified = _rank(np.vstack(list(_invariances(point, held, has_few_sequences).values())))

    starts = {"loadings": np.zeros((d, n)), "transition": np.eye(n, k=d), "offset": np.zeros(d)}
    starts["loadings"][list(anchors)] = np.eye(len(anchors), n)
    starts |= {name: known.get(name, point[name]) for name in starts if name in given}
    candidates = _candidates(starts, held, anchors, has_few_sequences)
    for name, place in candidates:
        point[name].flat[place] = starts[name].flat[place]
    effects, chosen = _invariances(point, held, has_few_sequences), []
    for name, place in candidates:
        rows = np.array([effects[n][p] for n, p in (*chosen, (name, place))])
        if len(chosen) < min(n_unidentified, _rank(rows)):
            chosen.append((name, place))

    places = {name: sorted(p for n, p in chosen if n == name) for name, _ in chosen}
    if has_few_sequences and "initial_covariance" not in fixed:
        places["initial_covariance"] = list(range(n * n))
    settled = dataclasses.replace(fixed, n_redundant=n_unidentified - len(chosen))
    for name, own in places.items():
        kind = "held" if name in fixed.restrictions else "normalised"
        settled = settled.restricting(name, **{kind: own})
    if "offset" in fixed and "initial_mean" not in fixed.at_least_partly_held:
        loose = _invariances(point, held | {"offset": np.zeros(d, bool)}, has_few_sequences)
        if _rank(loose["offset"]) == d:  # The user's offset does no more than settle the level.
            return settled.restricting("offset", normalised=range(d))
    return settled


def _candidates(
    starts: Arrays, held: Arrays, anchors: tuple[int, ...], has_few_sequences: bool
) -> list[tuple[str, int]]:
    """List, in order of preference, the entries that can be held without losing any model."""
    d, n = starts["loadings"].shape
    candidates = [("offset", column) for column in anchors]
    block = starts["loadings"][list(anchors)]
    if _rank(block) == len(anchors):
        cells = sorted(np.ndindex(block.shape), key=lambda cell: np.sign(cell[0] - cell[1]))
        candidates += [("loadings", anchors[i] * n + j) for i, j in cells]
        candidates += [("transition", place) for place in range(max(n - d, 0) * n)]
    # Once variances set the scale, only rotations are left, and those can reach only a zero.
    scaled = ["transition_noise"] + ["initial_covariance"] * (not has_few_sequences)
    if any(np.diagonal(held[name]).any() for name in scaled):
        candidates = [(n, p) for n, p in candidates if n == "offset" or not starts[n].flat[p]]
    return [(name, place) for name, place in candidates if not held[name].flat[place]]


def _invariances(point: Arrays, held: Arrays, has_few_sequences: bool) -> Arrays:
    """Find the changes that keep the likelihood and all held entries, as columns by parameter."""
    a, c, n = point["transition"], point["loadings"], len(point["transition"])
    turns, shifts = np.eye(n * n).reshape(-1, n, n), np.eye(n)
    lower = turns[np.tri(n, dtype=bool).ravel()]
    swaps = lower + lower.mT
    noise = -c @ swaps @ c.T
    is_diagonal = point["noise"].ndim == 1
    spread = {name: turns @ point[name] for name in ("transition_noise", "initial_covariance")}
    # The first state of a few sequences says next to nothing, so it does not settle the basis.
    is_start_seen = not has_few_sequences
    kinds = [
        {name: own + own.mT for name, own in spread.items()}
        | {"transition": turns @ a - a @ turns, "loadings": -c @ turns}
        | {"initial_mean": turns @ point["initial_mean"] * is_start_seen},
        {"offset": -c.T, "initial_mean": shifts, "drift": (a - shifts).T},
        {"transition_noise": swaps - a @ swaps @ a.T, "initial_covariance": swaps}
        | {"noise": np.diagonal(noise, 0, 1, 2) if is_diagonal else noise, "echo": a @ swaps @ c.T}
        | ({"correlation": np.triu(noise, 1)} if is_diagonal else {}),
    ]
    ends, effects = np.cumsum([0, len(turns), n, len(swaps)]), {}
    for kind, first, last in zip(kinds, ends, ends[1:]):
        for name, own in kind.items():
            if is_start_seen or name != "initial_covariance":
                whole = effects.setdefault(name, np.zeros((own[0].size, ends[-1])))
                whole[:, first:last] = own.reshape(len(own), -1).T
    effects = {name: _unit_rows(rows) for name, rows in effects.items()}
    rules = np.vstack([r[held[n].ravel()] if n in held else r for n, r in effects.items()])
    _, sizes, axes = np.linalg.svd(np.linalg.qr(rules, "r"))
    allowed = axes[np.count_nonzero(sizes > _NEGLIGIBLE) :].T
    found = {name: rows @ allowed for name, rows in effects.items() if name in held}
    return {name: np.where(abs(rows) > _NEGLIGIBLE, rows, 0) for name, rows in found.items()}


def _unit_rows(matrix: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    return matrix / np.where(lengths > 0, lengths, 1)


def _rank(matrix: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(_unit_rows(matrix), 1e-7)) if matrix.size else 0
