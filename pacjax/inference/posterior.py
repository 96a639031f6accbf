"""Sample the Gibbs posterior for a given history of prices and demands."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from pacjax import _checks as check
from pacjax._checks import Number
from pacjax._compile import compiled
from pacjax._errors import HealthWarning, InputError
from pacjax._numerics import divide, in_default_precision
from pacjax.inference.chain import Chain, Kernel
from pacjax.inference.diagnostics import Posterior, ess_and_rhat
from pacjax.inference.health import Health
from pacjax.inference.likelihood import Likelihood, Matrix, Vector
from pacjax.inference.priors.base import AbstractPrior, checked_prior
from pacjax.inference.rescaling import checked_rescaling
from pacjax.inference.samplers import AbstractSampler, checked_sampler
from pacjax.inference.scales import Scales
from pacjax.inference.statistics import Statistics, centre
from pacjax.markets.noise import Gaussian
from pacjax.markets.price_sets import AbstractPriceSet, Box, sized_prices
from pacjax.markets.seller import Seller

History = Float[Array, "periods products"]

# A learned noise variance has an inverse-gamma prior worth this many periods.
_NOISE_PRIOR_PERIODS = 2.0


class _Plan(NamedTuple):
    n_chains: int
    n_warmup: int
    n_draws: int
    thin: int
    learns_noise: bool
    has_price_set: bool


def sample_posterior(
    key: PRNGKeyArray,
    prices: Any,
    demands: Any,
    prior: AbstractPrior,
    *,
    sampler: AbstractSampler | None = None,
    baseline: Any = None,
    noise_scale: Any = None,
    features: Any = None,
    price_set: AbstractPriceSet | None = None,
    temperature: Number = 1.0,
    rescale: str = "none",
    norm_bound: Number | None = None,
    n_chains: int = 4,
    n_warmup: int = 500,
    n_draws: int = 1000,
    thin: int = 1,
) -> Posterior:
    """Draw Θ from prior × exp(−Σₛ Σᵢ (Dₛᵢ − d0ᵢ − Z(Θ)ᵢ·pₛ)² / (2 × temperature × σᵢ²)).

    Warns with `HealthWarning` if the chains have not converged. Under jit, read `converged` instead.

    Args:
        key: A JAX random key.
        prices: A row for each period and a column for each product.
        demands: The same shape as `prices`.
        prior: One of `pacjax.priors`.
        sampler: One of `pacjax.samplers`. The default is `HMC()`.
        baseline: d0, if it is known. Otherwise it is learned under a flat prior.
        noise_scale: σ, if it is known. Otherwise each product's is learned.
        features: A row for each product, for the spectral priors.
        price_set: Its middle is the ordinary price in which priors are stated. The default is the
            range of `prices`.
        temperature: The paper's C as a multiple of σ². At 1 this is the Bayesian posterior.
        rescale: Z: "none", "clip" or "sphere".
        norm_bound: The K of a rescaling.
        n_chains: Chains, run side by side.
        n_warmup: Transitions that each chain spends on tuning and discards.
        n_draws: Draws kept from each chain.
        thin: Transitions between kept draws.
    """
    key = check.random_key(key)
    prices, demands = _history(prices, demands)
    n_periods, n_products = prices.shape
    for name, value, needed in (
        ("price_set", price_set, 1),
        ("baseline", baseline, 1),
        ("noise_scale", noise_scale, 4),
    ):
        if value is None and n_periods < needed:
            raise InputError(f"{name} cannot be learned from {n_periods} periods. Give it, or give more data.")
    scale = check.positive("noise_scale", 1.0 if noise_scale is None else noise_scale, 0, 1)
    seller = Seller(
        n_products,
        Box(0.0, 2.0) if price_set is None else sized_prices(price_set, n_products, "price_set"),
        Gaussian(check.per_product("noise_scale", scale, n_products)),
        baseline=baseline,
        features=features,
    )
    kernel = Kernel(checked_prior(prior), checked_sampler(sampler), checked_rescaling(rescale, norm_bound))
    prior._check(seller)
    plan = _Plan(
        check.count("n_chains", n_chains),
        check.count("n_warmup", n_warmup, 0),
        check.count("n_draws", n_draws, 8),
        check.count("thin", thin),
        noise_scale is None,
        price_set is not None,
    )
    kernel, seller = in_default_precision((kernel, seller))
    posterior = _sample(key, kernel, seller, prices, demands, check.positive("temperature", temperature), plan)
    if not check.is_traced(posterior) and not posterior.converged:
        warnings.warn(_trouble(posterior), HealthWarning, stacklevel=2)
    return posterior


def _history(prices: Any, demands: Any) -> tuple[History, History]:
    prices, demands = check.array("prices", prices, 1, 2), check.array("demands", demands, 1, 2)
    if prices.shape != demands.shape or 0 in prices.shape[1:]:
        raise InputError(
            f"prices has shape {prices.shape} and demands has shape {demands.shape}. "
            "Give both a row for each period and a column for each product."
        )
    return (prices, demands) if prices.ndim == 2 else (prices[:, None], demands[:, None])


def _trouble(posterior: Posterior) -> str:
    if not np.isfinite(posterior.draws).all():
        return "Some draws are not finite. Put the data in units nearer to 1, or enable jax_enable_x64."
    if posterior.stuck.any():
        return f"Chains {np.flatnonzero(posterior.stuck).tolist()} stopped moving. Try another sampler."
    return (
        f"The chains have not converged: R-hat reaches {np.nanmax(posterior.rhat):.3f}. "
        "Raise n_warmup, and n_draws or thin."
    )


def _rough_noise(prices: History, demands: History) -> Vector:
    """The residual standard deviation when each demand is regressed on its own price alone."""
    (_, prices), (level, demands) = centre(prices), centre(demands)
    slopes = divide(jnp.sum(prices * demands, axis=0), jnp.sum(prices**2, axis=0))
    spread = jnp.sqrt(jnp.sum((demands - slopes[None] * prices) ** 2, axis=0) / (len(prices) - 2))
    spread = jnp.maximum(spread, 1e-3 * jnp.abs(level))
    return jnp.where(spread > 0, spread, 1.0)


@compiled
def _sample(
    key: PRNGKeyArray,
    kernel: Kernel,
    seller: Seller,
    prices: History,
    demands: History,
    temperature: Array,
    plan: _Plan,
) -> Posterior:
    n_products = seller.n_products
    seller = Seller(
        n_products,
        seller.prices if plan.has_price_set else Box(jnp.min(prices, axis=0), jnp.max(prices, axis=0)),
        Gaussian(_rough_noise(prices, demands)) if plan.learns_noise else seller.noise,
        baseline=seller.baseline,
        features=seller.features,
    )
    statistics = Statistics.of(prices, demands)
    scales = Scales.of(seller, statistics.means)
    likelihood = Likelihood.of(statistics, seller.baseline, temperature * scales.noise**2)
    demand_scatter = jnp.sum(centre(demands)[1] ** 2, axis=0)

    def draw_variance(key: PRNGKeyArray, theta: Matrix) -> Vector:
        squares = demand_scatter + jnp.sum(theta * (theta @ likelihood.scatter - 2 * likelihood.cross), axis=1)
        squares = jnp.maximum(squares, 0.0) + likelihood.weight * likelihood.residual(theta) ** 2
        periods = len(prices) / temperature - (seller.baseline is None) + _NOISE_PRIOR_PERIODS
        total = squares / temperature + _NOISE_PRIOR_PERIODS * scales.noise**2
        return total / jax.random.chisquare(key, periods, (n_products,))

    def draw_baseline(key: PRNGKeyArray, theta: Matrix, variance: Vector) -> Vector:
        if seller.baseline is not None:
            return seller.baseline
        spread = jnp.sqrt(temperature * variance / len(prices))
        return likelihood.residual(theta) + spread * jax.random.normal(key, (n_products,))

    def run_chain(key: PRNGKeyArray) -> tuple[Any, Array, Health]:
        start_key, step_key = jax.random.split(key)

        # One loop serves warm-up and sampling, so the transition is compiled once.
        def transition(index: Array, carry: tuple[Chain, Vector]) -> tuple[Chain, Vector]:
            chain, variance = carry
            chain_key, noise_key = jax.random.split(jax.random.fold_in(step_key, index))
            chain = chain._replace(health=jax.lax.cond(index == plan.n_warmup, Health.fresh, lambda: chain.health))
            current = dataclasses.replace(likelihood, variance=temperature * variance)
            chain, _ = kernel.step(chain_key, chain, scales, current, adapt=index < plan.n_warmup)
            return chain, draw_variance(noise_key, kernel.theta(chain.draw, scales)) if plan.learns_noise else variance

        def keep(carry: tuple[Any, Array], index: Array) -> tuple[tuple[Any, Array], Any]:
            state, included = carry
            end = plan.n_warmup + (index + 1) * plan.thin
            chain, variance = jax.lax.fori_loop(jnp.where(index == 0, 0, end - plan.thin), end, transition, state)
            theta = kernel.theta(chain.draw, scales)
            baseline = draw_baseline(jax.random.fold_in(start_key, index), theta, variance)
            included += kernel.prior._support(chain.draw.structure, n_products)
            kept = theta, baseline, jnp.sqrt(variance), kernel.prior._describe(chain.draw.structure)
            return ((chain, variance), included), kept

        start = kernel.start(jax.random.fold_in(start_key, plan.n_draws), scales), scales.noise**2
        ((chain, _), included), kept = jax.lax.scan(
            keep, (start, jnp.zeros((n_products, n_products), int)), jnp.arange(plan.n_draws)
        )
        return kept, included / plan.n_draws, chain.health

    (draws, baseline, noise, structure), inclusion, health = jax.vmap(run_chain)(jax.random.split(key, plan.n_chains))
    ess, rhat = jax.lax.map(lambda row: ess_and_rhat(draws[:, :, row]), jnp.arange(n_products))
    return Posterior(
        draws,
        baseline,
        noise,
        structure,
        jnp.mean(inclusion, axis=0),
        ess,
        rhat,
        health.acceptance,
        health.divergences,
        health.stuck,
    )
