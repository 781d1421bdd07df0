"""The first part of a chain: the distribution of the state in which a sequence begins."""

from abc import abstractmethod
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.responsibilities import Responsibilities
from emjax.models.hmm.chances import Chances
from emjax.models.hmm.long_run import long_run, long_run_of_each
from emjax.models.hmm.transitions import Transitions
from emjax.models.reordering import prior_in_order
from emjax.models.selector import Selector, Shares
from emjax.parameters.constraints import Simplex
from emjax.parameters.dirichlet import Dirichlet, DirichletHolder
from emjax.parameters.parametrised import ComponentAxis, Layout, completed, numbered, parameter
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header
from emjax.runtime.aliases import Counts, Scalar
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace

ByState = Float[Array, "k #rows"]

_OTHER_STATES = 1e-9


class FirstState(Selector):
    """Where a chain begins. The defaults are those of a part without parameters."""

    keyword: ClassVar[str | None] = None
    """The word by which the argument `initial` asks for it, if there is one."""
    follows_transitions: ClassVar[bool] = False
    """Whether it depends on the transitions, whose M-step then has no closed form."""

    def varies(self, transitions: Transitions) -> bool:
        """Say whether it depends on the first row."""
        return False

    @abstractmethod
    def probabilities(self, transitions: Transitions, block: Block | None) -> ByState:
        """Give each state's probability, were a row the first. Unless it varies, none is needed."""

    def maximize(self, first_states: Counts, by_row: Responsibilities, fixed: Fixed) -> Self:
        """Make the M-step from the expected first states, or from sums over each row's."""
        return self

    def start(self, even: Counts, block: Block) -> Self:
        """Fill in missing parameters, so that the first states are about `even`."""
        return self

    def draw_posterior(self, key: PRNGKeyArray, first_states: Counts, fixed: Fixed) -> Self:
        """Draw the parameters, given the number of sequences that begin in each state."""
        return self


class FreeStart(Chances, FirstState, DirichletHolder):
    """A probability for each first state."""

    name: ClassVar[str] = "initial"
    n_axes: ClassVar[int] = 1

    prior: Dirichlet | None
    initial: Float[Array, " k"] = parameter(Simplex())

    def probabilities(self, transitions: Transitions, block: Block | None) -> ByState:
        return self.value[:, None]

    def maximize(self, first_states: Counts, by_row: Responsibilities, fixed: Fixed) -> Self:
        return self.estimated(self.with_prior(first_states, self.prior), fixed)

    def start(self, even: Counts, block: Block) -> Self:
        return completed(self, {"initial": even})

    def draw_posterior(self, key: PRNGKeyArray, first_states: Counts, fixed: Fixed) -> Self:
        return self.drawn(key, self.with_prior(first_states, self.prior), fixed)

    def dirichlet_log_density(self) -> Scalar:
        return self.log_prior(self.prior)

    def stacked_layout(self, k: int, header: Header) -> Layout:
        return {"initial": (ComponentAxis(numbered(k)),)}

    def reordered(self, order: np.ndarray, shares: Shares = 1) -> Self:
        return replace(super().reordered(order, shares), prior=prior_in_order(self.prior, order))

    def other_maxima(self, in_use: Bool[np.ndarray, " k"]) -> list[dict[str, np.ndarray]]:
        """Begin in each state but the likeliest. One sequence has a maximum for each."""
        initial, states = np.asarray(self.initial), np.arange(len(in_use))
        is_open = self.allowed() & in_use
        others = np.flatnonzero(is_open & (states != initial.argmax()))
        odds = (np.where(states == first, 1, _OTHER_STATES * is_open) for first in others)
        return [{"initial": (own / own.sum()).astype(initial.dtype)} for own in odds]


class StationaryStart(FirstState):
    """A first state drawn from the chain's long-run distribution, at the first row's covariates."""

    keyword = "stationary"
    follows_transitions: ClassVar[bool] = True

    def varies(self, transitions: Transitions) -> bool:
        return transitions.has_covariates

    def probabilities(self, transitions: Transitions, block: Block | None) -> ByState:
        matrices = transitions.step_matrices(block)
        if transitions.has_covariates:
            return long_run_of_each(matrices)
        return long_run(matrices[..., 0]).mean(0)[:, None]


class GivenStart(FirstState):
    """A first state that is known, and is taken as given. A sequence to be drawn begins in 0."""

    keyword = "given"

    codes: tuple[float, ...] = eqx.field(static=True, default=())
    """The value of `y` that stands for each state, if the states are seen."""
    k: int = eqx.field(static=True, default=1)

    def varies(self, transitions: Transitions) -> bool:
        return True

    def probabilities(self, transitions: Transitions, block: Block | None) -> ByState:
        assert block is not None
        states = jnp.zeros(block.weights.shape, jnp.int32)
        if self.codes:
            matches = block.y == np.array(self.codes, block.y.dtype)[:, None]
            states = jax.lax.argmax(matches & (block.weights > 0), 0, jnp.int32)
        if block.labels is not None:
            states = jnp.where(block.labels < 0, states, block.labels)
        return jax.nn.one_hot(states, self.k, dtype=block.weights.dtype, axis=0)

    def sized(self, *outputs: int) -> Self:
        return replace(self, k=outputs[-1])

    def uses(self) -> set[str]:
        return {"given"}

    def check_estimable(self, data: Data, fixed: Fixed) -> None:
        if not (np.asarray(data.positions)[np.asarray(data.unit_weights) > 0] > 0).any():
            raise RefusalError("no sequence has a second step, and the first is taken as given")

    def describe(self) -> str:
        return ", initial='given'"
