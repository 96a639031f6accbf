"""`simulate` against the NumPy loop, on one core and on all, and its first call. Needs Linux.

The contenders take turns, so that each ratio compares neighbouring timings. The NumPy loop also runs in a process for
each core, which shows how much the machine's own cores add.
"""

import contextlib
import functools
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
    play(1)
    run, seconds = timed(lambda: play(horizon, n_seeds))
    return np.asarray(run.regret[:, -1]), n_seeds * horizon / seconds


def pinned(core: int) -> ProcessPoolExecutor:
    """A process that has only ever seen one core."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), os.sched_setaffinity, (0, {core}))


def regret(samples: np.ndarray) -> str:
    mean = estimates.mean(samples)
    return f"{mean.value:,.0f} ± {mean.error:.0f}"


def main(arguments: Sequence[str] | None = None) -> None:
    options = timing_options(__doc__, arguments, seeds=256, numpy_seeds=6)
    problem, count = numpy_problem(market_for(pj.priors.L0(), options.products)), options.numpy_seeds
    columns = []
    with contextlib.ExitStack() as stack:
        cores = [stack.enter_context(pinned(core)) for core in sorted(os.sched_getaffinity(0))]
        for sampler in "gibbs", "hmc":
            case, rates, theirs = (options.products, sampler, options.horizon), [], []
            for repeat in range(options.repeats):
                first = repeat * count * (1 + len(cores))
                seeds = [range(first + i * count, first + (i + 1) * count) for i in range(1 + len(cores))]
                play = functools.partial(with_numpy, problem, sampler, options.horizon)
                _, one_core = cores[0].submit(with_jax, *case, -(-options.seeds // len(cores))).result()
                ours, all_cores = with_jax(*case, options.seeds)
                alone = cores[0].submit(play, seeds[0]).result()
                jobs = [core.submit(play, share) for core, share in zip(cores, seeds[1:], strict=True)]
                together = [job.result() for job in jobs]
                theirs += [regrets for regrets, _ in (alone, *together)]
                rates.append((all_cores, one_core, alone[1], sum(rate for _, rate in together)))
            all_cores, one_core, alone, together = np.transpose(rates)
            case = {"prior": "l0", "sampler": sampler, "n_products": options.products, "n_seeds": 1, "block_size": None}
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
