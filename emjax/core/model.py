"""What the engine asks of a model, and the methods that every model gives its users."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from emjax.core.arguments import as_key, one_of, whole_number
from emjax.core.blocks import Block, Blocks, Profile, map_rows, rows_per_block
from emjax.core.constraints import Constraint
from emjax.core.data import Data, Names, as_data
from emjax.core.precision import as_floats, call
from emjax.core.trees import is_traced, replace

Fixed = tuple[str, ...]
Shapes = dict[str, tuple[int, ...]]


class Expectation(eqx.Module):
    """What an E-step yields. Every field adds over disjoint sets of rows."""

    statistics: PyTree
    log_likelihood: Float[Array, ""]
    rounding: Float[Array, ""]
    """About how far rounding can have moved the log-likelihood."""
    floored: Float[Array, ""]
    """Positive if a variance floor binds, in which case EM need not ascend."""

    @staticmethod
    def of(statistics: PyTree, log_likelihood: Array, cancelled: Array) -> "Expectation":
        """`cancelled` is the total size of the terms that cancel within the log-likelihood."""
        rounding = jnp.finfo(log_likelihood.dtype).eps * (jnp.abs(log_likelihood) + cancelled)
        return Expectation(statistics, log_likelihood, rounding, jnp.zeros_like(rounding))


class Model(eqx.Module):
    """Parameters, and the E- and M-steps that estimate them. A model holds no data."""

    columns: Names = eqx.field(static=True, default=None, kw_only=True, repr=False)

    def __hash__(self) -> int:
        return id(self)  # Arrays have no hash, and `jax.jit(model.log_prob)` needs one.

    # For users

    @abstractmethod
    def parameters(self) -> dict[str, Array]:
        """The parameters that have a value, by name."""

    def with_parameters(self, parameters: Mapping[str, Any]) -> Self:
        """A copy with these parameters set, for use as a start or a fitted model."""
        for name in parameters:
            one_of("a parameter's name", name, self.parameter_names())
        return self.updated({name: as_floats(value, name) for name, value in parameters.items()})

    def log_prob(self, data: Any) -> Float[Array, " rows"]:
        """The log-density of each row, whatever its weight."""
        return self.for_each_row("row_log_prob", data)

    def sample(self, key: PRNGKeyArray | int, n: int) -> Float[Array, "n columns"]:
        """Draw `n` rows. `key` is a JAX random key or an integer seed."""
        self.require_parameters()
        model = self.conform(self.implied_columns()).named(None)
        leading = max(model.parameters().values(), key=np.ndim)
        return call(_draw, leading, model, as_key(key), n=whole_number("n", n, 0))

    # The parameters

    @abstractmethod
    def parameter_names(self) -> tuple[str, ...]: ...

    @abstractmethod
    def shapes(self, n_columns: int) -> Shapes:
        """The shape of each parameter."""

    @abstractmethod
    def constraints(self) -> dict[str, Constraint]:
        """The constraint of each parameter."""

    @abstractmethod
    def updated(self, parameters: Mapping[str, Array]) -> Self:
        """As `with_parameters`, unchecked."""

    @property
    def n_latent(self) -> int:
        """The number of values that the latent variable takes."""
        return 1

    # The likelihood and the two steps

    @abstractmethod
    def row_log_prob(self, block: Block) -> Float[Array, " rows"]: ...

    @abstractmethod
    def e_step(self, blocks: Blocks) -> Expectation: ...

    @abstractmethod
    def m_step(self, statistics: PyTree, blocks: Blocks, fixed: Fixed) -> Self: ...

    @abstractmethod
    def draw(self, key: PRNGKeyArray, n: int) -> Float[Array, "n columns"]: ...

    def log_certainty(self, blocks: Blocks) -> Float[Array, ""]:
        """The log posterior probability of the most likely labelling."""
        return jnp.zeros_like(blocks.profile.total_weight)

    # Starts and ends

    @abstractmethod
    def embed(self, block: Block, profile: Profile) -> Float[Array, "features rows"]:
        """The rows as points, in a space where near points should start in one component."""

    def is_anchored(self) -> bool:
        """Whether the given parameters decide the start, leaving nothing to chance."""
        return self.is_complete()

    def anchors(self, profile: Profile) -> Float[Array, "features k"] | None:
        """The given component locations in that space, if there are any."""
        return None

    @abstractmethod
    def start(self, block: Block, labels: Int[Array, " rows"], profile: Profile) -> Self:
        """Fill in missing parameters from a partition. Labels from `n_latent` up are unused."""

    @abstractmethod
    def degeneracy(self, profile: Profile, fixed: Fixed) -> Int[Array, " k"]:
        """A `Status` for each component: `CONVERGED` if it is regular."""

    @abstractmethod
    def boundary(self, profile: Profile, fixed: Fixed) -> dict[str, Bool[Array, "..."]]:
        """The entries that lie on a boundary, and so have no standard error."""

    @abstractmethod
    def findings(self, profile: Profile, fixed: Fixed) -> list[str]:
        """What is irregular about the estimate, in words."""

    def in_canonical_order(self) -> Self:
        return self

    @abstractmethod
    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        """Raise if these data cannot determine the model."""

    @abstractmethod
    def describe(self) -> str:
        """The model in a few words."""

    @abstractmethod
    def axes(self) -> dict[str, tuple[str, ...]]:
        """What the axes of each parameter run over: "component", "column" or anything else."""

    # Shared by all models

    def named(self, columns: Names) -> Self:
        return replace(self, columns=columns)

    def is_complete(self) -> bool:
        return len(self.parameters()) == len(self.parameter_names())

    def require_parameters(self) -> None:
        if missing := [name for name in self.parameter_names() if name not in self.parameters()]:
            raise ValueError(
                f"the model has no value for {', '.join(missing)}; "
                "give one, or get one from emjax.initialize or emjax.fit"
            )

    def implied_columns(self) -> int:
        """The number of data columns that the parameters describe."""
        values = self.parameters()
        for name, axes in self.axes().items():
            if axes[-1:] == ("column",) and values[name].ndim >= len(axes):
                return values[name].shape[-1]
        return 1

    def conform(self, n_columns: int) -> Self:
        """Check the given parameters, and add or drop axes of length one to fit the data."""
        shapes, reshaped = self.shapes(n_columns), {}
        for name, value in self.parameters().items():
            if [n for n in value.shape if n != 1] != [n for n in shapes[name] if n != 1]:
                raise ValueError(
                    f"{name} has shape {value.shape}, but {self.describe()} on {n_columns} "
                    f"column{'s' * (n_columns != 1)} needs {shapes[name]}"
                )
            reshaped[name] = value.reshape(shapes[name])
        model = self.updated(reshaped)
        for name, value in reshaped.items():
            if not is_traced(value):
                _check_value(name, np.asarray(value), model.constraints()[name])
        return model

    def block_rows(self, n_columns: int, lanes: int = 1) -> int:
        """The block size that suits this model when `lanes` copies share each block."""
        features = self.n_free(n_columns) / self.n_latent
        return rows_per_block(features + 3 * self.n_latent * lanes)

    def n_free(self, n_columns: int, fixed: Fixed = ()) -> int:
        """The number of free parameters."""
        shapes, constraints = self.shapes(n_columns), self.constraints()
        return sum(constraints[name].size(shapes[name]) for name in shapes if name not in fixed)

    def for_each_row(self, method: str, data: Any) -> Array:
        """Apply a method that takes a block to all the rows of a user's data."""
        self.require_parameters()
        data = as_data(data, self.columns)
        model = self.conform(data.n_columns).named(None)
        return call(_for_each_row, data.y, model, data.unnamed(), method=method)


def _check_value(name: str, value: np.ndarray, constraint: Constraint) -> None:
    if violation := constraint.violation(value) if np.isfinite(value).all() else "finite":
        raise ValueError(f"{name} must be {violation}")


@partial(jax.jit, static_argnames="method")
def _for_each_row(model: Model, data: Data, method: str) -> Array:
    return map_rows(lambda b: getattr(model, method)(b), data, model.block_rows(data.n_columns))


@partial(jax.jit, static_argnames="n")
def _draw(model: Model, key: PRNGKeyArray, n: int) -> Float[Array, "n columns"]:
    return model.draw(key, n)
