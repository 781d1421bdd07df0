"""A queue of runs that take turns in a few lanes."""

import jax
import numpy as np
import pytest

import emjax as em
from emjax.execution.lanes import take_turns
from tests.helpers import IRIS, mixture


@pytest.mark.parametrize("width", [1, 3, 16])
def test_every_run_gets_its_own_turns_and_no_others(width):
    generator = np.random.default_rng(width)
    wanted, is_due = generator.integers(1, 9, 16), generator.random(16) < 0.7
    queue = {
        "turns": np.zeros(16, np.int32),
        "value": np.float32(generator.normal(size=(16, 2, 3))),
    }

    def turn(some, places):
        turns = some["turns"] + 1
        return {"turns": turns, "value": 2 * some["value"]}, turns < jax.numpy.array(wanted)[places]

    found = jax.jit(lambda *given: take_turns(turn, *given, width))(queue, is_due)
    assert found["turns"].tolist() == (wanted * is_due).tolist()
    assert (found["value"] == queue["value"] * 2.0 ** (wanted * is_due)[:, None, None]).all()


def test_a_run_in_a_queue_takes_the_path_that_it_takes_alone():
    options = {"algorithm": em.EM(), "tol": 0, "max_iter": 150}
    queued = em.fit(mixture(3), IRIS, restarts=20, init="kmeans++", **options)
    assert {len(trace) for trace in queued.traces} == {151}
    np.testing.assert_allclose(queued.trace, em.fit(queued.start, IRIS, **options).trace, rtol=1e-9)
