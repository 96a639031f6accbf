import csv
import functools
import io
import os

import jax
import pytest
from hypothesis import HealthCheck, settings

from pacjax.cli.common import rare_garbage_collection
from pacjax.core import compilation
from pacjax.storage.compilation_cache import tidy, trim

os.environ["MPLBACKEND"] = "agg"
# What `compiled` chooses, for single operations and the tests' own jit too. No core is spare, so a program is not cut
# into parts that compile side by side. A flag that XLA does not know is fatal.
if jax.__version_info__ < (0, 11) and "fusion_emitters" not in (flags := os.environ.get("XLA_FLAGS", "")):
    flags += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ["XLA_FLAGS"] = flags.strip()
    # Large blocks keep XLA's default, as a user's do.
    compilation._SPEED_OPTIONS += (("xla_cpu_use_fusion_emitters", True),)
jax.config.update("jax_num_cpu_devices", 2)
# Each device compiles its own programs, so only the tests that are about devices use both.
jax.config.update("jax_default_device", jax.devices()[0])
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


def set_here_and_in_children(**options):
    for name, value in options.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)


@pytest.fixture(scope="session", autouse=True)
def shared_compilations(pytestconfig):
    """All test processes, the commands that they start, and later runs share one cache. The user's is left alone."""
    folder = pytestconfig.cache.mkdir("compiled")
    set_here_and_in_children(
        jax_compilation_cache_dir=str(folder),
        jax_persistent_cache_min_compile_time_secs=0.05,
        jax_traceback_in_locations_limit=0,
    )
    if os.environ.get("PYTEST_XDIST_WORKER", "gw0") == "gw0":
        tidy()
        trim(folder.glob("*-cache"))
    with rare_garbage_collection():
        yield


def pytest_runtest_setup(item):
    """Most tests compile for longer than they run. Those marked `optimised` compile as a user's call does."""
    marker = item.get_closest_marker("optimised")
    set_here_and_in_children(jax_disable_most_optimizations=marker is None or marker.args == (False,))
    # For what the tests trace themselves.
    item.runtest = functools.partial(compilation.with_room_for_frames, item.runtest)


@pytest.fixture
def stop_optimising():
    """A function for an `optimised` test to call before work that compiles for longer than it runs."""
    return lambda: set_here_and_in_children(jax_disable_most_optimizations=True)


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


@pytest.fixture
def save(tmp_path):
    """A function that writes rows as a CSV file, and returns its path."""

    def write(table, encoding="utf-8", before="", **dialect):
        text = io.StringIO()
        csv.writer(text, **dialect).writerows(table)
        (tmp_path / "sales.csv").write_bytes((before + text.getvalue()).encode(encoding))
        return tmp_path / "sales.csv"

    return write
