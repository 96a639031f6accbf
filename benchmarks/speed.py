"""`simulate` against the NumPy loop, on one core and on all, and its first call. Needs Linux.

The contenders take turns, so that each ratio compares neighbouring timings. The NumPy loop also runs in a process for
each core, which shows how much the machine's own cores add.
"""

import contextlib
import functools
import itertools
import multiprocessing
import os
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import pacjax as pj
from benchmarks import numpy_loop
from benchmarks.common import print_markdown, ranged, timing_options
from pacjax.bench import simulator
from pacjax.bench.measure import in_fresh_process, timed
from pacjax.bench.problems import market_for
from pacjax.report.tables import TextTable
from pacjax.sweeps import estimates
from pacjax.sweeps.settings import part_named


def numpy_problem(market: pj.Market) -> numpy_loop.Problem:
    arrays = market.theta, market.baseline, market.prices.low, market.prices.high, market.noise.scale
    return numpy_loop.Problem(*(np.asarray(x, float) for x in arrays), float(market.revenue(market.optimal_price())))


def with_numpy(problem: numpy_loop.Problem, sampler: str, horizon: int, seeds: range) -> tuple[np.ndarray, float]:
    """Each seed's regret, and seed-periods a second."""
    play = functools.partial(numpy_loop.episode, problem, horizon, hmc=sampler == "hmc")
    regrets, seconds = timed(lambda: [play(np.random.default_rng(seed)) for seed in seeds])
    return np.array(regrets), len(seeds) * horizon / seconds


def with_jax(n_products: int, sampler: str, horizon: int, n_seeds: int) -> tuple[np.ndarray, float]:
    policy = pj.policies.PacOFU(pj.priors.L0(), part_named("sampler", sampler))
    play = functools.partial(pj.simulate, jax.random.key(0), market_for(policy.prior, n_products), policy)
    play(1, n_seeds)
    run, seconds = timed(lambda: play(horizon, n_seeds))
    return np.asarray(run.regret[:, -1]), n_seeds * horizon / seconds


def pinned(core: int) -> ProcessPoolExecutor:
    """A process that has only ever seen one core."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), os.sched_setaffinity, (0, {core}))


def regret(samples: np.ndarray) -> str:
    mean = estimates.mean(samples)
    return f"{mean.value:,.0f} ± {mean.error:.0f}"


def main(arguments: Sequence[str] | None = None) -> None:
    options = timing_options(__doc__, arguments, seeds=256, numpy_seeds=2)
    problem, columns = numpy_problem(market_for(pj.priors.L0(), options.products)), []
    seeds = (range(first, first + options.numpy_seeds) for first in itertools.count(0, options.numpy_seeds))
    with contextlib.ExitStack() as stack:
        cores = [stack.enter_context(pinned(core)) for core in sorted(os.sched_getaffinity(0))]
        share = -(-options.seeds // (2 * len(cores)))
        for sampler in "gibbs", "hmc":
            play = functools.partial(with_jax, options.products, sampler, options.horizon)
            loop, rates, theirs = functools.partial(with_numpy, problem, sampler, options.horizon), [], []
            for _ in range(options.repeats):
                # Cores differ, so whatever runs on one runs on each in turn.
                one_core = np.mean([core.submit(play, share).result()[1] for core in cores])
                ours, all_cores = play(options.seeds)
                alone = [core.submit(loop, next(seeds)).result() for core in cores]
                together = [job.result() for job in [core.submit(loop, next(seeds)) for core in cores]]
                theirs += [regrets for regrets, _ in alone + together]
                rates.append((all_cores, one_core, np.mean([x[1] for x in alone]), sum(x[1] for x in together)))
            all_cores, one_core, alone, together = np.transpose(rates)
            case = {
                "prior": "l0",
                "sampler": sampler,
                "n_products": options.products,
                "n_seeds": 1,
                "block_size": 32,
                "hold": 0,
            }
            cold = [in_fresh_process(simulator.measure, case, 1, 1) for _ in range(min(options.repeats, 3))]
            columns.append(
                {
                    "pacjax, seed-periods/s": ranged(all_cores),
                    "NumPy loop, seed-periods/s": ranged(alone),
                    "Ratio": ranged(all_cores / alone),
                    "pacjax, regret": regret(ours),
                    "NumPy loop, regret": regret(np.concatenate(theirs)),
                    "pacjax, all cores against one": ranged(all_cores / one_core),
                    "NumPy, a process for each core against one": ranged(together / alone),
                    "Compilation in the first call, s": ranged([row["compile_seconds"] for row in cold]),
                }
            )
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    print_markdown(TextTable(["", "Gibbs", "HMC"], rows, 1))


if __name__ == "__main__":
    main()
