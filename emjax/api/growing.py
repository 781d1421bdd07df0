"""The last stage of a selection, in which each candidate is held to those that it contains."""

from collections.abc import Callable
from typing import Any

from emjax.api.attempt import Attempt
from emjax.api.result import Fit
from emjax.execution.scheduler import Job, together
from emjax.families.status import RANKS
from emjax.models.nesting import frees_covariances, with_twins
from emjax.models.switching import Switching
from emjax.parameters.prior import has_prior
from emjax.search import growth
from emjax.search.ladder import Ladder
from emjax.search.search import Search

Entry = tuple[str, int]
"""The name of a candidate's family, and its number of components."""


class Growing:
    """Starts larger candidates from smaller ones, and finds those that still end lower."""

    def __init__(self, attempts: dict[Entry, Attempt], fits: dict[Entry, Fit]):
        """`fits` holds the result of each attempt, and is kept up to date."""
        self.attempts, self.fits = attempts, fits
        models = {name: own.model for (name, _), own in attempts.items() if _is_comparable(own)}
        self._contained = {
            name: [n for n, other in models.items() if n == name or frees_covariances(model, other)]
            for name, model in models.items()
        }

    def job(self) -> Job[None]:
        """Try a few splits of each smaller fit, and then try harder for any that lag."""
        yield from together(self._refitted(entry, self._split) for entry in self.attempts)
        tried: set[tuple[Entry, float]] = set()
        while True:  # One that catches up may leave a larger one behind in its turn.
            ahead = {entry: self._highest_within(entry) for entry in self.attempts}
            due = {
                (e, self.fits[s].log_likelihood) for e, s in ahead.items() if s and self._lags(e, s)
            }
            if not (due := due - tried):
                return
            tried |= due
            yield from together(self._refitted(entry, self._catch_up) for entry, _ in sorted(due))

    def beaten_by(self, entry: Entry) -> Entry | None:
        """Find a candidate that this one contains, and that fits better by more than tolerance."""
        if (smaller := self._highest_within(entry)) is None:
            return None
        search = _final(self.attempts[entry])
        gap = self.fits[smaller].log_likelihood - self.fits[entry].log_likelihood
        return smaller if gap > search.race.margin(search.best) else None

    def _refitted(self, entry: Entry, moves: Callable[[Entry], Job[None]]) -> Job[None]:
        search = _final(self.attempts[entry])
        before = search.n_moves.sum()
        yield from moves(entry)
        if search.n_moves.sum() > before:
            self.fits[entry] = self.attempts[entry].result()

    def _split(self, entry: Entry) -> Job[None]:
        attempt, (name, count) = self.attempts[entry], entry
        smaller = max(
            (e for e in self._regular() if e[0] == name and 1 < e[1] < count), default=None
        )
        # On large data, the ladder has tried such splits on its samples, where they are cheap.
        may_move = isinstance(attempt.work, Search) and isinstance(attempt.model, Switching)
        if smaller and may_move and attempt.options.search and not attempt.work.race.drops_none:
            yield from growth.try_splits(
                _final(attempt), self.fits[smaller]._fitted.live().stand_in
            )

    def _catch_up(self, entry: Entry) -> Job[None]:
        attempt, smaller = self.attempts[entry], self._highest_within(entry)
        if smaller and isinstance(attempt.model, Switching):
            fit = self.fits[smaller]

            def start(copied: Any) -> Any:
                return attempt.layout.stand_in(with_twins(attempt.model, fit._fitted.model, copied))

            yield from growth.catch_up(
                _final(attempt), fit.log_likelihood, fit._fitted.live().counts, start
            )

    def _regular(self) -> list[Entry]:
        return [entry for entry, fit in self.fits.items() if not RANKS[fit.status]]

    def _highest_within(self, entry: Entry) -> Entry | None:
        names = self._contained.get(entry[0], ())
        within = [e for e in self._regular() if e[0] in names and e[1] <= entry[1] and e != entry]
        return max(within, key=lambda e: self.fits[e].log_likelihood, default=None)

    def _lags(self, entry: Entry, smaller: Entry) -> bool:
        fit, search = self.fits[entry], _final(self.attempts[entry])
        gap = self.fits[smaller].log_likelihood - fit.log_likelihood
        return bool(RANKS[fit.status] or gap > 10 * search.race.runs.states.rounding[search.best])


def _final(attempt: Attempt) -> Search:
    """Give an attempt's search on all the rows."""
    return attempt.work.final if isinstance(attempt.work, Ladder) else attempt.work


def _is_comparable(attempt: Attempt) -> bool:
    """Say whether a fit maximises the likelihood, which more components then cannot lower."""
    model, algorithm = attempt.model, attempt.task.algorithm
    held = attempt.task.fixed.at_least_partly_held
    if isinstance(model, Switching) and held & set(model.selector.parameter_names()):
        return False
    return algorithm.maximizes_likelihood and not (algorithm.is_noisy or has_prior(model))
