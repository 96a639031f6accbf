"""Run seeds in blocks of a fixed size, spread over the local devices.

Rounding depends on the shape of a batch, and trajectories amplify it. With one shape for every
block, a seed's result depends neither on how many seeds there are nor on where its block ran.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from pacjax._numerics import compiled
from pacjax.simulation.episode import Episode, Experiment

Records = dict[str, Any]

# Of these, only the value at the horizon is kept.
_FINAL = ("status", "certified")
# The host regains control this often, to report progress and to notice Ctrl-C.
_LONGEST_CALL = 2000


def default_block_size(n_products: int) -> int:
    """Small enough that a few seeds fill a CPU's cores, and large enough to fill an accelerator."""
    if jax.default_backend() == "cpu":
        return 8 if n_products <= 32 else 4 if n_products <= 100 else 2
    return int(2 ** np.clip(np.floor(np.log2(2**21 / n_products**2)), 2, 10))


@compiled
def _start(experiment: Experiment, key: PRNGKeyArray, seeds: Array) -> Episode:
    return jax.vmap(lambda seed: experiment.start(key, seed))(seeds)


@compiled
def _advance(experiment: Experiment, episodes: Episode, first: Array, last: Array) -> tuple[Episode, Records]:
    episodes = jax.vmap(lambda episode: experiment.advance(episode, first, last))(episodes)
    return episodes, jax.vmap(experiment.measure)(episodes)


def run_traced(experiment: Experiment, key: PRNGKeyArray, periods: np.ndarray, seeds: np.ndarray) -> Records:
    """All blocks in turn as one JAX computation, for use inside a caller's jit or vmap."""

    def block(block_seeds: Array) -> Records:
        bounds = jnp.asarray(np.append(0, periods[:-1])), jnp.asarray(periods)
        start = _start(experiment, key, block_seeds)
        _, records = jax.lax.scan(lambda episodes, span: _advance(experiment, episodes, *span), start, bounds)
        return {
            name: value[-1] if name in _FINAL else jnp.swapaxes(value, 0, 1)
            for name, value in records.items()
        }

    return jax.tree.map(jnp.concatenate, jax.lax.map(block, jnp.asarray(seeds)))


def run_on_devices(
    experiment: Experiment,
    key: PRNGKeyArray,
    periods: np.ndarray,
    seeds: np.ndarray,
    progress: Callable[[float], None] | None,
) -> Records:
    """A thread for each device, or for each core of a CPU. Compiled code releases the interpreter's lock."""
    devices = _devices()
    workers = _cores() if devices[0].platform == "cpu" else len(devices)
    # JAX's settings are per thread.
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    cancelled, lock, played = threading.Event(), threading.Lock(), 0

    def begin(index: int) -> tuple[Experiment, Episode]:
        arrays, rest = eqx.partition((experiment, key, seeds[index]), eqx.is_array)
        local, *arguments = eqx.combine(jax.device_put(arrays, devices[index % len(devices)]), rest)
        return local, _start(local, *arguments)

    def play(index: int) -> Records:
        nonlocal played
        with jax.enable_x64(x64):
            local, episodes = begin(index)
            now, records = 0, []
            for checkpoint in periods:
                while now < checkpoint:
                    if cancelled.is_set():
                        return {}
                    stop = min(checkpoint, now + _LONGEST_CALL)
                    episodes, record = _advance(local, episodes, np.asarray(now, int), np.asarray(stop, int))
                    record = jax.device_get(record)
                    with lock:
                        played += int(stop - now)
                        if progress is not None:
                            progress(played / (len(seeds) * int(periods[-1])))
                    now = stop
                records.append(record)
        return {
            name: last if name in _FINAL else np.stack([record[name] for record in records], axis=1)
            for name, last in records[-1].items()
        }

    # Compile here, once, rather than in every thread at the same time.
    _advance(*begin(0), np.asarray(0, int), np.asarray(0, int))
    with ThreadPoolExecutor(workers) as pool:
        try:
            futures = [pool.submit(play, index) for index in range(len(seeds))]
            for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                future.result()
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)
    return jax.tree.map(lambda *blocks: np.concatenate(blocks), *(future.result() for future in futures))


def _devices() -> Sequence[Any]:
    """The local devices, or the one that the caller chose with `jax.default_device`."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
