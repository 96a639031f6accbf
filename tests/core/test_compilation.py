"""Tracing one of pacjax's programs spares Python work, and leaves it as it was."""

import gc
import sys
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import pytest

from pacjax.core.compilation import compiled

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("collecting", [True, False])
def test_the_garbage_collector_rests_only_while_a_program_is_traced(collecting):
    seen = []

    @compiled
    def halved(values):
        seen.append(gc.isenabled())
        if values.ndim:
            raise ValueError("Give one number.")
        return values / 2

    (gc.enable if collecting else gc.disable)()
    try:
        assert halved(jnp.array(3.0)) == 1.5
        assert gc.isenabled() == collecting
        with pytest.raises(ValueError, match="Give one number"):
            halved(jnp.ones(2))
        assert gc.isenabled() == collecting
    finally:
        gc.enable()
    assert seen == [False, False]


@pytest.mark.skipif(sys.platform != "linux", reason="It counts one thread's page faults.")
def test_a_deep_trace_does_not_map_its_stack_again_and_again():
    import resource

    def dive(depth):
        return depth and dive(depth - 1)

    @compiled
    def faults_of_dives(count):
        before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
        for _ in range(count):
            dive(600)
        return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before

    # A new thread has none of the room that the tests themselves are given.
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(faults_of_dives, 1000).result() < 1000
