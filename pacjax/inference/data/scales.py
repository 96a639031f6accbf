"""The units in which priors are stated: the seller's first guess, times what the data say about it.

In these units a change of currency or pack size changes no decision.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from pacjax.inference.data.likelihood import Matrix, Vector
from pacjax.inference.data.statistics import Means
from pacjax.markets.seller import Seller, price_units

# The prior standard deviation of an own-price slope, as a share of its size.
OWN_SPREAD = 0.5
# A cost above the ordinary price says nothing more than a thin margin does.
_THINNEST_MARGIN = 0.05


class Multiples(NamedTuple):
    """How many times larger than the guess each product's slopes are. `empirical_bayes` learns them."""

    # The mean and the standard deviation of that multiple, for the own-price slope.
    own: Vector | float = 1.0
    own_spread: Vector | float = 0.0
    # The multiple for the effects of other prices on this product's demand.
    cross: Vector | float = 1.0


class Scales(eqx.Module):
    """For each product: an ordinary price, the demand expected there, and the noise's standard deviation."""

    price: Vector
    demand: Vector
    noise: Vector
    features: Float[Array, "products dimensions"] | None
    # The guessed size of each own-price elasticity at the ordinary price.
    elasticity: Vector
    multiples: Multiples = Multiples()
    # Own-price slopes that were learned beforehand and are now held fixed.
    pinned: Vector | None = None

    @classmethod
    def of(cls, seller: Seller, means: Means) -> Self:
        """The guess that the ordinary price is about the best. Its elasticity is then price / (price − cost)."""
        price = price_units(seller.prices, seller.n_products)
        elasticity = 1 / jnp.maximum(1 - seller.costs / price, _THINNEST_MARGIN)
        demand = means.y.value if seller.baseline is None else seller.baseline / (1 + elasticity)
        return cls(price, demand, seller.known_noise.scale, seller.features, elasticity)

    @property
    def n_products(self) -> int:
        return len(self.price)

    @property
    def _signal_to_noise(self) -> Vector:
        return jnp.maximum(jnp.abs(self.demand) / self.noise, 1.0)

    @property
    def typical_signal_to_noise(self) -> Float[Array, ""]:
        """How many times its noise a typical demand is guessed to move when a price doubles."""
        return geometric_mean(self.elasticity * self._signal_to_noise)

    @property
    def _guessed_response(self) -> Vector:
        """How much each demand may move when a price doubles.

        A product's own level is blended with the others', because cross effects can leave one
        baseline near zero while its slopes are ordinary.
        """
        return self.noise * jnp.sqrt(self.elasticity * self._signal_to_noise * self.typical_signal_to_noise)

    @property
    def guessed_slope(self) -> Vector:
        return -self.elasticity * jnp.maximum(self.demand, 0.0) / self.price

    @property
    def guessed_size(self) -> Vector:
        """Of an own-price slope. Unlike the slope itself, it is never 0."""
        return self._guessed_response / self.price

    @property
    def own_slope(self) -> Vector:
        """The prior mean of each own-price slope."""
        return self.multiples.own * self.guessed_slope

    @property
    def squared_own_size(self) -> Vector:
        return (self.multiples.own**2 + self.multiples.own_spread**2) * self.guessed_size**2

    @property
    def own_variance(self) -> Vector:
        """The prior variance of each own-price slope, with that of its multiple."""
        return OWN_SPREAD**2 * self.squared_own_size + (self.multiples.own_spread * self.guessed_slope) ** 2

    @property
    def response(self) -> Vector:
        """How much each demand moves when the price of a strongly linked product doubles."""
        return self.multiples.cross * self._guessed_response

    @property
    def slopes(self) -> Matrix:
        """The size of a strong effect of price j on demand i."""
        return jnp.outer(self.response, 1 / self.price)

    @property
    def shared_slopes(self) -> Matrix:
        """As `slopes`, but alike for products of alike prices, as a function of features needs."""
        return geometric_mean(self.response * self.price) / jnp.outer(self.price, self.price)


def geometric_mean(values: Array) -> Array:
    return jnp.exp(jnp.mean(jnp.log(values)))
