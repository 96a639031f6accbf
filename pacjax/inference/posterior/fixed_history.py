"""The posterior for a fixed history, in which the baseline and the noise may be unknown too."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from pacjax._compile import compiled
from pacjax._numerics import divide
from pacjax.inference.data.likelihood import Axes, Likelihood, Matrix, Vector
from pacjax.inference.data.scales import Scales
from pacjax.inference.data.statistics import Statistics, Weights, centre
from pacjax.inference.transitions.chain import Chain, Kernel
from pacjax.markets.price_sets import Box
from pacjax.markets.seller import Seller, price_units

History = Float[Array, "periods products"]

# A learned noise variance has an inverse-gamma prior worth this many periods.
_NOISE_PRIOR_PERIODS = 2.0


class Point(NamedTuple):
    chain: Chain
    variance: Vector


class Model(eqx.Module):
    statistics: Statistics
    scales: Scales
    baseline: Vector | None
    # Σ (D − D̄)² for each product, if the noise is learned.
    demand_scatter: Vector | None
    temperature: Float[Array, ""]
    axes: Axes

    def likelihood(self, variance: Vector) -> Likelihood:
        return Likelihood.of(self.statistics, self.baseline, self.temperature * variance, self.axes)

    def start(self, key: PRNGKeyArray, kernel: Kernel) -> Point:
        return Point(kernel.start(key, self.scales), self.scales.noise**2)

    def step(self, key: PRNGKeyArray, kernel: Kernel, point: Point, *, adapt: Array | bool) -> tuple[Point, Matrix]:
        """The next point, and an unbiased estimate of the posterior mean of Θ."""
        chain_key, noise_key = jax.random.split(key)
        likelihood = self.likelihood(point.variance)
        chain, estimate, _ = kernel.step(chain_key, point.chain, self.scales, likelihood, adapt=adapt)
        if self.demand_scatter is None:
            return Point(chain, point.variance), estimate
        theta = kernel.theta(chain.draw, self.scales)
        squares = self.demand_scatter + jnp.sum(theta * (theta @ likelihood.scatter - 2 * likelihood.cross), axis=1)
        squares = jnp.maximum(squares, 0.0) + likelihood.weight * likelihood.residual(theta) ** 2
        periods = self.statistics.means.count / self.temperature - (self.baseline is None) + _NOISE_PRIOR_PERIODS
        total = squares / self.temperature + _NOISE_PRIOR_PERIODS * self.scales.noise**2
        return Point(chain, total / jax.random.chisquare(noise_key, periods, total.shape)), estimate

    def draw_baseline(self, key: PRNGKeyArray, theta: Matrix, variance: Vector) -> Vector:
        if self.baseline is not None:
            return self.baseline
        spread = jnp.sqrt(self.temperature * variance / self.statistics.means.count)
        return self.likelihood(variance).residual(theta) + spread * jax.random.normal(key, spread.shape)


@compiled
def model_of(
    seller: Seller,
    prices: History,
    demands: History,
    weights: Weights,
    temperature: Array,
    elasticity: Array,
    *,
    learns_noise: bool,
    own_range: bool,
) -> Model:
    """With `own_range`, the range of `prices` stands in for the seller's price set."""
    statistics, noise, price_set = Statistics.of(prices, demands, weights), seller.noise.scale, seller.prices
    if own_range:
        price_set = Box(
            jnp.min(prices, axis=0, where=weights[:, None] > 0, initial=jnp.inf),
            jnp.max(prices, axis=0, where=weights[:, None] > 0, initial=-jnp.inf),
        )
    (level, demands), prices = centre(demands, weights), centre(prices, weights)[1]
    if learns_noise:
        # The prior's centre: the residual spread when each demand is regressed on its own price alone.
        slopes = divide(jnp.diag(statistics.cross.value), jnp.diag(statistics.scatter.value))
        noise = jnp.sqrt(jnp.sum((demands - slopes[None] * prices) ** 2, axis=0) / jnp.maximum(jnp.sum(weights) - 2, 1))
        noise = jnp.maximum(noise, 1e-3 * jnp.abs(level))
        noise = jnp.where(noise > 0, noise, 1.0)
    scales = dataclasses.replace(
        Scales.of(seller, statistics.means),
        price=price_units(price_set, seller.n_products),
        noise=noise,
        elasticity=elasticity,
    )
    demand_scatter = jnp.sum(demands**2, axis=0) if learns_noise else None
    axes = Axes.of(statistics.scatter.value, scales.price)
    return Model(statistics, scales, seller.baseline, demand_scatter, temperature, axes)
