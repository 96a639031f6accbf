"""Mean final regret of policies, with their defaults, on market files.

python -m benchmarks.regret markets/l0-*.json --policy l0-hmc --policy greedy
"""

import argparse
import functools
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import numpy as np

import pacjax as pj
from pacjax import policies, priors, samplers

POLICIES: dict[str, Callable[[], policies.AbstractPolicy]] = {
    "l0-hmc": lambda: policies.PacOFU(priors.L0()),
    "l0-mala": lambda: policies.PacOFU(priors.L0(), samplers.MALA()),
    "l0-nuts": lambda: policies.PacOFU(priors.L0(), samplers.NUTS()),
    "l0-gibbs": lambda: policies.PacOFU(priors.L0(), samplers.Gibbs()),
    "off-diagonal": lambda: policies.PacOFU(priors.OffDiagonal()),
    "shrinkage": lambda: policies.PacOFU(priors.Shrinkage()),
    "spectral-scaling": lambda: policies.PacOFU(priors.SpectralScaling()),
    "spectral-powers": lambda: policies.PacOFU(priors.SpectralPowers()),
    "thompson-l0": lambda: policies.Thompson(priors.L0()),
    "thompson-shrinkage": lambda: policies.Thompson(priors.Shrinkage()),
    "thompson-spectral": lambda: policies.Thompson(priors.SpectralScaling()),
    "value-of-information": policies.ValueOfInformation,
    "greedy": policies.Greedy,
    "dithered": policies.Dithered,
    "explore-then-commit": policies.ExploreThenCommit,
    "mcils": policies.MCILS,
    "ridge-thompson": policies.RidgeThompson,
    "ridge-ofu": policies.RidgeOFU,
    "ridge-guaranteed": lambda: policies.RidgeOFU(radius=pj.radii.Guaranteed(2.0)),
}


def in_units(market: pj.Market, price_factors: np.ndarray, revenue_factor: float) -> pj.Market:
    """The same market, with each price times its factor and all revenue times `revenue_factor`."""
    demand_factors = revenue_factor / price_factors
    return pj.Market(
        np.asarray(market.theta) * np.outer(demand_factors, 1 / price_factors),
        np.asarray(market.baseline) * demand_factors,
        pj.Box(np.asarray(market.prices.low) * price_factors, np.asarray(market.prices.high) * price_factors),
        type(market.noise)(np.asarray(market.noise.scale) * demand_factors),
        market.features,
        costs=np.asarray(market.costs) * price_factors,
    )


def conversions(n_products: int) -> dict[str, tuple[np.ndarray, float]]:
    return {
        "original": (np.ones(n_products), 1.0),
        "cents-and-thousands": (np.full(n_products, 100.0), 0.1),
        "packs": (np.resize([1.0, 24.0, 0.33, 6.0, 144.0], n_products), 1.0),
    }


def final_regrets(
    market: pj.Market, policy: policies.AbstractPolicy, index: int, horizon: int, options: argparse.Namespace
) -> np.ndarray:
    revenue_factor = 1.0
    if options.units != "original":
        price_factors, revenue_factor = conversions(market.n_products)[options.units]
        market = in_units(market, price_factors, revenue_factor)
    settings = {"hold": options.hold, "known_baseline": not options.unknown_baseline, "checkpoints": 1}
    play = functools.partial(pj.simulate, jax.random.key(index), market, horizon=horizon, **settings)
    run = play(policy, n_seeds=options.seeds)
    if not run.ok.all():
        raise SystemExit("A seed failed, so there is no mean to report.")
    unit = float(play(policies.Fixed()).regret[0, -1]) if options.over_fixed else revenue_factor
    return np.asarray(run.regret[:, -1]) / unit


def parser(description: str) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("files", nargs="+", type=Path, help="files named FAMILY-NUMBER.json are pooled by family")
    options.add_argument("--units", choices=conversions(1), default="original")
    options.add_argument("--horizon", type=int, nargs="+", default=[4000], dest="horizons")
    options.add_argument("--hold", type=lambda text: text if text == "auto" else float(text), default=0.0)
    options.add_argument("--seeds", type=int, default=4, help="for each file")
    options.add_argument("--unknown-baseline", action="store_true")
    options.add_argument("--over-fixed", action="store_true", help="divide each run's regret by that of Fixed()")
    return options


def report(name: str, policy_for: Callable[[pj.Market], policies.AbstractPolicy], options: argparse.Namespace) -> None:
    """Print a line for each family and horizon."""
    families: dict[str, list[pj.Market]] = {}
    for path in sorted(options.files):
        families.setdefault(path.stem.rsplit("-", 1)[0], []).append(pj.load_market(path))
    for (family, markets), horizon in itertools.product(families.items(), options.horizons):
        regrets = np.concatenate([final_regrets(m, policy_for(m), i, horizon, options) for i, m in enumerate(markets)])
        error, digits = regrets.std(ddof=1) / np.sqrt(len(regrets)), 2 * options.over_fixed
        print(f"{name:20} {family:18} {horizon:9,} {regrets.mean():8.{digits}f} ± {error:.{digits}f}", flush=True)


def main(arguments: Sequence[str] | None = None) -> None:
    choices = parser(__doc__)
    choices.add_argument("--policy", action="append", choices=POLICIES, help="default: l0-hmc, l0-mala and l0-gibbs")
    options = choices.parse_args(arguments)
    for name in options.policy or ["l0-hmc", "l0-mala", "l0-gibbs"]:
        report(name, lambda _, make=POLICIES[name]: make(), options)


if __name__ == "__main__":
    main()
