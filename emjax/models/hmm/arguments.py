"""From the arguments of `HMM` and `MarkovChain` to the parts of a chain."""

from emjax.models.gates import CovariateGate
from emjax.models.hmm.chain import Chain
from emjax.models.hmm.first_state import FirstState, FreeStart, GivenStart, StationaryStart
from emjax.models.hmm.gated import GatedStart, GatedTransitions
from emjax.models.hmm.rates import Rates
from emjax.models.hmm.stays import read_stays
from emjax.models.hmm.transitions import FreeTransitions, Transitions
from emjax.parameters.dirichlet import Dirichlet
from emjax.runtime.aliases import UserData
from emjax.runtime.precision import optional_floats
from emjax.runtime.refusals import RefusalError


def read_chain(
    initial: UserData,
    transition: UserData,
    gate: object,
    initial_gate: object,
    dwell: object,
    initial_prior: object,
) -> Chain:
    """Check the arguments that describe a chain against each other, and make it."""
    first = _first_state(initial, initial_gate, initial_prior)
    if dwell is not None and first.follows_transitions:
        raise RefusalError(
            "with dwell the first stay begins at the first step, so initial cannot be 'stationary'"
        )
    stays = None if dwell is None else read_stays(dwell)
    return Chain(first, _transitions(transition, gate), stays)


def _first_state(initial: UserData, gate: object, prior: object) -> FirstState:
    if not isinstance(prior, Dirichlet | None):
        raise TypeError(f"initial_prior must be an emjax.Dirichlet, not {prior!r}")
    if isinstance(initial, str):
        kinds = {kind.keyword: kind for kind in (StationaryStart, GivenStart)}
        if initial not in kinds:
            raise RefusalError(
                f"initial must be probabilities, 'stationary' or 'given', not {initial!r}"
            )
        if gate is not None or prior is not None:
            raise RefusalError(
                f"initial={initial!r} allows neither an initial_gate nor an initial_prior"
            )
        return kinds[initial]()
    if gate is None:
        return FreeStart(prior, initial=optional_floats(initial, "initial"))
    if not isinstance(gate, CovariateGate) or prior is not None:
        raise TypeError("initial_gate must be an emjax.SoftmaxGate(), and takes no initial_prior")
    return GatedStart(gate, optional_floats(initial, "initial"))


def _transitions(transition: UserData, gate: object) -> Transitions:
    if isinstance(transition, Rates):
        if gate is not None:
            raise TypeError("Rates takes no gate; its rates depend on any gate_x by themselves")
        return transition
    matrix = optional_floats(transition, "transition")
    if gate is None:
        return FreeTransitions(transition=matrix)
    if not isinstance(gate, CovariateGate):
        raise TypeError(f"gate must be an emjax.SoftmaxGate() or a NeuralGate, not {gate!r}")
    return GatedTransitions(gate, matrix)
