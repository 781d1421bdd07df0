"""What the engine asks of a prior."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from emjax.parameters.parametrised import Parametrised, with_members
from emjax.parameters.zeros import hidden_from_prior
from emjax.runtime.aliases import Scalar, UserData
from emjax.runtime.precision import optional_floats
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import AnyModule, Module, is_traced, replace


class Prior(Module):
    """A log-density over the parameters of the model that holds it, up to a constant."""

    is_conjugate: ClassVar[bool] = False
    """Whether the holder's closed-form M-step takes it into account. If not, it is numerical."""

    @abstractmethod
    def log_density(self, holder: Any) -> Scalar:
        """Evaluate the log-prior at the parameters of `holder`, up to a constant."""

    def suits(self, holder: Module) -> bool:
        """Say whether this can be the prior of `holder`."""
        return True


PriorLike = Prior | Callable[[dict[str, Array]], ArrayLike] | None
"""What a user may give as `prior`."""


class FunctionPrior(Prior):
    """A user's function from the parameters, by name, to terms of a log-prior."""

    function: Callable[[dict[str, Array]], ArrayLike] = eqx.field(static=True)

    def log_density(self, holder: Parametrised) -> Scalar:
        return jnp.sum(self.function(holder.parameters()))


def setting(name: str, least: float = -np.inf, kw_only: bool = True, **options: Any) -> Any:
    """Declare a field for finite numbers that the user sets and no fit estimates."""

    def read(value: UserData) -> Array | None:
        value = optional_floats(value, name)
        if value is not None and not is_traced(value):
            if not np.isfinite(value).all():
                raise RefusalError(f"{name} must be finite")
            if (value < least).any():
                raise RefusalError(f"{name} must be at least {least:g}")
        return value

    return eqx.field(converter=read, kw_only=kw_only, **options)


def as_prior(prior: PriorLike) -> Prior | None:
    """Turn a user's `prior` argument into a `Prior`, or None."""
    if prior is None or isinstance(prior, Prior):
        return prior
    if isinstance(prior, type) or not callable(prior):
        raise TypeError(f"prior must be a prior or a function of the parameters, not {prior!r}")
    return FunctionPrior(prior)


def with_conjugate_prior(holder: AnyModule, default: Prior) -> AnyModule:
    """Give `holder` the default prior if it has none. Raise if it has one of another kind."""
    prior = getattr(holder, "prior", None)
    if prior is not None and not isinstance(prior, type(default)):
        name = type(default).__name__
        raise TypeError(f"sample_posterior needs a conjugate prior here: a {name}")
    return replace(holder, prior=prior or default)


def prior_holders(whole: Module) -> list[Any]:
    """List those of a model and its members that have a prior."""
    return [node for node in with_members(whole) if getattr(node, "prior", None) is not None]


def has_prior(whole: Module) -> bool:
    """Say whether a model or any of its members has a prior."""
    return bool(prior_holders(whole))


def has_general_prior(whole: Module) -> bool:
    """Say whether any prior in a model is not conjugate, and so needs a numerical M-step."""
    return any(not holder.prior.is_conjugate for holder in prior_holders(whole))


def log_prior(whole: Any, dtype: DTypeLike) -> Scalar:
    """Add up the log-densities of all the priors in a model, each up to a constant."""
    holders = [hidden_from_prior(h) if h.prior.is_conjugate else h for h in prior_holders(whole)]
    return jnp.sum(jnp.array([holder.prior.log_density(holder) for holder in holders], dtype))
