"""The last stage of a selection, in which each candidate is held to those that it contains."""

from collections.abc import Callable

from emjax.api.attempt import Attempt
from emjax.api.result import Fit
from emjax.execution.scheduler import Job, together
from emjax.families.status import RANKS
from emjax.models.nesting import frees_covariances
from emjax.models.switching import Switching
from emjax.parameters.prior import has_prior
from emjax.search import growth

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
            lagging = [(e, s) for e, s in ahead.items() if s and self._lags(e, s)]
            due = {(entry, self.fits[s].log_likelihood) for entry, s in lagging} - tried
            if not due:
                return
            tried |= due
            yield from together(self._refitted(entry, self._catch_up) for entry, _ in sorted(due))

    def shortfall(self, entry: Entry) -> str | None:
        """Say so if a regular fit is worse, beyond tolerance, than one that it contains."""
        fit, search = self.fits[entry], self.attempts[entry].work.final
        if RANKS[fit.status] or (smaller := self._highest_within(entry)) is None:
            return None
        gap = self.fits[smaller].log_likelihood - fit.log_likelihood
        if not gap > search.race.margin(search.best):
            return None
        return (
            f"no regular maximum was found as high as that of {smaller[0]} with {smaller[1]}, "
            f"which it contains; the best was {gap:.3g} lower in log-likelihood. "
            "The data may not support so large a model, or it may need more restarts."
        )

    def _refitted(self, entry: Entry, moves: Callable[[Entry], Job[None]]) -> Job[None]:
        search = self.attempts[entry].work.final
        before = search.n_moves.sum()
        if search.model.traits.has_selector:
            yield from moves(entry)
        if search.n_moves.sum() > before:
            self.fits[entry] = self.attempts[entry].result()

    def _split(self, entry: Entry) -> Job[None]:
        attempt, (name, count) = self.attempts[entry], entry
        smaller = [e for e in self._regular() if e[0] == name and 1 < e[1] < count]
        # On large data, the ladder has tried such splits on its samples, where they are cheap.
        if smaller and attempt.options.search and not attempt.work.stages:
            yield from growth.try_splits(attempt.work.final, self.fits[max(smaller)]._fitted.model)

    def _catch_up(self, entry: Entry) -> Job[None]:
        if smaller := self._highest_within(entry):
            attempt, fit = self.attempts[entry], self.fits[smaller]
            low = fit._fitted.model, fit.log_likelihood, fit._fitted.live().counts
            yield from growth.catch_up(attempt.work.final, attempt.model, *low)

    def _regular(self) -> list[Entry]:
        return [entry for entry, fit in self.fits.items() if not RANKS[fit.status]]

    def _highest_within(self, entry: Entry) -> Entry | None:
        names = self._contained.get(entry[0], ())
        within = [e for e in self._regular() if e[0] in names and e[1] <= entry[1] and e != entry]
        return max(within, key=lambda e: self.fits[e].log_likelihood, default=None)

    def _lags(self, entry: Entry, smaller: Entry) -> bool:
        fit, search = self.fits[entry], self.attempts[entry].work.final
        gap = self.fits[smaller].log_likelihood - fit.log_likelihood
        return bool(RANKS[fit.status] or gap > 10 * search.race.runs.states.rounding[search.best])


def _is_comparable(attempt: Attempt) -> bool:
    """Say whether a fit maximises the likelihood, which more components then cannot lower."""
    model, algorithm = attempt.model, attempt.task.algorithm
    held = attempt.task.fixed.at_least_partly_held
    if isinstance(model, Switching) and held & set(model.selector.parameter_names()):
        return False
    return algorithm.maximizes_likelihood and not has_prior(model)
