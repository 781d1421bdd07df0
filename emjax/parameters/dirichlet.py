"""The conjugate priors of probabilities that sum to one: the Dirichlet, and its process."""

from abc import abstractmethod
from typing import Any, ClassVar, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from emjax.numerics.special import safe_log, times_log
from emjax.parameters.prior import Prior, setting
from emjax.runtime.aliases import Scalar
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import Module, is_traced

Allowed = np.ndarray | bool
"""Which probabilities may be above zero."""


class DirichletHolder(Module):
    """Something with probabilities that may have a `Dirichlet` as their `prior`."""

    dirichlet_axes: ClassVar[int] = 1
    """The most axes that the prior's concentration may have."""

    def takes_dirichlet(self, prior: "Dirichlet") -> bool:
        """Say whether the prior's shape can suit the probabilities."""
        return prior.concentration.ndim <= self.dirichlet_axes

    @abstractmethod
    def dirichlet_log_density(self) -> Scalar:
        """Evaluate the prior at the probabilities, up to a constant."""


class Dirichlet(Prior):
    """A prior that adds `concentration - 1` to each count behind a set of probabilities.

    It serves a mixture's weights, an HMM's transitions and initial distribution, and the
    probabilities of `Bernoulli`, `Binomial`, `Categorical`, `Multinomial`, `DirichletMultinomial`
    and `LocationModel`. The fit is then the posterior mode, by MAP EM (Gupta & Chen 2010).
    `Variational` gives the posterior mean instead.

    Args:
        concentration: One number, or an array in the shape of the probabilities' last axes. It
            must be at least 1, since below that there is no mode.

    Examples:
        >>> import emjax as em
        >>> family = em.Poisson(rate=[1.0, 50.0])
        >>> start = em.Mixture(family, weights=[0.5, 0.5], prior=em.Dirichlet(2.0))
        >>> model, _ = em.step(start, [1, 2, 50])
        >>> [round(float(weight), 2) for weight in model.weights]
        [0.6, 0.4]
    """

    is_conjugate = True

    concentration: Float[Array, "..."] = setting("concentration", least=1, kw_only=False)

    def suits(self, holder: object) -> bool:
        return isinstance(holder, DirichletHolder) and holder.takes_dirichlet(self)

    def fits(self, shape: tuple[int, ...]) -> bool:
        """Say whether `concentration` matches the last axes of probabilities of this shape."""
        return self.concentration.shape == shape[len(shape) - self.concentration.ndim :]

    def log_density(self, holder: DirichletHolder) -> Scalar:
        return holder.dirichlet_log_density()


UNIFORM = Dirichlet(np.ones(()))  # pyright: ignore[reportArgumentType]


class DirichletProcess(Prior):
    """A prior for the weights of a mixture whose number of components is unknown (Ferguson 1973).

    Each component takes a `Beta(1, concentration)` share of the weight that those before it leave
    (Sethuraman 1994). The mixture's `n_components` is the most that the rows may occupy. Only
    `Variational` fits it.

    Args:
        concentration: A positive number. Before the data are seen, `n` rows are expected to occupy
            about `concentration * log(1 + n / concentration)` components.

    Examples:
        >>> import emjax as em
        >>> model = em.Mixture(em.Poisson(), 6, prior=em.DirichletProcess(1.0))
        >>> fit = em.fit(model, [1, 2, 3, 21, 22, 23] * 20, algorithm=em.Variational())
        >>> int((fit.model.weights > 0.05).sum())
        2
    """

    is_conjugate = True

    concentration: Scalar = setting("concentration", kw_only=False, default=1.0)

    def __check_init__(self) -> None:
        if self.concentration is None or self.concentration.ndim:
            raise RefusalError("the concentration of a DirichletProcess must be one number")
        if not is_traced(self) and not self.concentration > 0:
            raise RefusalError(f"concentration must be above 0, not {self.concentration:g}")

    def suits(self, holder: Any) -> bool:
        return hasattr(holder, "n_components") and "weights" in holder.gate.parameter_names()

    def log_density(self, holder: object) -> NoReturn:
        self.refuse()

    def refuse(self) -> NoReturn:
        """Raise, for any method that would need the density of the weights, or their mode."""
        raise TypeError(
            "a DirichletProcess prior needs fit or solve with algorithm=emjax.Variational(); "
            "for any other method, give the mixture a Dirichlet or no prior"
        )


def check_shape(prior: Prior | None, shape: tuple[int, ...]) -> None:
    """Raise if `prior` is a Dirichlet that does not fit probabilities of this shape."""
    if isinstance(prior, Dirichlet) and not prior.fits(shape):
        raise RefusalError(
            f"the prior's concentration has shape {prior.concentration.shape}, "
            f"but its probabilities have shape {shape}"
        )


def pseudo_counts(prior: Prior | None, allowed: Allowed = True) -> Array | float:
    """Return what a prior adds to the counts: nothing, unless it is a Dirichlet."""
    if isinstance(prior, DirichletProcess):
        prior.refuse()
    return jnp.where(allowed, prior.concentration - 1, 0) if isinstance(prior, Dirichlet) else 0.0


def log_kernel(prior: Prior | None, probabilities: Array, allowed: Allowed = True) -> Scalar:
    """Evaluate a Dirichlet's log-density up to a constant. Any other prior gives 0."""
    counts = pseudo_counts(prior, allowed) + jnp.zeros_like(probabilities)
    return times_log(counts, safe_log(probabilities)).sum()


def draw_given(
    key: PRNGKeyArray, counts: Array, prior: Prior | None, allowed: Allowed = True
) -> Array:
    """Draw probabilities from their posterior. Without a prior, a uniform one is taken."""
    odds = jax.random.gamma(key, counts + pseudo_counts(prior, allowed) + 1, dtype=counts.dtype)
    odds = jnp.where(allowed, odds, 0)
    return odds / odds.sum(-1, keepdims=True)
