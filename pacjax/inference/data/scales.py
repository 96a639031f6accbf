"""The sizes that a seller can guess before learning anything.

Priors are stated in these sizes, so a change of currency or pack size changes no decision.
"""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from pacjax.inference.data.likelihood import Matrix, Vector
from pacjax.inference.data.statistics import Means
from pacjax.markets.seller import Seller, price_units


class Scales(eqx.Module):
    """For each product: an ordinary price, the demand expected there, and the noise's standard deviation."""

    price: Vector
    demand: Vector
    noise: Vector
    features: Float[Array, "products dimensions"] | None
    # Own-price slopes that were learned beforehand and are now held fixed.
    pinned: Vector | None = None
    # The size of a typical own-price elasticity. It is 1 where the ordinary price maximises revenue.
    elasticity: Float[Array, ""] | float = 1.0

    @classmethod
    def of(cls, seller: Seller, means: Means) -> Self:
        # Without cross effects, demand at the optimal price is half the baseline.
        demand = means.demand.value if seller.baseline is None else seller.baseline / 2
        return cls(price_units(seller.prices, seller.n_products), demand, seller.noise.scale, seller.features)

    @property
    def n_products(self) -> int:
        return len(self.price)

    @property
    def _signal_to_noise(self) -> Vector:
        return jnp.maximum(jnp.abs(self.demand) / self.noise, 1.0)

    @property
    def typical_signal_to_noise(self) -> Float[Array, ""]:
        return _geometric_mean(self._signal_to_noise)

    @property
    def response(self) -> Vector:
        """How much each demand may move when a price doubles.

        A product's own level is blended with the others', because cross effects can leave one
        baseline near zero while its slopes are ordinary.
        """
        return self.elasticity * self.noise * jnp.sqrt(self._signal_to_noise * self.typical_signal_to_noise)

    @property
    def own_slope(self) -> Vector:
        """The seller's guess."""
        return -self.elasticity * jnp.maximum(self.demand, 0.0) / self.price

    @property
    def slopes(self) -> Matrix:
        """The size of a strong effect of price j on demand i."""
        return jnp.outer(self.response, 1 / self.price)

    @property
    def shared_slopes(self) -> Matrix:
        """As `slopes`, but alike for products of alike prices, as a function of features needs."""
        revenue = _geometric_mean(self.noise * self._signal_to_noise * self.price)
        return self.elasticity * revenue / jnp.outer(self.price, self.price)


def _geometric_mean(values: Array) -> Array:
    return jnp.exp(jnp.mean(jnp.log(values)))
