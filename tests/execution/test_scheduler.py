"""Jobs of any models, on any data, share the scheduler's rounds."""

import numpy as np
import pytest

import emjax as em
from emjax.api.attempt import Attempt, Options
from emjax.execution.scheduler import run_job, together
from emjax.models.problem import validate
from tests.helpers import IRIS, mixture


def counting(name, n_rounds):
    for _ in range(n_rounds):
        yield [name]
    return name


def test_joined_jobs_advance_side_by_side_and_return_in_order():
    joined, rounds = together([counting("a", 3), counting("b", 1), counting("c", 2)], 2), []
    with pytest.raises(StopIteration) as end:
        while True:
            rounds.append("".join(next(joined)))
    assert rounds == ["ab", "a", "ac", "c"]
    assert end.value.value == ["a", "b", "c"]


def test_different_models_in_one_job_end_as_they_do_alone(iris_fit):
    counts = np.random.default_rng(0).poisson(np.repeat([3, 12], 60))
    problems = (mixture(3), IRIS), (em.Mixture(em.Poisson(), 2), counts)
    attempts = [Attempt(validate(*problem), Options(), None) for problem in problems]
    run_job(together(attempt.work.job() for attempt in attempts), 2)
    assert attempts[0].result().starts == iris_fit.starts
    assert attempts[1].result().starts == em.fit(*problems[1]).starts
