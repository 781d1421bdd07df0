"""A group's rows, turned so that its random effects reach only a few of them.

A rotation leaves independent errors independent. After it, one row for each effect holds all that
the group says about its effects, and the others are those of an ordinary regression. Every row
carries a copy of its group's few, so nothing that depends on a parameter is summed by group.

The rotation is Gram-Schmidt within each group. It involves no parameter, so all starts share it. A
group's log-density is divided equally among its rows, so a mixture adds it up as it does any other.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emjax.data.blocks import Block
from emjax.numerics import small_matrices as small
from emjax.numerics.special import ratio
from emjax.runtime.aliases import ByComponent, ByRow
from emjax.runtime.precision import epsilon

Coef = Float[Array, "k terms"]
ByEffect = Float[Array, "effects k rows"]


class Groups(NamedTuple):
    """A block's intercept, covariates and response, split within and between its groups."""

    within: Float[Array, "terms+1 rows"]
    """What is left of each column after a regression, in each group, on the random terms."""
    between: Float[Array, "effects terms+1 rows"]
    """The coordinates of each column in an orthonormal basis of the group's random terms."""
    design: Float[Array, "effects effects 1 rows"]
    """Those coordinates for the random terms themselves."""
    seen: ByRow
    share: ByRow
    """One over the group's weight, so that a weighted sum over rows counts each group once."""

    @staticmethod
    def of(block: Block, terms: Float[Array, "terms rows"], random: tuple[int, ...]) -> "Groups":
        """Orthogonalise each group's columns against its `random` terms (modified Gram-Schmidt)."""

        def totals(values: Array) -> Array:
            if block.groups is None:
                return values
            return jax.ops.segment_sum(values.T, block.groups, values.shape[1])[block.groups].T

        seen = block.seen[0]
        response = block.filled(0)[0] - (0 if block.offset is None else block.offset)
        columns, between = jnp.vstack([terms, response]), []
        for term in random:
            sums = totals(columns * (columns[term] * block.weights * seen))
            explained = sum(earlier[term] ** 2 for earlier in between)
            is_new = sums[term] > (32 * epsilon(sums)) ** 2 * explained
            scale = jnp.where(is_new, jax.lax.rsqrt(jnp.where(is_new, sums[term], 1)), 0)
            between.append(sums * scale)
            columns = columns - columns[term] * scale * between[-1]
        sizes = totals(block.weights[None])[0] if block.has_missing else between[0][0] ** 2
        between = jnp.stack(between)
        design = between[:, np.array(random), None]
        return Groups(columns * seen, between, design, seen, 1 / jnp.where(sizes > 0, sizes, 1))

    def residuals(self, coef: Coef) -> tuple[ByComponent, ByEffect]:
        """Subtract the fixed effects from the response, within and between the groups."""
        between = self.between[:, None, -1] - coef @ self.between[:, :-1]
        return self.within[-1] - coef @ self.within[:-1], between

    def solve(
        self, relative: Float[Array, "k effects effects"], right: Array
    ) -> tuple[Array, Array]:
        """Divide by the covariance between groups, given the effects' in units of the errors'."""
        spread = small.sandwich(self.design, by_row(relative))
        return small.solve(spread + small.identity_like(spread), right)

    def scores(self, coef: Coef, relative: Float[Array, "k effects effects"]) -> ByEffect:
        """Give what `relative` multiplies to make each group's expected effects."""
        solved = self.solve(relative, self.residuals(coef)[1][:, None])[0][:, 0]
        return small.applied(small.transposed(self.design), solved)


def by_row(matrices: Float[Array, "k m n"]) -> Float[Array, "m n k 1"]:
    """Lay out the components' matrices so that they broadcast over the rows."""
    return jnp.moveaxis(matrices, 0, -1)[..., None]


def centre_of(block: Block) -> Float[Array, " covariates"]:
    """Find the weighted mean of a block's covariates, as a constant."""
    if block.x is None:
        return block.weights[:0]
    return jax.lax.stop_gradient(ratio(block.x @ block.weights, block.weights.sum(), 0))


def terms_of(block: Block, centre: Array | None = None) -> Float[Array, "terms rows"]:
    """Stack the intercept on the covariates, less any `centre`."""
    ones = jnp.ones_like(block.weights)[None]
    if block.x is None:
        return ones
    return jnp.vstack([ones, block.x if centre is None else block.x - centre[:, None]])
