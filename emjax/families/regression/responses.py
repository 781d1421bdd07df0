"""The distribution of a regression's response given its predictor: a link, then a density."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, log_ndtr, logit, ndtr, ndtri
from jaxtyping import Array, PRNGKeyArray

from emjax.data.data import Data
from emjax.families.binomial import draw_successes, log_choose, require_successes
from emjax.families.gamma import draw_gamma, gamma_log_density
from emjax.families.negative_binomial import draw_negative_binomial, negative_binomial_log_density
from emjax.families.weibull import draw_weibull, weibull_log_density, weibull_tails
from emjax.numerics import tails
from emjax.numerics.special import (
    HALF_LOG_TWO_PI,
    bounded_exp,
    log_of_bounded_exp,
    log_sigmoids,
    t_log_density,
)
from emjax.numerics.tails import Tails

Elementwise = Callable[[Array], Array]


class Link(NamedTuple):
    """A link function, its inverse, and the logs of the mean and of one minus the mean.

    The logs are computed from the predictor itself, to keep their digits.
    """

    predictor: Elementwise
    mean: Elementwise
    log_mean: Elementwise
    """The log of the mean. It is NaN for a negative mean, which the line search then rejects."""
    log_complement: Elementwise | None = None
    is_unbounded: bool = True
    """Whether every predictor gives a valid mean, and 1 is its natural unit."""


def _cloglog_log_mean(eta: Array) -> Array:
    is_rare = eta < -30
    return jnp.where(is_rare, eta, jnp.log(-jnp.expm1(-bounded_exp(jnp.where(is_rare, 0, eta)))))


LINKS = {
    "identity": Link(lambda mean: mean, lambda eta: eta, jnp.log, is_unbounded=False),
    "log": Link(jnp.log, bounded_exp, log_of_bounded_exp),
    "inverse": Link(jnp.reciprocal, jnp.reciprocal, lambda eta: -jnp.log(eta), is_unbounded=False),
    "sqrt": Link(jnp.sqrt, jnp.square, lambda eta: 2 * jnp.log(eta), is_unbounded=False),
    "logit": Link(
        logit, jax.nn.sigmoid, lambda eta: log_sigmoids(eta)[0], lambda eta: log_sigmoids(eta)[1]
    ),
    "probit": Link(ndtri, ndtr, log_ndtr, lambda eta: log_ndtr(-eta)),
    "cloglog": Link(
        lambda mean: jnp.log(-jnp.log1p(-mean)),
        lambda eta: -jnp.expm1(-bounded_exp(eta)),
        _cloglog_log_mean,
        lambda eta: -bounded_exp(eta),
    ),
}


class Law(NamedTuple):
    """The distribution of each row's response, given by its predictor `eta` and the rest."""

    eta: Array
    link: Link
    extras: dict[str, Array]
    trials: Array | None

    @property
    def mean(self) -> Array:
        """The mean of the response; for a binomial the chance, and for a lifetime its scale."""
        return self.link.mean(self.eta)

    @property
    def log_mean(self) -> Array:
        """The log of `mean`, computed from the predictor to keep its digits."""
        return self.link.log_mean(self.eta)


class Kind(NamedTuple):
    """What must be known of a response to check the arguments of a regression."""

    links: tuple[str, ...]
    extras: tuple[str, ...]
    is_discrete: bool = True


class Response(ABC):
    """A response of one number: its density, its sampler and the links that suit it."""

    links: tuple[str, ...]
    """The names of the links that suit this response, the default first."""
    extras: tuple[str, ...] = ()
    """The parameters besides the coefficients."""
    is_discrete = False
    is_positive = False
    is_lifetime = False
    """Whether the predictor and `sigma` are the location and scale of the response's log."""

    @abstractmethod
    def log_density(self, y: Array, law: Law) -> Array:
        """Return the log-density of each row's response."""

    @abstractmethod
    def draw(self, key: PRNGKeyArray, law: Law) -> Array:
        """Draw a response for each row."""

    @abstractmethod
    def log_tails(self, y: Array, law: Law) -> Tails:
        """Return the logs of `P(Y <= y)` and `P(Y > y)` for each row."""

    def expected(self, law: Law) -> Array:
        """Return the expected response of each row."""
        return law.mean

    def first_means(self, y: Array, trials: Array | None) -> Array:
        """Guess a mean for each row, close to its response and valid for the link."""
        return y

    def check(self, data: Data, owner: str) -> None:
        """Raise unless the responses lie in the support. `owner` names the family."""
        if self.is_discrete:
            data.require_counts(owner)
        if self.is_positive:
            data.require(lambda y: y > 0, f"{owner} needs positive values")


