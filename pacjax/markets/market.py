"""Markets: what a policy is simulated against."""

import abc
from collections.abc import Iterable
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from pacjax import _checks as check
from pacjax._compile import compiled
from pacjax.markets.noise import AbstractNoise, Gaussian
from pacjax.markets.price_sets import AbstractPriceSet, Box
from pacjax.markets.quadratic import Optimum
from pacjax.markets.seller import Seller


class AbstractMarket(eqx.Module):
    """Subclass this for demand that is not linear, and give `seller`, `expected_demand` and `clairvoyant`.

    Override `demand` too, if it is not the expected demand plus the seller's noise. While `simulate` holds a price,
    it then calls `demand` for each period. To draw a whole hold at once, add the method
    `held_demand(key, price, periods)`. It returns the mean demand over so many `periods`, which is a JAX integer.
    """

    @abc.abstractmethod
    def seller(self) -> Seller:
        """What policies are told."""

    @abc.abstractmethod
    def expected_demand(self, price: Float[Array, " products"]) -> Float[Array, " products"]:
        """Mean demand at `price`."""

    @abc.abstractmethod
    def clairvoyant(self) -> Optimum:
        """The price with the greatest expected revenue, and whether that is proven."""

    def optimal_price(self) -> Float[Array, " products"]:
        """The clairvoyant's price."""
        return self.clairvoyant().price

    def demand(self, key: PRNGKeyArray, price: Float[Array, " products"]) -> Float[Array, " products"]:
        """One period's demand at `price`."""
        expected = self.expected_demand(price)
        return expected + self.seller().noise.sample(check.random_key(key), len(expected))

    def revenue(self, price: Float[Array, " products"]) -> Float[Array, ""]:
        """Expected revenue at `price`, net of unit costs."""
        price = self._checked(price)
        return ((price - self.seller().costs) * self.expected_demand(price)).sum()

    def regret(self, price: Float[Array, " products"], best: Float[Array, " products"]) -> Float[Array, ""]:
        """Expected revenue at `best` less that at `price`. It is negative if `price` is better."""
        return self.revenue(best) - self.revenue(price)

    def _checked(self, price: Any) -> Float[Array, " products"]:
        return check.per_product("price", check.array("price", price, 0, 1), self.seller().n_products)


class Market(AbstractMarket):
    """Linear demand: D = baseline + theta @ price + noise.

    Args:
        theta: Θ. `theta[i, j]` is the effect of price j on demand i.
        baseline: d0, the mean demand when every price is zero.
        prices: The prices that may be charged. The default is `Box(0, 2)`.
        noise: The demand shocks. The default is `Gaussian(0.5)`.
        features: A row of numbers for each product, for the spectral priors.
        costs: Unit costs. Revenue is (price − costs)·demand.
        products: A name for each product.
    """

    theta: Float[Array, "products products"]
    baseline: Float[Array, " products"]
    prices: AbstractPriceSet
    noise: AbstractNoise
    features: Float[Array, "products dimensions"] | None
    costs: Float[Array, " products"]
    products: tuple[str, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        theta: Any,
        baseline: Any,
        prices: AbstractPriceSet | None = None,
        noise: AbstractNoise | None = None,
        features: Any = None,
        *,
        costs: Any = None,
        products: Iterable[str] | None = None,
    ) -> None:
        self.theta = check.square("theta", theta)
        n_products = len(self.theta)
        self.baseline = check.per_product("baseline", check.array("baseline", baseline, 0, 1), n_products)
        known = Seller(
            n_products,
            Box(0.0, 2.0) if prices is None else prices,
            Gaussian(0.5) if noise is None else noise,
            features=features,
            costs=costs,
        )
        self.prices, self.noise = known.prices, known.noise
        self.features, self.costs = known.features, known.costs
        self.products = None if products is None else check.product_names(products, n_products)

    @property
    def n_products(self) -> int:
        return self.theta.shape[-1]

    def seller(self) -> Seller:
        return Seller(
            self.n_products,
            self.prices,
            self.noise,
            baseline=self.baseline,
            features=self.features,
            costs=self.costs,
        )

    def expected_demand(self, price: Array) -> Array:
        return self.baseline + self._response(self._checked(price))

    @compiled
    def clairvoyant(self) -> Optimum:
        return self.prices.maximise_quadratic(self.baseline - self.costs @ self.theta, self.theta + self.theta.T)

    def regret(self, price: Array, best: Array) -> Array:
        # Expanded around `best`: the difference of two revenues would cancel in float32.
        best = self._checked(best)
        step = self._checked(price) - best
        response = self._response(step)
        return -(step * self.expected_demand(best) + (best - self.costs + step) * response).sum()

    @compiled
    def _response(self, price: Array) -> Array:
        return self.theta @ price
