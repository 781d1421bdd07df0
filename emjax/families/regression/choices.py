"""Regressions whose response is one of a few levels, with an order or without."""

from abc import abstractmethod
from itertools import pairwise
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.responsibilities import Responsibilities
from emjax.families.categorical import Categorical
from emjax.families.distribution import ByCell
from emjax.families.flags import Flag
from emjax.families.regression import design, separation
from emjax.families.regression.base import Linear
from emjax.families.regression.design import Terms
from emjax.families.status import Status
from emjax.families.text import TextLevels
from emjax.numerics.linalg import diagonal_matrix
from emjax.numerics.special import log_one_minus_exp, log_sum
from emjax.parameters.constraints import Constraint
from emjax.parameters.parametrised import Layout
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import ByComponent, ByRow
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import is_traced, replace

ByLevel = Float[Array, "*k levels #rows"]
Marks = Bool[Array | np.ndarray, "..."]

_MOST_LEVELS = 200
"""Newton's step is dense in the levels, and a column with more is unlikely to be categorical."""


class Choice(Linear):
    """A regression that gives each level of one column a probability."""

    imputes_means = False

    @abstractmethod
    def log_chances(self, block: Block) -> ByLevel:
        """Give the log-probability of each level for each row."""

    @abstractmethod
    def _implied_levels(self) -> int | None:
        """Count the levels that the given parameters are for, if any show it."""

    def codes(self, dtype: DTypeLike) -> Float[np.ndarray, " levels"]:
        """Give the number that stands for each level in the data."""
        levels = self.levels or ()
        return np.array(range(len(levels)) if self.has_text() else levels, dtype)

    def _level_names(self) -> tuple[str, ...]:
        return tuple(own if isinstance(own, str) else f"{own:g}" for own in self.levels or ())

    def _indicators(self, block: Block) -> Float[Array, "levels rows"]:
        return (block.y == self.codes(block.y.dtype)[:, None]).astype(block.y.dtype)

    def log_densities(self, block: Block) -> ByComponent:
        return jnp.where(self._indicators(block) > 0, self.log_chances(block), 0).sum(-2)

    def cell_means(self, block: Block) -> ByCell:
        """Return the expected code. Text is coded from 0, in the order of its levels."""
        chances = jnp.exp(self.log_chances(block))
        return jnp.matmul(self.codes(chances.dtype), chances)[:, None]

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        logs, is_lower = self.log_chances(block), self.codes(block.y.dtype)[:, None] <= block.y
        lower, upper = (jnp.where(own, logs, -jnp.inf) for own in (is_lower, ~is_lower))
        return log_sum(lower.swapaxes(0, 1))[:, None], log_sum(upper.swapaxes(0, 1))[:, None]

    def simulate_row(self, key: PRNGKeyArray, row: Block) -> Float[Array, " 1"]:
        logs = self.log_chances(jax.tree.map(lambda a: a[..., None], row))
        return jnp.asarray(self.codes(row.y.dtype))[jax.random.categorical(key, logs, 0)]

    def term_size(self, scales: Scales) -> Array:
        sizes = design.cancelling(self.coef, scales.x, scales)
        return 40 + sizes.reshape(len(sizes), -1).sum(-1)

    def _column(self) -> Categorical:
        """Make the family of the response alone, which knows how to read its levels."""
        return Categorical([self.levels] if self.levels else self._implied_levels())

    def has_text(self) -> bool:
        """Say whether the levels are text."""
        return any(isinstance(level, str) for level in self.levels or ())

    def text_levels(self, data: Data) -> TextLevels:
        return self._column().text_levels(data)

    def with_levels_of(self, data: Data) -> Self:
        """Take the levels from the data unless they are given, and check the data against them."""
        design.require_one_response(data, self.describe())
        if is_traced(data) and self._column().levels is None:
            raise RefusalError(f"under jit or vmap, give {self.describe()} its levels")
        (levels,) = self._column().bind(data).levels or ((),)
        if not 2 <= len(levels) <= _MOST_LEVELS:
            raise RefusalError(
                f"{self.describe()} needs from 2 to {_MOST_LEVELS} levels, but y has {len(levels)}"
            )
        return replace(self, levels=levels)


