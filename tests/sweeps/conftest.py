import jax
import numpy as np
import pytest

import jaxepi as je


@pytest.fixture(scope="session")
def sis():
    return je.models.sis(je.Empirical([1, 2, 5], [0.5, 0.3, 0.2]))


@pytest.fixture(scope="session")
def moment_ratio():
    """<k²>/<k> of `sis`, whose R0 is that times transmission over recovery."""
    return np.dot([1, 4, 25], [0.5, 0.3, 0.2]) / np.dot([1, 2, 5], [0.5, 0.3, 0.2])


@pytest.fixture
def compilations():
    """A list that gains an entry whenever JAX prepares a program for compiling."""
    events = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
