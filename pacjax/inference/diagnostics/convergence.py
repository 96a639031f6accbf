"""Effective sample sizes and R-hat."""

import jax.numpy as jnp
from blackjax.diagnostics import effective_sample_size, potential_scale_reduction
from jaxtyping import Array, Float


def ess_and_rhat(draws: Float[Array, "chains draws products"]) -> tuple[Array, Array]:
    """For one row of Θ, with each chain split in two."""
    n_chains, n_draws, n_products = draws.shape
    halves = draws[:, n_draws % 2 :].reshape(2 * n_chains, n_draws // 2, n_products)
    spread = jnp.ptp(halves, axis=(0, 1), keepdims=True)
    varies = spread[0, 0] > 0
    # Slopes in small units would underflow float32 when squared.
    halves = (halves - jnp.mean(halves, axis=(0, 1), keepdims=True)) / jnp.where(spread > 0, spread, 1.0)
    ess, rhat = effective_sample_size(halves), potential_scale_reduction(halves)
    return jnp.where(varies, ess.reshape(-1), jnp.nan), jnp.where(varies, rhat.reshape(-1), jnp.nan)
