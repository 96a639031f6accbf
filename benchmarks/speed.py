"""`simulate` against the Numba loop, both on all cores, and the wait of each one's first call.

The contenders take turns, so that each ratio compares neighbouring timings.

Where pacjax's time goes:

- A plain step is mostly the price step's 36 products of a matrix and a vector. Numba makes 24, since float64 lets it
  keep V⁻¹ itself, where float32 needs a root of it. Float32 also needs compensated sums, which triple the passes of
  each update.
- A refresh draws a uniform and a normal number for every entry, as vector code must. Numba draws a normal only for an
  entry in the support.
- At 100 products seeds run one at a time, so nothing shares the cost of starting an operation, which is about a quarter
  of the time. And all rows make as many moves in slots, where Numba's make only those that they need.
- An unknown baseline or noise makes every refresh learn the scale too.
- The spectral priors gain nothing from the seeds-last layout. Their time goes to products with the basis and to LAPACK.
- Compilation is mostly LLVM's work on hundreds of small kernels.
"""

import functools
from collections.abc import Sequence

import jax
import numpy as np

import pacjax as pj
from benchmarks import numba_loop
from benchmarks.common import print_markdown, ranged, timing_options
from pacjax.bench.measure import timed
from pacjax.bench.problems import market_for
from pacjax.core import estimates
from pacjax.report.tables import TextTable

SETTINGS = ["N", "Seeds", "Hold", "Noise"]
FIGURES = ["pacjax, s", "Numba, s", "Ratio", "Regret, pacjax", "Regret, Numba", "First call, s"]


def regret(samples: np.ndarray) -> str:
    mean = estimates.mean(np.asarray(samples))
    return f"{mean.value:,.0f} ± {mean.error:.0f}"


def compare(n_products: int, n_seeds: int, hold: float, noise: float, horizon: int, repeats: int) -> list[str]:
    usual, policy = market_for(pj.priors.L0(), n_products), pj.policies.PacOFU(pj.priors.L0(), pj.samplers.Gibbs())
    market = pj.Market(usual.theta, usual.baseline, noise=pj.noise.Gaussian(noise), prices=usual.prices)
    ours = functools.partial(pj.simulate, jax.random.key(0), market, policy, n_seeds=n_seeds, hold=hold)
    theirs = functools.partial(numba_loop.regrets, numba_loop.Problem.of(market), hold=hold, n_seeds=n_seeds)
    waits = [timed(functools.partial(play, horizon=1))[1] for play in (ours, theirs)]
    turns = [[timed(functools.partial(play, horizon=horizon)) for play in (ours, theirs)] for _ in range(repeats)]
    (run, _), (regrets, _) = turns[0]
    seconds = np.array([[seconds for _, seconds in turn] for turn in turns]).T
    figures = [*map(ranged, seconds), ranged(seconds[1] / seconds[0]), regret(run.regret[:, -1]), regret(regrets)]
    return [str(n_products), str(n_seeds), f"{hold:g}", f"{noise:g}", *figures, "{:.1f} and {:.1f}".format(*waits)]


def main(arguments: Sequence[str] | None = None) -> None:
    options = timing_options(__doc__, arguments, seeds=128, large_products=100, large_seeds=16)
    small, large = (options.products, options.seeds), (options.large_products, options.large_seeds)
    cases = (*small, 0.0, 0.5), (*small, 0.02, 0.5), (*large, 0.0, 0.5), (*large, 0.0, 0.05)
    rows = [compare(*case, options.horizon, options.repeats) for case in cases]
    print_markdown(TextTable(SETTINGS + FIGURES, rows, len(SETTINGS)))


if __name__ == "__main__":
    main()
