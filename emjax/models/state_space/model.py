"""The linear-Gaussian state-space model, as its users see it."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from emjax.data.blocks import Block
from emjax.data.capacity import next_power_of_two
from emjax.data.data import Data
from emjax.data.long_tables import in_given_order
from emjax.models.checks import Extras, conform, leading_parameter, ready_to_draw
from emjax.models.state_space import kalman
from emjax.models.state_space.engine import Facts, LinearGaussian
from emjax.models.state_space.statistics import expected_noise
from emjax.models.state_space.system import System
from emjax.numerics.linalg import symmetric
from emjax.parameters.parametrised import require_parameters
from emjax.parameters.semidefinite import lower_root
from emjax.runtime.aliases import UserData
from emjax.runtime.arguments import as_key, one_of, whole_number
from emjax.runtime.compiling import Effort, compiled
from emjax.runtime.precision import call
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import array_module, is_traced, is_transformed, replace, take

_LEAST_CAPACITY = 256


class Moments(NamedTuple):
    """A normal distribution for each step.

    Attributes:
        mean: Shape `(steps, size)`.
        covariance: Shape `(steps, size, size)`.
    """

    mean: Float[Array, "steps size"]
    covariance: Float[Array, "steps size size"]


class Simulation(NamedTuple):
    """Rows that were drawn, with their states."""

    y: Float[Array, "steps columns"]
    states: Float[Array, "steps n"]


class StateSpace(LinearGaussian):
    """A linear-Gaussian state-space model, fitted by EM (Shumway & Stoffer 1982).

    The next state is `transition @ state` plus a normal shock, and a row is
    `loadings @ state + offset + coef @ x` plus normal noise. Its data are one sequence, a list of
    them, or `Data(y, lengths=...)`, with NaN in any missing cells.

    The state's basis is arbitrary, so unless `fixed` settles it, `n_states` rows of `loadings` stay
    at their start: by default the identity. With no more sequences than states, so does
    `initial_covariance`. These are not counted as parameters, and their standard errors are 0.

    Args:
        n_states: The length `n` of the state.
        structure: "full" or "diag", for `noise`. The second gives a dynamic factor model.
        transition: Shape `(n, n)`. Here and for a covariance, one number stands for so many times
            the identity.
        transition_noise: The covariance of the shocks, shape `(n, n)`.
        loadings: Shape `(columns, n)`.
        offset: Shape `(columns,)`.
        noise: The covariance of the noise, shape `(columns, columns)`; for "diag", `(columns,)`.
        initial_mean: The mean of the state at a sequence's first row, shape `(n,)`.
        initial_covariance: Its covariance, shape `(n, n)`.
        coef: The effects of the covariates, if there are any, shape `(columns, covariates)`.
        prior: A log-prior, as a function of the parameters by name.
        maximizer: The numerical M-step under a prior or a singular covariance that is held, by
            default `Newton()`.

    Examples:
        >>> import emjax as em
        >>> model = em.StateSpace(
        ...     1, transition=1, transition_noise=1, loadings=1, offset=0, noise=1,
        ...     initial_mean=0, initial_covariance=1,
        ... )
        >>> model.filter([2.0, 6.0]).mean.round(3).tolist()
        [[1.0], [4.0]]
    """

    def __check_init__(self) -> None:
        whole_number("n_states", self.n_states, 1)
        one_of("structure", self.structure, ("full", "diag"))

    def with_parameters(self, parameters: Mapping[str, Array]) -> Self:
        # Whether there is a `coef` is open until the model meets data.
        model = replace(self, _facts=Facts("coef" in parameters, False, None, ()))
        return super(StateSpace, model).with_parameters(parameters)

    # The states, given data

    def log_prob(self, data: UserData) -> Float[Array, " rows"]:
        """Compute the log-density of each row, given the rows before it in its sequence.

        Args:
            data: One sequence, a list of them, or a `Data`.

        Returns:
            The log-densities, shape `(rows,)`, with 0 for a step that is not observed.
        """
        return self.for_each_row("row_log_prob", data)

    def filter(self, data: UserData) -> Moments:
        """Estimate each state from the rows so far, and none that come later (Kalman 1960).

        Args:
            data: One sequence, a list of them, or a `Data`.

        Returns:
            A named pair: `mean`, shape `(rows, n)`, and `covariance`, shape `(rows, n, n)`.
        """
        return Moments(*self.for_each_row("row_filtered", data))

    def smooth(self, data: UserData) -> Moments:
        """Estimate each state from its whole sequence (Rauch, Tung & Striebel 1965).

        Args:
            data: One sequence, a list of them, or a `Data`.

        Returns:
            A named pair: `mean`, shape `(rows, n)`, and `covariance`, shape `(rows, n, n)`.
        """
        return Moments(*self.for_each_row("row_smoothed", data))

    def impute(self, data: UserData) -> Float[Array, "rows columns"]:
        """Fill each missing cell with its expected value, given its whole sequence.

        Args:
            data: One sequence, a list of them, or a `Data`, with NaN in the missing cells.

        Returns:
            The filled `y`, shape `(rows, columns)`.
        """
        return self.impute_steps(data)

    def row_filtered(self, block: Block) -> tuple[Array, Array]:
        """Compute the filtered mean and covariance of each row's state."""
        return kalman.filtered(self.filterable(), block)[:2]

    def row_smoothed(self, block: Block) -> tuple[Array, Array]:
        """Compute the smoothed mean and covariance of each row's state."""
        return self._smoothed(block)[:2]

    def row_expected_values(self, block: Block) -> Float[Array, "columns rows"]:
        system, states = self.filterable(), self._smoothed(block)
        noise = jnp.where(block.weights > 0, expected_noise(system, block, states), 0)
        return system.loadings @ states.mean + system.baseline(block) + noise

    row_imputations = row_expected_values

    def _smoothed(self, block: Block) -> kalman.Smoothed:
        system = self.filterable()
        return kalman.smoothed(system, block, kalman.filtered(system, block))

    def for_each_row(self, method: str, data: UserData, *arguments: PyTree) -> PyTree:
        found = self.for_each_prepared_row(method, self.prepared(self.read(data)))
        return in_given_order(data, found)

    def for_each_prepared_row(self, method: str, data: Data, *arguments: PyTree) -> PyTree:
        require_parameters(self)
        model = self._ready(conform(self, data))
        rows = data.unnamed()
        if not is_transformed((model, rows)) and array_module(*jax.tree.leaves(rows)) is np:
            rows = rows.padded(next_power_of_two(data.n_rows, _LEAST_CAPACITY))
        found = call(
            lambda *a: _for_each_row.at(Effort.MODEST, *a, method=method), data.y, model, rows
        )
        return take(found, slice(data.n_rows))

    def _ready(self, bound: Self) -> Self:
        """Check that a model can read its covariates, and drop what only a fit needs to know."""
        if bound._facts.has_covariates and bound.coef is None:
            raise RefusalError(f"the data have x, but this {self.describe()} has no coef")
        return bound.presented()

    # New rows

    def forecast(self, data: UserData, steps: int | None = None, *, x: UserData = None) -> Moments:
        """Forecast the rows that follow one sequence, taking the parameters as known.

        Args:
            data: The sequence so far.
            steps: The number of coming steps. It may be left out if `x` shows it.
            x: The covariates of the coming steps, shape `(steps, covariates)`.

        Returns:
            A named pair: the rows' `mean`, shape `(steps, columns)`, and their `covariance`, shape
            `(steps, columns, columns)`.
        """
        data = self.read(data)
        if data.positions is not None and not is_traced(data) and (data.positions[1:] == 0).any():
            raise RefusalError("forecast continues one sequence, and the data hold several")
        if x is None or steps is not None:
            steps = whole_number("steps", steps, 1)
        last = take(self.filter(data), -1)
        model, future = ready_to_draw(self, steps, {"x": x})
        return Moments(*call(_forecast, last.mean, self._ready(model), future, *last))

    def simulate(
        self,
        key: PRNGKeyArray | int,
        n: int | None = None,
        *,
        lengths: UserData = None,
        x: UserData = None,
    ) -> Simulation:
        """Draw sequences, with their states.

        Args:
            key: A JAX random key or an integer seed.
            n: The number of steps in all. It may be left out if `lengths` or `x` show it.
            lengths: The length of each sequence. By default there is one sequence.
            x: The covariates, shape `(n, covariates)`.

        Returns:
            A named pair: `y`, shape `(n, columns)`, and `states`, shape `(n, n_states)`.
        """
        model, data = ready_to_draw(self, n, {"lengths": lengths, "x": x})
        model = self._ready(model)
        return Simulation(*call(_simulate, leading_parameter(model), model, as_key(key), data))

    def draw_rows(self, key: PRNGKeyArray | int, n: int | None, extras: Extras) -> Array:
        self._ready(ready_to_draw(self, n, extras)[0])
        return self.simulate(key, n, x=extras["x"], lengths=extras["lengths"]).y

    def draw(self, key: PRNGKeyArray, data: Data) -> Data:
        return data.with_y(_drawn(self.system(), key, Block.of(data))[0])


