"""A caller's mesh or default device, and the loops that an accelerator gets."""

import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import emjax as em
from emjax.engine.options import read_task
from emjax.execution import placement
from emjax.execution.shards.chunks import Shape
from emjax.execution.shards.processes import Processes
from emjax.execution.shards.scan import Scan
from emjax.runtime import code_space, hardware
from emjax.runtime.loops import in_strides
from emjax.runtime.precision import call


@pytest.mark.thorough
def test_every_placement_on_four_devices_gives_the_plain_answer():
    jobs = ["solve", "fit", "scored", "slope", "stepwise", "weighted", "lagged", "many"]
    jobs += ["groups", "sequence"]
    script = Path(__file__).with_name("on_a_mesh.py")
    found = json.loads(subprocess.check_output([sys.executable, script, *jobs], timeout=900))
    assert list(found) == jobs
    for job, ways in found.items():
        for name, numbers in ways.items():
            assert isinstance(numbers, list), f"{job}, {name}: {numbers}"
            np.testing.assert_allclose(numbers, ways["plain"], rtol=1e-7, atol=1e-10, err_msg=name)


def test_a_loop_in_strides_stops_where_a_plain_one_does():
    def ends(turns):
        return jax.vmap(lambda n: in_strides(lambda n: n < 100, lambda n: 2 * n + 1, n, turns))

    starts = jnp.array([0, 5, 99, 100])
    assert ends(1)(starts).tolist() == ends(4)(starts).tolist() == [127, 191, 199, 100]


def test_only_an_accelerator_makes_several_turns_and_only_short_ones(monkeypatch):
    assert hardware.turns_per_test(100) == 1
    monkeypatch.setattr(hardware, "is_cpu", lambda: False)
    assert [hardware.turns_per_test(floats) for floats in (100, 2**23, 2**30)] == [8, 2, 1]


@pytest.mark.thorough
def test_an_accelerators_loops_make_the_same_iterations(monkeypatch):
    y = np.random.default_rng(0).poisson(np.repeat([2, 7], 50)).astype(float)
    start = em.Mixture(em.Poisson(rate=[1, 4]), weights=[0.5, 0.5])

    def results():
        def rate(weights):
            solution = em.solve(start, em.Data(y, weights=weights))
            return solution.model.family.rate[0, 0], solution.n_iter

        jax.clear_caches()
        with jax.enable_x64(True):
            slopes, count = jax.device_get(jax.jit(jax.grad(rate, has_aux=True))(np.ones(100)))
        fit = em.fit(start, y, threads=2)
        return np.r_[slopes, count, fit.n_iter, fit.trace]

    expected, strides = results(), []
    choose = hardware.turns_per_test
    monkeypatch.setattr(hardware, "is_cpu", lambda: False)
    monkeypatch.setattr(
        hardware, "turns_per_test", lambda n: strides.append(choose(n)) or strides[-1]
    )
    found = results()
    jax.clear_caches()
    assert len(strides) >= 3
    assert set(strides) == {8}
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-12)


@pytest.fixture
def pretend(monkeypatch):
    """Make JAX's default device seem to be an accelerator. Nothing may then be computed."""

    def pretend(platform, gigabytes=16):
        stats = {"bytes_limit": gigabytes * 2**30}
        device = SimpleNamespace(platform=platform, memory_stats=lambda: stats)
        monkeypatch.setattr(hardware, "device", lambda: device)
        monkeypatch.setattr(hardware, "_agreed_bytes", None)

    return pretend


COUNTS = np.array([1.0, 2, 3, 11, 12, 13])
START = em.Mixture(em.Poisson(rate=[1, 4]), weights=[0.5, 0.5])


@pytest.mark.parametrize(
    "use",
    [
        em.fit,
        em.solve,
        em.step,
        em.standard_errors,
        em.sample_posterior,
        em.Mixture.predict,
        lambda model, y: em.fit(model, em.Stream([y])),
    ],
)
def test_a_tpu_refuses_float64_and_says_what_to_do(pretend, use):
    pretend("tpu")
    with pytest.raises(ValueError, match=r"\(tpu\) lacks float64.*float32.*default_device"):
        use(START, COUNTS)


def test_float32_passes_on_a_tpu_and_float64_on_a_gpu(pretend):
    for platform, dtype in ("tpu", np.float32), ("gpu", np.float64):
        pretend(platform)
        assert call(lambda y: y, y := COUNTS.astype(dtype), y).dtype == dtype


def test_hosts_whose_devices_differ_in_memory_lay_out_alike(pretend, monkeypatch):
    y = np.random.default_rng(0).normal(size=(500, 40))
    scan = Scan(em.Mixture(em.Gaussian(), 2), em.Stream([y]), (), 0, Processes())
    task = read_task(*scan.problem[:3], None, "gain", None, 10)
    monkeypatch.setattr(code_space, "drop_all", lambda: None)
    monkeypatch.setattr(
        placement, "shard", lambda scan, _, rows: Shape.of(scan.summary, rows, 10**9).capacity
    )

    def layout(own, others):
        pretend("gpu", own)
        scan.processes = SimpleNamespace(gather=lambda own: [own, *(n * 2**30 for n in others)])
        return placement.place_in_shards(scan, task, 8, 1, mesh="mesh")[:2]

    assert layout(80, [16]) == layout(16, [80]) == layout(16, []) != layout(80, [])


@pytest.fixture
def without_a_cpu_backend(monkeypatch):
    """As under JAX_PLATFORMS=cuda."""
    local_devices = jax.local_devices

    def others_only(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return local_devices(backend=backend)

    monkeypatch.setattr(jax, "local_devices", others_only)


def test_without_a_cpu_backend_a_stream_is_refused_with_the_remedy(without_a_cpu_backend):
    with pytest.raises(ValueError, match="JAX_PLATFORMS=cuda,cpu"):
        em.fit(START, em.Stream([COUNTS]))


def test_without_a_cpu_backend_a_gradient_lowers_with_no_callback(without_a_cpu_backend):
    def rate(weights):
        return em.solve(em.Poisson(rate=1.0), em.Data(np.arange(7), weights=weights)).model.rate[0]

    with pytest.warns(em.FitWarning, match="no warning can say so.*JAX_PLATFORMS=cuda,cpu"):
        exported = jax.export.export(jax.jit(jax.grad(rate)), platforms=["cuda"])(np.ones(7, "f4"))
    assert "xla_ffi_python" not in exported.mlir_module()
