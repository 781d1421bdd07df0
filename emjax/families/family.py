"""A distribution, as users define and call it."""

from collections.abc import Mapping
from typing import Any

from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from emjax.families import slot
from emjax.families.fittable import Fittable, refuse_public_names
from emjax.parameters.zeros import NotesZeros
from emjax.runtime.aliases import ByRow, Scalar


class Family(Fittable, NotesZeros):
    """A distribution: fitted alone, or as the components of a mixture or the states of an HMM.

    To define one, subclass this, declare each parameter with `emjax.parameter`, and write
    `log_density` and `initial`. The M-step is then Newton's. Add `simulate` for sampling.
    Each declared parameter becomes a keyword argument; left out, it is initialised from the data.

    Args:
        prior: A log-prior, as a function of the parameters by name.
        maximizer: The numerical M-step, by default `Newton()`.

    Examples:
        >>> import emjax as em
        >>> import jax.numpy as jnp
        >>> class Rayleigh(em.Family):
        ...     scale: jnp.ndarray = em.parameter(em.Positive())
        ...
        ...     def log_density(self, y):
        ...         return jnp.log(y[0] / self.scale**2) - (y[0] / self.scale) ** 2 / 2
        ...
        ...     def initial(self, y, weights):
        ...         return {"scale": weights @ y[:, 0]}
        >>> model = Rayleigh(scale=1.0)
        >>> round(float(model.log_prob([1.0])[0]), 3)
        -0.5
    """

    def __check_init__(self) -> None:
        refuse_public_names(self, Family)

    def _as_model(self) -> Any:
        return slot.models().single(self)

    def log_density(self, y: Float[Array, " columns"]) -> Scalar:
        """Compute the log-density of one row under one component, with every constant.

        Args:
            y: The row, shape `(columns,)`.

        Returns:
            The log-density, a scalar.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_density(y)")

    def initial(self, y: Float[Array, "rows columns"], weights: ByRow) -> Mapping[str, ArrayLike]:
        """Estimate each parameter of one component roughly, for a start.

        Args:
            y: A sample of rows, shape `(rows, columns)`.
            weights: How much each row counts, shape `(rows,)`. They sum to one.

        Returns:
            A value for each parameter, by name, with no component axis.
        """
        raise NotImplementedError(f"{type(self).__name__} must define initial(y, weights)")

    def simulate(self, key: PRNGKeyArray) -> Float[Array, " columns"]:
        """Draw one row from one component.

        Args:
            key: A JAX random key.

        Returns:
            The row, shape `(columns,)`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define simulate(key) to be sampled")
