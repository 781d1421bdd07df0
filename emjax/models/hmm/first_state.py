"""The first part of a chain: the distribution of the state in which a sequence begins."""

from abc import abstractmethod
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from emjax.models.hmm.chances import Chances
from emjax.models.hmm.transitions import Transitions, long_run
from emjax.models.reordering import prior_in_order
from emjax.models.selector import Selector, Shares
from emjax.parameters.constraints import Simplex
from emjax.parameters.dirichlet import Dirichlet, DirichletHolder
from emjax.parameters.parametrised import ComponentAxis, Layout, numbered, parameter
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Header
from emjax.runtime.aliases import Counts, Scalar
from emjax.runtime.trees import replace

_OTHER_STATES = 1e-9


class FirstState(Selector):
    """Where a chain begins. The defaults are those of a part without parameters."""

    follows_transitions: ClassVar[bool] = False
    """Whether it depends on the transitions, whose M-step then has no closed form."""

    @abstractmethod
    def probabilities(self, transitions: Transitions) -> Counts:
        """Give the probability of each state at the first step."""

    def maximize(self, first_states: Counts, fixed: Fixed) -> Self:
        """Make the M-step, given the expected number of sequences that begin in each state."""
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

    def probabilities(self, transitions: Transitions) -> Counts:
        return self.value

    def maximize(self, first_states: Counts, fixed: Fixed) -> Self:
        return self.estimated(self.with_prior(first_states, self.prior), fixed)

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
    """A first state drawn from the chain's long-run distribution."""

    follows_transitions: ClassVar[bool] = True

    def probabilities(self, transitions: Transitions) -> Counts:
        return long_run(transitions.moves(None)[..., 0]).mean(0)
