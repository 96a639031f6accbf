"""A clairvoyant for demand of which nothing is known but how to evaluate it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pacjax.markets.price_sets import AbstractPriceSet

_SWEEPS, _POINTS, _NARROWING = 40, 17, 0.75


def improved(
    revenue: Callable[[Array], Array], prices: AbstractPriceSet, start: Float[Array, " products"]
) -> Float[Array, " products"]:
    """A price at least as good as `start`: each product in turn tries a grid, which narrows from sweep to sweep."""
    _, reach = prices.middle_and_reach(len(start))

    def move(number: Array, price: Array) -> Array:
        sweep, product = jnp.divmod(number, len(start))
        direction = 2 * _NARROWING ** sweep.astype(float) * reach * jax.nn.one_hot(product, len(start))
        trials = jax.vmap(lambda share: prices.project(price + share * direction))(jnp.linspace(-1, 1, _POINTS))
        gains = jnp.nan_to_num(jax.vmap(revenue)(trials) - revenue(price), nan=-jnp.inf)
        return jnp.where(jnp.max(gains) > 0, trials[jnp.argmax(gains)], price)

    return jax.lax.fori_loop(0, _SWEEPS * len(start), move, start)
