"""Run seeds in blocks of a fixed size, spread over the local devices.

Rounding depends on the shape of a batch, and trajectories amplify it. With one shape for every
block, a seed's result depends neither on how many seeds there are nor on where its block ran.
"""

import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from pacjax._compile import compiled
from pacjax.simulation.episode import Episode, Experiment
from pacjax.simulation.hardware import Hardware, devices

Records = dict[str, Any]

# Of these, only the value at the horizon is kept.
_FINAL = ("status", "certified", "optimal_revenue")
# The host regains control after this many periods, to report progress and to notice Ctrl-C.
_LONGEST_CALL = 1000
# Calls hold the interpreter's lock for a while, so each serves several checkpoints.
_STOPS_A_CALL = 8
# A compiled program holds about 800 memory maps, and Linux ends a process at 65,530. Beyond this
# many programs all are dropped, and those still in use are compiled again.
MAX_PROGRAMS = 32

_compiling = threading.Lock()
_programs: set[Hashable] = set()


@compiled
def _start(experiment: Experiment, key: PRNGKeyArray, seeds: Array) -> Episode:
    return jax.vmap(lambda seed: experiment.start(key, seed))(seeds)


@compiled
def _advance(experiment: Experiment, episodes: Episode, stops: Any) -> tuple[Episode, Records]:
    """Play from the first of `stops` to the last, with a record at each but the first."""

    def leg(episodes: Episode, span: tuple[Array, Array]) -> tuple[Episode, Records]:
        episodes = jax.vmap(lambda episode: experiment.advance(episode, *span))(episodes)
        return episodes, jax.vmap(experiment.measure)(episodes)

    return jax.lax.scan(leg, episodes, (stops[:-1], stops[1:]))


def _by_seed(records: Records) -> Records:
    return {name: x[-1] if name in _FINAL else x.swapaxes(0, 1) for name, x in records.items()}


@compiled
def _play_in_turn(experiment: Experiment, key: PRNGKeyArray, blocks: Any, stops: Any) -> Records:
    records = jax.lax.map(
        lambda seeds: _by_seed(_advance(experiment, _start(experiment, key, seeds), stops)[1]), blocks
    )
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), records)


def _calls(periods: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """The stops of each call of `_advance`, padded to one length, and how many of them are checkpoints."""
    now, done = 0, 0
    while done < len(periods):
        ahead = periods[done : done + _STOPS_A_CALL]
        reached = ahead[ahead <= now + _LONGEST_CALL]
        end = int(reached[-1]) if len(reached) else now + _LONGEST_CALL
        yield np.array([now, *reached, *[end] * (_STOPS_A_CALL - len(reached))]), len(reached)
        now, done = end, done + len(reached)


@dataclasses.dataclass(frozen=True)
class Job:
    """An experiment and its checkpoints. Block i holds the seeds from i × `block_size` on."""

    experiment: Experiment
    key: PRNGKeyArray
    periods: np.ndarray
    block_size: int
    # JAX's precision is a setting of each thread, so the job takes its own along.
    x64: bool = dataclasses.field(default_factory=lambda: jnp.result_type(float) == jnp.float64)

    @functools.cached_property
    def program(self) -> Hashable:
        """Equal for jobs that share a compilation."""
        leaves, structure = jax.tree.flatten(self.experiment)
        return structure, tuple(x.shape if eqx.is_array(x) else x for x in leaves), self.block_size, self.x64

    def traced(self, n_blocks: int) -> Records:
        """All blocks in turn as one JAX computation, for use inside a caller's jit or vmap."""
        seeds = np.arange(n_blocks * self.block_size).reshape(n_blocks, -1)
        return _play_in_turn(self.experiment, self.key, seeds, np.append(0, self.periods))

    def play(self, index: int, device: Any, played: Callable[[int], None] = lambda periods: None) -> Records:
        """One block on one device, as NumPy arrays. `played` hears of each stretch of periods."""
        with jax.enable_x64(self.x64):
            seeds = index * self.block_size + np.arange(self.block_size)
            arrays, rest = eqx.partition((self.experiment, self.key, seeds), eqx.is_array)
            experiment, key, seeds = eqx.combine(jax.device_put(arrays, device), rest)
            # The first thread to need a program compiles it, and the others wait rather than do the same.
            with _compiling:
                if (self.program, device) not in _programs:
                    if len(_programs) >= MAX_PROGRAMS:
                        jax.clear_caches()
                        _programs.clear()
                    _programs.add((self.program, device))
                    _advance(experiment, _start(experiment, key, seeds), np.zeros(_STOPS_A_CALL + 1, int))
            episodes, parts = _start(experiment, key, seeds), []
            for stops, n_checkpoints in _calls(self.periods):
                episodes, records = _advance(experiment, episodes, stops)
                parts.append({name: np.array(x)[:n_checkpoints] for name, x in records.items()})
                played(int(stops[-1] - stops[0]))
        return _by_seed({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


class Task(NamedTuple):
    job: Job
    block: int
    # Receives the block's records, on the thread that computed them.
    deliver: Callable[[Records], None]


def play_all(tasks: Sequence[Task], progress: Callable[[float], None] | None) -> None:
    """Work through `tasks` with a thread for each accelerator, or for each core of a CPU.

    Compiled code releases the interpreter's lock, so threads use every core without the global
    JAX setting that splits a CPU into devices.
    """
    total, done = sum(int(task.job.periods[-1]) * task.job.block_size for task in tasks), 0
    waiting, lock, stopped = iter(tasks), threading.Lock(), threading.Event()

    def played(job: Job, periods: int) -> None:
        nonlocal done
        if stopped.is_set():
            raise CancelledError
        with lock:
            done += periods * job.block_size
            if progress is not None:
                progress(done / total)

    def work(device: Any) -> None:
        while not stopped.is_set():
            with lock:
                task = next(waiting, None)
            if task is None:
                return
            task.deliver(task.job.play(task.block, device, functools.partial(played, task.job)))

    local = devices()
    lanes = min(len(tasks), max(Hardware.local().lanes, len(local)))
    with ThreadPoolExecutor(max(lanes, 1)) as pool:
        try:
            workers = [pool.submit(work, local[lane % len(local)]) for lane in range(lanes)]
            for worker in wait(workers, return_when=FIRST_EXCEPTION).done:
                worker.result()
        finally:
            stopped.set()
