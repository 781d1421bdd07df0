"""How long random moves go on: until they have failed for longer than the doubt about the leader.

Work is counted by the plan's estimate of its cost, so a fit does not depend on the machine's speed.
"""

from typing import NamedTuple

import numpy as np

from emjax.execution.plan import USUAL_STARTS

CONSENSUS = 0.6
"""If this share of the different starts agree, no random move is tried."""

_DEEPEST = 4
_USUAL_ITERATIONS, _USUAL_FAILURES, _LEAST_FAILURES, _MOST_FAILURES = 50, 150, 80, 500
_RACES_WITHOUT_GAIN, _LEAST_WITHOUT_GAIN = 6, 1600
_RACES_OF_WORK, _LEAST_WORK, _MOST_WORK = 16, 3000, 12_000
"""The budget, in the plan's milliseconds: so many times the work of the race, within limits."""
_LEAST_GENERATIONS, _LEAST_BROODS, _FIRST_BROODS, _MOST_BROODS = 8, 2, 16, 24
_ITERATIONS_OF_A_BROOD = 200


def depth_for(n_starts: int) -> float | None:
    """Scale the random moves to the number of starts. Whoever asks for few is in a hurry."""
    share = n_starts / USUAL_STARTS
    return min(share**2, share**0.5, _DEEPEST) if n_starts > 1 else None


class Spent(NamedTuple):
    """An amount of searching."""

    broods: int = 0
    work: float = 0.0


class Patience(NamedTuple):
    """The limits of a search, as its race has set them."""

    depth: float
    n_starts: int
    iterations: float
    """How many a start made, on average. The flatter a likelihood, the more maxima it hides."""
    milliseconds: float
    """What the plan expects each to cost."""
    has_many: bool
    """Whether the components are so many that splits and merges have done most of the work."""

    def broods_due(self, agreement: float, spent: Spent, at_last_gain: Spent) -> int:
        """Choose how many broods the next generation has: none, to end the search.

        `agreement` is the share of the different starts that lead to the leader's maximum.
        """
        if (
            not agreement and self.depth < 1
        ):  # A regular maximum that none found takes a full search.
            return 0
        doubt = self.depth * max(1 - agreement / CONSENSUS, 0) ** 1.5
        race = self.n_starts * self.iterations * self.milliseconds
        flatness = (self.iterations / _USUAL_ITERATIONS) ** 2
        failures = doubt * np.clip(_USUAL_FAILURES * flatness, _LEAST_FAILURES, _MOST_FAILURES)
        in_vain = doubt * max(_RACES_WITHOUT_GAIN * race, _LEAST_WITHOUT_GAIN)
        most_work = _MOST_WORK * (0.4 if self.has_many else 1)
        budget = self.depth * np.clip(_RACES_OF_WORK * race, _LEAST_WORK, most_work)
        if spent.work >= min(budget, at_last_gain.work + in_vain):
            return 0
        affordable = budget / (_LEAST_GENERATIONS * _ITERATIONS_OF_A_BROOD * self.milliseconds)
        left = at_last_gain.broods + failures - spent.broods
        # Small generations build on each other's gains. Once those are rare, large ones save calls.
        most = np.clip(spent.broods / 4, _FIRST_BROODS, _MOST_BROODS)
        return max(round(min(left, np.clip(affordable, _LEAST_BROODS, most))), 0)
