"""The candidates of a selection: how they share the starts, and start from smaller ones.

Candidates are padded to one capacity, and a Gaussian's structure is made a value too
(`models/idle.py`), so that they share compiled code. Those of one size share their partitions.
Last, they are started from those that they contain, and fail if they still end lower.
"""

import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from emjax.api.attempt import Attempt, Options
from emjax.api.result import Fit
from emjax.execution.layouts import Series
from emjax.execution.progress import progress_bar
from emjax.execution.scheduler import Job, together
from emjax.families.status import RANKS
from emjax.models.model import Resizable
from emjax.models.nesting import frees_covariances
from emjax.models.problem import validate
from emjax.models.switching import Switching
from emjax.parameters.prior import has_prior
from emjax.runtime.aliases import UserData
from emjax.runtime.notices import silenced
from emjax.runtime.refusals import RefusalError
from emjax.search import growth

_FEW_CANDIDATES = 12
"""Up to this many, every candidate gets all its starts."""

_LEAST_ALLOWANCE = 5.0
"""The gain in log-likelihood that further starts are always thought able to bring."""
Entry = tuple[str, int]
"""The name of a candidate's family, and its number of components."""


class Candidate(NamedTuple):
    """One line of a selection's table.

    Attributes:
        family: The name of the candidate's family.
        components: Its number of components or states.
        log_likelihood: The log-likelihood of the data that it was fitted to.
        n_parameters: Its number of free parameters.
        aic: Akaike's criterion.
        bic: The Bayesian information criterion.
        icl: BIC plus a penalty for the uncertainty of the labels.
        held_out: The log-likelihood of the held-out data, or None if there are none.
        fit: Its `Fit`.
    """

    family: str
    components: int
    log_likelihood: float
    n_parameters: int
    aic: float
    bic: float
    icl: float
    held_out: float | None
    fit: Fit

    @property
    def bic_units(self) -> float:
        """BIC by the number of groups or sequences."""
        return self.fit.bic_units

    @property
    def sabic(self) -> float:
        """BIC with an adjusted sample size."""
        return self.fit.sabic

    @property
    def caic(self) -> float:
        """The consistent AIC."""
        return self.fit.caic

    @property
    def n_starts(self) -> int:
        """How many starts this candidate was given."""
        return len(self.fit.starts)

    @property
    def n_agreed(self) -> int:
        """How many of them reached its maximum."""
        return self.fit.n_agreed


class Failure(NamedTuple):
    """A candidate that reached no regular maximum.

    Attributes:
        family: The name of the candidate's family.
        components: Its number of components or states.
        reason: What went wrong.
    """

    family: str
    components: int
    reason: str


Result = Candidate | Failure


def badness(candidate: Candidate, criterion: str) -> float:
    """Give a candidate's criterion on the scale of a deviance, so that lower is better."""
    value = getattr(candidate, criterion)
    return -2 * value if criterion == "held_out" else value


