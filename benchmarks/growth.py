"""What one period of `PacOFU(L0())` costs on one device, against N and against t.

The posterior is refreshed in every period, since the default's thinning would hide any growth in t.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np

import pacjax as pj
from benchmarks.common import print_markdown, ranged, timing_options
from pacjax.bench.measure import timed
from pacjax.bench.problems import market_for
from pacjax.report.tables import TextTable
from pacjax.simulation import programs
from pacjax.simulation.batching import Batching
from pacjax.simulation.episode import Experiment
from pacjax.simulation.hardware import Hardware, default_block_size, seed_bytes
from pacjax.simulation.schedule import Schedule


def stopwatch(n_products: int, age: int, n_periods: int) -> Callable[[], float]:
    """A function that gives the microseconds that a seed-period takes from period `age` on."""
    market = market_for(pj.priors.L0(), n_products)
    thinned, eager = (
        Experiment.of(market, pj.policies.PacOFU(pj.priors.L0(), refresh=refresh)) for refresh in (0.005, 0.0)
    )
    per_seed = seed_bytes(market.seller(), eager.policy.expected_effort(market.seller()))
    block_size = default_block_size(1024, per_seed, Hardware.local())
    batching = Batching.suited_to(Hardware.local().platform, n_products, block_size)
    schedule = Schedule(jax.numpy.zeros(()), np.asarray(age + n_periods))
    block = programs.start_block(market, thinned, jax.random.key(0), np.arange(block_size), schedule.horizon)
    block = block.arranged(batching)
    # The last thinned refresh is over within the last hundredth.
    for experiment, stop in (thinned, age - age // 100), (eager, age):
        block, _ = jax.block_until_ready(
            programs.advance_block(experiment, schedule, block, np.array([stop]), batching)
        )
    play = functools.partial(programs.advance_block, eager, schedule, block, np.array([age + n_periods]), batching)
    return lambda: 1e6 * timed(play)[1] / (block_size * n_periods)


def costs(cases: Sequence[tuple[int, int]], n_periods: int, repeats: int) -> np.ndarray:
    """A row of repeats for each (N, t). The cases take turns."""
    watches = [stopwatch(*case, n_periods) for case in cases]
    return np.transpose([[watch() for watch in watches] for _ in range(repeats)])


def main(arguments: Sequence[str] | None = None) -> None:
    options = timing_options(__doc__, arguments, horizon=100_000, periods=200, sizes=4)
    sizes = [options.products, 5 * options.products // 2, 5 * options.products, 10 * options.products][: options.sizes]
    ages = [options.horizon // 100, options.horizon // 10, options.horizon]
    cases = [(size, ages[0]) for size in sizes] + [(sizes[0], age) for age in ages[1:]]
    measured = costs(cases, options.periods, options.repeats)
    rows = [[str(size), f"{age:,}", ranged(row)] for (size, age), row in zip(cases, measured, strict=True)]
    print_markdown(TextTable(["N", "t", "µs a seed-period"], rows, 2))
    exponents = np.diff(np.log(np.median(measured[: len(sizes)], axis=1))) / np.diff(np.log(sizes))
    print("Exponents in N between neighbouring sizes:", *(f"{exponent:.2f}" for exponent in exponents))


if __name__ == "__main__":
    main()
