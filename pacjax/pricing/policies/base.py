"""The interface of a policy, and what the built-in ones share."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from pacjax import _checks as check
from pacjax._compile import compiled
from pacjax._errors import InputError
from pacjax._numerics import in_default_precision
from pacjax._random import fast_key
from pacjax.inference.health import Health
from pacjax.inference.likelihood import Matrix, Vector
from pacjax.markets.market import Market
from pacjax.markets.seller import Seller
from pacjax.pricing.ledger import Ledger
from pacjax.pricing.optimistic import Forecast, Objective, Optimism, best_price


class AbstractPolicy(eqx.Module):
    """Three pure functions of a state, which is any pytree of arrays whose shapes never change."""

    @abc.abstractmethod
    def init(self, key: PRNGKeyArray, seller: Seller) -> Any:
        """The state before the first period."""

    @abc.abstractmethod
    def price(self, key: PRNGKeyArray, state: Any) -> Float[Array, " products"]:
        """The price to charge next."""

    @abc.abstractmethod
    def update(
        self,
        key: PRNGKeyArray,
        state: Any,
        price: Float[Array, " products"],
        demand: Float[Array, " products"],
    ) -> Any:
        """The state after `price` was charged and `demand` was seen."""

    def estimate(self, state: Any) -> Float[Array, "products products"] | None:
        """The current estimate of Θ, if the policy keeps one."""
        return None

    def _check(self, seller: Seller) -> None:
        """Raise if the policy cannot serve this seller."""

    def _health(self, state: Any) -> Health | None:
        return None

    def _distance(self, state: Any, market: Market) -> Float[Array, ""] | None:
        """How many radii the truth lies from the centre of the confidence set, if there is one."""
        return None


class AbstractLearner(AbstractPolicy):
    """A built-in policy. It checks its arguments and runs compiled, and its state has a `ledger`."""

    n_starts: int = eqx.field(static=True)
    n_steps: int = eqx.field(static=True)

    def _configure_search(self, n_starts: int, n_steps: int) -> None:
        self.n_starts = check.count("n_starts", n_starts)
        self.n_steps = check.count("n_steps", n_steps)

    @abc.abstractmethod
    def _init(self, key: PRNGKeyArray, seller: Seller) -> Any: ...

    @abc.abstractmethod
    def _price(self, key: PRNGKeyArray, state: Any) -> Vector: ...

    @abc.abstractmethod
    def _update(self, key: PRNGKeyArray, state: Any, price: Vector, demand: Vector) -> Any: ...

    def init(self, key: PRNGKeyArray, seller: Seller) -> Any:
        self._check(check.instance("seller", seller, Seller, "market.seller() or pacjax.Seller(...)"))
        return _call(self, "_init", check.random_key(key), in_default_precision(seller))

    def price(self, key: PRNGKeyArray, state: Any) -> Vector:
        return _call(self, "_price", check.random_key(key), state)

    def update(self, key: PRNGKeyArray, state: Any, price: Any, demand: Any) -> Any:
        n_products = state.ledger.seller.n_products
        observed = _observed("price", price, n_products), _observed("demand", demand, n_products)
        return _call(self, "_update", check.random_key(key), state, *observed)

    def _search(
        self, key: PRNGKeyArray, ledger: Ledger, forecast: Forecast, optimism: Optimism | None = None
    ) -> Vector:
        objective = Objective(forecast, optimism, ledger.seller)
        price = best_price(key, objective, ledger.last_price, self.n_starts, self.n_steps)
        if ledger.seller.baseline is None:
            # With no baseline and no data there is nothing to optimise: start in the middle.
            return jnp.where(ledger.count == 0, ledger.last_price, price)
        return price


@compiled
def _call(policy: AbstractLearner, method: str, key: PRNGKeyArray, *arguments: Any) -> Any:
    return getattr(in_default_precision(policy), method)(fast_key(key), *arguments)


def _observed(name: str, value: Any, n_products: int) -> Vector:
    observed = check.array(name, value, 0, 1)
    if observed.size != n_products:
        raise InputError(f"{name} has {observed.size} values for {n_products} products. Give one for each.")
    return observed.reshape(n_products)


def level_error(ledger: Ledger, theta: Matrix, market: Market) -> Vector:
    """The error of the forecast's level, times √t so that it adds to the rows of (Θ̂ − Θ)V^½."""
    _, level, centre = ledger.forecast(theta)
    return jnp.sqrt(ledger.count) * (level - market.expected_demand(centre))
