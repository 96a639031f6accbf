"""What `hold="auto"` saves in time and costs in regret, for `PacOFU(L0(), Gibbs())` on generated sparse markets."""

import functools
from collections.abc import Sequence

import jax
import numpy as np

import pacjax as pj
from benchmarks.common import print_markdown, ranged, timing_options
from pacjax.bench.measure import timed
from pacjax.bench.problems import market_for
from pacjax.report.tables import TextTable


def excess(held: np.ndarray, plain: np.ndarray) -> str:
    """How much more mean regret `held` has, with its standard error over the paired seeds."""
    ratio = held.mean() / plain.mean()
    error = np.std(held - ratio * plain, ddof=1) / np.sqrt(len(plain)) / plain.mean()
    return f"{ratio - 1:+.1%} ± {error:.1%}"


def main(arguments: Sequence[str] | None = None) -> None:
    options = timing_options(__doc__, arguments, repeats=3, seeds=64, regret_seeds=256, longest=10**8)
    policy, key = pj.policies.PacOFU(pj.priors.L0(), pj.samplers.Gibbs()), jax.random.key(0)
    play = functools.partial(pj.simulate, key, market_for(policy.prior, options.products), policy)
    play(1, options.seeds)

    def seconds(*cases: tuple[int, float | str]) -> np.ndarray:
        """A row of repeats for each (horizon, hold). The cases take turns."""
        runs = [functools.partial(play, horizon, options.seeds, hold=hold) for horizon, hold in cases]
        return np.transpose([[timed(run)[1] for run in runs] for _ in range(options.repeats)])

    horizons, rows = [options.horizon, 10 * options.horizon], []
    generator = pj.generators.L0(options.products)
    plain_regret, held_regret = (
        np.asarray(pj.simulate(key, generator, policy, horizons[1], options.regret_seeds, **settings).regret, float)
        for settings in ({"hold": hold, "checkpoints": horizons} for hold in (0, "auto"))
    )
    for index, horizon in enumerate(horizons):
        plain, held = seconds((horizon, 0), (horizon, "auto"))
        more_regret = excess(held_regret[:, index], plain_regret[:, index])
        rows.append([f"{horizon:,}", ranged(plain), ranged(held), ranged(plain / held), more_regret])
    print_markdown(TextTable(["T", "Seconds, hold 0", "Seconds, auto", "Ratio", "Regret"], rows, 1))
    short, long = seconds((options.longest // 10**4, "auto"), (options.longest, "auto"))
    print(f"T = {options.longest:,} takes {ranged(long)} s, {ranged(long / short)} times as long as T / 10,000.")


if __name__ == "__main__":
    main()
