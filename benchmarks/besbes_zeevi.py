"""Table 1 (linear demand) of Besbes and Zeevi (2015), Management Science, doi 10.1287/mnsc.2014.2031.

The market and the policy use pacjax's public interfaces alone, and show how to bring your own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import pacjax as pj

HORIZONS = 100, 500, 1000
HIGHEST_PRICE = 5.0
# The share of the clairvoyant's revenue at each horizon, by (ρ, σ).
PUBLISHED = {
    (0.25, 0.25): (0.90, 0.94, 0.95),
    (0.5, 0.25): (0.87, 0.93, 0.95),
    (0.75, 0.25): (0.79, 0.88, 0.91),
    (0.25, 0.5): (0.83, 0.89, 0.91),
    (0.5, 0.5): (0.80, 0.88, 0.91),
    (0.75, 0.5): (0.74, 0.84, 0.87),
}


class FlooredMarket(pj.AbstractMarket):
    """One product, with mean demand max(intercept − slope × price, 0)."""

    intercept: jax.Array
    slope: jax.Array
    noise: jax.Array

    def seller(self) -> pj.Seller:
        return pj.Seller(1, pj.Box(0.0, HIGHEST_PRICE), pj.noise.Gaussian(self.noise))

    def expected_demand(self, price: jax.Array) -> jax.Array:
        return jnp.maximum(self.intercept - self.slope * price, 0.0)

    def clairvoyant(self) -> pj.Optimum:
        return pj.Optimum(jnp.minimum(self.intercept / (2 * self.slope), HIGHEST_PRICE)[None], jnp.array(True))


def draw_market(noise: jax.Array, key: jax.Array) -> FlooredMarket:
    intercept, slope = jax.random.uniform(key, (2,), minval=jnp.array([0.8, 0.2]), maxval=1.0)
    return FlooredMarket(intercept, slope, noise)


class Line(NamedTuple):
    """Running sums of (1, p, p², D, pD), and the price that the last fit chose."""

    sums: jax.Array
    price: jax.Array


class PerturbedLine(pj.policies.AbstractPolicy):
    """Charge p̂, then p̂ + ρ t^(−1/4); fit a line to all data; move p̂ to that line's best price."""

    rho: jax.Array

    def init(self, key: jax.Array, seller: pj.Seller) -> Line:
        return Line(jnp.zeros(5), jnp.ones(1))

    def price(self, key: jax.Array, state: Line) -> jax.Array:
        count = state.sums[0]
        return jnp.minimum(state.price + count % 2 * self.rho * (count + 1) ** -0.25, HIGHEST_PRICE)

    def update(self, key: jax.Array, state: Line, price: jax.Array, demand: jax.Array) -> Line:
        sums = state.sums + jnp.concatenate([jnp.ones(1), price, price**2, demand, price * demand])
        _, mean_price, mean_square, mean_demand, mean_product = sums / sums[0]
        slope = (mean_product - mean_price * mean_demand) / (mean_square - mean_price**2)
        best = jnp.clip(-(mean_demand - slope * mean_price) / (2 * slope), 0.0, HIGHEST_PRICE)
        return Line(sums, jnp.where(sums[0] % 2 == 0, best, state.price))


def revenue_shares(rho: float, noise: float, n_seeds: int) -> np.ndarray:
    """A row for each seed and a column for each horizon."""
    markets = jax.tree_util.Partial(draw_market, jnp.asarray(noise))
    policy = PerturbedLine(jnp.asarray(rho))
    run = pj.simulate(jax.random.key(0), markets, policy, HORIZONS[-1], n_seeds, checkpoints=HORIZONS, block_size=1000)
    return 1 - np.asarray(run.regret) / np.outer(run.optimal_revenue, HORIZONS)


def main() -> None:
    worst = 0.0
    for (rho, noise), published in PUBLISHED.items():
        shares = revenue_shares(rho, noise, 10_000).mean(axis=0)
        worst = max(worst, np.abs(shares - published).max())
        print(f"ρ = {rho:<4} σ = {noise:<4}", *(f"{a:.3f} ({b:.2f})" for a, b in zip(shares, published, strict=True)))
    print(f"Largest difference from the published figures, which are in brackets: {worst:.3f}")


if __name__ == "__main__":
    main()
