"""How an item's answer depends on its predictor, which is `discrimination @ traits`."""

from abc import ABC, abstractmethod

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from emjax.numerics.special import log_one_minus_exp

Intercepts = Float[Array, "*k items cuts"]
Predictors = Float[Array, "*k items points"]
ByLevel = Float[Array, "*k items levels points"]
Chosen = Float[Array, "items levels rows"]
"""One for the level of each answer, and otherwise zero. A missing answer has only zeros."""
Exists = Bool[np.ndarray, "items levels"]


class Items(ABC):
    """A kind of item. Each has an intercept for every level but its first."""

    has_ordered_intercepts = False

    @abstractmethod
    def log_chances(self, predictors: Predictors, intercept: Intercepts, exists: Exists) -> ByLevel:
        """Give the log-probability of each level, and zero past an item's last."""

    def log_chances_of(
        self, predictors: Predictors, intercept: Intercepts, exists: Exists, chosen: Chosen
    ) -> Predictors:
        """Give the log-probability of each answer, and zero for a missing one."""
        logs = self.log_chances(predictors, intercept, exists)
        return sum((logs[..., c, :] * chosen[:, c] for c in range(exists.shape[1])), 0 * predictors)

    @abstractmethod
    def first_intercepts(self, shares: Float[Array, "items levels"]) -> Intercepts:
        """Give the intercepts under which the levels have these shares, at a predictor of zero."""

    def slope_factors(self, shares: Float[Array, "items levels"]) -> Float[Array, " items"]:
        """Give about the discrimination that is as steep as a graded item's of 1."""
        return jnp.ones_like(shares[:, 0])


class Graded(Items):
    """Samejima's (1969) model: the logit of each level or a higher one is linear in the traits."""

    has_ordered_intercepts = True

    def _bounds(self, intercept: Intercepts, exists: Exists) -> tuple[Array, Array, Array]:
        """Give each level's own intercept and the next one's, and a term for the gap between.

        A difference of two logistic curves is the upper one, times one less the lower one, times
        a constant. So nothing cancels.
        """
        none = jnp.zeros_like(intercept[..., :1])
        own, following = (
            jnp.concatenate(pair, -1) for pair in [(none, intercept), (intercept, none)]
        )
        is_inner = np.logical_and(*_has_bounds(exists))
        gap = log_one_minus_exp(jnp.where(is_inner, following - own, -1))
        return own, following, jnp.where(is_inner, gap, 0)

    def log_chances(self, predictors: Predictors, intercept: Intercepts, exists: Exists) -> ByLevel:
        own, following, gap = (a[..., None] for a in self._bounds(intercept, exists))
        has_own, has_following = (marks[..., None] for marks in _has_bounds(exists))
        reaches = jax.nn.log_sigmoid(predictors[..., None, :] + own)
        stops = jax.nn.log_sigmoid(-predictors[..., None, :] - following)
        return gap + jnp.where(has_own, reaches, 0) + jnp.where(has_following, stops, 0)

    def log_chances_of(
        self, predictors: Predictors, intercept: Intercepts, exists: Exists, chosen: Chosen
    ) -> Predictors:
        if exists.shape[1] == 2:
            sign = chosen[:, 1] - chosen[:, 0]
            return abs(sign) * jax.nn.log_sigmoid(sign * (predictors + intercept))
        by_level = *self._bounds(intercept, exists), *_has_bounds(exists)
        own, following, gap, has_own, has_following = (
            (a[..., None] * chosen).sum(-2) for a in by_level
        )
        reaches, stops = map(jax.nn.log_sigmoid, (predictors + own, -predictors - following))
        return gap + has_own * reaches + has_following * stops

    def first_intercepts(self, shares: Float[Array, "items levels"]) -> Intercepts:
        below, above = shares.cumsum(1)[:, :-1], shares[:, ::-1].cumsum(1)[:, -2::-1]
        return jnp.log(jnp.where(above > 0, above / below, 1))


def _has_bounds(exists: Exists) -> tuple[Exists, Exists]:
    """Mark the levels that have one below them, and those that have one above."""
    return np.pad(exists[:, 1:], ((0, 0), (1, 0))), np.pad(exists[:, 1:], ((0, 0), (0, 1)))


class PartialCredit(Items):
    """Muraki's (1992) model: the log-odds of level `c` to the first rise as `c` predictors."""

    def log_chances(self, predictors: Predictors, intercept: Intercepts, exists: Exists) -> ByLevel:
        steps = np.arange(exists.shape[1], dtype=predictors.dtype)[:, None]
        own = jnp.concatenate([jnp.zeros_like(intercept[..., :1]), intercept], -1)
        odds = jnp.where(
            exists[..., None], steps * predictors[..., None, :] + own[..., None], -jnp.inf
        )
        return jnp.where(exists[..., None], jax.nn.log_softmax(odds, -2), 0)

    def first_intercepts(self, shares: Float[Array, "items levels"]) -> Intercepts:
        return jnp.log(jnp.where(shares > 0, shares / shares[:, :1], 1))[:, 1:]

    def slope_factors(self, shares: Float[Array, "items levels"]) -> Float[Array, " items"]:
        return ((shares > 0).sum(1, dtype=shares.dtype) - 1) ** -0.5


KINDS: dict[str, Items] = {"graded": Graded(), "partial_credit": PartialCredit()}
