"""Fit a market to sales."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from pacjax.core import checks as check
from pacjax.core.display import Summarised, numbered
from pacjax.core.errors import HealthWarning
from pacjax.core.numerics import in_default_precision
from pacjax.core.random import seed_key
from pacjax.inference.data.assumptions import AUTO, AbstractAssumptions, Linear, LogLinear
from pacjax.inference.posterior.findings import describe_findings
from pacjax.inference.posterior.result import Posterior
from pacjax.inference.priors.adaptive import Adaptive
from pacjax.inference.priors.base import AbstractPrior, checked_prior
from pacjax.inference.priors.l0 import L0
from pacjax.inference.samplers.base import AbstractSampler
from pacjax.inference.samplers.gibbs import Gibbs
from pacjax.inference.samplers.gradient import checked_sampler
from pacjax.inference.transitions.chain import Kernel
from pacjax.markets.log_linear import StoredMarket
from pacjax.markets.noise import Gaussian
from pacjax.markets.price_sets import Box
from pacjax.markets.seller import Seller
from pacjax.sales.history import Sales
from pacjax.sales.modelling import backtest as backtests
from pacjax.sales.modelling import cautions, recommend
from pacjax.sales.modelling.controls import Entered, assumed_controls
from pacjax.sales.modelling.decisions import decision_table
from pacjax.sales.modelling.design import LINEAR, LOG_LINEAR, Design
from pacjax.sales.modelling.estimate import Demand, Estimate, chain_plan
from pacjax.sales.modelling.forecasts import Asked, PastForecasts
from pacjax.sales.modelling.intervals import elasticity_intervals, per_slope
from pacjax.sales.modelling.panel import Panel, period_times, season_controls
from pacjax.sales.modelling.regular import RegularPrices
from pacjax.sales.modelling.rules import Rules
from pacjax.sales.modelling.terms import Terms
from pacjax.sales.reading.attributes import read_features
from pacjax.sales.reading.read import read_sales
from pacjax.sales.reading.sheets import listed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pacjax.live.shop import Shop


@dataclasses.dataclass(frozen=True)
class Fit(Summarised):
    """A fitted market and next period's prices.

    Attributes:
        sales: The history, as it was read.
        market: The posterior mean for the products that are still sold, under the `assumed` controls, with the observed
            price ranges as its price set. It is a `Market`, or a `LogLinearMarket` if that is the `demand`.
        posterior: Draws and diagnostics, for all products. For log-linear demand Θ holds the elasticities, and the
            baseline and the noise are those of the logarithm of units.
        next_prices: A row for each product that is still sold, as in next_prices.csv.
        choice: How those prices were chosen.
        backtest: If asked for, each product's forecast error under this model, own-price least
            squares, the mean, and log-log regression with controls.
        notes: Rules that were applied to the input.
        cautions: What to know before acting on the result.
        demand: "linear" or "log-linear".
        fitted: Expected units in each past period.
        control_effects: Draws of the effect of one unit of each control, on units or on their logarithm.
        model: What the fit assumed, for a policy to go on with: the form, the season, and any drift or half-life that
            was given or found. A drift that was found is "auto".
        planned: Each product's controls in the next period, if any were entered.
        arguments: Those of `fit` that hold for later periods too, with any files read.
        elasticity_intervals: By `product` and `price_of`: the `elasticity`, and a 90% interval from `low` to `high`.
            That of a cross elasticity is around its `unshrunk` estimate, so it also holds its rate for the effects
            that exist, as the posterior's does not.
        remarks: How the fit was made, where the data decided that.
    """

    sales: Sales
    market: StoredMarket
    posterior: Posterior
    next_prices: pd.DataFrame
    choice: str
    backtest: pd.DataFrame | None
    notes: tuple[str, ...]
    cautions: tuple[str, ...]
    demand: str = LINEAR
    fitted: pd.DataFrame | None = None
    control_effects: xr.DataArray | None = None
    model: AbstractAssumptions | None = None
    planned: pd.DataFrame | None = None
    arguments: dict[str, Any] = dataclasses.field(default_factory=dict)
    elasticity_intervals: pd.DataFrame | None = None
    remarks: tuple[str, ...] = ()

    @property
    def decisions(self) -> pd.DataFrame:
        """The report's opening table, with a row for each product that is still sold. Intervals are 90%.

        It has `product` and `name`; `regular_price`, `new_price` and the `change` as a share; the own `elasticity`,
        from `elasticity_low` to `elasticity_high`; the `expected_gain` a period, from `gain_low` to `gain_high`, which
        counts the effect on other products, and the `own_gain`, which does not; the `chance_of_gain`; `trust`, which is
        "high", "medium" or "low", or empty if the price stays; and the product's own `cautions`.
        """
        demand = Demand(self.posterior, self.demand != LINEAR, self.sales.last_prices.notna().to_numpy())
        return decision_table(self.sales, demand, self.next_prices, np.asarray(self.market.costs), self.cautions)

    def shop(self) -> "Shop":
        """A shop that carries on with this fit's model, history, costs and rules, and so begins with its prices."""
        from pacjax.sales.shop import SalesShop

        return SalesShop(self.sales, self.arguments, latest=self if self.planned is None else None)

    @property
    def assumed(self) -> pd.DataFrame:
        """The value of each control that the next prices assume, with a row for each product."""
        controls = assumed_controls(self.sales) if self.planned is None else self.planned
        return controls[self.sales.last_prices.notna()]

    @property
    def elasticities(self) -> pd.DataFrame:
        """The % change in a row's units for 1% on a column's price. For linear demand, at mean prices and units."""
        names, mean = self.sales.units.columns, np.mean(np.asarray(self.posterior.draws), axis=(0, 1), dtype=float)
        return pd.DataFrame(mean * per_slope(self.sales, curved=self.demand != LINEAR), names, names.rename("price_of"))

    def to_xarray(self) -> xr.Dataset:
        """The posterior's draws by product name, and the history as `price`, `units` and any `controls`."""
        prices, products = self.sales.prices, list(self.sales.prices.columns)
        history = {"price": prices.to_numpy(), "units": self.sales.units.to_numpy()}
        named = self.posterior.to_xarray().assign_coords(product=products, price_of=products, period=list(prices.index))
        named = named.assign({name: (("period", "product"), values) for name, values in history.items()})
        if self.control_effects is None:
            return named
        controls = ("period", "product", "control"), Panel.of(self.sales).controls
        return named.assign(control_effect=self.control_effects, controls=controls)

    def to_pandas(self) -> pd.DataFrame:
        """A copy of `next_prices`."""
        return self.next_prices.copy()

    def plot(self, ax: "Axes | None" = None, *, limit: float | None = None) -> "Axes":
        """`pacjax.plot_theta` of the elasticities."""
        from pacjax.drawing.heat_maps import draw_elasticities

        return draw_elasticities(ax, self.elasticities, limit)

    def _facts(self) -> dict[str, str]:
        change = self.next_prices["recommended_price"] / recommend.unchanged_prices(self.next_prices) - 1
        facts = self.sales._facts() | {
            "Demand": self.demand,
            "Converged": "yes" if self.posterior.converged else "NO",
            "Next prices": f"{self.choice}, from {change.min():+.1%} to {change.max():+.1%} on the regular ones",
        }
        if self.sales.controls:
            facts["Assumed"] = assumptions(self)
        if found := describe_findings(self.posterior.structure, self.sales.prices.shape[1]):
            facts["Found"] = found
        if self.backtest is not None:
            facts["Forecast error"] = backtests.summary(self.backtest)
        return facts | numbered("Note", self.notes) | numbered("Caution", self.cautions)


