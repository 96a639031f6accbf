"""Random markets of the paper's three families."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from pacjax.core import checks as check
from pacjax.core import machine
from pacjax.core.checks import Number
from pacjax.core.compilation import compiled
from pacjax.core.numerics import divide, largest, operator_norm, top_eigenvalue, with_diagonal
from pacjax.markets import mercer
from pacjax.markets.base import AbstractMarket, AbstractSource
from pacjax.markets.market import Market
from pacjax.markets.noise import AbstractNoise, Gaussian
from pacjax.markets.price_sets import AbstractPriceSet, Box
from pacjax.markets.seller import Seller, price_units

_price_units = compiled(price_units)
# A draw holds at least so many matrices of Θ's size at once.
_WORKING_MATRICES = 3
_FEW_NUMBERS = 2**16


def _uniforms(keys: PRNGKeyArray, shape: tuple[int, ...], *ranges: tuple[float, float]) -> list[Array]:
    """What `jax.random.uniform` draws for each key and its range. On a CPU each call of that is a loop to compile."""
    # Side by side they compile soonest, and in turn they need least memory.
    at_once = len(keys) if math.prod(shape) <= _FEW_NUMBERS else None
    shares = jax.lax.map(lambda key: jax.random.uniform(key, shape), keys, batch_size=at_once)
    limits = np.array(ranges, shares.dtype)
    return [jnp.maximum(low, share * (high - low) + low) for share, (low, high) in zip(shares, limits, strict=True)]


class AbstractGenerator(AbstractSource):
    """Call it with a key for a market, or hand it to `simulate` for a fresh market on every seed."""

    def __call__(self, key: PRNGKeyArray) -> Market:
        if not check.is_traced(key) and jax.default_backend() == "cpu":
            n_products = self.typical_seller().n_products
            needed = _WORKING_MATRICES * jnp.result_type(float).itemsize * n_products**2
            machine.require_memory(f"A market of {n_products:,} products", needed, machine.memory())
        return self._draw(check.random_key(key))

    @abc.abstractmethod
    def _draw(self, key: PRNGKeyArray) -> Market: ...

    def market_for(self, key: PRNGKeyArray) -> Market:
        return self(key)


class AbstractPaperGenerator(AbstractGenerator):
    """One of the paper's families, on which the priors' first guess is about right.

    Own-price slopes are uniform on [−1.2, −0.8]. The optimal price is uniform on the middle 40% of
    each price range, and the baseline follows from it. Where a draw needs it, all cross effects
    are scaled down until revenue is strictly concave and the baseline is positive.
    """

    seller: Seller
    strength: Float[Array, ""]
    symmetric: bool = eqx.field(static=True)

    def _configure(self, n_products: Any, strength: Any, symmetric: Any, prices: Any, noise: Any) -> None:
        self.seller = Seller(
            n_products, Box(0.0, 2.0) if prices is None else prices, Gaussian(0.5) if noise is None else noise
        ).in_order()
        self.strength = check.non_negative("strength", strength)
        self.symmetric = check.flag("symmetric", symmetric)

    @abc.abstractmethod
    def _cross_effects(self, key: PRNGKeyArray) -> tuple[Float[Array, "n n"], Array | None]:
        """Θ with a zero diagonal, and the features that it came from."""

    def typical_seller(self) -> Seller:
        """The seller of any draw, with zeros for the baseline and the features."""
        n_products, n_features = self.seller.n_products, getattr(self, "n_features", 0)
        features = np.zeros((n_products, n_features)) if n_features else None
        return Seller(n_products, self.seller.prices, self.seller.noise, baseline=0.0, features=features)

    def largest_signal_to_noise(self) -> float:
        # Slopes are near −1, so the baseline is near twice the ordinary price.
        units = np.asarray(_price_units(self.seller.prices, self.seller.n_products), float)
        return float(np.max(2 * units / np.asarray(self.seller.known_noise.scale, float)))

    @compiled
    def _draw(self, key: PRNGKeyArray) -> Market:
        keys, n_products, prices = jax.random.split(key, 3), self.seller.n_products, self.seller.prices
        cross, features = self._cross_effects(keys[0])
        steepness, offset = _uniforms(keys[1:], (n_products,), (0.8, 1.2), (-0.4, 0.4))
        middle, reach = prices.middle_and_reach(n_products)
        optimum = middle + reach * offset

        both_ways = (cross + cross.T) / 2
        convexity = top_eigenvalue(both_ways / jnp.sqrt(jnp.outer(steepness, steepness)))
        pull = largest(jnp.where(optimum > 0, divide(both_ways @ optimum, steepness * optimum), 0.0))
        cross = cross * 0.9 / jnp.maximum(0.9, jnp.maximum(convexity, pull))

        theta = with_diagonal(cross, -steepness)
        return Market(theta, -(theta + theta.T) @ optimum, prices, self.seller.noise, features)

    def _mirrored(self, cross: Array) -> Array:
        upper = jnp.triu(cross, 1)
        return upper + upper.T if self.symmetric else with_diagonal(cross, 0.0)


class L0(AbstractPaperGenerator):
    """Sparse markets: each product's demand depends on `links` other prices.

    Args:
        n_products: The number of products.
        links: Cross effects in each row, up to the N − 1 that fit; in a symmetric market, on average.
        strength: The largest cross effect. Sizes are uniform from 3/8 of it, and signs are random.
        symmetric: Whether Θ = Θᵀ.
        prices: The price set. The default is `Box(0, 2)`.
        noise: The shocks. The default is `Gaussian(0.5)`.
    """

    links: Float[Array, ""]

    def __init__(
        self,
        n_products: int,
        *,
        links: int = 2,
        strength: Number = 0.4,
        symmetric: bool = False,
        prices: AbstractPriceSet | None = None,
        noise: AbstractNoise | None = None,
    ) -> None:
        self._configure(n_products, strength, symmetric, prices, noise)
        whole = check.non_negative("links", links)
        self.links = check.require("links", whole, lambda x: x % 1 == 0, "a whole number")

    def _cross_effects(self, key: PRNGKeyArray) -> tuple[Array, None]:
        shape = (self.seller.n_products,) * 2
        places, sizes, signs = _uniforms(jax.random.split(key, 3), shape, (0, 1), (0.375, 1), (0, 1))
        lottery = with_diagonal(places, 2.0)

        def link_least(_: Array, lottery: Array) -> Array:
            return jnp.where(jnp.arange(len(lottery))[None] == jnp.argmin(lottery, axis=1)[:, None], jnp.inf, lottery)

        linked = jnp.isinf(jax.lax.fori_loop(0, jnp.minimum(self.links, shape[0]).astype(int), link_least, lottery))
        return self._mirrored(linked * (self.strength * sizes) * jnp.where(signs < 0.5, 1, -1)), None


class OffDiagonal(AbstractPaperGenerator):
    """Dense markets: every price has a small effect on every demand.

    Args:
        n_products: The number of products, N.
        strength: Each cross effect is uniform within ±`strength` / N.
        symmetric, prices, noise: As in `L0`.
    """

    def __init__(
        self,
        n_products: int,
        *,
        strength: Number = 2.25,
        symmetric: bool = False,
        prices: AbstractPriceSet | None = None,
        noise: AbstractNoise | None = None,
    ) -> None:
        self._configure(n_products, strength, symmetric, prices, noise)

    def _cross_effects(self, key: PRNGKeyArray) -> tuple[Array, None]:
        n_products = self.seller.n_products
        draws = jax.random.uniform(key, (n_products, n_products), minval=-1, maxval=1)
        return self._mirrored(self.strength / n_products * draws), None


class Spectral(AbstractPaperGenerator):
    """Markets whose cross effects are κ(gᵢ − gⱼ), for features g uniform on the unit cube.

    κ = Σ aₖ μₖ^(α/2) eₖ in the Mercer expansion of the spectral priors' default kernel. The aₖ are
    normal and only just square-summable, so κ lies in the paper's space H^α and in no smoother one.

    Args:
        n_products: The number of products.
        smoothness: α. At 1 the spectral priors are well specified; towards 0, κ is rougher.
        n_features: The number of features of each product.
        strength: The operator norm of the cross effects.
        symmetric, prices, noise: As in `L0`.
    """

    smoothness: Float[Array, ""]
    n_features: int = eqx.field(static=True)

    def __init__(
        self,
        n_products: int,
        *,
        smoothness: Number = 1.0,
        n_features: int = 1,
        strength: Number = 0.6,
        symmetric: bool = False,
        prices: AbstractPriceSet | None = None,
        noise: AbstractNoise | None = None,
    ) -> None:
        self._configure(n_products, strength, symmetric, prices, noise)
        self.smoothness = check.positive("smoothness", smoothness)
        self.n_features = check.count("n_features", n_features)

    def _cross_effects(self, key: PRNGKeyArray) -> tuple[Array, Array]:
        feature_key, weight_key = jax.random.split(key)
        features = jax.random.uniform(feature_key, (self.seller.n_products, self.n_features))
        length_scale = jnp.asarray(mercer.default_length_scale(self.n_features))
        # More terms than the priors keep, so that their truncation is put to the test too.
        degree = mercer.degree_within(600, self.n_features, limit=64)
        decay = (1.0 + mercer.orders(degree, self.n_features).sum(axis=1)) ** -(self.n_features / 2 + 0.05)
        spread = jnp.exp(self.smoothness / 2 * mercer.log_eigenvalues(length_scale, degree, self.n_features))
        weights = spread * decay * jax.random.normal(weight_key, spread.shape)
        kappa = jax.lax.map(
            lambda row: mercer.eigenfunctions(row, length_scale, degree) @ weights,
            mercer.differences(features),
        )
        cross = with_diagonal((kappa + kappa.T) / 2 if self.symmetric else kappa, 0.0)
        return cross * divide(self.strength, operator_norm(cross)), features


class OneDraw(AbstractSource):
    """Gives every seed the market that `generator` draws for `key`."""

    generator: AbstractSource
    key: PRNGKeyArray

    def market_for(self, key: PRNGKeyArray) -> AbstractMarket:
        return self.generator.market_for(self.key)

    def typical_seller(self) -> Seller:
        return self.generator.typical_seller()

    def largest_signal_to_noise(self) -> float:
        return self.generator.largest_signal_to_noise()

    def check_horizon(self, horizon: int) -> None:
        self.generator.check_horizon(horizon)
