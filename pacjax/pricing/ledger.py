"""What every built-in policy remembers: the last price, the means, and V⁻¹."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pacjax._numerics import Sum, select
from pacjax.inference.data.likelihood import Matrix, Vector
from pacjax.inference.data.scales import Scales
from pacjax.inference.data.statistics import Means
from pacjax.markets.seller import Seller
from pacjax.pricing.optimistic import Forecast, Optimism


class Ledger(eqx.Module):
    """V is a diagonal ridge plus Σ xxᵀ, where x = p, or p − p̄ if the baseline is learned.

    It is kept as a root R with RᵀR = V⁻¹, by Potter's update: O(N²) a period, positive definite
    by construction, and with no factorisation inside the period loop.
    """

    seller: Seller
    last_price: Vector
    means: Means
    ridge: Vector
    root: Sum
    log_growth: Sum  # log det V − log det ridge

    @classmethod
    def open(cls, seller: Seller, penalty: Array) -> Self:
        means = Means.empty(seller.n_products)
        ridge = _ridge(Scales.of(seller, means), penalty)
        middle, _ = seller.prices.middle_and_reach(seller.n_products)
        return cls(seller, middle, means, ridge, Sum.of(jnp.diag(ridge**-0.5)), Sum.of(jnp.zeros(())))

    @property
    def count(self) -> Int[Array, ""]:
        return self.means.count

    @property
    def scales(self) -> Scales:
        return Scales.of(self.seller, self.means)

    def add(
        self, price: Vector, demand: Vector, penalty: Array, periods: Array | int = 1
    ) -> tuple["Ledger", Vector, Vector, Vector]:
        """The ledger after `periods` at one price with that mean demand, their regressor x and response y, and V⁻¹x."""
        means, x, y = self.means.add(price, demand, periods)
        ridge, root = self.ridge, self.root
        if self.seller.baseline is None:
            # The first demands tell the size of the market, in which the ridge is stated.
            first = _ridge(Scales.of(self.seller, means), penalty)
            ridge, root = select(self.count == 0, (first, Sum.of(jnp.diag(first**-0.5))), (ridge, root))
        else:
            weight = jnp.sqrt(jnp.asarray(periods, price.dtype))
            x, y = weight * price, weight * (demand - self.seller.baseline)
        whitened = root.value @ x
        solved, leverage = whitened @ root.value, whitened @ whitened
        root = root.add(-jnp.outer(whitened, solved) / (1 + leverage + jnp.sqrt(1 + leverage)))
        ledger = Ledger(self.seller, price, means, ridge, root, self.log_growth.add(jnp.log1p(leverage)))
        return ledger, x, y, solved / (1 + leverage)

    def forecast(self, theta: Matrix) -> Forecast:
        if self.seller.baseline is None:
            return Forecast(theta, self.means.demand.value, self.means.price.value)
        return Forecast(theta, self.seller.baseline, jnp.zeros_like(self.last_price))

    @property
    def level_variance(self) -> Float[Array, ""]:
        """The variance of the forecast's level, in units of the noise's."""
        return 1 / jnp.maximum(self.count, 1) if self.seller.baseline is None else jnp.zeros(())

    def optimism(self, radius: Vector, norm_bound: Array | None = None) -> Optimism:
        return Optimism(radius, self.root.value, self.level_variance, norm_bound)


def _ridge(scales: Scales, penalty: Array) -> Vector:
    """At a penalty of 1, the prior expects each row of Θ to miss the guess by half an own-price slope."""
    return penalty * scales.n_products * (2 * scales.price / scales.typical_signal_to_noise) ** 2
