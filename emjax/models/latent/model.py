"""The bases from which users define their own incomplete-data models."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from emjax.data.data import Data
from emjax.families.fittable import Fittable, refuse_public_names
from emjax.models.latent.engine import Definition, Estimates, Shapes, left_out


class LatentModel(Fittable):
    """Any model with missing data (Dempster, Laird & Rubin 1977).

    Subclass it, and declare its fields with `emjax.parameter`. Write `initial`, unless every start
    is given, and one of these sets of methods:

    - `log_density`, `expect` and `maximize`: your own E- and M-step;
    - `log_density`, `expect` and `complete_log_density`: the M-step is then numerical;
    - `complete_log_density` and `draw_latent`: it is then fitted by `MonteCarloEM`.

    Each gets all the data as a `Data`. The class variable `reads` lists what the model uses besides
    `y`: any of "x", "offset", "trials", "labels", "groups", "weights", and "missing" for NaN in
    `y`. Anything else in the data is refused. A model that reads weights applies them itself.

    Args:
        prior: A function from `parameters()` to a log-prior.
        maximizer: The `Newton` or `Optax` for a numerical M-step.

    Examples:
        Exponential lifetimes, censored where the second column is 1:

        >>> import emjax as em
        >>> import jax.numpy as jnp
        >>> class Lifetimes(em.LatentModel):
        ...     mean: jnp.ndarray = em.parameter(em.Positive())
        ...
        ...     def log_density(self, data):
        ...         time, censored = data.y.T
        ...         return -time / self.mean - (1 - censored) * jnp.log(self.mean)
        ...
        ...     def expect(self, data):
        ...         time, censored = data.y.T
        ...         return time + censored * self.mean
        ...
        ...     def maximize(self, expected, data):
        ...         return {"mean": expected.mean()}
        >>> model, _ = em.step(Lifetimes(mean=1.0), [[2.0, 0], [1.0, 0], [5.0, 1]])
        >>> round(float(model.mean), 2)
        3.0
    """

    reads: ClassVar[tuple[str, ...]] = ()
    has_like_rows: ClassVar[bool] = True
    """Whether the rows are independent and interchangeable, so that they may be resampled."""
    _shapes: Shapes | None = eqx.field(
        static=True, default_factory=lambda: None, init=False, repr=False
    )

    def __check_init__(self) -> None:
        refuse_public_names(self, LatentModel)

    @left_out
    def initial(self, key: PRNGKeyArray, data: Data) -> Estimates:
        """Choose a start.

        Args:
            key: A JAX random key. Use it to make the restarts differ.
            data: All the observations.

        Returns:
            A value for each parameter, by name.
        """
        raise NotImplementedError

    @left_out
    def log_density(self, data: Data) -> Array:
        """Compute the log-likelihood of what was observed.

        Args:
            data: All the observations.

        Returns:
            Terms that add up to the log-likelihood, usually of shape `(rows,)`.
        """
        raise NotImplementedError

    @left_out
    def expect(self, data: Data) -> PyTree:
        """Make the E-step.

        Args:
            data: All the observations.

        Returns:
            The expectation, given the data, of whatever the M-step needs: any pytree of arrays.
        """
        raise NotImplementedError

    @left_out
    def maximize(self, expected: PyTree, data: Data) -> Estimates:
        """Make the M-step.

        Args:
            expected: The result of `expect`.
            data: All the observations.

        Returns:
            Every parameter's new value, by name.
        """
        raise NotImplementedError

    @left_out
    def complete_log_density(self, latent: PyTree, data: Data) -> Array:
        """Compute the joint log-density of the observed and missing data, up to a constant.

        Args:
            latent: A draw of the missing data, or the result of `expect`; the log-density must
                then be linear in it.
            data: All the observations.

        Returns:
            Terms of any shape that add up to the log-density.
        """
        raise NotImplementedError

    @left_out
    def draw_latent(self, key: PRNGKeyArray, latent: PyTree, data: Data) -> PyTree:
        """Draw the missing data given the observed: exactly, or by one step of a Markov chain.

        Args:
            key: A JAX random key.
            latent: The previous draw, or at first the result of `initial_latent`.
            data: All the observations.

        Returns:
            The new draw: any pytree of arrays.
        """
        raise NotImplementedError

    def initial_latent(self, data: Data) -> PyTree:
        """Choose where a Markov sampler of the missing data begins.

        Args:
            data: All the observations.

        Returns:
            The first `latent` of `draw_latent`. The default, None, suits an exact sampler.
        """
        return None

    @left_out
    def draw_parameters(self, key: PRNGKeyArray, latent: PyTree, data: Data) -> Estimates:
        """Draw the parameters from their complete-data posterior, for `emjax.sample_posterior`.

        Args:
            key: A JAX random key.
            latent: A draw of the missing data.
            data: All the observations.

        Returns:
            A draw of every parameter, by name.
        """
        raise NotImplementedError

    @left_out
    def simulate(self, key: PRNGKeyArray, data: Data) -> Array:
        """Draw new observations for the same covariates.

        Args:
            key: A JAX random key.
            data: The covariates, and a `y` whose shape is to be matched.

        Returns:
            A new `y`, shape `(rows, columns)`.
        """
        raise NotImplementedError

    def check(self, data: Data) -> None:
        """Raise a `ValueError` for data that the model cannot take.

        Args:
            data: All the observations, as NumPy arrays. They are never traced.
        """

    def relabelled(self) -> Estimates:
        """Put any interchangeable components in a standard order.

        Returns:
            The reordered parameters, by name. Those left out stay as they are.
        """
        return {}

    def _as_model(self) -> Definition:
        return Definition(self)


class ExponentialFamily(LatentModel):
    """A `LatentModel` whose complete data have the density `exp(natural · t - log_partition)`.

    `expect` returns the expected sufficient statistics `t`, in the structure of `natural`. The
    M-step then solves for the parameters under which those are the mean (Dempster, Laird & Rubin
    1977; Díaz Francés, section 3).

    Args:
        prior: A function from `parameters()` to a log-prior.
        maximizer: The `Newton` or `Optax` for the M-step.

    Examples:
        Exponential lifetimes, censored where the second column is 1:

        >>> import emjax as em
        >>> import jax.numpy as jnp
        >>> class Lifetimes(em.ExponentialFamily):
        ...     rate: jnp.ndarray = em.parameter(em.Positive())
        ...
        ...     def log_density(self, data):
        ...         time, censored = data.y.T
        ...         return (1 - censored) * jnp.log(self.rate) - self.rate * time
        ...
        ...     def expect(self, data):
        ...         time, censored = data.y.T
        ...         return (time + censored / self.rate).sum()
        ...
        ...     def natural(self, data):
        ...         return -self.rate
        ...
        ...     def log_partition(self, data):
        ...         return -len(data.y) * jnp.log(self.rate)
        >>> Lifetimes(rate=1.0).log_prob([[2.0, 0], [5.0, 1]]).tolist()
        [-2.0, -5.0]
    """

    def natural(self, data: Data) -> PyTree:
        """Compute the natural parameters.

        Args:
            data: All the observations.

        Returns:
            A pytree of arrays, in the structure of what `expect` returns.
        """
        raise NotImplementedError(f"{type(self).__name__} must define natural(data)")

    def log_partition(self, data: Data) -> Array:
        """Compute the log of the normalising constant of all the complete data.

        Args:
            data: All the observations.

        Returns:
            Terms of any shape that add up to it.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_partition(data)")

    def complete_log_density(self, latent: PyTree, data: Data) -> Array:
        products = jax.tree.map(lambda eta, t: jnp.sum(eta * t), self.natural(data), latent)
        return sum(jax.tree.leaves(products)) - jnp.sum(self.log_partition(data))
