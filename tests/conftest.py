import gc

import jax
import matplotlib
import pytest
from hypothesis import settings

import shadowdr  # noqa: F401  (switches JAX to float64 before any test makes an array)

gc.set_threshold(
    200_000, 50, 100
)  # tracing makes millions of objects, and collecting took a fifth of the time
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def compilations():
    """The name of each function that XLA compiles during the test."""
    names = []

    def note(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)