class Normal(Response):
    """A normal response of standard deviation `sigma`."""

    links, extras = ("identity", "log", "inverse"), ("sigma",)

    def log_density(self, y: Array, law: Law) -> Array:
        sigma = law.extras["sigma"]
        return -(((y - law.mean) / sigma) ** 2) / 2 - jnp.log(sigma) - HALF_LOG_TWO_PI

    def draw(self, key: PRNGKeyArray, law: Law) -> Array:
        return law.mean + law.extras["sigma"] * jax.random.normal(key, dtype=law.eta.dtype)

    def log_tails(self, y: Array, law: Law) -> Tails:
        return tails.normal_tails((y - law.mean) / law.extras["sigma"])


class Student(Response):
    """A t response of scale `sigma`, with `df` degrees of freedom."""

    links, extras = ("identity", "log", "inverse"), ("sigma", "df")

    def log_density(self, y: Array, law: Law) -> Array:
        sigma = law.extras["sigma"]
        return t_log_density(((y - law.mean) / sigma) ** 2, law.extras["df"], 1) - jnp.log(sigma)

    def draw(self, key: PRNGKeyArray, law: Law) -> Array:
        df = law.extras["df"]
        return law.mean + law.extras["sigma"] * jax.random.t(key, df, df.shape, df.dtype)

    def log_tails(self, y: Array, law: Law) -> Tails:
        return tails.t_tails((y - law.mean) / law.extras["sigma"], law.extras["df"])


class Gamma(Response):
    """A gamma response of variance `mean**2 / shape`."""

    links, extras, is_positive = ("log", "inverse", "identity"), ("shape",), True

    def log_density(self, y: Array, law: Law) -> Array:
        return gamma_log_density(y, law.log_mean, law.extras["shape"])

    def draw(self, key: PRNGKeyArray, law: Law) -> Array:
        return draw_gamma(key, law.mean, law.extras["shape"])

    def log_tails(self, y: Array, law: Law) -> Tails:
        return tails.gamma_tails(y, law.log_mean, law.extras["shape"])


class Lifetime(Response):
    """A time whose log is the predictor plus `sigma` times an error: accelerated failure."""

    links, extras, is_lifetime, is_positive = ("log",), ("sigma",), True, True


class LogNormal(Lifetime):
    """A time whose log has normal errors."""

    def log_density(self, y: Array, law: Law) -> Array:
        z = (jnp.log(y) - law.eta) / law.extras["sigma"]
        return -(z**2) / 2 - jnp.log(law.extras["sigma"]) - jnp.log(y) - HALF_LOG_TWO_PI

    def draw(self, key: PRNGKeyArray, law: Law) -> Array:
        return jnp.exp(law.eta + law.extras["sigma"] * jax.random.normal(key, dtype=law.eta.dtype))

    def log_tails(self, y: Array, law: Law) -> Tails:
        z = (jnp.log(jnp.where(y > 0, y, 1)) - law.eta) / law.extras["sigma"]
        return tails.within(tails.normal_tails(z), y <= 0)

    def expected(self, law: Law) -> Array:
        return jnp.exp(law.eta + law.extras["sigma"] ** 2 / 2)


class LogLogistic(Lifetime):
    """A time whose log has logistic errors. Its hazard can rise and then fall."""

    def log_density(self, y: Array, law: Law) -> Array:
        below, above = log_sigmoids((jnp.log(y) - law.eta) / law.extras["sigma"])
        return below + above - jnp.log(law.extras["sigma"]) - jnp.log(y)

    def draw(self, key: PRNGKeyArray, law: Law) -> Array:
        errors = jax.random.logistic(key, dtype=law.eta.dtype)
        return jnp.exp(law.eta + law.extras["sigma"] * errors)

    def log_tails(self, y: Array, law: Law) -> Tails:
        z = (jnp.log(jnp.where(y > 0, y, 1)) - law.eta) / law.extras["sigma"]
        return tails.within(log_sigmoids(z), y <= 0)

    def expected(self, law: Law) -> Array:
        is_finite = law.extras["sigma"] < 1
        mean = jnp.exp(law.eta) / jnp.sinc(jnp.where(is_finite, law.extras["sigma"], 0.5))
        return jnp.where(is_finite, mean, jnp.inf)


