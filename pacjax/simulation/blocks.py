"""Run seeds in blocks of one size, spread over the local devices.

Rounding depends on the shape of a batch, and trajectories amplify it. With one shape for every
block, a seed's result depends on that shape, but not on the other seeds or on where its block ran.
"""

import dataclasses
import functools
import operator
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from pacjax.core import checks as check
from pacjax.core import machine
from pacjax.core.compilation import with_floats_as_arrays
from pacjax.core.errors import InputError
from pacjax.core.interrupts import interrupts_kept
from pacjax.core.packing import Packed
from pacjax.core.parts import foreign_parts
from pacjax.core.platforms import for_this_machine
from pacjax.core.threads import thread_settings, using
from pacjax.markets.base import AbstractMarket, AbstractSource
from pacjax.markets.seller import Seller
from pacjax.pricing.estimators.base import Effort
from pacjax.simulation.batching import Batching
from pacjax.simulation.episode import Experiment
from pacjax.simulation.hardware import Hardware, devices, fills_a_core, lanes_that_fit, least_seed_bytes, seed_bytes
from pacjax.simulation.programs import Block, Records, advance_block, kept, play_in_turn, replay_page, start_block
from pacjax.simulation.run import FOR_OWN_PARTS
from pacjax.simulation.schedule import Schedule
from pacjax.simulation.start import Log
from pacjax.simulation.workload import Workload

# Calls hold the interpreter's lock for a while, so each serves several checkpoints.
_STOPS_A_CALL = 32
# A compiled program holds up to 2,000 memory maps, and Linux ends a process at 65,530. Beyond this
# many programs all are dropped, and those still in use are compiled again.
MAX_PROGRAMS = 24

# With less work than this in a block, about four seconds' worth, a slower compilation would not be repaid.
_SHORT_WORK = 4 * 10**8
# Markets with so few entries of Θ in all are drawn and solved in about a tenth of a second, even by unoptimised code.
_FEW_ENTRIES = 2**14

_listing, _beginning = threading.Lock(), threading.Lock()
# For each program on each device, a lock that is held while it compiles, and whether that is over.
_programs: dict[tuple[Hashable, Any], tuple[threading.Lock, threading.Event]] = {}


def _calls(periods: np.ndarray, workload: Workload) -> Iterator[tuple[np.ndarray, int]]:
    """The stops of each call of `advance_block`, padded to one length, and how many of them are checkpoints."""
    now, done = 0, 0
    while done < len(periods):
        ahead = periods[done : done + _STOPS_A_CALL]
        farthest = workload.reach(now, workload.steps_a_call, int(periods[-1]))
        reached = ahead[ahead <= farthest]
        end = int(reached[-1]) if len(reached) else farthest
        yield np.array([*reached, *[end] * (_STOPS_A_CALL - len(reached))]), len(reached)
        now, done = end, done + len(reached)


