"""Equally spaced normal components of one variance, as the lanes of a road."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.families.columnwise import least_scale
from emjax.families.components import Components
from emjax.families.distribution import ByCell, HasTails
from emjax.numerics.special import HALF_LOG_TWO_PI
from emjax.numerics.tails import normal_tails
from emjax.parameters.constraints import Constraint, Location, Positive, Real
from emjax.parameters.parametrised import completed, parameter
from emjax.parameters.prior import Prior, setting
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import ByComponent, Labels, Rows, Scalar
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace


class Lanes(Components, HasTails):
    """Normal components of one column, equally spaced and of one variance (Chen & Krumm 2010).

    Component `j` has mean `first + j * spacing`. Gupta & Chen (2010, section 3.3) derive its EM.

    Args:
        first: The mean of component 0, one number.
        spacing: The distance between neighbouring means, one number.
        variance: The variance of every component, one number.
        prior: A `LanePrior`, or a log-prior as a function of the parameters.
        maximizer: The numerical M-step, by default `Newton()`.

    Examples:
        >>> import emjax as em
        >>> lanes = em.Lanes(first=0.0, spacing=3.0, variance=1.0)
        >>> model = em.Mixture(lanes, 2, weights=[0.5, 0.5])
        >>> round(float(model.log_prob([1.5])[0]), 3)
        -2.044
    """

    first: Scalar = parameter(Real())
    spacing: Scalar = parameter(Real())
    variance: Scalar = parameter(Positive())
    _count: int = eqx.field(static=True, default_factory=lambda: 1, init=False, repr=False)

    def _means(self) -> Float[Array, " k"]:
        return self.first + self.spacing * jnp.arange(self._count, dtype=self.first.dtype)

    def log_densities(self, block: Block) -> ByComponent:
        squares = (block.y - self._means()[:, None]) ** 2 / self.variance
        return -(squares + jnp.log(self.variance)) / 2 - HALF_LOG_TWO_PI

    def cell_means(self, block: Block) -> ByCell:
        return self._means()[:, None, None]

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        return normal_tails((block.y - self.cell_means(block)) / jnp.sqrt(self.variance))

    def start_components(self, block: Block, resp: ByComponent, scales: Scales) -> Self:
        centres = resp @ block.y[0] / resp.sum(-1)
        spacing = jnp.ptp(centres) / max(self._count - 1, 1)
        variance = (scales.std[0] / self._count) ** 2
        return completed(self, {"first": centres.min(), "spacing": spacing, "variance": variance})

    def draw_components(self, key: PRNGKeyArray, labels: Labels, block: Block) -> Rows:
        noise = jax.random.normal(key, labels.shape, self.first.dtype)
        return (self._means()[labels] + jnp.sqrt(self.variance) * noise)[:, None]

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        least, position = least_scale(scales), Location(self.variance, 1)
        variances = Positive(lower=None if least is None else least[0] ** 2, collapses=True)
        return {"first": position, "spacing": position, "variance": variances}

    def shared(self) -> tuple[str, ...]:
        return self.parameter_names()

    def stacked(self, k: int) -> Self:
        return replace(self, _count=k)

    def bind(self, data: Data) -> Self:
        if data.n_columns != 1:
            raise RefusalError(f"Lanes() needs one column, not {data.n_columns}")
        return self


class LanePrior(Prior):
    """A prior for the spacing and the variance of `Lanes` (Chen & Krumm 2010).

    The variance is inverse gamma. Given the variance, the spacing is normal.

    Args:
        df: Twice the inverse gamma's shape, one number.
        scale: Twice the inverse gamma's scale, one number.
        spacing: The mean of the spacing, one number.
        shrinkage: The lanes' variance over that of the spacing, one number.

    Examples:
        >>> import emjax as em
        >>> prior = em.LanePrior(df=3, scale=4, spacing=3.5, shrinkage=100)
        >>> model = em.Mixture(em.Lanes(prior=prior), 3)
        >>> float(model.family.prior.spacing)
        3.5
    """

    df: Scalar = setting("df", least=0)
    scale: Scalar = setting("scale", least=0)
    spacing: Scalar = setting("spacing")
    shrinkage: Scalar = setting("shrinkage", least=0)

    def suits(self, holder: object) -> bool:
        return isinstance(holder, Lanes)

    def log_density(self, holder: Lanes) -> Scalar:
        squares = self.scale + self.shrinkage * (holder.spacing - self.spacing) ** 2
        return -((self.df + 3) * jnp.log(holder.variance) + squares / holder.variance) / 2
