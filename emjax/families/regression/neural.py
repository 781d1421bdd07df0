"""Regression through a neural network."""

from collections.abc import Callable, Mapping
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.families.regression.base import Regression
from emjax.families.student_t import FIRST_DF, MAX_DF
from emjax.numerics.gradient_steps import Optax
from emjax.numerics.maximizer import Maximizer
from emjax.parameters.constraints import Constraint
from emjax.parameters.coordinates import objective_of
from emjax.parameters.networks import Skeleton, Weights, take_apart
from emjax.parameters.parametrised import Layout, completed, numbered, require_parameters
from emjax.parameters.priming import primed
from emjax.parameters.prior import PriorLike
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header, Scales
from emjax.runtime.aliases import ByComponent, UserData
from emjax.runtime.precision import optional_floats
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace

_FIRST_M_STEPS = 5


class NeuralRegression(Regression):
    """A regression whose predictor is a network of `x`.

    It is fitted alone, or as the experts of a mixture (Jacobs, Jordan, Nowlan & Hinton 1991).
    Outside a mixture the parameters have no `k` axis.

    Args:
        network: Any Equinox module from one row's covariates to one number. Each component gets a
            copy, and a start trains each on its own rows of a partition.
        response: "gaussian", "poisson", "binomial" (with `trials` in the data), "gamma",
            "negative_binomial" or "student_t".
        link: The link from the mean to the network's output. `GLM` lists them and the defaults.
        sigma: The scale of "gaussian" and "student_t" errors, shape `(k,)`.
        shape: The `shape` of a "gamma" or "negative_binomial" response, shape `(k,)`.
        df: The degrees of freedom of "student_t", shape `(k,)`. To hold them, use `fixed="df"`.
        max_df: The upper limit of the estimate of `df`.
        prior: A log-prior, as a function of the parameters by name.
        maximizer: The numerical M-step, by default `Optax()`.

    Examples:
        >>> import emjax as em
        >>> import equinox as eqx
        >>> import jax
        >>> network = eqx.nn.Linear(1, 1, key=jax.random.key(0))
        >>> values = {"network.weight": [[2.0]], "network.bias": [1.0], "sigma": 1.0}
        >>> model = em.NeuralRegression(network).with_parameters(values)
        >>> round(float(model.log_prob(em.Data([3.0], x=[[1.0]]))[0]), 3)
        -0.919
    """

    template: dict[str, Array] = eqx.field(repr=False, kw_only=True)
    values: dict[str, Array | None] = eqx.field(repr=False, kw_only=True)
    skeleton: Skeleton = eqx.field(static=True, repr=False, kw_only=True)

    def __init__(
        self,
        network: Callable,
        response: str = "gaussian",
        *,
        link: str | None = None,
        sigma: UserData = None,
        shape: UserData = None,
        df: UserData = None,
        max_df: float = MAX_DF,
        prior: PriorLike = None,
        maximizer: Maximizer | None = None,
    ):
        self._set_options(prior, maximizer or Optax())
        self.skeleton, self.template = take_apart(network, "network")
        self.values = dict.fromkeys(self.template)
        self.response, self.link, self.max_df = response, link, max_df
        self.sigma, self.shape = optional_floats(sigma, "sigma"), optional_floats(shape, "shape")
        self.df = optional_floats(df, "df")

    @property
    def network(self) -> Callable:
        """The fitted network. In a mixture each of its arrays has a leading component axis."""
        require_parameters(self)
        return self.skeleton.network(self.parameters())

    def predictor(self, block: Block) -> Array:
        name, shape = self.skeleton.shapes[0]
        weights = {name: self.parameters()[name] for name in self.template}

        def one(weights: dict[str, Array]) -> Array:
            return self.skeleton.apply(weights, jnp.asarray(block.x))[0]

        return (jax.vmap(one) if weights[name].ndim > len(shape) else one)(weights)

    def start_components(self, block: Block, resp: ByComponent, scales: Scales) -> Self:
        k, dtype = len(resp), resp.dtype
        guesses = {n: jnp.broadcast_to(v, (k, *v.shape)) for n, v in self.template.items()}
        extras = {"sigma": scales.std[0], "shape": 1, "df": min(FIRST_DF, self.max_df)}
        guesses |= {name: jnp.full(k, value, dtype) for name, value in extras.items()}
        given = Fixed(tuple(self.parameters()))

        def expected_log_likelihood(stack: Self) -> Array:
            return stack.weighted_log_densities(block, resp).sum()

        objective = objective_of(expected_log_likelihood, given, scales)
        stack = completed(self, guesses)
        as_shown = stack if k > 1 else stack.take(0)  # A lone family has no axis of components.
        stack = replace(stack, maximizer=primed(as_shown).maximizer)
        stack = jax.lax.fori_loop(
            0, _FIRST_M_STEPS, lambda _, s: s.maximizer.ascend(s, objective), stack
        )
        return replace(stack, maximizer=self.maximizer)

    def parameter_names(self) -> tuple[str, ...]:
        return (*(name for name, _ in self.skeleton.shapes), *self._response.extras)

    def parameters(self) -> dict[str, Array]:
        every = self.values | {name: getattr(self, name) for name in self._response.extras}
        every = {name: every[name] for name in self.parameter_names()}
        return {name: value for name, value in every.items() if value is not None}

    def updated(self, parameters: Mapping[str, Array]) -> Self:
        values = {name: parameters.get(name, value) for name, value in self.values.items()}
        extras = {name: value for name, value in parameters.items() if name not in values}
        return replace(self, values=values, **extras)

    def constraints(self, scales: Scales | None) -> dict[str, Constraint]:
        return dict.fromkeys(self.parameter_names(), Weights()) | self.extra_constraints(scales)

    def layout(self, header: Header) -> Layout:
        own = {name: tuple(map(numbered, shape)) for name, shape in self.skeleton.shapes}
        return own | dict.fromkeys(self._response.extras, ())

    def implied_columns(self, stack_axes: int = 0) -> int:
        return 1

    def locations(self) -> None:
        """Leave the components unsorted: a network's first weight says nothing of where it lies."""
        return None

    def bind(self, data: Data) -> Self:
        if data.x is None:
            raise RefusalError("NeuralRegression needs covariates: Data(y, x=...)")
        self.skeleton.require_outputs(data.x.shape[1], 1)
        return super().bind(data)
