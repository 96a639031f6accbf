"""The result of `sample_posterior`, with its convergence diagnostics."""

import equinox as eqx
import jax.numpy as jnp
from blackjax.diagnostics import effective_sample_size, potential_scale_reduction
from jaxtyping import Array, Bool, Float, Int

from pacjax.inference.likelihood import Matrix

RHAT_LIMIT = 1.05


class Posterior(eqx.Module):
    """Draws from the Gibbs posterior.

    Attributes:
        draws: Θ, after any rescaling.
        baseline: d0. Constant if it was given.
        noise_scale: Each product's noise standard deviation. Constant if it was given.
        structure: Draws of the prior's own scalars by name: "support_size", "scale" or "gamma".
        inclusion: The probability that each entry is in the support.
        ess: Each entry's effective sample size over all chains.
        rhat: Each entry's split R-hat. This and `ess` are NaN for an entry that never varied.
        acceptance: Each chain's mean acceptance probability.
        divergences: Each chain's number of divergent transitions.
        stuck: Whether each chain stopped moving.
    """

    draws: Float[Array, "chains draws products products"]
    baseline: Float[Array, "chains draws products"]
    noise_scale: Float[Array, "chains draws products"]
    structure: dict[str, Float[Array, "chains draws"]]
    inclusion: Matrix
    ess: Matrix
    rhat: Matrix
    acceptance: Float[Array, " chains"]
    divergences: Int[Array, " chains"]
    stuck: Bool[Array, " chains"]

    @property
    def mean(self) -> Matrix:
        """The paper's estimator Θ̂."""
        return jnp.mean(self.draws, axis=(-4, -3))

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether all draws are finite, no chain stuck, and no R-hat is above 1.05."""
        sound = jnp.all(jnp.isfinite(self.draws), axis=(-4, -3, -2, -1)) & ~jnp.any(self.stuck, axis=-1)
        return sound & ~jnp.any(self.rhat > RHAT_LIMIT, axis=(-2, -1))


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
