"""How each start of a fit ended."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from emjax.families.status import Status
from emjax.inference.tables import Reported, Summary, report
from emjax.search.race import best_first
from emjax.search.search import Stage

_MAXIMA_SHOWN = 12


class Outcome(NamedTuple):
    """The end of one start.

    Attributes:
        init: The method that made the start, or "given".
        status: How its run ended.
        log_likelihood: Its last objective: the log-likelihood plus any log-prior.
        n_iter: The iterations that it made.

    On large data most starts see only a sample, and `sample_rows` is then its size.
    """

    init: str
    status: Status
    log_likelihood: float
    n_iter: int

    @property
    def sample_rows(self) -> int | None:
        """The size of the sample on which the run ended, or None if it ran on all the rows.

        For a run on a sample, `log_likelihood` is an estimate of that on all the rows.
        """
        return getattr(self, "_sample_rows", None)


class _OnSample(Outcome):
    """An outcome with a further attribute, which still unpacks into four."""

    _sample_rows: int

    def __repr__(self) -> str:
        return f"{Outcome(*self)!r} on a sample of {self._sample_rows:,} rows"


def on_sample(outcome: Outcome, rows: int | None) -> Outcome:
    """Mark an outcome as that of a run on a sample of so many rows. None leaves it as it is."""
    if rows is None:
        return outcome
    marked = _OnSample(*outcome)
    marked._sample_rows = int(rows)
    return marked


def outcomes_of(
    stages: list[Stage], methods: list[str]
) -> tuple["Outcomes", tuple[np.ndarray, ...]]:
    """Give each start the outcome and trace of its best descendant on the most rows."""
    outcomes, traces = {}, {}
    for stage in _on_all_rows(stages):
        for run in best_first(stage.statuses, stage.objectives)[::-1]:
            origin, trace = stage.origins[run], stage.traces[run]
            end = Status(stage.statuses[run]), float(stage.objectives[run]), len(trace) - 1
            outcomes[origin] = on_sample(Outcome(methods[origin], *end), stage.sample_rows)
            traces[origin] = trace
    origins = sorted(outcomes)
    return Outcomes(outcomes[i] for i in origins), tuple(traces[i] for i in origins)


def _on_all_rows(stages: list[Stage]) -> list[Stage]:
    """Shift the objectives and traces of each sample to estimate those on all the rows.

    A sample misses the level of the log-likelihood by far more than it misses a difference.
    """
    shifted = stages[-1:]
    for stage in stages[-2::-1]:
        later = shifted[0]
        objectives = (later.objectives - later.gains)[stage.followed] + stage.gaps
        with np.errstate(invalid="ignore"):
            shifts = np.nan_to_num(objectives - stage.objectives, posinf=0, neginf=0)
        traces = [trace + shift for trace, shift in zip(stage.traces, shifts)]
        shifted.insert(0, stage._replace(objectives=stage.objectives + shifts, traces=traces))
    return shifted


class Outcomes(Reported, tuple[Outcome, ...]):
    """Every start's outcome, in the order of the starts. It prints as a table of the maxima."""

    def _report(self) -> Summary:
        groups: dict[tuple[str, str], list[Outcome]] = {}
        for outcome in sorted(self, key=lambda outcome: -outcome.log_likelihood):
            at_maximum = outcome.status not in (Status.DROPPED, Status.COLLAPSED, Status.NON_FINITE)
            maximum = f"{outcome.log_likelihood:.3f}" if at_maximum else ""
            maximum = f"about {maximum}" if maximum and outcome.sample_rows else maximum
            groups.setdefault((str(outcome.status), maximum), []).append(outcome)
        maxima_first = sorted(groups.items(), key=lambda item: not item[0][1])
        rows = [[status, maximum, str(len(group))] for (status, maximum), group in maxima_first]
        n_maxima = sum(bool(maximum) for _, maximum in groups)
        if n_maxima > _MAXIMA_SHOWN + 1:
            lower = sum(int(row[2]) for row in rows[_MAXIMA_SHOWN:n_maxima])
            rows[_MAXIMA_SHOWN:n_maxima] = [["others", "lower", str(lower)]]
        sampled = self.describe_sample()
        notes = [f"{sampled}, so their log-likelihoods are estimates"] if sampled else []
        return report("", [[["status", "log-likelihood", "starts"], *rows]], footnotes=notes)

    def describe_sample(self) -> str | None:
        """Say how many starts ended on a sample of the rows, if any did."""
        sizes = [outcome.sample_rows for outcome in self if outcome.sample_rows]
        if not sizes:
            return None
        more = " or more" if max(sizes) > min(sizes) else ""
        return f"{len(sizes)} of {len(self)} ended on a sample of {min(sizes):,} rows{more}"

    def count_like(self, start: int, margin: float) -> int:
        """Count the starts that ended as this one did, and within `margin` of its likelihood."""
        _, status, height, _ = self[start]
        return sum(s.status == status and abs(s.log_likelihood - height) <= margin for s in self)

    def count_by_status(self) -> str:
        """Say how many starts ended in each way, such as "30 converged, 2 dropped"."""
        counts = Counter(outcome.status for outcome in self)
        return ", ".join(f"{counts[status]} {status}" for status in sorted(counts))