class Contest(NamedTuple):
    """What all the candidates are fitted to and judged by."""

    data: UserData
    held_out: UserData
    criterion: str
    options: Options

    def job(self, templates: dict[str, Resizable], counts: list[int]) -> Job[list[Result]]:
        """Give every candidate a few starts, and then all of them to those that could win.

        Last, each is started from the smaller ones, and fails if it still fits worse than one.
        """
        rows_for = cache(lambda name: templates[name].read(self.data))
        n_rows = rows_for(next(iter(templates))).n_rows
        series = Series([*templates.values()], max([c for c in counts if c <= n_rows], default=1))
        entries = list(itertools.product(templates, counts))
        is_staged = len(entries) > _FEW_CANDIDATES and self.options.tol != 0
        attempts: dict[Entry, Attempt] = {}
        fits: dict[Entry, Fit] = {}
        results: dict[Entry, Result] = {}
        judged = cache(self._judged)

        def fitted(entry: Entry, is_hurried: bool) -> Job[None]:
            name, count = entry
            try:
                if entry not in attempts:
                    model, fixed = templates[name].resized(count), self.options.fixed
                    problem = validate(model, rows_for(name), fixed)
                    attempts[entry] = Attempt(problem, self.options, None, series)
                yield from attempts[entry].work.job(is_hurried)
                fits[entry] = attempts[entry].refined_result()
                results[entry] = judged(entry, fits[entry])
            except RefusalError as error:
                attempts.pop(entry, None)
                fits.pop(entry, None)
                results[entry] = Failure(*entry, str(error))
            report(min(len(results), len(entries) - 1), None)

        progress = self.options.progress
        with progress_bar(len(entries), progress, "model") as report, silenced(progress is False):
            yield from together(fitted(entry, is_staged) for entry in entries)
            hopeful = list(attempts)
            if is_staged:
                hopeful = self._could_win({entry: results[entry] for entry in attempts})
                yield from together(fitted(entry, False) for entry in hopeful)
            growing = Growing(attempts, fits)
            yield from growing.job(hopeful)
            for entry, fit in fits.items():
                reason = growing.shortfall(entry)
                results[entry] = Failure(*entry, reason) if reason else judged(entry, fit)
        return [results[entry] for entry in entries]

    def _judged(self, entry: Entry, fit: Fit) -> Result:
        predictive = None
        if self.criterion == "bic_units" and fit.n_units <= 1:
            reason = f"the data are one {fit._fitted.unit}, so bic_units has no penalty; use 'bic'"
            return Failure(*entry, reason)
        if RANKS[fit.status]:
            return Failure(*entry, f"{fit.status}. {fit.status.advice}")
        if self.held_out is not None:
            try:
                bound, data = validate(fit.model, self.held_out)[:2]
            except RefusalError as error:
                return Failure(*entry, str(error))
            predictive = fit._fitted.live().passes.log_likelihood_of(bound, data)
        criteria = fit.aic, fit.bic, fit.icl, predictive
        return Candidate(*entry, fit.log_likelihood, fit.n_parameters, *criteria, fit)

    def _could_win(self, results: dict[Entry, Result]) -> list[Entry]:
        """List those that have no regular maximum yet, or might make up their gap to the best."""
        regular = {e: r for e, r in results.items() if isinstance(r, Candidate)}
        best = min((badness(r, self.criterion) for r in regular.values()), default=math.inf)

        def could_win(candidate: Candidate) -> bool:
            # The more its starts disagree, the more may lie above the best of them.
            ends = [s.log_likelihood for s in candidate.fit.starts if not RANKS[s.status]]
            allowance = _LEAST_ALLOWANCE + max(ends) - float(np.median(ends))
            return not badness(candidate, self.criterion) - 2 * allowance > best

        return [entry for entry in results if entry not in regular or could_win(regular[entry])]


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

    def job(self, hopeful: list[Entry]) -> Job[None]:
        """Split smaller fits for those that could win or that lag. Then try harder for the last."""
        due = [entry for entry in self.attempts if entry in hopeful or self._ahead_of(entry)]
        yield from together(self._refitted(entry, self._split) for entry in due)
        tried: set[tuple[Entry, float]] = set()
        while True:  # One that catches up may leave a larger one behind in its turn.
            ahead = {entry: self._ahead_of(entry) for entry in self.attempts}
            lagging = {(e, self.fits[s].log_likelihood) for e, s in ahead.items() if s} - tried
            if not lagging:
                return
            tried |= lagging
            yield from together(self._refitted(e, self._catch_up) for e, _ in sorted(lagging))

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
            self.fits[entry] = self.attempts[entry].refined_result()

    def _split(self, entry: Entry) -> Job[None]:
        attempt, (name, count) = self.attempts[entry], entry
        smaller = [e for e in self._regular_like(entry) if e[0] == name and 1 < e[1] < count]
        # On large data, the ladder has tried such splits on its samples, where they are cheap.
        if smaller and attempt.options.search and not attempt.work.stages:
            yield from growth.try_splits(attempt.work.final, self.fits[max(smaller)]._fitted.model)

    def _catch_up(self, entry: Entry) -> Job[None]:
        if smaller := self._highest_within(entry):
            attempt, fit = self.attempts[entry], self.fits[smaller]
            low = fit._fitted.model, fit.log_likelihood, fit._fitted.live().counts
            yield from growth.catch_up(attempt.work.final, attempt.model, *low)

    def _regular_like(self, entry: Entry) -> list[Entry]:
        """List the regular fits that have this one's parameters, as noise alone does not."""
        wanted = self.attempts[entry].model.parameter_names()
        alike = (e for e in self.fits if self.attempts[e].model.parameter_names() == wanted)
        return [e for e in alike if not RANKS[self.fits[e].status]]

    def _highest_within(self, entry: Entry) -> Entry | None:
        names = self._contained.get(entry[0], ())
        others = (e for e in self._regular_like(entry) if e != entry)
        within = [e for e in others if e[0] in names and e[1] <= entry[1]]
        return max(within, key=lambda e: self.fits[e].log_likelihood, default=None)

    def _ahead_of(self, entry: Entry) -> Entry | None:
        """Find the best fit that this one contains, if this one is lower or is not regular."""
        if (smaller := self._highest_within(entry)) is None:
            return None
        fit, search = self.fits[entry], self.attempts[entry].work.final
        gap = self.fits[smaller].log_likelihood - fit.log_likelihood
        is_lower = gap > 10 * search.race.runs.states.rounding[search.best]
        return smaller if RANKS[fit.status] or is_lower else None


def _is_comparable(attempt: Attempt) -> bool:
    """Say whether a fit maximises the likelihood, which more components then cannot lower."""
    model, algorithm = attempt.model, attempt.task.algorithm
    held = attempt.task.fixed.at_least_partly_held
    if isinstance(model, Switching) and held & set(model.selector.parameter_names()):
        return False
    return algorithm.maximizes_likelihood and not has_prior(model)