class Weibull(Lifetime):
    """A Weibull time, of shape `1 / sigma`."""

    def log_density(self, y: Array, law: Law) -> Array:
        return weibull_log_density(y, law.eta, 1 / law.extras["sigma"])

    def draw(self, key: PRNGKeyArray, law: Law) -> Array:
        return draw_weibull(key, law.eta, 1 / law.extras["sigma"])

    def log_tails(self, y: Array, law: Law) -> Tails:
        return weibull_tails(y, law.eta, 1 / law.extras["sigma"])

    def expected(self, law: Law) -> Array:
        return jnp.exp(law.eta + gammaln(1 + law.extras["sigma"]))


class Poisson(Response):
    """A Poisson count."""

    links, is_discrete = ("log", "identity", "sqrt"), True

    def log_density(self, y: Array, law: Law) -> Array:
        return y * law.log_mean - law.mean - gammaln(y + 1)

    def draw(self, key: PRNGKeyArray, law: Law) -> Array:
        return jax.random.poisson(key, law.mean)

    def log_tails(self, y: Array, law: Law) -> Tails:
        return tails.poisson_tails(y, law.log_mean)

    def first_means(self, y: Array, trials: Array | None) -> Array:
        return y + 0.5


class NegativeBinomial(Poisson):
    """A count of variance `mean + mean**2 / shape`."""

    extras = ("shape",)

    def log_density(self, y: Array, law: Law) -> Array:
        return negative_binomial_log_density(y, law.mean, law.log_mean, law.extras["shape"])

    def draw(self, key: PRNGKeyArray, law: Law) -> Array:
        return draw_negative_binomial(key, law.mean, law.extras["shape"])

    def log_tails(self, y: Array, law: Law) -> Tails:
        return tails.negative_binomial_tails(y, law.log_mean, law.extras["shape"])


class Binomial(Response):
    """A count of successes out of each row's trials, or out of one."""

    links, is_discrete = ("logit", "probit", "cloglog"), True

    def log_density(self, y: Array, law: Law) -> Array:
        assert law.link.log_complement is not None
        failures = (1 if law.trials is None else law.trials) - y
        one_order = y * law.log_mean + failures * law.link.log_complement(law.eta)
        return one_order if law.trials is None else one_order + log_choose(law.trials, y)

    def draw(self, key: PRNGKeyArray, law: Law) -> Array:
        return draw_successes(key, law.trials, law.mean)

    def log_tails(self, y: Array, law: Law) -> Tails:
        assert law.link.log_complement is not None
        log_odds = law.log_mean - law.link.log_complement(law.eta)
        return tails.binomial_tails(y, 1 if law.trials is None else law.trials, log_odds)

    def expected(self, law: Law) -> Array:
        return law.mean if law.trials is None else law.mean * law.trials

    def first_means(self, y: Array, trials: Array | None) -> Array:
        return (y + 0.5) / (2 if trials is None else trials + 1)

    def check(self, data: Data, owner: str) -> None:
        require_successes(data, owner)


RESPONSES: dict[str, Response] = {
    "gaussian": Normal(),
    "poisson": Poisson(),
    "binomial": Binomial(),
    "gamma": Gamma(),
    "negative_binomial": NegativeBinomial(),
    "student_t": Student(),
    "weibull": Weibull(),
    "lognormal": LogNormal(),
    "loglogistic": LogLogistic(),
}

KINDS = {name: Kind(own.links, own.extras, own.is_discrete) for name, own in RESPONSES.items()} | {
    "multinomial": Kind(("logit",), ()),
    "ordinal": Kind(("logit", "probit", "cloglog"), ("thresholds",)),
}
"""Every response of a `GLM`, with those of levels, which need more than one predictor's law."""