def assumptions(fit: Fit) -> str:
    """The controls' values that the next prices assume, in words."""
    parts = []
    for name, values in fit.assumed.items():
        usual = values.mode().iloc[0]
        others = [f"{product} {value:.4g}" for product, value in values.items() if value != usual]
        parts.append(f"{name} at {usual:.4g}" + (f" (but {listed(others, 5)})" if others else ""))
    return "; ".join(parts)


def fit(
    sales: Any,
    *,
    demand: str = "linear",
    model: AbstractAssumptions | None = None,
    prior: AbstractPrior | None = None,
    sampler: AbstractSampler | None = None,
    features: Any = None,
    choice: str = "greedy",
    limits: Any = None,
    max_change: float | str | None = None,
    costs: Any = None,
    endings: Any = None,
    min_margin: float | str | None = None,
    fixed: Any = None,
    min_chance: float | str | None = None,
    planned: Any = None,
    half_life: float | str = "auto",
    season: float | None = None,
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
        demand: "linear" for straight lines, "log-linear" for constant elasticities, or "auto" for the one that forecast
            past sales better.
        model: One of `pacjax.models`, in place of `demand`, `half_life` and `season`. It can also set the drift.
        prior: One of `pacjax.priors`. The default is `L0()` for linear demand, and `Adaptive()` for log-linear.
        sampler: One of `pacjax.samplers`. The default is `Gibbs()`.
        features: Numbers that describe each product, for the adaptive and spectral priors.
        choice: "greedy" for the best prices on the fitted market, "cautious" to move only as far as the data show that
            today's are wrong, or "optimistic" or "thompson" to explore too.
        limits: (low, high) for any product, in place of its observed range.
        max_change: The largest change from the regular price, as a share such as 0.1 or "10%".
        costs: Unit costs. With them, or with a `cost` column in `read_sales`, profit is maximised.
        endings: The last digits that a price may have, such as ["9"] or ["49", "99"].
        min_margin: The least share of a price that must be left after its cost.
        fixed: The products whose prices must stay.
        min_chance: A price changes only if that gains with at least this chance, such as 0.9.
        planned: The next period's controls, as in {"deal": {"Tea": 1}}, and under "price" the prices of promotions. It
            may also be a file or a DataFrame with a row for each product.
        half_life: The age, in periods, at which a period counts half: a number, "none", or "auto" to
            discount only where that forecast better.
        season: The length, in periods, of a pattern that repeats, such as 52. Its shape is learned.
        backtest: Also compare forecasts over the last 30% of the periods.
        n_chains: Markov chains.
        n_transitions: Transitions of each chain, of which the first quarter is warm-up. With 30 products or more,
            chains that mix well stop halfway.
        seed: For all random numbers.

    Returns:
        The market, the next prices, and what to know before acting on them.

    Examples:
        >>> import pacjax as pj
        >>> fit = pj.fit("examples/synthetic_sales.csv", max_change="10%")
        >>> change = fit.next_prices["recommended_price"] / fit.next_prices["last_price"] - 1
        >>> fit.elasticities.shape, bool(change.abs().max() < 0.101)
        ((6, 6), True)
    """
    asked = Asked.of(model, demand, half_life, season)
    history = sales if isinstance(sales, Sales) else read_sales(sales)
    products, notes, panel = list(history.prices.columns), list(history.notes), Panel.of(history)
    given = choice, limits, costs, max_change, endings, min_margin, fixed, min_chance
    terms = Terms.of(history, dict(zip(Terms._fields, given, strict=True)), notes)
    entered = Entered.of("planned", planned, history, list(history.last_prices.dropna().index))
    regular = RegularPrices.of(history)
    rules = Rules.of(history, terms, entered, regular, notes)
    features = None if features is None else read_features(features, products, notes)
    kernels = _kernels(prior, sampler)
    seller = Seller(len(products), Box(*panel.price_range), Gaussian(1.0), features=features)
    kernels[LINEAR].prior.check_seller(seller)
    if check.flag("backtest", backtest):
        backtests.check_length(history)
    plan = chain_plan(
        check.count("n_chains", n_chains, 2), check.count("n_transitions", n_transitions, 20), len(products)
    )
    fit_key, choice_key, backtest_key = jax.random.split(seed_key(check.count("seed", seed, 0)), 3)
    times = period_times(history.prices.index)
    past, n_periods = PastForecasts(panel.with_season(asked.season, times), asked), len(panel.prices)
    form, sold = past.form(n_periods), history.last_prices.notna().to_numpy()
    if features is not None and not kernels[form].prior.n_basis_terms(seller):
        notes.append(
            "The features are stored in the market, but only the adaptive and spectral priors use them in the fit."
        )
    for note in notes[len(history.notes) :]:
        warnings.warn(note, HealthWarning, stacklevel=2)
    if guessed := list(history.prices.columns[regular.guessed & sold]):
        notes.append(
            f"The last price of {listed(guessed)} is taken for a promotion's, since most such cuts were undone."
        )

    design = past.design(form, n_periods)
    all_costs = (
        None if rules.costs is None else pd.Series(rules.costs, rules.products).reindex(products).fillna(0).to_numpy()
    )
    coming = entered.controls.to_numpy(float), season_controls(asked.season, times[-1:] + 1, len(products))[0]
    estimate = Estimate.of(fit_key, history, design, kernels[form], plan, features, all_costs, *coming)
    market = estimate.market(
        Box(*(end[sold] for end in panel.price_range)),
        features=None if features is None else features[sold],
        costs=rules.costs,
        products=rules.products,
    )
    fitted = pd.DataFrame(estimate.fitted, history.prices.index, history.prices.columns)
    rules = recommend.final_rules(rules, history, estimate)
    chosen = recommend.choose(jax.random.fold_in(choice_key, n_periods), history, estimate, market, fitted, rules)
    next_prices, posterior = recommend.price_table(chosen, history, estimate), estimate.demand.posterior

    warned = cautions.cautions(history, estimate, fitted, rules, next_prices, past.compare(n_periods))
    if not posterior.converged:
        warnings.warn(warned[0], HealthWarning, stacklevel=2)
    scores = backtests.backtest(backtest_key, history, kernels, features, past) if backtest else None
    names = {"product": products, "control": list(history.controls)}
    effects = xr.DataArray(estimate.effects, names, ("chain", "draw", *names)) if history.controls else None
    described = tuple(notes), warned, form, fitted, effects, _model_of(design, asked)
    arguments = terms._asdict() | {
        "demand": form,
        "model": model,
        "prior": prior,
        "sampler": sampler,
        "features": None if features is None else dict(zip(products, features.tolist(), strict=True)),
        "half_life": half_life if isinstance(half_life, str) else float(half_life),
        "season": None if season is None else asked.season,
        "n_chains": int(n_chains),
        "n_transitions": int(n_transitions),
        "seed": int(seed),
    }
    assumed = None if planned is None else entered.controls
    remarks = tuple(cautions.remarks(estimate, history, certified=chosen.certified))
    later = assumed, arguments, elasticity_intervals(history, estimate), remarks
    return Fit(history, market, posterior, next_prices, choice, scores, *described, *later)


def _model_of(design: Design, asked: Asked) -> AbstractAssumptions:
    drift = AUTO if design.drift.step and asked.drift(design.form) is None else design.drift.step
    half_life = float(design.half_life) if np.isfinite(design.half_life) else None
    return (LogLinear if design.curved else Linear)(drift, asked.season, half_life)


def _kernels(prior: AbstractPrior | None, sampler: AbstractSampler | None) -> dict[str, Kernel]:
    """For each form of demand."""
    defaults: dict[str, AbstractPrior] = {LINEAR: L0(), LOG_LINEAR: Adaptive()}
    return {
        form: in_default_precision(Kernel(checked_prior(prior or default), checked_sampler(sampler or Gibbs())))
        for form, default in defaults.items()
    }
