import os

import jax
import pytest
from hypothesis import HealthCheck, settings

os.environ["MPLBACKEND"] = "agg"
jax.config.update("jax_num_cpu_devices", 2)
# Each device compiles its own programs, so only the tests that are about devices use both.
jax.config.update("jax_default_device", jax.devices()[0])
# For the many tiny programs of the tests themselves. pacjax's own set their options.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """Commands that tests start share one cache of compiled programs, and leave the user's alone."""
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path_factory.mktemp("compiled"))


@pytest.fixture(scope="module", autouse=True)
def release_programs():
    """Compiled programs each hold memory maps, of which a process has a limited number."""
    from pacjax.simulation import blocks

    yield
    jax.clear_caches()
    # Otherwise the limit on programs would be reached in whichever test happened to come next.
    blocks._programs.clear()


@pytest.fixture
def compilations():
    """The names of the programs that are compiled during a test."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
