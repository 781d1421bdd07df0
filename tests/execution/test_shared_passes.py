"""Threads that share a pass give the iterations of one thread, and compile little."""

import numpy as np
import pytest

import emjax as em
from emjax.execution import plan

SIDES = np.repeat(np.arange(600) % 3 == 0, 5)
Y = np.random.default_rng(0).normal(3.0 * SIDES[:, None], size=(len(SIDES), 2))
UNEVEN_GROUPS = np.where(SIDES, np.arange(len(Y)) // 5, 1000 + np.arange(len(Y)))
START = em.Gaussian("diag", mean=[[0.5, 0], [2, 2]], covariance=np.ones((2, 2)))
STEPS = {"algorithm": em.EM(), "tol": 0, "max_iter": 3, "threads": 2}


@pytest.fixture(autouse=True)
def sharing_even_if_cheap(monkeypatch):
    monkeypatch.setattr(plan, "_WORK_PER_MILLISECOND", 1e3)
    monkeypatch.setattr(plan, "capacity_for", lambda data: None)


def test_other_numbers_of_rows_reuse_the_m_step(traces):
    em.fit(em.Mixture(START), Y, **STEPS)
    assert any("_finish_pass" in str(name) for name in traces)
    traces.clear()
    em.fit(em.Mixture(START), Y[:2000], **STEPS)
    assert any("e_step" in str(name) for name in traces)
    assert not any("_finish_pass" in str(name) for name in traces)


@pytest.mark.quick_cases("groups")
@pytest.mark.parametrize("case", ["rows", "groups", "shared", "sequences"])
def test_a_shared_pass_gives_the_steps_of_the_compiled_loop(case):
    models = {"sequences": em.HMM(START), "shared": em.Mixture(START, shared="covariance")}
    model = models.get(case, em.Mixture(START))
    data = {"groups": em.Data(Y, groups=UNEVEN_GROUPS), "sequences": np.split(Y, 30)}.get(case, Y)
    shared, alone = (em.fit(model, data, **STEPS | {"threads": n}) for n in (2, 1))
    np.testing.assert_allclose(shared.trace, alone.trace, rtol=1e-11)
