"""Fit a market to sales."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

import pacjax
from pacjax import _checks as check
from pacjax._display import Summarised, numbered
from pacjax._errors import HealthWarning, InputError
from pacjax._numerics import in_default_precision
from pacjax._random import seed_key
from pacjax.inference.posterior.result import Posterior
from pacjax.inference.posterior.sample import sample_posterior, trouble
from pacjax.inference.priors.adaptive import describe_findings
from pacjax.inference.priors.base import AbstractPrior, checked_prior
from pacjax.inference.priors.l0 import L0
from pacjax.inference.transitions.chain import Kernel
from pacjax.inference.transitions.samplers import AbstractSampler, Gibbs, checked_sampler
from pacjax.markets.market import Market
from pacjax.markets.noise import Gaussian
from pacjax.markets.price_sets import Box
from pacjax.markets.seller import Seller
from pacjax.sales import backtest as backtests
from pacjax.sales import cautions
from pacjax.sales.attributes import read_features
from pacjax.sales.history import Sales, read_sales
from pacjax.sales.recommend import Rules, recommend
from pacjax.sales.regression import checked_half_life, settings_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# At most this many entries of Θ are kept over all chains' draws, by thinning.
_STORED_ENTRIES = 40_000_000
_LEAST_DRAWS = 100


@dataclasses.dataclass(frozen=True)
class Fit(Summarised):
    """A fitted market and next period's prices.

    Attributes:
        sales: The history, as it was read.
        market: The posterior mean, with the observed price ranges as its price set.
        posterior: Draws and diagnostics.
        next_prices: A row for each product, as in next_prices.csv.
        choice: How those prices were chosen.
        backtest: If asked for, each product's forecast error under this model, own-price least
            squares and the mean.
        notes: Rules that were applied to the input.
        cautions: What to know before acting on the result.
    """

    sales: Sales
    market: Market
    posterior: Posterior
    next_prices: pd.DataFrame
    choice: str
    backtest: pd.DataFrame | None
    notes: tuple[str, ...]
    cautions: tuple[str, ...]

    @property
    def elasticities(self) -> pd.DataFrame:
        """The % change in a row's units for 1% on a column's price, at mean prices and units."""
        units = self.sales.units.mean()
        theta = pd.DataFrame(np.asarray(self.market.theta, float), units.index, units.index.rename("price_of"))
        return theta.mul(self.sales.prices.mean(), axis=1).div(units.where(units > 0), axis=0)

    def to_xarray(self) -> xr.Dataset:
        """The posterior's draws by product name, and the history as `price` and `units`."""
        prices, products = self.sales.prices, list(self.sales.prices.columns)
        history = {"price": prices.to_numpy(), "units": self.sales.units.to_numpy()}
        named = self.posterior.to_xarray().assign_coords(product=products, price_of=products, period=list(prices.index))
        return named.assign({name: (("period", "product"), values) for name, values in history.items()})

    def to_pandas(self) -> pd.DataFrame:
        """A copy of `next_prices`."""
        return self.next_prices.copy()

    def plot(self, ax: "Axes | None" = None, *, limit: float | None = None) -> "Axes":
        """`pacjax.plot_theta` of the elasticities."""
        return pacjax.plot_theta(self, limit=limit, ax=ax)

    def _facts(self) -> dict[str, str]:
        change = self.next_prices["recommended_price"] / self.next_prices["last_price"] - 1
        facts = self.sales._facts() | {
            "Converged": "yes" if self.posterior.converged else "NO",
            "Next prices": f"{self.choice}, from {change.min():+.1%} to {change.max():+.1%} on the last ones",
        }
        if found := describe_findings(self.posterior.structure, self.market.n_products):
            facts["Found"] = found
        if self.backtest is not None:
            scores = self.backtest.mean()
            facts["Forecast error"] = (
                f"{scores['pacjax']:.3f} s.d., against {scores['own_price']:.3f} by own price alone"
            )
        return facts | numbered("Note", self.notes) | numbered("Caution", self.cautions)


