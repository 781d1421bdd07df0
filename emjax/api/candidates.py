"""The candidates of a selection, and how the starts are spent among them."""

import itertools
import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from emjax.api.attempt import Attempt, Options
from emjax.api.growing import Entry, Growing
from emjax.api.result import Fit
from emjax.api.series import Series
from emjax.data.data import Data
from emjax.execution.progress import progress_bar
from emjax.execution.scheduler import Job, together
from emjax.families.status import RANKS
from emjax.models.model import block_rows_for
from emjax.models.problem import validate
from emjax.models.switching import Switching
from emjax.runtime.compiling import compiled
from emjax.runtime.notices import silenced
from emjax.runtime.precision import call
from emjax.runtime.refusals import RefusalError
from emjax.runtime.trees import replace

_FIRST_STARTS = 8
_FEW_CANDIDATES = 12
"""Up to this many, every candidate gets all its starts."""

_LEAST_ALLOWANCE = 5.0
"""The gain in log-likelihood that further starts are always thought able to bring."""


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


def badness(candidate: Candidate, criterion: str) -> float:
    """Give a candidate's criterion on the scale of a deviance, so that lower is better."""
    value = getattr(candidate, criterion)
    return -2 * value if criterion == "held_out" else value


class Contest(NamedTuple):
    """What all the candidates are fitted to and judged by."""

    data: Any
    held_out: Any
    criterion: str
    options: Options

    def job(self, templates: dict[str, Switching], counts: list[int]) -> Job[list]:
        """Give every candidate a few starts, and then all of them to those that could win.

        Last, each is started from the smaller ones, and fails if it still fits worse than one.
        """
        rows_for = cache(lambda name: templates[name].read(self.data))
        n_rows = rows_for(next(iter(templates))).n_rows
        series = Series(templates.values(), max([c for c in counts if c <= n_rows], default=1))
        entries = list(itertools.product(templates, counts))
        is_staged = len(entries) > _FEW_CANDIDATES and self.options.tol != 0
        attempts: dict[Entry, Attempt] = {}
        fits: dict[Entry, Fit] = {}
        results: dict[Entry, Any] = {}

        def fitted(entry: Entry, is_last_stage: bool) -> Job[None]:
            try:
                if entry not in attempts:
                    problem = validate(
                        templates[entry[0]].resized(entry[1]),
                        rows_for(entry[0]),
                        self.options.fixed,
                    )
                    attempts[entry] = Attempt(problem, self.options, None, series, _FIRST_STARTS)
                attempt = attempts[entry]
                if is_last_stage:
                    attempt.add_remaining_starts()
                yield from attempt.job(is_hurried=not is_last_stage)
                fits[entry] = attempt.result()
                results[entry] = self._judged(entry, fits[entry])
            except RefusalError as error:
                attempts.pop(entry, None)
                fits.pop(entry, None)
                results[entry] = Failure(*entry, str(error))
            report(min(len(results), len(entries) - 1), None)

        progress = self.options.progress
        with progress_bar(len(entries), progress, "model") as report, silenced(progress is False):
            yield from together(fitted(entry, not is_staged) for entry in entries)
            if is_staged:
                hopeful = self._could_win({entry: results[entry] for entry in attempts})
                yield from together(fitted(entry, True) for entry in hopeful)
            growing = Growing(attempts, dict(fits))
            yield from growing.job()
            for entry, fit in growing.fits.items():
                results[entry] = self._revised(entry, results[entry], fit is fits[entry], growing)
        return [results[entry] for entry in entries]

    def _revised(
        self, entry: Entry, before: Any, is_same: bool, growing: Growing
    ) -> Candidate | Failure:
        """Judge a candidate anew, once it has been started from smaller ones."""
        fit = growing.fits[entry]
        if not RANKS[fit.status] and (smaller := growing.beaten_by(entry)):
            gap = growing.fits[smaller].log_likelihood - fit.log_likelihood
            return Failure(
                *entry,
                f"no regular maximum was found as high as that of {smaller[0]} with {smaller[1]}, "
                f"which it contains; the best was {gap:.3g} lower in log-likelihood. "
                "The data may not support so large a model, or it may need more restarts.",
            )
        try:
            return before if is_same else self._judged(entry, fit)
        except RefusalError as error:  # It had failed, so had not met the held-out data.
            return Failure(*entry, str(error))

    def _judged(self, entry: Entry, fit: Fit) -> Candidate | Failure:
        predictive = None
        if RANKS[fit.status]:
            return Failure(*entry, f"{fit.status}. {fit.status.advice}")
        if self.held_out is not None:
            model, data = validate(fit.model, self.held_out)[:2]  # It may note how these rows lie.
            stand_in = fit._fitted.live().stand_in if isinstance(model, Switching) else model
            predictive = float(call(_log_likelihood, data.y, stand_in, data))
        criteria = fit.aic, fit.bic, fit.icl, predictive
        return Candidate(*entry, fit.log_likelihood, fit.n_parameters, *criteria, fit)

    def _could_win(self, results: dict[Entry, Any]) -> list[Entry]:
        """List those that have no regular maximum yet, or might make up their gap to the best."""
        regular = {e: r for e, r in results.items() if isinstance(r, Candidate)}
        best = min((badness(r, self.criterion) for r in regular.values()), default=math.inf)

        def could_win(candidate: Candidate) -> bool:
            # The more its starts disagree, the more may lie above the best of them.
            ends = [s.log_likelihood for s in candidate.fit.starts if not RANKS[s.status]]
            allowance = _LEAST_ALLOWANCE + max(ends) - float(np.median(ends))
            return not badness(candidate, self.criterion) - 2 * allowance > best

        return [entry for entry in results if entry not in regular or could_win(regular[entry])]


@compiled()
def _log_likelihood(model: Switching, data: Data) -> Any:
    blocks = model.cut(data.with_masked_rows_filled(), block_rows_for(model, data.header()))
    return model.log_likelihood(replace(blocks, is_brief=True))
