"""On simulated sales: do 90% intervals cover the truth, and are cross effects found?"""

import warnings

import numpy as np
import pandas as pd

import pacjax as pj
from benchmarks.synthetic_sales import simulate_sales


def scores(seed: int, n_products: int = 8, n_periods: int = 104) -> dict[str, float]:
    """Shares for one simulated history. A cross effect is found if its probability is above 0.9, as in the report."""
    truth = simulate_sales(seed, n_products, n_periods)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Rows with negative units")
        fit = pj.fit(truth.sales, seed=seed)
    table, own = fit.next_prices, np.eye(n_products, dtype=bool)
    units = truth.baseline + truth.theta @ table["recommended_price"].to_numpy()
    low, high = np.quantile(fit.posterior.draws, [0.05, 0.95], axis=(0, 1))
    covered, found = (low <= truth.theta) & (truth.theta <= high), np.asarray(fit.posterior.inclusion) > 0.9
    present = (truth.theta != 0) & ~own
    return {
        "own slopes covered": covered[own].mean(),
        "cross effects covered": covered[present].mean() if present.any() else np.nan,
        "expected units covered": np.mean((table["units_low"] <= units) & (units <= table["units_high"])),
        "cross effects found": found[present].mean() if present.any() else np.nan,
        "absent effects found": found[truth.theta == 0].mean(),
    }


def main() -> None:
    table = pd.DataFrame([scores(seed) for seed in range(200)])
    for name, values in table.items():
        print(f"{name:24} {values.mean():.3f} ± {values.sem():.3f}")


if __name__ == "__main__":
    main()
