"""Which of the runs on a sample are worth more rows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from emjax.families.status import RANKS, Status
from emjax.search.local_races import Entrant
from emjax.search.race import Race
from emjax.search.search import Search

_LEAST_STEPS = 5


class Finalists(NamedTuple):
    """The runs that go on, the leader first, and how the runs of the race are measured by them."""

    entrants: list[Entrant]
    followed: Int[np.ndarray, " runs"]
    """For each run, the nearest finalist that it did not end above."""
    gaps: Float[np.ndarray, " runs"]
    """How far it ended above that one: exactly 0 if they reached the same maximum."""


def choose_finalists(search: Search, chance: float, most: int) -> Finalists:
    """Choose the best runs that are unlike each other and within `chance` of the leader."""
    race = search.race
    own = [Entrant(race.runs, run, run) for run in range(len(race.runs))]
    chosen = [own[best := search.best]]
    # On more rows, a spurious component may turn out to be real.
    worst_rank = RANKS[Status.SPURIOUS]
    floor = race.objectives[best] - chance * race.unit
    close = [e for e in own + search.also_rans if e.objective > floor and e.rank <= worst_rank]
    close = list(filter(_has_settled, close))
    for entrant in sorted(close, key=lambda entrant: (entrant.rank, -entrant.objective)):
        if len(chosen) < most and not any(_are_alike(entrant, other, race) for other in chosen):
            chosen.append(entrant)

    places = np.array([place for place, e in enumerate(chosen) if e.runs is race.runs])
    with np.errstate(invalid="ignore"):
        gaps = race.objectives[:, None] - [chosen[place].objective for place in places]
        gaps = np.where(np.abs(gaps) <= race.margin(best), 0, gaps)
    nearest = np.where(gaps <= 0, gaps, -np.inf).argmax(1)
    return Finalists(chosen, places[nearest], gaps[np.arange(len(gaps)), nearest])


def _has_settled(entrant: Entrant) -> bool:
    """Rule out a run that was dropped so early that it may only be on its way to the leader."""
    runs, run, _ = entrant
    return runs.states.n_iter[run] >= _LEAST_STEPS or not runs.unfinished()[run]


def _are_alike(one: Entrant, other: Entrant, race: Race) -> bool:
    """Tell by the sizes of their components whether two runs differ in only a few rows."""
    sizes = [np.sort(entrant.runs.states.counts[entrant.run]) for entrant in (one, other)]
    return np.allclose(sizes[0], sizes[1], 0.05, 2 * race.unit)