def _drawn(system: System, key: PRNGKeyArray, block: Block) -> tuple[Array, Array]:
    (d, n), rows = system.loadings.shape, len(block.weights)
    normals = jax.random.normal(key, (rows, n + d), system.noise.dtype)
    is_first = (jnp.arange(rows) if block.positions is None else block.positions) == 0
    firsts = system.initial_mean + normals[:, :n] @ lower_root(system.initial_covariance).T
    shocks = normals[:, :n] @ lower_root(system.transition_noise).T

    def step(state: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        state = jnp.where(row[0], row[1], system.transition @ state + row[2])
        return state, state

    states = jax.lax.scan(step, firsts[0], (is_first, firsts, shocks))[1]
    noise = normals[:, n:] @ lower_root(system.noise_matrix()).T
    return states @ system.loadings.T + system.baseline(block).T + noise, states


@compiled("method")
def _for_each_row(model: StateSpace, data: Data, method: str) -> PyTree:
    found = getattr(model, method)(Block.of(data.with_masked_rows_filled()))
    return jax.tree.map(lambda rows: jnp.moveaxis(rows, -1, 0), found)


@compiled()
def _simulate(model: StateSpace, key: PRNGKeyArray, data: Data) -> tuple[Array, Array]:
    return _drawn(model.system(), key, Block.of(data))


@compiled()
def _forecast(
    model: StateSpace, future: Data, mean: Array, covariance: Array
) -> tuple[Array, Array]:
    system = model.system()
    a, c = system.transition, system.loadings

    def step(state: tuple[Array, Array], _: None) -> tuple[PyTree, PyTree]:
        state = a @ state[0], a @ state[1] @ a.T + system.transition_noise
        return state, state

    means, covariances = jax.lax.scan(step, (mean, covariance), length=future.n_rows)[1]
    spread = symmetric(c @ covariances @ c.T) + system.noise_matrix()
    return means @ c.T + system.baseline(Block.of(future)).T, spread
