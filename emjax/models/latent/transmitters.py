"""Where transmitters are, from their total power (Gupta & Chen 2010, section 4.2)."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray

from emjax.data.data import Data
from emjax.models.latent.model import Estimates, LatentModel
from emjax.parameters.constraints import Constraint, Location, Positive, Real
from emjax.parameters.parametrised import parameter
from emjax.parameters.prior import setting
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import Scalar
from emjax.runtime.arguments import one_of, whole_number
from emjax.runtime.precision import epsilon
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace

Powers = Float[Array, "transmitters receivers"]
Expected = tuple[Powers, Powers, Scalar]
"""Each transmitter's expected signal at each receiver, its weight, and the noise variance."""


class Transmitters(LatentModel):
    """Sources whose signals fall with the squared distance, and add up (Nelson & Gupta 2007).

    The data are `Data(readings, x=receiver_positions)`.

    Args:
        n_transmitters: The number of transmitters.
        noise: "normal" adds noise of deviation `sigma` to each reading. "log_normal" is shadowing,
            with no exact likelihood: the log10 of a reading is taken as normal about that of the
            total signal, and the fit is by quasi-EM (Gupta & Chen 2010, section 5.2.3).
        power: The power that each transmitter sends.
        location: The transmitters' positions, shape `(n_transmitters, dimensions)`.
        sigma: The standard deviation of the noise, a scalar.
        prior: A function from `parameters()` to a log-prior.
        maximizer: The `Newton` or `Optax` for the M-step.

    Examples:
        >>> import emjax as em
        >>> model = em.Transmitters(1, location=[[0.0, 0.0]], sigma=1.0)
        >>> data = em.Data([1.0, 1.25], x=[[1.0, 0.0], [0.0, 2.0]])
        >>> [round(float(term), 3) for term in model.log_prob(data)]
        [-0.919, -1.419]
    """

    reads: ClassVar[tuple[str, ...]] = ("x", "weights")

    n_transmitters: int = eqx.field(static=True)
    noise: str = eqx.field(static=True, default="normal", kw_only=True)
    power: Scalar = setting("power", least=0, default=1)
    location: Float[Array, "transmitters dimensions"] = parameter(Real())
    sigma: Scalar = parameter(Positive())

    def __check_init__(self) -> None:
        whole_number("n_transmitters", self.n_transmitters, 1)
        one_of("noise", self.noise, ("normal", "log_normal"))

    def _is_exact(self) -> bool:
        return self.noise == "normal"

    def _scaled(self, power: Array) -> Array:
        return power if self._is_exact() else jnp.log10(power)

    def _signals(self, data: Data) -> Powers:
        return self.power / ((self.location[:, None] - jnp.asarray(data.x)) ** 2).sum(-1)

    def _residuals(self, data: Data) -> Float[Array, " receivers"]:
        return self._scaled(data.y[:, 0]) - self._scaled(self._signals(data).sum(0))

    def initial(self, key: PRNGKeyArray, data: Data) -> Estimates:
        """Start near receivers drawn by their readings, at the distance that explains those."""
        assert data.x is not None
        first, second = jax.random.split(key)
        readings = jnp.maximum(data.y[:, 0], 1e-3 * jnp.abs(data.y).mean())
        keys = jax.random.gumbel(first, readings.shape, readings.dtype) + 2 * jnp.log(readings)
        near = jnp.resize(jnp.argsort(-keys), (self.n_transmitters,))
        ways = jax.random.normal(second, data.x[near].shape, readings.dtype)
        lengths = jnp.sqrt(self.power / readings[near]) / jnp.linalg.norm(ways, axis=1)
        location = data.x[near] + lengths[:, None] * ways
        guess = replace(self, location=location) if self.location is None else self
        return {"location": guess.location, "sigma": jnp.sqrt((guess._residuals(data) ** 2).mean())}

    def log_density(self, data: Data) -> Float[Array, " receivers"]:
        stretch = 0 if self._is_exact() else jnp.log(jnp.log(10.0) * data.y[:, 0])
        return data.frequencies * (norm.logpdf(self._residuals(data), 0, self.sigma) - stretch)

    def expect(self, data: Data) -> Expected:
        signals, residuals, m = self._signals(data), self._residuals(data), self.n_transmitters
        if self._is_exact():
            return signals + residuals / m, jnp.full_like(signals, m), self.sigma**2
        # A reading is shared out in proportion, and says most about whoever sent most of it.
        return jnp.log10(signals) + residuals, signals / signals.sum(0), self.sigma**2

    def complete_log_density(self, latent: Expected, data: Data) -> Float[Array, " receivers"]:
        signals, weights, variance = latent
        squares = (weights * (signals - self._scaled(self._signals(data))) ** 2).sum(0)
        count = self.n_transmitters if self._is_exact() else 1
        squares += (count - 1) * variance
        return -data.frequencies * (squares / (2 * self.sigma**2) + count * jnp.log(self.sigma))

    def simulate(self, key: PRNGKeyArray, data: Data) -> Float[Array, " receivers"]:
        total = self._signals(data).sum(0)
        noise = self.sigma * jax.random.normal(key, total.shape, total.dtype)
        return total + noise if self._is_exact() else total * 10**noise

    def relabelled(self) -> Estimates:
        return {"location": self.location[self.location[:, 0].argsort()]}

    def _limits(self, scales: Scales | None) -> dict[str, Constraint]:
        if scales is None or scales.x is None:
            return {}
        least = 100 * epsilon(scales.centre) * (scales.std[0] if self._is_exact() else 1)
        unit = Location((scales.x.std / 20) ** 2, 1)
        return {"location": unit, "sigma": Positive(lower=least, collapses=True)}

    def check(self, data: Data) -> None:
        if data.x is None or data.n_columns != 1:
            raise RefusalError("Transmitters needs Data(readings, x=receiver_positions)")
        if not self._is_exact():
            data.require(lambda y: y > 0, "log-normal shadowing needs positive readings")

    def describe(self) -> str:
        return f"Transmitters({self.n_transmitters}, noise={self.noise!r})"
