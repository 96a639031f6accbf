"""Where float32 stops agreeing with float64: the regret of each tenfold stretch of periods, as a ratio of the two.

What matters is t × (demand / noise)², so a quiet market shows the limit within the longest horizon.
"""

import warnings
from collections.abc import Sequence

import jax
import numpy as np

import pacjax as pj
from benchmarks.common import print_markdown, timing_options
from pacjax.bench.problems import market_for
from pacjax.report.tables import TextTable
from pacjax.sweeps.builder import part_named
from pacjax.sweeps.kinds import kinds


def quiet_copy(market: pj.Market, signal_to_noise: float, shift: float) -> pj.Market:
    """The same slopes in the present precision, with the price set and the best price raised by `shift`."""
    theta = np.asarray(market.theta, float)
    baseline = np.asarray(market.baseline, float) - shift * (theta + theta.T).sum(axis=1)
    noise = pj.noise.Gaussian(np.abs(baseline).max() / signal_to_noise)
    features = None if market.features is None else np.asarray(market.features)
    return pj.Market(theta, baseline, pj.Box(shift, shift + 2), noise, features)


def main(arguments: Sequence[str] | None = None) -> None:
    defaults = {
        "products": 10,
        "horizon": 10**9,
        "seeds": 32,
        "signal_to_noise": 10**4,
        "shift": 0,
        "unknown_baseline": 0,
    }
    options = timing_options(__doc__, arguments, **defaults)
    periods = options.horizon // 10 ** np.arange(int(np.log10(options.horizon)) - 1)[:8][::-1]
    settings = {"hold": "auto", "checkpoints": periods, "known_baseline": not options.unknown_baseline}
    rows = []
    for name in *kinds("prior"), "ridge":
        prior = part_named("prior", "l0" if name == "ridge" else name)
        market, stretches = market_for(prior, options.products), []
        for x64 in False, True:
            with jax.enable_x64(x64), warnings.catch_warnings(action="ignore", category=pj.HealthWarning):
                policy = pj.policies.RidgeOFU() if name == "ridge" else pj.policies.PacOFU(part_named("prior", name))
                copy = quiet_copy(market, options.signal_to_noise, options.shift)
                run = pj.simulate(jax.random.key(0), copy, policy, options.horizon, options.seeds, **settings)
            stretches.append(np.diff(np.asarray(run.regret, float)))
        means = np.mean(stretches, axis=1)
        errors = np.hypot(*np.std(stretches, axis=1, ddof=1) / means) / np.sqrt(options.seeds)
        rows.append([name, *(f"{r:.2f} ± {r * e:.2f}" for r, e in zip(means[0] / means[1], errors, strict=True))])
    ends = (f"{end * float(options.signal_to_noise) ** 2:.0e}" for end in periods[1:])
    print_markdown(TextTable(["t × (demand / noise)², up to", *ends], rows, 1))


if __name__ == "__main__":
    main()
