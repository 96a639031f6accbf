"""Mean final regret of policies, with their defaults, on market files.

python -m benchmarks.regret markets/l0-*.json --policy l0-hmc --policy greedy
"""

import argparse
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
    market: pj.Market, policy: policies.AbstractPolicy, index: int, options: argparse.Namespace
) -> np.ndarray:
    revenue_factor = 1.0
    if options.units != "original":
        price_factors, revenue_factor = conversions(market.n_products)[options.units]
        market = in_units(market, price_factors, revenue_factor)
    run = pj.simulate(
        jax.random.key(index), market, policy, options.horizon, options.seeds, checkpoints=1, block_size=2
    )
    if not run.ok.all():
        raise SystemExit("A seed failed, so there is no mean to report.")
    return np.asarray(run.regret[:, -1]) / revenue_factor


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path, help="files named FAMILY-NUMBER.json are pooled by family")
    parser.add_argument("--policy", action="append", choices=POLICIES, help="default: l0-hmc, l0-mala and l0-gibbs")
    parser.add_argument("--units", choices=conversions(1), default="original")
    parser.add_argument("--horizon", type=int, default=4000)
    parser.add_argument("--seeds", type=int, default=4, help="for each file")
    options = parser.parse_args(arguments)
    families: dict[str, list[pj.Market]] = {}
    for path in sorted(options.files):
        families.setdefault(path.stem.rsplit("-", 1)[0], []).append(pj.load_market(path))
    for name in options.policy or ["l0-hmc", "l0-mala", "l0-gibbs"]:
        policy = POLICIES[name]()
        for family, markets in families.items():
            regrets = np.concatenate([final_regrets(market, policy, i, options) for i, market in enumerate(markets)])
            error = regrets.std(ddof=1) / np.sqrt(len(regrets))
            print(f"{name:20} {family:14} {regrets.mean():8.0f} ± {error:.0f}", flush=True)


if __name__ == "__main__":
    main()
