"""The Gumbel distributions of maxima and of minima."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from emjax.data.blocks import Block
from emjax.families.columnwise import Cells, Columnwise, least_scale
from emjax.families.distribution import ByCell, HasTails
from emjax.numerics.special import bounded_exp
from emjax.numerics.tails import extreme_value_tails
from emjax.parameters.constraints import Constraint, Location, Positive, Real
from emjax.parameters.parametrised import parameter
from emjax.parameters.scales import Scales
from emjax.runtime.arguments import one_of

_SIGNS = {"max": 1, "min": -1}


class Gumbel(Columnwise, HasTails):
    """Independent extreme values (Díaz Francés 1995).

    Args:
        extreme: "max" for maxima (SciPy's `gumbel_r`), or "min" for minima (`gumbel_l`).
        location: The mode of each column, shape `(k, columns)`; alone, `(columns,)`.
        scale: One number, or with the axes of `location`. To hold it, fit with `fixed="scale"`.
        prior: A log-prior, as a function of the parameters by name.
        maximizer: The numerical M-step, by default `Newton()`.

    Examples:
        >>> import emjax as em
        >>> model = em.Gumbel("max", location=0.0, scale=1.0)
        >>> round(float(model.log_prob([1.0])[0]), 3)
        -1.368
    """

    extreme: str = eqx.field(static=True, default="max")
    location: Cells = parameter(Real(), "column")
    scale: Cells = parameter(Positive(), "column")

    def __check_init__(self) -> None:
        one_of("extreme", self.extreme, _SIGNS)

    def log_density(self, y: Array) -> Array:
        u = _SIGNS[self.extreme] * (self.location - y) / self.scale
        return u - bounded_exp(u) - jnp.log(self.scale)

    def from_moments(self, mean: Cells, variance: Cells) -> dict[str, Cells]:
        scale = jnp.sqrt(6 * variance) / np.pi
        return {"location": mean - _SIGNS[self.extreme] * np.euler_gamma * scale, "scale": scale}

    def log_tails(self, block: Block) -> tuple[ByCell, ByCell]:
        z = (block.y - self.location[..., None]) / self.scale[..., None]
        lower, upper = extreme_value_tails(-_SIGNS[self.extreme] * z)
        return (lower, upper) if self.extreme == "min" else (upper, lower)

    def expected(self) -> Cells:
        return self.location + _SIGNS[self.extreme] * np.euler_gamma * self.scale

    def simulate(self, key: PRNGKeyArray) -> Cells:
        noise = jax.random.gumbel(key, self.scale.shape, self.scale.dtype)
        return self.location + _SIGNS[self.extreme] * self.scale * noise

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        location = Location(None if self.scale is None else self.scale**2, 1)
        return {"location": location, "scale": Positive(lower=least_scale(scales), collapses=True)}

    def widths(self) -> dict[str, Array]:
        return {"scale": self.scale}

    def describe(self) -> str:
        return f"Gumbel({self.extreme!r})"
