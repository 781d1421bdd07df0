import jax
import pytest

import emjax as em
from tests.helpers import IRIS, mixture

_traces = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **details: (
        _traces.append(details.get("fun_name")) if "/jax/core/compile" in event else None
    )
)


@pytest.fixture
def traces():
    """The names of the functions that JAX has traced or compiled since this was last cleared."""
    _traces.clear()
    return _traces


@pytest.fixture(scope="session")
def iris_fit():
    return em.fit(mixture(3), IRIS)
