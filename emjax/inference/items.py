"""How well a latent class model reproduces the table of its categorical items."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from emjax.families.binomial import Bernoulli
from emjax.families.categorical import Categorical
from emjax.families.components import Components
from emjax.families.composite.independent import Independent
from emjax.parameters.scales import Header


class Item(NamedTuple):
    """A categorical column, and each class's probability of each of its levels."""

    codes: Float[np.ndarray, " levels"]
    names: list[str]
    probabilities: Float[np.ndarray, "k levels"]

    def indicators(self, column: np.ndarray) -> Float[np.ndarray, "rows levels"]:
        """Mark each row's level with a one. A missing cell has none."""
        return (column[:, None] == self.codes.astype(column.dtype)).astype(float)


def items_of(stack: Components, header: Header) -> dict[int, Item]:
    """Collect the categorical items of some components, by the position of their columns."""
    if isinstance(stack, Independent):
        parts = zip(stack.parts, stack.groups)
        found = {g[c]: i for p, g in parts for c, i in items_of(p, header.select(g)).items()}
        return dict(sorted(found.items()))
    if isinstance(stack, Bernoulli):
        chances = np.asarray(stack.probability, float).T
        return {
            c: Item(np.arange(2.0), [header.level(c, 0), header.level(c, 1)], np.c_[1 - p, p])
            for c, p in enumerate(chances)
        }
    if not isinstance(stack, Categorical):
        return {}
    items, chances = {}, np.asarray(stack.probabilities, float)
    for c, (levels, codes) in enumerate(zip(stack.levels or (), stack.codes())):
        names = [level if isinstance(level, str) else f"{level:g}" for level in levels]
        items[c] = Item(codes[: len(names)], names, chances[:, c, : len(names)])
    return items


def table_fit(
    items: dict[int, Item], shares: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> tuple[float, float] | None:
    """Compute G² and X² over the patterns of the complete rows, or None if there are none."""
    is_complete = ~np.isnan(y).any(1)
    if not is_complete.any():
        return None
    patterns, places = np.unique(y[is_complete], axis=0, return_inverse=True)
    observed = np.bincount(places.ravel(), weights[is_complete])
    with np.errstate(divide="ignore", over="ignore"):
        by_class = np.log(shares) + sum(
            np.log(item.indicators(patterns[:, c]) @ item.probabilities.T)
            for c, item in items.items()
        )
        log_ratios = np.log(observed / observed.sum()) - np.logaddexp.reduce(by_class, 1)
        # This form of X² takes in the patterns that nobody gave, without listing them.
        return float(2 * observed @ log_ratios), float(observed @ np.expm1(log_ratios))


def bivariate_residuals(
    items: dict[int, Item], shares: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> Float[np.ndarray, "columns columns"]:
    """Divide the X² of each pair of items by its degrees of freedom (Vermunt & Magidson 2005).

    Each pair uses the rows that have both. A pair with a column that is no item has NaN.
    """
    residuals = np.full((y.shape[1],) * 2, np.nan)
    residuals[np.ix_(list(items), list(items))] = 0
    marks = {column: item.indicators(y[:, column]) for column, item in items.items()}
    for a, b in itertools.combinations(items, 2):
        observed = (marks[a].T * weights) @ marks[b]
        expected = observed.sum() * (items[a].probabilities.T * shares) @ items[b].probabilities
        terms = (observed - expected)[expected > 0] ** 2 / expected[expected > 0]
        df = max((observed.shape[0] - 1) * (observed.shape[1] - 1), 1)
        residuals[a, b] = residuals[b, a] = terms.sum() / df
    return residuals
