"""From the flags of a chain to the arguments of `HMM` and `MarkovChain`."""

from argparse import Namespace
from typing import Any

import numpy as np

import emjax
from emjax.cli.columns import Numbers
from emjax.runtime.refusals import RefusalError

_FIRST_ERRORS = 0.1
"""The share of a state's rows that are taken to be misclassified, at the start."""


class States:
    """The states as flags name them: by their values if a column shows them, or else by number."""

    def __init__(self, options: Namespace, numbers: Numbers, count: int):
        self.levels: list = list(range(count))
        if options.markov or options.misclassified:
            if len(columns := numbers.uses.y) != 1:
                raise RefusalError(f"name the column of states by --columns, among {columns}")
            seen = np.unique(numbers.y[~np.isnan(numbers.y)]).tolist()
            self.levels = list(dict(numbers.uses.levels).get(columns[0]) or seen)
            if len(self.levels) != count:
                raise RefusalError(
                    f"column {columns[0]!r} has {len(self.levels)} states, not {count}"
                )
        self.names = [own if isinstance(own, str) else f"{own:g}" for own in self.levels]

    def number(self, name: str, flag: str) -> int:
        """Find the number of the state that a flag names."""
        if name not in self.names:
            raise RefusalError(f"{flag} names {name!r}, and the states are {', '.join(self.names)}")
        return self.names.index(name)

    def marks(self, moves: list[tuple[str, str]], flag: str) -> np.ndarray:
        """Mark the pairs of states that a flag lists."""
        marks = np.zeros((len(self.names),) * 2, bool)
        for origin, end in moves:
            marks[self.number(origin, flag), self.number(end, flag)] = True
        return marks

    def misclassifying(self, moves: list[tuple[str, str]]) -> emjax.Categorical:
        """Make the family in which each state is seen as itself, or as the listed others."""
        errors = self.marks(moves, "--misclassified") & ~np.eye(len(self.names), dtype=bool)
        odds = np.eye(len(errors)) + _FIRST_ERRORS * errors
        return emjax.Categorical([self.levels], probabilities=odds / odds.sum(1, keepdims=True))


def chain_arguments(options: Namespace, numbers: Numbers, states: States) -> dict[str, Any]:
    """Give the arguments that describe the first state, the moves and the stays."""
    initial, stay = options.initial, np.eye(len(states.names), dtype=bool)
    if initial not in (None, "stationary", "given"):
        initial = stay[states.number(initial, "--initial")]
    arguments = {"initial": initial, "dwell": _dwell(options.dwell)}
    arguments["initial_gate"] = emjax.SoftmaxGate() if numbers.uses.initial_x else None
    allowed = states.marks(options.allowed, "--allowed") & ~stay if options.allowed else ~stay
    if options.rates:
        exact = [states.number(name, "--exact") for name in options.exact or ()]
        chosen = options.gate_on and np.argwhere(states.marks(options.gate_on, "--gate-on"))
        rates = emjax.Rates(allowed, exact=exact, covariates_on=chosen)
        return arguments | {"transition": rates, "gate": None}
    if options.allowed:
        odds = allowed + (0 if options.dwell else len(stay) * stay)
        if not odds.any(1).all():
            raise RefusalError("with --dwell, --allowed must list a move out of every state")
        arguments["transition"] = odds / odds.sum(1, keepdims=True)
    return arguments


def _dwell(how: str | int | None) -> Any:
    if isinstance(how, int):
        return emjax.Categorical(how)
    return how and (emjax.Poisson() if how == "poisson" else emjax.NegativeBinomial())
