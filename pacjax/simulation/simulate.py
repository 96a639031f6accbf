"""Simulate a policy over many seeds."""

import functools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from pacjax.core import checks as check
from pacjax.core.checks import Number
from pacjax.core.compilation import inside_transformation
from pacjax.core.errors import HealthWarning, InputError
from pacjax.core.numerics import in_default_precision
from pacjax.core.progress import Progress, checked_progress, reporting
from pacjax.core.threads import on_host
from pacjax.markets.sources import MarketSource, as_source
from pacjax.pricing.limits import RISING_DEMAND
from pacjax.pricing.policies.base import AbstractPolicy
from pacjax.simulation.blocks import Job, Task, play_all
from pacjax.simulation.episode import Experiment
from pacjax.simulation.hardware import (
    Hardware,
    default_block_size,
    devices,
    notebook_block_size,
    seed_bytes,
)
from pacjax.simulation.precision import rounding_caution
from pacjax.simulation.programs import Records
from pacjax.simulation.run import Run, describe_failures
from pacjax.simulation.schedule import checked_hold
from pacjax.simulation.start import Log
from pacjax.simulation.workload import Workload


def simulate(
    key: PRNGKeyArray,
    market: MarketSource,
    policy: AbstractPolicy,
    horizon: int,
    n_seeds: int = 1,
    *,
    hold: Number | str = 0,
    history: tuple[Any, Any] | None = None,
    checkpoints: int | Sequence[int] = 50,
    known_baseline: bool = True,
    record_prices: bool = False,
    record_coverage: bool = False,
    record_demands: bool = False,
    keep_state: bool = False,
    block_size: int | None = None,
    progress: Progress = None,
) -> Run:
    """Play `policy` for `horizon` periods on each of `n_seeds` seeds.

    Called directly, it uses every local device, or every core of a CPU, and warns with `HealthWarning` if a seed fails
    or the run is too long for float32. Inside jit or vmap it is one computation on one device, and the caller reads
    `Run.ok`. Under one key and one `hold`, all policies meet the same markets and shocks.

    Args:
        key: A JAX random key.
        market: A market, or a function from a key to a market, such as one of `pacjax.generators`.
        policy: One of `pacjax.policies`, or your own.
        horizon: The number of periods, below 2³¹ − 1.
        n_seeds: The number of independent runs.
        hold: Keep each price for this share of the periods so far, and for one period at least. A hold is
            simulated in one step, so the time of a run grows only as log T. "auto" is min(0.02, 0.4 / N).
        history: Logged (prices, demands), each with a row for each period. Every seed's policy learns from them
            first. They add no regret, and count towards neither the horizon nor the hold.
        checkpoints: The periods to record, or at most how many: half evenly spaced and half evenly
            in log t. The horizon is always one.
        known_baseline: Whether the policy is told the baseline. If not, it learns it.
        record_prices: Record the price at each checkpoint.
        record_coverage: Record how far the truth lies from the confidence set's centre.
        record_demands: Record the demand at each checkpoint, and the revenue that has been realised by then.
        keep_state: Keep each seed's final state of the policy.
        block_size: Seeds that run side by side. The default suits the device and the number of seeds. Rounding
            depends on it, so give one to get the same result for a seed however many others there are.
        progress: By default a long call shows its progress in a terminal or a notebook. Give False for silence, or a
            function to be called with the share of the work that is done. Not inside jit or vmap.

    Returns:
        Each seed's cumulative regret, and its other records, at each checkpoint.

    Examples:
        A price of 1 earns 1 × (3 − 1) = 2 in each period, where the best price would earn 2.25.

        >>> import jax, pacjax as pj
        >>> market = pj.Market([[-1.0]], [3.0])
        >>> run = pj.simulate(jax.random.key(0), market, pj.policies.Fixed(1.0), horizon=100, n_seeds=2)
        >>> run.regret[:, -1].round().tolist()
        [25.0, 25.0]
    """
    key = check.random_key(key)
    n_seeds, periods = check.count("n_seeds", n_seeds), checkpoint_periods(horizon, checkpoints)
    traced = inside_transformation(key, market, policy, hold, history)
    if callable(checked_progress(progress)) and traced:
        warnings.warn("progress is not called inside jit or vmap, where simulate is one computation.", stacklevel=2)
    source = in_default_precision(as_source(market))
    options = {"record_coverage": record_coverage, "record_demands": record_demands}
    experiment = Experiment.of(source, policy, known_baseline=known_baseline, **options)
    seller, first = experiment.told(source.typical_seller()), source.first_market()
    policy.check_seller(seller)
    share, log = checked_hold(hold, seller.n_products), Log.of(history, source, policy, seller, int(periods[-1]))
    if block_size is None:
        effort, hardware = policy.expected_effort(seller), Hardware.local()
        if traced:
            block_size = default_block_size(n_seeds, seed_bytes(seller, effort), hardware._replace(lanes=1))
        else:
            work = Workload.of(first, policy, seller, effort, float(share)).until(int(periods[-1]))
            block_size = notebook_block_size(n_seeds, seed_bytes(seller, effort), hardware, work)
    flags = check.flag("record_prices", record_prices), check.flag("keep_state", keep_state)
    job = Job(
        source, experiment, seller, first, key, periods, share, check.count("block_size", block_size), log, *flags
    )
    job.require_room(Hardware.local())

    blocks = range(-(-n_seeds // job.block_size))
    if traced:
        return _run_of(job, job.traced(len(blocks)), n_seeds, "seeds first")
    done: dict[int, Records] = {}
    with reporting(progress, "Simulating") as report:
        job.check()
        for caution in filter(
            None, [rounding_caution(source, policy, int(periods[-1])), *source.cautions_before_run()]
        ):
            warnings.warn(caution, HealthWarning, stacklevel=2)
        play_all([Task(job, index, functools.partial(done.__setitem__, index)) for index in blocks], report)
    records = on_host(np.concatenate, *(done[index] for index in blocks))
    run = _run_of(job, records, n_seeds, job.layout(devices()[0].platform))
    for caution in _cautions_after(run):
        warnings.warn(caution, HealthWarning, stacklevel=2)
    return run


def _run_of(job: Job, records: Records, n_seeds: int, layout: str) -> Run:
    fields = jax.tree.map(lambda value: jax.device_put(value[:n_seeds]), records)
    fields |= {"state": fields["state"].whole()} if job.keep_state else {}
    return Run(periods=jax.device_put(job.periods), block_size=job.block_size, layout=layout, **fields)


def _cautions_after(run: Run) -> Iterator[str]:
    if failures := describe_failures(np.asarray(run.status)):
        yield f"{failures}. Their rows are kept: select the others with run.ok."
    if run.rising_at_limit is not None and (rising := np.count_nonzero(run.rising_at_limit)):
        yield f"In {rising} of {len(run.status)} seeds (run.rising_at_limit), a price ended {RISING_DEMAND}"


def checkpoint_periods(horizon: Any, checkpoints: Any) -> np.ndarray:
    horizon = check.count("horizon", horizon)
    if np.ndim(checkpoints):
        periods = np.array([check.count("checkpoints", period) for period in checkpoints], int)
        if np.any(periods > horizon):
            raise InputError(f"checkpoints holds {periods.max()}, which is past the horizon of {horizon}.")
    elif (count := check.count("checkpoints", checkpoints)) >= horizon:
        periods = np.arange(1, horizon + 1)
    else:
        evenly = np.linspace(0, horizon, count - count // 2 + 1)[1:]
        periods = np.rint(np.append(evenly, np.geomspace(1, horizon, count // 2, endpoint=False))).astype(int)
    return np.unique(np.append(periods, horizon))
