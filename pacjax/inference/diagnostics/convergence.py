"""Bulk effective sample sizes and rank-normalised, folded R-hat, of Vehtari and others (2021), as blackjax has them."""

import jax
import jax.numpy as jnp
from blackjax import diagnostics
from jaxtyping import Array, Float

RHAT_LIMIT = 1.05
# With fewer effective draws than this, R-hat itself cannot be trusted.
LEAST_ESS = 100


def ess_and_rhat(draws: Float[Array, "chains draws quantities"]) -> tuple[Array, Array]:
    """For each quantity, with each chain split in two. NaN for one that never varied."""
    spread = jnp.ptp(draws, axis=(0, 1))
    with jax.numpy_rank_promotion("allow"):
        ess, rhat = diagnostics.ess_bulk(draws).reshape(-1), diagnostics.rhat(draws).reshape(-1)
    return jnp.where(spread > 0, ess, jnp.nan), jnp.where(spread > 0, rhat, jnp.nan)
