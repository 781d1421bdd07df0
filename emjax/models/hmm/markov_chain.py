"""A chain whose states are seen."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from emjax.data.blocks import Block
from emjax.data.data import Data
from emjax.data.responsibilities import Responsibilities
from emjax.families.family import Family
from emjax.families.flags import Flag
from emjax.families.status import Status
from emjax.models.gates import CovariateGate
from emjax.models.hmm.first_state import GivenStart
from emjax.models.hmm.model import HMM
from emjax.models.hmm.seen_states import SeenStates
from emjax.models.hmm.smoothed import of_counts
from emjax.numerics.maximizer import Maximizer
from emjax.parameters.dirichlet import Dirichlet
from emjax.parameters.prior import PriorLike, has_prior
from emjax.parameters.restrictions import Fixed
from emjax.parameters.scales import Scales
from emjax.runtime.aliases import Counts, UserData
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace

_MOST_STATES_TO_PAIR = 12
_FEW_MOVES = 1e-3


class MarkovChain(HMM):
    """A Markov chain whose states are seen (Anderson & Goodman 1957). It has an `HMM`'s methods.

    Its data are one column of states, in which a missing cell is a step that was not seen. States
    are numbered from 0 in the order of `levels`.

    Args:
        n_states: The number of states. It may be left out if the rest shows it.
        levels: The text or number that stands for each state. By default text is in a category's
            order, or else sorted. Numbers count from 0, unless the data hold `n_states` others.
        initial: As for `HMM`. "given" conditions on the first state that is seen of a sequence.
        transition: A matrix, whose zeros stay zero; or `Rates`, for continuous time.
        gate: As for `HMM`: a gate for moves that depend on covariates.
        initial_gate: As for `HMM`: a gate for a first state that depends on covariates.
        dwell: As for `HMM`: the distribution of the length of a stay.
        prior: A `Dirichlet` for the transitions, or a function from `parameters()` to a log-prior.
        initial_prior: A `Dirichlet` for the initial distribution.
        maximizer: The `Newton` for a stationary chain, or under a prior that is not conjugate.

    Examples:
        >>> import emjax as em
        >>> fit = em.fit(em.MarkovChain(2, initial="given"), list("aaabbaaaab"))
        >>> fit.model.levels, fit.model.transition.round(2).tolist()
        (('a', 'b'), [[0.71, 0.29], [0.5, 0.5]])
    """

    example = "3"

    def __init__(
        self,
        n_states: int | None = None,
        *,
        levels: Sequence[str] | Sequence[float] | None = None,
        initial: UserData = None,
        transition: UserData = None,
        gate: CovariateGate | None = None,
        initial_gate: CovariateGate | None = None,
        dwell: Family | None = None,
        prior: PriorLike = None,
        initial_prior: Dirichlet | None = None,
        maximizer: Maximizer | None = None,
    ):
        chain = {"initial": initial, "transition": transition, "dwell": dwell}
        chain |= {"gate": gate, "initial_gate": initial_gate, "initial_prior": initial_prior}
        read = SeenStates.read_levels(levels)
        n_states = len(read) if n_states is None and read else n_states
        super().__init__(SeenStates(0, read), n_states, **chain, prior=prior, maximizer=maximizer)
        if read and len(read) != self.n_states:
            raise RefusalError(f"levels lists {len(read)} states, but there are {self.n_states}")

    @property
    def levels(self) -> tuple | None:
        """The text or number that stands for each state, once it is given or fitted."""
        return self._seen.levels

    @property
    def _seen(self) -> SeenStates:
        assert isinstance(self.components, SeenStates)
        return self.components

    def describe(self) -> str:
        names = self.state_names()
        is_plain = not self.levels or names == super().state_names() or len(names) > 8
        levels = "" if is_plain else f", levels=[{', '.join(names)}]"
        return f"MarkovChain({self.n_states}{levels}{self.selector.describe()})"

    def state_names(self) -> tuple[str, ...]:
        return self._seen.names()

    def own_names(self) -> tuple[str, ...]:
        return self.levels if self.levels and isinstance(self.levels[0], str) else ()

    def possible_states(self, data: Data) -> Bool[np.ndarray, "k rows"]:
        states = np.asarray(self._seen.matches(np.asarray(data.y).T))  # pyright: ignore
        return (
            states
            if data.censoring is None
            else states | (data.censoring.low < data.censoring.high).T
        )

    def bind(self, data: Data) -> Self:
        model, first = self, self.selector.first
        if isinstance(first, GivenStart):
            if data.censoring or data.truncation:
                raise RefusalError("initial='given' takes no censored or truncated states")
            codes = tuple(self._seen.bind(data).codes().tolist())
            model = replace(
                self, selector=replace(self.selector, first=replace(first, codes=codes))
            )
        return super(MarkovChain, model).bind(data)

    def is_exchangeable(self) -> bool:
        return False

    def embed(self, block: Block, scales: Scales) -> Float[Array, "features rows"]:
        """Mark each row's state and its move, since classes of sequences may differ in either."""
        states: Any = self.components.embed(block, scales)
        if self.n_states > _MOST_STATES_TO_PAIR:
            return states
        before = jnp.where(jnp.asarray(block.positions) > 0, jnp.roll(states, block.lanes, 1), 0)
        return jnp.vstack([states, *(before[:, None] * states)])

    def flags(self, counts: Counts, scales: Scales, fixed: Fixed) -> list[Flag]:
        return []  # A state without rows lacks no parameters but its moves.

    def data_flags(self, responsibilities: Responsibilities, fixed: Fixed) -> list[Flag]:
        flags = super().data_flags(responsibilities, fixed)
        if self.transition is None or "transition" in fixed or has_prior(self):
            return flags
        moves = of_counts(responsibilities, "moves").sum(lambda _, own: own.sum((1, 2)))
        has_choice = self.selector.transitions.possible(self.n_states).sum(1) > 1
        is_unseen = has_choice & (moves < _FEW_MOVES * responsibilities.scales.row_weight)
        entries = {"transition": is_unseen[:, None] & (self.transition > 0)}
        message = "a state has no step after it, so the data say nothing of its moves"
        return [*flags, Flag(Status.CONVERGED, message, is_unseen, entries=entries)]