class Unordered(Choice):
    """The multinomial logit: `coef` has the log-odds of each level against the first."""

    def log_chances(self, block: Block) -> ByLevel:
        odds = self.predictor(block)
        return jax.nn.log_softmax(jnp.concatenate([0 * odds[..., :1, :], odds], -2), -2)

    def guess(self, block: Block, weights: ByRow, scales: Scales) -> dict[str, Array]:
        chosen = self._indicators(block)
        return {"coef": self.least_squares(2 * (chosen[1:] - chosen[0]), block, weights, scales)}

    def embed(self, block: Block, scales: Scales) -> Float[Array, "features rows"]:
        return self.beside_covariates(self._indicators(block), block, scales)

    def _information(self, block: Block, resp: ByComponent, terms: Terms) -> Array:
        chances = jnp.exp(self.log_chances(block))[:, 1:]
        scores = (chances[:, :, None] * terms).reshape(len(resp), -1, terms.shape[-1])
        own = design.weighted_gram(terms, resp[:, None] * chances)
        blocks = jax.vmap(lambda own: jax.scipy.linalg.block_diag(*own))(own)
        return blocks - scores * resp[:, None] @ scores.mT

    def _separation(self, information: Array, gram: Array, rows: Responsibilities) -> list[Flag]:
        gram = jnp.kron(jnp.eye(self.coef.shape[1], dtype=gram.dtype), gram)
        flat = separation.flat_directions(information, gram, rows).reshape(*self.coef.shape, -1)
        coordinates = design.Coefficients(rows.scales.x, self.intercept)
        return [separation.flag(separation.moved_terms(flat, coordinates))]

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        return {"coef": design.Coefficients(scales and scales.x, self.intercept, 1.0)}

    def layout(self, header: Header) -> Layout:
        return {"coef": (self._level_names()[1:], self.terms(header, self.intercept))}

    def _implied_levels(self) -> int | None:
        return None if np.ndim(self.coef) < 2 else self.coef.shape[-2] + 1

    def uses(self) -> set[str]:
        return {"x"}

    def bind(self, data: Data) -> Self:
        return self.with_levels_of(data).with_intercept_of(data)


