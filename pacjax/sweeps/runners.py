"""Compute a store's missing blocks, on this machine or on a Dask cluster."""

import contextlib
import functools
import itertools
import json
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from pacjax._errors import HealthWarning, InputError
from pacjax.simulation.blocks import MAX_PROGRAMS, Job, Records, Task, play_all
from pacjax.simulation.hardware import Hardware, devices
from pacjax.sweeps.cells import Cell
from pacjax.sweeps.grid import Table
from pacjax.sweeps.manifest import environment
from pacjax.sweeps.settings import Builder
from pacjax.sweeps.store import Store

Progress = Callable[[float], None]

# The scheduler holds at most this many blocks at a time, so that a huge sweep starts at once.
_IN_FLIGHT = 4096


def _in_order(store: Store, blocks: list[tuple[Cell, int]]) -> list[tuple[Cell, int, Job]]:
    """Each cell's first block before any cell's second, so that an unfinished sweep shows them all.

    That holds within batches of programs, few enough to stay compiled together.
    """
    builder = Builder(store.manifest.files)
    jobs = {cell.folder: builder.job(cell.settings, cell.block_size) for cell in store.manifest.cells}
    programs = dict.fromkeys(jobs[cell.folder].program for cell, _ in blocks)
    batch_of = {program: index // (MAX_PROGRAMS // 2) for index, program in enumerate(programs)}
    batches = {folder: batch_of.get(job.program, 0) for folder, job in jobs.items()}
    ordered = sorted(blocks, key=lambda item: (batches[item[0].folder], item[1]))
    return [(cell, block, jobs[cell.folder]) for cell, block in ordered]


def run_here(store: Store, blocks: list[tuple[Cell, int]], progress: Progress | None) -> None:
    ordered = _in_order(store, blocks)
    play_all([Task(job, block, functools.partial(store.write, cell, block)) for cell, block, job in ordered], progress)


def run_on_cluster(client: Any, store: Store, blocks: list[tuple[Cell, int]], progress: Progress | None) -> None:
    """Workers get settings and send back arrays, so they need no shared file system.

    The scheduler hands a lost worker's blocks to another.
    """
    from distributed import as_completed

    expected = store.manifest.environments
    ordered = _in_order(store, blocks)
    total, done = sum(job.work for _, _, job in ordered), 0
    waiting, pending, finished = enumerate(ordered), {}, as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for rank, (cell, block, job) in itertools.islice(waiting, count):
            names = cell.settings["market"].get("content"), cell.settings.get("history")
            files = {name: store.manifest.files[name] for name in names if name is not None}
            # As one string, which Dask does not search for the names of other tasks.
            order = json.dumps([cell.settings, files, cell.block_size, block])
            future = client.submit(_compute, order, pure=False, priority=-rank)
            pending[future] = cell, block, job
            finished.add(future)

    try:
        submit(_IN_FLIGHT)
        for future in finished:
            records, used = future.result()
            cell, block, job = pending.pop(future)
            if used not in expected:
                warnings.warn(
                    "Workers differ in device or library versions, so they may round differently.",
                    HealthWarning,
                    stacklevel=2,
                )
                expected.append(used)
                store.manifest.write(store.folder)
            store.write(cell, block, records)
            future.release()
            done += job.work
            if progress is not None:
                progress(done / total)
            submit(1)
    finally:
        with contextlib.suppress(OSError, RuntimeError):
            client.cancel(list(pending))


def _compute(order: str) -> tuple[Records, Table]:
    settings, files, block_size, block = json.loads(order)
    return Builder(files).job(settings, block_size).play(block, devices()[0]), environment()


def _describe() -> tuple[Hardware, Table]:
    return Hardware.local(), environment()


def describe_workers(client: Any | None) -> tuple[Hardware, Table]:
    """The hardware and environment that will compute blocks.

    On a cluster this waits for a first worker, and the lanes are the threads of those that have joined by then.
    """
    if client is None:
        return _describe()
    hardware, described = client.submit(_describe, pure=False).result()
    return hardware._replace(lanes=max(sum(client.nthreads().values()), 1)), described


@contextlib.contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """A Dask client for the scheduler at `address`, or None for no address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client, KilledWorker
        from distributed.client import FutureCancelledError
    except ImportError:
        raise InputError('--scheduler needs Dask. In the pacjax checkout, run: pip install ".[cluster]"') from None
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        try:
            yield client
        except (KilledWorker, FutureCancelledError) as error:
            raise ConnectionError(f"The cluster lost a block: {error}") from None