@dataclasses.dataclass(frozen=True)
class Job:
    """An experiment, its checkpoints and its hold. Block i holds the seeds from i × `block_size` on."""

    source: AbstractSource
    experiment: Experiment
    # What the policy will be told, at least in its shapes.
    seller: Seller
    # The same of any seed's market.
    market: AbstractMarket
    key: PRNGKeyArray
    periods: np.ndarray
    hold: Float[Array, ""]
    block_size: int
    log: Log | None = None
    record_prices: bool = False
    keep_state: bool = False
    # JAX's precision and debugging modes are settings of each thread, so the job takes its own along.
    settings: tuple[tuple[str, Any], ...] = dataclasses.field(default_factory=thread_settings)

    def __post_init__(self) -> None:
        if (reason := self.market.why_no_holds) and not check.is_traced(self.hold) and self.hold != 0:
            raise InputError(f"A price cannot be held {reason}. Use hold=0.")
        self.source.check_horizon(int(self.periods[-1]))

    @functools.cached_property
    def program(self) -> Hashable:
        """Equal for jobs that share a compilation."""
        shapes = jax.tree.map(lambda leaf: leaf.shape if hasattr(leaf, "shape") else None, (self.market, self.seller))
        packed = Packed.of((with_floats_as_arrays(self.experiment), shapes))
        sizes = tuple(leaf.shape for leaf in jax.tree.leaves(packed))
        return packed.rest, sizes, self.block_size, self.log is None, self.is_short, self.settings

    @functools.cached_property
    def is_short(self) -> bool:
        """Whether compiling takes longer than running. Blocks of the largest size are taken to be many.

        It does not depend on the number of seeds, so that a seed's result does not.
        """
        return self.work < _SHORT_WORK and not fills_a_core(self.block_size, seed_bytes(self.seller, self.effort))

    @functools.cached_property
    def effort(self) -> Effort:
        return self.experiment.policy.expected_effort(self.seller)

    @functools.cached_property
    def workload(self) -> Workload:
        return Workload.of(self.market, self.experiment.policy, self.seller, self.effort, float(self.hold))

    def batching(self, platform: str) -> Batching:
        """A replay serves pacjax's own policies and price sets, in any market but a user's own that changes."""
        if foreign_parts((self.experiment.policy, self.seller, self.market if self.market.changes_over_time else None)):
            return Batching.SEEDS_FIRST
        return Batching.suited_to(platform, self.seller.n_products, self.block_size)

    def bytes_needed(self, platform: str) -> int:
        """For one block. A program with a user's part in it cannot use up its arguments."""
        in_place = self.batching(platform) is Batching.IN_PLACE
        if in_place and not self.experiment.snapshot and not foreign_parts(self.market):
            return self.block_size * least_seed_bytes(self.market, self.seller, self.effort)
        return self.block_size * seed_bytes(self.seller, self.effort)

    def require_room(self, hardware: Hardware) -> None:
        needed = self.block_size * least_seed_bytes(self.market, self.seller, self.effort)
        work = f"A block of {self.block_size:,} with {self.seller.n_products:,} products"
        machine.require_memory(work, needed, hardware.memory or machine.memory())

    def layout(self, platform: str) -> str:
        """For `Run.layout`."""
        batching = self.batching(platform)
        name = batching.name.lower().replace("_", " ")
        suited = batching is Batching.suited_to(platform, self.seller.n_products, self.block_size)
        return name if suited else f"{name}, {FOR_OWN_PARTS}"

    def check(self) -> None:
        """Trace a run with a user's parts, so that any misuse is raised before anything compiles."""
        is_new = not any(
            program == self.program and done.is_set() for (program, _), (_, done) in list(_programs.items())
        )
        if self.experiment.snapshot and is_new and not dict(self.settings)["disable_jit"]:

            def run(key: PRNGKeyArray) -> None:
                block = start_block(self.source, self.experiment, key, np.arange(self.block_size), self._all_periods)
                block = self._replayed(self.experiment, block, pages=1)
                advance_block(self.experiment, self.schedule, block, np.zeros(_STOPS_A_CALL, int))

            with for_this_machine():
                jax.eval_shape(run, self.key)

    @property
    def work(self) -> int:
        """Of one block."""
        return self.block_size * self.workload.until(int(self.periods[-1]))

    @property
    def schedule(self) -> Schedule:
        return Schedule(self.hold, np.asarray(self.periods[-1]))

    @property
    def _all_periods(self) -> np.ndarray:
        return np.asarray(self.periods[-1] + (0 if self.log is None else len(self.log.prices)))

    def _wanted(self, records: Records) -> Records:
        """Every program gives the prices, so that asking for them compiles nothing."""
        return {name: x for name, x in records.items() if name != "prices" or self.record_prices}

    def traced(self, n_blocks: int) -> Records:
        """All blocks in turn as one JAX computation, for use inside a caller's jit or vmap."""
        seeds, pages = np.arange(n_blocks * self.block_size).reshape(n_blocks, -1), self.log and self.log.pages()
        parts = self.source, self.experiment, self.schedule, self.key
        return self._wanted(play_in_turn(*parts, seeds, self._all_periods, pages, self.periods, self.keep_state))

    def _replayed(self, experiment: Experiment, block: Block, pages: int | None = None) -> Block:
        """After the logged history, or so many `pages` of it."""
        if self.log is not None:
            every = self.log.pages()
            for number in every.number[:pages]:
                block = replay_page(experiment, block, jax.tree.map(operator.itemgetter(number), every))
        return block

    def play(self, index: int, device: Any, played: Callable[[int], None] = lambda work: None) -> Records:
        """One block on one device, as NumPy arrays. `played` hears of each part of its `work`."""
        with using(self.settings):
            seeds = index * self.block_size + np.arange(self.block_size)
            arrays, rest = eqx.partition((self.source, self.experiment, self.schedule, self.key, seeds), eqx.is_array)
            source, experiment, schedule, key, seeds = eqx.combine(jax.device_put(arrays, device), rest)

            def advance(block: Block, stops: np.ndarray) -> tuple[Block, Records]:
                return advance_block(experiment, schedule, block, stops, batching, is_short=self.is_short)

            def start() -> Block:
                is_small = self.block_size * self.seller.n_products**2 <= _FEW_ENTRIES
                return start_block(source, experiment, key, seeds, self._all_periods, is_small=is_small)

            def ready(block: Block) -> Block:
                return self._replayed(experiment, block).arranged(batching)

            def first_call() -> Block:
                # In turn, since the jobs of a sweep share their markets' program.
                with _beginning:
                    block = start()
                return advance(ready(block), np.zeros(_STOPS_A_CALL, int))[0]

            batching, parts, done = self.batching(device.platform), [], 0
            block = _compile_once((self.program, device), first_call) or ready(start())
            for stops, n_checkpoints in _calls(self.periods, self.workload):
                block, records = advance(block, stops)
                records = batching.seeds_first(jax.tree.map(np.array, self._wanted(records)))
                parts.append({name: x[:, :n_checkpoints] for name, x in records.items()})
                before, done = done, self.workload.until(int(stops[-1]))
                played(self.block_size * (done - before))
            state = {"state": batching.seeds_first(block.episodes.progress.state)} if self.keep_state else {}
        return kept({name: np.concatenate([part[name] for part in parts], axis=1) for name in parts[0]}) | state


