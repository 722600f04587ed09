import gc
import os

import jax
import matplotlib
import pytest
from hypothesis import settings

import shadowdr  # noqa: F401  (switches JAX to float64 before any test makes an array)
from dynamics.engine.settings import COMPILER_OPTIONS

# The suite's time is nearly all compiling, and these take a third off. The studies and notebooks run without.
if os.environ.get("SHADOWDR_TEST_OPTIMIZED") != "1":
    jax.config.update("jax_disable_most_optimizations", True)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # workers must round as this process does
    jax.config.update("jax_traceback_in_locations_limit", 0)
    flags = {"xla_cpu_parallel_codegen_split_count": 1} | COMPILER_OPTIONS
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + "".join(
        f" --{name}={str(value).lower()}" for name, value in flags.items()
    )
gc.set_threshold(200_000, 50, 100)  # tracing makes millions of objects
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
