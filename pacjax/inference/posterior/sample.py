"""Sample the Gibbs posterior for a given history of prices and demands."""

import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from pacjax.core import checks as check
from pacjax.core.checks import Number
from pacjax.core.compilation import inside_transformation
from pacjax.core.errors import HealthWarning, InputError
from pacjax.core.labels import Aligner
from pacjax.core.numerics import in_default_precision
from pacjax.core.parts import foreign_parts
from pacjax.core.platforms import for_this_machine
from pacjax.core.progress import Progress, Report, checked_progress, reporting
from pacjax.inference.diagnostics.convergence import LEAST_ESS, RHAT_LIMIT
from pacjax.inference.posterior.chains import ChainPlan, run_chains
from pacjax.inference.posterior.fixed_history import model_of
from pacjax.inference.posterior.result import Posterior
from pacjax.inference.priors.base import AbstractPrior, checked_prior
from pacjax.inference.samplers.base import AbstractSampler
from pacjax.inference.samplers.gradient import checked_sampler
from pacjax.inference.transitions.chain import Kernel
from pacjax.inference.transitions.rescaling import checked_rescaling
from pacjax.markets.history import checked_history, padded, require_resolvable_demands, warn_of_far_prices
from pacjax.markets.noise import Gaussian
from pacjax.markets.price_sets import AbstractPriceSet, Box, sized_prices
from pacjax.markets.seller import Seller, aligned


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
    costs: Any = None,
    price_set: AbstractPriceSet | None = None,
    weights: Any = None,
    elasticity: Number = 1.0,
    temperature: Number = 1.0,
    rescale: str = "none",
    norm_bound: Number | None = None,
    n_chains: int = 4,
    n_warmup: int = 500,
    n_draws: int = 1000,
    thin: int = 1,
    progress: Progress = None,
) -> Posterior:
    """Draw Θ from prior × exp(−Σₛ Σᵢ (Dₛᵢ − d0ᵢ − Z(Θ)ᵢ·pₛ)² / (2 × temperature × σᵢ²)).

    Warns with `HealthWarning` if the chains have not converged. Under jit, read `converged` instead.

    Args:
        key: A JAX random key.
        prices: A row for each period and a column for each product. Labelled inputs are matched with its labels.
        demands: The same shape as `prices`.
        prior: One of `pacjax.priors`.
        sampler: One of `pacjax.samplers`, or your own. The default is `HMC()`.
        baseline: d0, if it is known. Otherwise it is learned under a flat prior.
        noise_scale: σ, if it is known. Otherwise each product's is learned.
        features: A row for each product, for the adaptive and spectral priors.
        costs: Unit costs. They multiply each guessed elasticity by price / (price − cost).
        price_set: Its middle is the ordinary price in which priors are stated. The default is the
            range of `prices`.
        weights: How much each period counts. The default is 1.
        elasticity: A first guess at the size of own-price elasticities at that price. Data that contradict it
            replace it.
        temperature: The paper's C as a multiple of σ². At 1 this is the Bayesian posterior.
        rescale: Z: "none", "clip" or "sphere".
        norm_bound: The K of a rescaling.
        n_chains: Chains, run side by side.
        n_warmup: Transitions that each chain spends on tuning and discards.
        n_draws: Draws kept from each chain.
        thin: Transitions between kept draws.
        progress: As in `simulate`.

    Returns:
        The draws of Θ, their mean, and whether the chains converged.

    Examples:
        >>> import jax, numpy as np, pacjax as pj
        >>> rng = np.random.default_rng(0)
        >>> prices = rng.uniform(0.5, 1.5, (100, 2))
        >>> demands = 3 + prices @ np.array([[-1.0, 0.5], [0.0, -2.0]]).T + rng.normal(0, 0.01, (100, 2))
        >>> posterior = pj.sample_posterior(jax.random.key(0), prices, demands, pj.priors.L0())
        >>> round(float(posterior.mean[0, 1]), 1)
        0.5
    """
    key, progress = check.random_key(key), checked_progress(progress)
    align = Aligner()
    prices, demands = checked_history(prices, demands, align)
    price_set, _, baseline, features, costs = aligned(align, price_set, None, baseline, features, costs)
    noise_scale, weights = align("noise_scale", noise_scale, "product"), align("weights", weights, "period")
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
        costs=costs,
    )
    kernel = Kernel(checked_prior(prior), checked_sampler(sampler), checked_rescaling(rescale, norm_bound))
    prior.check_seller(seller)
    plan = ChainPlan(
        check.count("n_chains", n_chains),
        check.count("n_warmup", n_warmup, 0),
        check.count("n_draws", n_draws, 8),
        check.count("thin", thin),
    )
    kernel, seller = in_default_precision((kernel, seller))
    weights = check.non_negative("weights", np.ones(n_periods) if weights is None else weights, 1)
    if len(weights) != n_periods or (n_periods and not check.is_traced(weights) and not np.asarray(weights).any()):
        raise InputError(f"weights must have a value for each of the {n_periods} periods, and not all 0.")
    if price_set is not None:
        warn_of_far_prices(prices, seller.prices, stacklevel=2)
    if noise_scale is not None:
        require_resolvable_demands(demands, scale)
    prices, demands, weights = map(padded, (prices, demands, weights))
    settings = weights, check.positive("temperature", temperature), check.positive("elasticity", elasticity)

    def sample(key: PRNGKeyArray, report: Report | None = None) -> Posterior:
        learned: dict[str, Any] = {"learns_noise": noise_scale is None, "own_range": price_set is None}
        return run_chains(key, kernel, model_of(seller, prices, demands, *settings, **learned), plan, report)

    if foreign_parts(kernel):
        # So that any misuse is raised before anything compiles.
        with for_this_machine():
            jax.eval_shape(sample, key)
    if inside_transformation(key, kernel, seller, prices, demands, settings):
        return sample(key)
    with reporting(progress, "Sampling") as report:
        posterior = sample(key, report)
    if not posterior.converged:
        warnings.warn(trouble(posterior, "Raise n_warmup, and n_draws or thin."), HealthWarning, stacklevel=2)
    return posterior


def trouble(posterior: Posterior, mend: str) -> str:
    if not np.isfinite(posterior.draws).all():
        return "Some draws are not finite. Put the data in units nearer to 1, or enable jax_enable_x64."
    if posterior.stuck.any():
        return f"Chains {np.flatnonzero(posterior.stuck).tolist()} stopped moving. Try another sampler."
    if posterior.largest_rhat > RHAT_LIMIT:
        return f"The chains have not converged: R-hat reaches {posterior.largest_rhat:.3f}. {mend}"
    return (
        f"The chains have not converged: they are worth {posterior.least_ess:.0f} draws, short of {LEAST_ESS}. {mend}"
    )