def _compile_once(program: tuple[Hashable, Any], first_call: Callable[[], Block]) -> Block | None:
    """The first thread to need a program compiles it, and gets its block. Others that need that program wait."""
    with _listing:
        if program not in _programs and len(_programs) >= MAX_PROGRAMS:
            jax.clear_caches()
            _programs.clear()
        compiling, done = _programs.setdefault(program, (threading.Lock(), threading.Event()))
    with compiling:
        if done.is_set():
            return None
        block = first_call()
        done.set()
        return block


class Task(NamedTuple):
    job: Job
    block: int
    # Receives the block's records, on the thread that computed them.
    deliver: Callable[[Records], None]


@interrupts_kept()
def play_all(tasks: Sequence[Task], progress: Callable[[float], None] | None) -> None:
    """Work through `tasks` with a thread for each accelerator, or for each core of a CPU.

    Compiled code releases the interpreter's lock, so threads use every core without the global
    JAX setting that splits a CPU into devices.
    """
    total, done = sum(task.job.work for task in tasks), 0
    waiting, lock, stopped = iter(tasks), threading.Lock(), threading.Event()

    def played(work: int) -> None:
        nonlocal done
        if stopped.is_set():
            raise CancelledError
        with lock:
            done += work
            if progress is not None:
                progress(done / total)

    def work(device: Any) -> None:
        while not stopped.is_set():
            with lock:
                task = next(waiting, None)
            if task is None:
                return
            task.deliver(task.job.play(task.block, device, played))

    local = devices()
    jobs, hardware = {id(task.job): task.job for task in tasks}.values(), Hardware.local()
    largest = max((job.bytes_needed(hardware.platform) for job in jobs), default=1)
    lanes = min(len(tasks), lanes_that_fit(largest, hardware._replace(lanes=max(hardware.lanes, len(local)))))
    with ThreadPoolExecutor(max(lanes, 1)) as pool:
        try:
            running = {pool.submit(work, local[lane % len(local)]) for lane in range(lanes)}
            while running:
                # On Windows, Ctrl-C cannot interrupt a wait that has no time-out.
                ended, running = wait(running, timeout=0.25, return_when=FIRST_EXCEPTION)
                for worker in ended:
                    worker.result()
        finally:
            stopped.set()
