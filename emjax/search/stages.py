"""The record of a search on samples, and what it implies for all the rows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Stage(NamedTuple):
    """How the runs on one set of rows ended. Each array has an entry for each run."""

    sample_rows: int | None
    """The size of the sample, or None for all the rows."""
    origins: Int[np.ndarray, " runs"]
    """The start that each run descends from."""
    statuses: Int[np.ndarray, " runs"]
    objectives: Float[np.ndarray, " runs"]
    gains: Float[np.ndarray, " runs"]
    """How much of its objective each run owes to moves on these rows."""
    traces: list[np.ndarray]
    followed: Int[np.ndarray, " runs"] | None = None
    """The run of the next stage by which each is measured: its own, if it went on."""
    gaps: Float[np.ndarray, " runs"] | None = None
    """How far above that run it ended here: exactly 0 if they reached the same maximum."""
    n_promoted: int = 0
    """How many runs began the next stage."""


def on_all_rows(stages: list[Stage]) -> list[Stage]:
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