class Ordered(Choice):
    """The cumulative link model: `link(P(y <= level)) = threshold - x @ coef` (McCullagh 1980)."""

    def predictor(self, block: Block) -> Array:
        x = jnp.zeros_like(block.y[:0]) if block.x is None else block.x
        return self.coef @ x + (0 if block.offset is None else block.offset)

    def _log_between(self, low: Array, high: Array, is_first: Marks, is_last: Marks) -> Array:
        """Give the log-probability between two points, from the tail that they lie in."""
        below, above = self._link.log_mean, self._link.log_complement
        assert above is not None
        is_lower = is_first | (~is_last & (low + high < 0))
        outer = jnp.where(is_lower, below(high), above(low))
        inner = jnp.where(is_lower, below(low), above(high))
        is_end = is_first | is_last
        return outer + jnp.where(is_end, 0, log_one_minus_exp(jnp.where(is_end, -1, inner - outer)))

    def _bounds(self) -> tuple[Array, Array]:
        """Give each level's two thresholds. An end level has its one twice."""
        cuts = self.thresholds
        first, last = cuts[..., :1], cuts[..., -1:]
        return jnp.concatenate([first, cuts], -1), jnp.concatenate([cuts, last], -1)

    def log_chances(self, block: Block) -> ByLevel:
        eta = self.predictor(block)[..., None, :]
        places = np.arange(len(self.levels or ()))[:, None]
        low, high = (bound[..., None] - eta for bound in self._bounds())
        return self._log_between(low, high, places == 0, places == len(places) - 1)

    def log_densities(self, block: Block) -> ByComponent:
        chosen, eta = self._indicators(block), self.predictor(block)
        low, high = (bound @ chosen - eta for bound in self._bounds())
        return self._log_between(low, high, chosen[0] > 0, chosen[-1] > 0)

    def _shares_and_scores(self, block: Block) -> tuple[Array, ByRow]:
        """Give the sample's cumulative shares, and each row's mid-rank on the link's scale."""
        chosen = self._indicators(block)
        shares = chosen @ block.weights / block.weights.sum() + 1e-3
        shares /= shares.sum()
        return shares.cumsum()[:-1], self._link.predictor(shares.cumsum() - shares / 2) @ chosen

    def first_predictors(self, block: Block) -> ByRow:
        return self._shares_and_scores(block)[1] - (0 if block.offset is None else block.offset)

    def guess(self, block: Block, weights: ByRow, scales: Scales) -> dict[str, Array]:
        cumulative, scores = self._shares_and_scores(block)[0], self.first_predictors(block)
        coef = replace(self, intercept=True).least_squares(scores, block, weights, scales)
        return {"coef": coef[1:], "thresholds": self._link.predictor(cumulative) - coef[0]}

    def start_components(self, block: Block, resp: ByComponent, scales: Scales) -> Self:
        if self.coef is None or self.thresholds is not None or scales.x is None:
            return super().start_components(block, resp, scales)
        rough = replace(self, coef=None).start_components(block, resp, scales)
        shift = (self.coef - rough.coef) @ scales.x.centre
        return replace(self, thresholds=rough.thresholds + shift[..., None])

    def embed(self, block: Block, scales: Scales) -> Float[Array, "features rows"]:
        scores = self._shares_and_scores(block)[1]
        points = (scores - scores.mean()) / (scores.std() + 1e-6)
        return self.beside_covariates(points[None], block, scales)

    def _information(self, block: Block, resp: ByComponent, terms: Terms) -> Array:
        below = self._link.mean(self.thresholds[..., None] - self.predictor(block)[:, None])
        weights, terms = resp[:, None] * below * (1 - below), terms[1:]
        cross, own = weights @ terms.T, diagonal_matrix(weights.sum(-1))
        return jnp.block([[own, cross], [cross.mT, design.weighted_gram(terms, weights.sum(1))]])

    def _separation(self, information: Array, gram: Array, rows: Responsibilities) -> list[Flag]:
        cuts = self.thresholds.shape[-1]
        gram = jax.scipy.linalg.block_diag(jnp.eye(cuts, dtype=gram.dtype), gram[1:, 1:])
        flat = separation.flat_directions(information, gram, rows)
        terms = separation.moved_terms(flat[:, cuts:], design.Slopes(rows.scales.x, False))
        message = "a level has no rows, so thresholds has no finite estimate"
        lacks_level = flat.any((1, 2)) & ~terms.any(1)
        return [separation.flag(terms), Flag(Status.CONVERGED, message, lacks_level)]

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        x = None if scales is None else scales.x
        return {"coef": design.Slopes(x, False, 1.0), "thresholds": design.Thresholds(x)}

    def layout(self, header: Header) -> Layout:
        names = self._level_names()
        cuts = tuple(f"{low}|{high}" for low, high in pairwise(names))
        return {"coef": (self.terms(header, False),), "thresholds": (cuts,)}

    def _implied_levels(self) -> int | None:
        return None if self.thresholds is None else (self.thresholds.shape or (1,))[-1] + 1

    def bind(self, data: Data) -> Self:
        if data.x is None:
            raise RefusalError(
                f"{self.describe()} needs covariates; without any, use Categorical()"
            )
        return self.with_levels_of(data)

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        Linear.check_estimable(replace(self, intercept="thresholds" not in fixed), data, fixed)
        if "thresholds" not in fixed and not is_traced(data):
            is_seen = np.isin(self.codes(data.y.dtype), data.y)
            if not is_seen.all():
                raise RefusalError(
                    f"no row has the level {self._level_names()[is_seen.argmin()]!r}, so its "
                    "thresholds have no estimate; leave it out of levels"
                )