def fit(
    sales: Any,
    *,
    prior: AbstractPrior | None = None,
    sampler: AbstractSampler | None = None,
    features: Any = None,
    choice: str = "greedy",
    limits: Any = None,
    max_change: float | str | None = None,
    costs: Any = None,
    half_life: float | str = "auto",
    backtest: bool = False,
    n_chains: int = 4,
    n_transitions: int = 2000,
    seed: int = 0,
) -> Fit:
    """Learn the baseline, Θ and each product's noise from sales, and recommend the next prices.

    Warns with `HealthWarning` if the chains have not converged, and for each rule that it applied
    to the input. `features`, `limits` and `costs` are each a file, a DataFrame or a dictionary, by product.

    Args:
        sales: A path or a DataFrame, or what `read_sales` returns if the reading needs options.
        prior: One of `pacjax.priors`. The default is `L0()`.
        sampler: One of `pacjax.samplers`. The default is `Gibbs()`.
        features: Numbers that describe each product, for the spectral priors.
        choice: "greedy" for the best expected outcome, or "optimistic" or "thompson" to explore too.
        limits: (low, high) for any product, in place of its observed range.
        max_change: The largest change from the last price, as a share such as 0.1 or "10%".
        costs: Unit costs. With them, profit is maximised.
        half_life: The age, in periods, at which a period counts half: a number, "none", or "auto" to
            discount only where that forecast better.
        backtest: Also compare forecasts over the last 30% of the periods.
        n_chains: Markov chains.
        n_transitions: Transitions of each chain, of which the first quarter is warm-up.
        seed: For all random numbers.
    """
    history = sales if isinstance(sales, Sales) else read_sales(sales)
    products, notes = list(history.prices.columns), list(history.notes)
    prices, units = history.prices.to_numpy(), history.units.to_numpy()
    rules = Rules.of(history, choice, limits, max_change, costs, notes)
    features = None if features is None else read_features(features, products, notes)
    kernel = Kernel(checked_prior(prior or L0()), checked_sampler(sampler or Gibbs()))
    seller = Seller(len(products), Box(prices.min(axis=0), prices.max(axis=0)), Gaussian(1.0), features=features)
    kernel.prior.check_seller(seller)
    if features is not None and not kernel.prior.n_basis_terms(seller):
        notes.append(
            "The features are stored in the market, but only the adaptive and spectral priors use them in the fit."
        )
    if check.flag("backtest", backtest):
        backtests.check_length(history)
    n_chains, n_transitions = check.count("n_chains", n_chains, 2), check.count("n_transitions", n_transitions, 20)
    fit_key, choice_key, backtest_key = jax.random.split(seed_key(check.count("seed", seed, 0)), 3)
    given_half_life = checked_half_life(half_life)
    settings = settings_for(prices, units, given_half_life)
    for note in notes[len(history.notes) :]:
        warnings.warn(note, HealthWarning, stacklevel=2)

    kept = n_transitions - n_transitions // 4
    thin = -(-kept // int(np.clip(_STORED_ENTRIES / (n_chains * len(products) ** 2), _LEAST_DRAWS, 1500)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HealthWarning)
        posterior = sample_posterior(
            fit_key,
            prices,
            units,
            kernel.prior,
            sampler=kernel.sampler,
            features=features,
            costs=None if settings.measured else rules.costs,
            weights=settings.weights,
            elasticity=settings.elasticity,
            temperature=settings.temperature,
            n_chains=n_chains,
            n_warmup=n_transitions // 4,
            n_draws=kept // thin,
            thin=thin,
        )
    theta, baseline, noise = (
        np.mean(np.asarray(draws), axis=(0, 1), dtype=float)
        for draws in (posterior.draws, posterior.baseline, posterior.noise_scale)
    )
    if not all(np.isfinite(part).all() for part in (theta, baseline, noise)):
        raise InputError("The fit overflowed. Give prices and units in larger units, such as thousands.")
    market = Market(theta, baseline, seller.prices, Gaussian(noise), features, costs=rules.costs, products=products)
    next_prices = recommend(choice_key, history, market, posterior, rules, round(settings.weights.sum()))

    warned = [] if posterior.converged else [trouble(posterior, "Raise --transitions (n_transitions in Python).")]
    for caution in warned:
        warnings.warn(caution, HealthWarning, stacklevel=2)
    warned += (
        cautions.about_settings(settings) + cautions.about_prices(history) + cautions.about_market(market, history)
    )
    warned += [*cautions.about_recommendation(history, next_prices), cautions.NOT_AN_EXPERIMENT]
    scores = (
        backtests.backtest(backtest_key, history, in_default_precision(kernel), seller, given_half_life)
        if backtest
        else None
    )
    return Fit(history, market, posterior, next_prices, rules.choice, scores, tuple(notes), tuple(warned))
