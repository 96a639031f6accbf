"""A whole run on a large network: `PacOFU(L0(), Gibbs())` with `hold="auto"`."""

from collections.abc import Sequence

import jax
import numpy as np

import pacjax as pj
from benchmarks.common import timing_options
from pacjax.bench.measure import peak_memory, timed


def main(arguments: Sequence[str] | None = None) -> None:
    options = timing_options(__doc__, arguments, products=1000, horizon=100_000, seeds=2, repeats=1)
    policy, markets = pj.policies.PacOFU(pj.priors.L0(), pj.samplers.Gibbs()), pj.generators.L0(options.products)
    for _ in range(options.repeats):
        run, seconds = timed(
            lambda: pj.simulate(jax.random.key(0), markets, policy, options.horizon, options.seeds, hold="auto")
        )
        print(f"{seconds:.0f} s with any compilation. Regrets: {np.asarray(run.regret[:, -1]).round()}.")
    print(f"Peak memory: {(peak_memory()['peak_host_bytes'] or np.nan) / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
