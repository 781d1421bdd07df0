"""The hidden Markov model, as its users see it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from emjax.data import steps
from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.families.family import Family
from emjax.models import vectors
from emjax.models.checks import drawn_by
from emjax.models.gates import CovariateGate
from emjax.models.hmm import simulation, summaries
from emjax.models.hmm.arguments import read_chain
from emjax.models.hmm.baum_welch import BaumWelch
from emjax.models.hmm.forecasts import forecast
from emjax.models.hmm.simulation import Forecast, Past, Simulation
from emjax.models.membership import relabelled
from emjax.models.mixture import Mixture
from emjax.numerics.maximizer import Maximizer
from emjax.parameters.dirichlet import Dirichlet, check_shape
from emjax.parameters.prior import PriorLike
from emjax.runtime.aliases import UserData
from emjax.runtime.arguments import as_key, one_of, whole_number
from emjax.runtime.compiling import compiled
from emjax.runtime.trees import is_traced, replace


class HMM(BaumWelch):
    """A hidden Markov model, fitted by the Baum-Welch algorithm (Baum et al. 1970; Rabiner 1989).

    Its data are one sequence, a list of them, or `Data(y, lengths=...)`.

    Args:
        family: The distribution within each state, as for `Mixture`. It may be a `Mixture`, whose
            parameters then have a leading axis of states.
        n_states: The number of states. It may be left out if the rest shows it.
        initial: The probabilities of the first state, shape `(k,)`; "stationary", to take them
            from the transitions; or "given", to condition on first states that have `labels`.
        transition: Shape `(k, k)`, from the row's state to the column's. Zeros given here or in
            `initial` stay zero, and are not counted as parameters. For continuous time, `Rates`.
        gate: A `SoftmaxGate` or `NeuralGate`, for moves that depend on the row entered. Any
            `transition` is then its start, and rules out the moves that are zero.
        initial_gate: Likewise for a first state that depends on `initial_x`, beside any `initial`.
        dwell: For a semi-Markov model (Ferguson 1980): `Poisson()`, `NegativeBinomial()` or
            `Categorical(n)`. A stay lasts one step plus such a count, and then moves to another
            state. The first begins at the first step, and the last is cut off by the end.
        shared: What all the states have in common: a parameter such as "sigma", an entry such
            as "coef[dose]", or a tuple of them. An entry is spelt without its state.
        prior: A `Dirichlet` for the transitions, or a function from `parameters()` to a log-prior.
        initial_prior: A `Dirichlet` for the initial distribution.
        maximizer: The `Newton` for a stationary chain, or under a prior that is not conjugate.

    Examples:
        >>> import emjax as em
        >>> family = em.Poisson(rate=[2.0, 12.0])
        >>> model = em.HMM(family, initial=[0.5, 0.5], transition=[[0.9, 0.1], [0.3, 0.7]])
        >>> model.predict([1, 2, 13, 11]).tolist()
        [0, 0, 1, 1]
        >>> [round(float(p), 2) for p in model.stationary_distribution()]
        [0.75, 0.25]
    """

    def __init__(
        self,
        family: Family | Mixture | Sequence[Any] | Mapping[str, Any],
        n_states: int | None = None,
        *,
        initial: UserData = None,
        transition: UserData = None,
        gate: CovariateGate | None = None,
        initial_gate: CovariateGate | None = None,
        dwell: Family | None = None,
        shared: str | Iterable[str] = (),
        prior: PriorLike = None,
        initial_prior: Dirichlet | None = None,
        maximizer: Maximizer | None = None,
    ):
        self._set_options(prior, maximizer)
        self.selector = read_chain(initial, transition, gate, initial_gate, dwell, initial_prior)
        self.lags = None
        self._adopt(family, n_states, shared)
        if self.components.unit == "sequence":
            raise TypeError(
                f"a state emits one row at a time, which {self.family.describe()} cannot"
            )
        self.selector = self.selector.sized(self.n_states)
        check_shape(initial_prior, (self.n_states,))

    @classmethod
    def autoregressive(
        cls,
        regression: Family | Mixture,
        n_states: int | None = None,
        *,
        order: int = 1,
        lag_scale: str = "identity",
        **options: Any,
    ) -> Self:
        """Make a switching autoregression (Hamilton 1989).

        The first `order` steps of a sequence are taken as given.

        Args:
            regression: A `GLM`. Its `coef` holds the intercept, the lags, then any covariates.
                On several columns, `GLM()` makes a vector autoregression: each lag has them all.
            n_states: The number of states.
            order: The number of earlier responses that serve as covariates.
            lag_scale: "identity", "log" or "log1p". Under a log link the first can explode.
            **options: The other arguments of `HMM`.

        Returns:
            An `HMM` that adds the lagged responses to the covariates of any data it is given.
        """
        model = cls(regression, n_states, **options)
        if "x" not in model.components.uses():
            raise TypeError(f"regression must be an emjax.GLM, not {model.family.describe()}")
        scale = one_of("lag_scale", lag_scale, steps.LAG_SCALES)
        return replace(model, lags=steps.Lags(whole_number("order", order, 1), scale))

    @property
    def n_states(self) -> int:
        """The number of states."""
        return self.n_latent

    @property
    def transition(self) -> Float[Array, "k k"] | None:
        """The transition matrix, shape `(k, k)`; None under a gate or `Rates`."""
        return self.selector.parameters().get("transition")

    @property
    def initial(self) -> Float[Array, " k"] | None:
        """The probabilities of the first state, shape `(k,)`; None if they depend on the row."""
        chain = self.selector
        if chain.first.follows_transitions and chain.parameters() and not chain.first_varies:
            return self.stationary_distribution()
        return self.selector.parameters().get("initial")

    def stationary_distribution(self) -> Float[Array, " k"]:
        """Compute the long-run proportion of time in each state.

        Returns:
            Probabilities of shape `(k,)`. If several are possible, `initial` decides.
        """
        return summaries.stationary_distribution(self)

    def transition_matrix(
        self, *, gate_x: UserData = None, elapsed: UserData = None
    ) -> Float[Array, "*rows k k"]:
        """Compute the probability of each state after some time, from each state now.

        With `dwell`, it is that of the next state. `Fit.delta` gives the standard errors.

        Args:
            gate_x: The covariates of the gate or the rates, held throughout: one value for each,
                in a list or by name in a dict; or a table of such rows.
            elapsed: The time under `Rates`, and otherwise a number of steps: one, or one to a row.
                By default it is 1.

        Returns:
            Shape `(k, k)`, from the row's state to the column's; or for rows, `(rows, k, k)`.
        """
        return summaries.transition_matrix(self, gate_x, elapsed)

    def mean_stays(self, *, gate_x: UserData = None) -> Float[Array, "*rows k"]:
        """Compute the expected length of one stay in each state: in steps, or in time.

        Args:
            gate_x: The covariates, as for `transition_matrix`.

        Returns:
            Shape `(k,)`, or for rows `(rows, k)`. An absorbing state has infinity.
        """
        return summaries.mean_stays(self, gate_x)

    # The states, given data

    def log_prob(self, data: UserData) -> Float[Array, " rows"]:
        """Compute the log-density of each row, given the rows before it in its sequence.

        Args:
            data: One sequence, a list of them, or a `Data`.

        Returns:
            The log-densities, shape `(rows,)`, with 0 for a step that is not observed.
        """
        return super().log_prob(data)

    def sequence_log_prob(self, data: UserData) -> Float[Array, " sequences"]:
        """Compute the log-density of each whole sequence.

        Args:
            data: One sequence, a list of them, or a `Data` whose lengths are not traced.

        Returns:
            The log-densities, shape `(sequences,)`.
        """
        vectors.refuse_ambiguous(self, data)
        data = steps.with_positions(self.read(data))
        if is_traced(data.positions):
            raise TypeError("sequence_log_prob needs lengths that are not traced; use log_prob")
        by_row, firsts = self.log_prob(data), np.asarray(data.positions) == 0
        if isinstance(by_row, np.ndarray):
            return np.add.reduceat(by_row, np.flatnonzero(firsts))  # pyright: ignore
        return jax.ops.segment_sum(by_row, firsts.cumsum() - 1, int(firsts.sum()))

    def predict(self, data: UserData, *, inner: bool = False) -> Int[Array, " rows"]:
        """Find the most probable path of states (Viterbi 1967).

        Args:
            data: One sequence, a list of them, or a `Data`.
            inner: For an HMM of mixtures, whether to give instead each row's component within its
                state on that path.

        Returns:
            The state of each row, shape `(rows,)`.
        """
        return self.for_each_row("row_inner_labels" if inner else "row_labels", data)

    def filter(self, data: UserData) -> Float[Array, "rows k"]:
        """Compute the probability of each state given the rows so far, and none that come later.

        Args:
            data: One sequence, a list of them, or a `Data`.

        Returns:
            The filtered probabilities, shape `(rows, k)`.
        """
        return self.for_each_row("row_filtered", data)

    def sample_states(
        self, key: PRNGKeyArray | int, data: UserData, n: int = 1
    ) -> Int[Array, "n rows"]:
        """Draw whole paths of states, given the data.

        Args:
            key: A JAX random key or an integer seed.
            data: One sequence, a list of them, or a `Data`.
            n: The number of paths.

        Returns:
            The states, shape `(n, rows)`.
        """
        keys = jax.random.split(as_key(key), whole_number("n", n, 1))
        return self.for_each_row("row_draws", data, keys).T

    def impute(self, data: UserData) -> Float[Array, "rows columns"]:
        """Fill each missing cell with its expected value, given its whole sequence.

        Args:
            data: One sequence, a list of them, or a `Data`, with NaN in the missing cells.

        Returns:
            The filled `y`, shape `(rows, columns)`.
        """
        return self.impute_steps(data)

    # New rows

    def simulate(
        self,
        key: PRNGKeyArray | int,
        n: int | None = None,
        *,
        lengths: UserData = None,
        **extras: UserData,
    ) -> Simulation:
        """Draw sequences, with their states. An autoregression's lags begin at zero.

        Under `Rates`, a row has the state at its `time`, even if that state is absorbing or exact.

        Args:
            key: A JAX random key or an integer seed.
            n: The number of steps in all. It may be left out if `lengths` or `extras` show it.
            lengths: The length of each sequence. By default there is one sequence.
            **extras: The covariates, `offset`, `trials`, `sequence` and `time`, as in `Data`.

        Returns:
            A named pair: `y`, shape `(n, columns)`, and `states`, shape `(n,)`.
        """
        drawn = drawn_by(_simulate, self, key, n, {"lengths": lengths} | extras)
        return drawn._replace(y=self.with_text(drawn.y))

    def forecast(
        self,
        data: UserData,
        steps: int | None = None,
        *,
        n_draws: int = 1000,
        key: PRNGKeyArray | int = 0,
        **extras: UserData,
    ) -> Forecast:
        """Forecast the states and observations of one sequence, taking the parameters as known.

        Args:
            data: The sequence so far.
            steps: The number of coming steps. It may be left out if `extras` show it.
            n_draws: The number of possible futures to draw.
            key: A JAX random key or an integer seed.
            **extras: The `x`, `gate_x`, `offset` and `trials` of the coming steps. Under `Rates`,
                their `time`, on the data's clock; without `gate_x`, its last value then holds.

        Returns:
            A named pair: the states' `probabilities`, shape `(steps, k)`, and `draws` of the
            observations, shape `(n_draws, steps, columns)`.
        """
        steps = None if steps is None else whole_number("steps", steps, 1)
        keys = jax.random.split(as_key(key), whole_number("n_draws", n_draws, 1))
        return forecast(self, self.read(data), steps, keys, extras)

    def draw(self, key: PRNGKeyArray, data: Data) -> Data:
        y, states = self.draw_after(key, Block.of(data), None)[0]
        return relabelled(self.with_lags_of(data.as_observed(key, y), y), states)

    def draw_after(
        self, key: PRNGKeyArray, block: Block, past: Past | None
    ) -> tuple[Simulation, Array]:
        """Draw a block's rows as they would follow `past`, or from the start without one."""
        lagged = jnp.zeros(self.lags.width(len(block.y)) if self.lags else 0, block.y.dtype)
        past = past or Past(jnp.eye(self.n_states, 1, dtype=block.y.dtype), lagged)
        return simulation.draw(self.components, self.selector, self.lags, key, block, past)


@compiled()
def _simulate(model: HMM, key: PRNGKeyArray, data: Data) -> Simulation:
    return model.draw_after(key, Block.of(data), None)[0]
