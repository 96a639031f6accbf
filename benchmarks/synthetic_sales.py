"""Simulated sales with a known truth.

python -m benchmarks.synthetic_sales examples/synthetic_sales.csv
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

# In the order in which a fit lists them.
NAMES = ["Biscuits", "Black tea", "Espresso beans", "Filter coffee", "Green tea", "Instant coffee"]


class Simulated(NamedTuple):
    sales: pd.DataFrame
    theta: np.ndarray
    baseline: np.ndarray
    elasticities: np.ndarray


def simulate_sales(seed: int, n_products: int, n_periods: int) -> Simulated:
    """Own elasticities of −1 to −3, about one cross effect a product, and prices that vary within ±20%.

    Products differ a hundredfold in volume. Noise is Gaussian, at 5 to 15% of it.
    """
    rng, shape = np.random.default_rng(seed), (n_products, n_products)
    usual_price, usual_units = rng.uniform(2, 9, n_products), 10 ** rng.uniform(2.3, 4.3, n_products)
    cross = (rng.uniform(size=shape) < 1 / n_products) * rng.uniform(0.3, 0.9, shape) * rng.choice([1, 1, -1], shape)
    elasticities = np.where(np.eye(n_products), -rng.uniform(1, 3, n_products), cross)
    theta = elasticities * np.outer(usual_units, 1 / usual_price)
    baseline = usual_units - theta @ usual_price
    prices = np.round(usual_price * rng.uniform(0.8, 1.2, (n_periods, n_products)), 2)
    noise = usual_units * rng.uniform(0.05, 0.15, n_products) * rng.normal(size=prices.shape)
    names = [f"{name} (synthetic)" for name in NAMES] if n_products == len(NAMES) else range(1, n_products + 1)
    columns = {
        "week": np.repeat(np.arange(1, n_periods + 1), n_products),
        "product": np.tile([str(name) for name in names], n_periods),
        "price": prices.ravel(),
        "units": np.rint(baseline + prices @ theta.T + noise).astype(int).ravel(),
    }
    return Simulated(pd.DataFrame(columns), theta, baseline, elasticities)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--products", type=int, default=len(NAMES))
    parser.add_argument("--periods", type=int, default=104)
    options = parser.parse_args()
    simulate_sales(0, options.products, options.periods).sales.to_csv(options.file, index=False)


if __name__ == "__main__":
    main()
