import atexit
import os
import shutil
import signal
import tempfile

import jax
import pytest

import emjax as em
from emjax.runtime import code_space
from tests.helpers import IRIS, mixture

# Nearly all of the suite's time is compilation, which these flags halve. To test the code that
# users get, set XLA_FLAGS to anything, even to nothing.
_QUICK = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
]
if jax.__version_info__ < (0, 10):
    _QUICK.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_QUICK))

# Each session of tests begins with an empty cache, which its workers and subprocesses share.
if "EMJAX_CACHE_DIR" not in os.environ:
    os.environ["EMJAX_CACHE_DIR"] = tempfile.mkdtemp(prefix="emjax-tests-")
    atexit.register(shutil.rmtree, os.environ["EMJAX_CACHE_DIR"], ignore_errors=True)

_traces = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **details: (
        _traces.append(details.get("fun_name")) if "/jax/core/compile" in event else None
    )
)


def pytest_addoption(parser):
    parser.addoption("--slice", metavar="I/N", help="of the thorough tests, only part I modulo N")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if (quick := item.get_closest_marker("quick_cases")) and item.callspec.id not in quick.args:
            item.add_marker(pytest.mark.thorough)
    if part := config.getoption("slice"):
        index, count = map(int, part.split("/"))
        thorough = [item for item in items if item.get_closest_marker("thorough")]
        # Dealt out in turn, so that each slice gets its share of every slow grid.
        others = {item for place, item in enumerate(thorough) if (place - index) % count}
        config.hook.pytest_deselected(items=list(others))
        items[:] = [item for item in items if item not in others]


@pytest.fixture(autouse=True)
def room_for_code():
    """Between tests, and sooner than emjax would, since some tests count what is compiled."""
    code_space.make_room(0.6)


@pytest.fixture
def traces():
    """The names of the functions that JAX has traced or compiled since this was last cleared."""
    _traces.clear()
    return _traces


@pytest.fixture(scope="session")
def iris_fit():
    return em.fit(mixture(3), IRIS)


@pytest.fixture
def in_the_foreground():
    """A shell starts its background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
