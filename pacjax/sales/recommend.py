"""Next period's prices, from a fitted market."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from pacjax import _checks as check
from pacjax._compile import compiled
from pacjax._errors import InputError
from pacjax.inference.data.likelihood import Vector
from pacjax.inference.posterior.result import Posterior
from pacjax.inference.priors.l0 import L0
from pacjax.markets.history import History
from pacjax.markets.market import Market
from pacjax.markets.price_sets import Box
from pacjax.markets.seller import Seller
from pacjax.pricing.ledger import Ledger
from pacjax.pricing.optimistic import Forecast, Objective, best_price
from pacjax.pricing.policies.bayesian import PacOFU
from pacjax.sales.attributes import read_costs, read_limits
from pacjax.sales.cautions import never_sold
from pacjax.sales.columns import listed
from pacjax.sales.history import Sales

CHOICES = "greedy", "optimistic", "thompson"
INTERVAL = 0.05, 0.95


@dataclasses.dataclass(frozen=True)
class Rules:
    """The prices that may be recommended, what sets each limit, and how to choose within them."""

    low: np.ndarray
    high: np.ndarray
    low_reason: np.ndarray
    high_reason: np.ndarray
    costs: np.ndarray | None
    choice: str

    @classmethod
    def of(cls, sales: Sales, choice: str, limits: Any, max_change: Any, costs: Any, notes: list[str]) -> Self:
        products, last = list(sales.prices.columns), sales.last_prices.to_numpy()
        given = np.full((len(products), 2), np.nan) if limits is None else read_limits(limits, products, notes)
        # A limit replaces that end of the observed range, and pushes the other end along if it must.
        low = np.where(np.isnan(given[:, 0]), np.fmin(np.fmin(sales.prices.min(), last), given[:, 1]), given[:, 0])
        high = np.where(np.isnan(given[:, 1]), np.fmax(np.fmax(sales.prices.max(), last), low), given[:, 1])
        low_reason = np.where(np.isnan(given[:, 0]) & (low != given[:, 1]), "lowest observed price", "your limit")
        high_reason = np.where(np.isnan(given[:, 1]) & (high != given[:, 0]), "highest observed price", "your limit")
        if max_change is not None:
            share = _share(max_change)
            down, up = np.round(last * (1 - share), 10), np.round(last * (1 + share), 10)
            if torn := [name for name, apart in zip(products, (up < low) | (down > high), strict=True) if apart]:
                notes.append(f"Your limits are beyond the largest change for {listed(torn)}. The limits were kept.")
            low_reason = np.where(
                (down > low) & (down <= high), "largest change", np.where(down > high, high_reason, low_reason)
            )
            high_reason = np.where(
                (up < high) & (up >= low), "largest change", np.where(up < low, low_reason, high_reason)
            )
            low, high = np.clip(down, low, high), np.clip(up, low, high)
        unsold = never_sold(sales)
        low, high = (np.where(unsold, np.clip(last, low, high), end) for end in (low, high))
        low_reason, high_reason = (np.where(unsold, "never sold", reason) for reason in (low_reason, high_reason))
        costs = None if costs is None else read_costs(costs, products, notes)
        return cls(low, high, low_reason, high_reason, costs, check.choice("choice", choice, CHOICES))


def _share(max_change: Any) -> float:
    try:
        share = float(str(max_change).removesuffix("%")) / (100 if str(max_change).endswith("%") else 1)
    except ValueError:
        share = np.nan
    if not 0 <= share <= 1:
        raise InputError(
            f"--max-change (max_change in Python) must be a share, such as 0.1 or 10%, but is {max_change!r}."
        )
    return share


@compiled
def _optimistic(
    key: PRNGKeyArray, policy: PacOFU, seller: Seller, fitted: Market, history: tuple[History, History]
) -> Vector:
    """The price step of `policy`, had it seen the history."""
    start = Ledger.open(Seller(seller.n_products, fitted.prices, seller.noise), policy.penalty)
    ledger, _ = jax.lax.scan(lambda ledger, row: (ledger.add(*row)[0], None), start, history)
    ledger, _, _ = ledger.refit(policy.penalty)
    centre = ledger.means.price.value
    objective = Objective(
        Forecast(fitted.theta, fitted.expected_demand(centre), centre),
        ledger.optimism(policy.radius.current_radius(ledger)),
        seller,
    )
    return best_price(key, objective, ledger.last_price, n_starts=64, n_steps=300)


def _choose(
    key: PRNGKeyArray, sales: Sales, fitted: Market, posterior: Posterior, rules: Rules, recent: int
) -> np.ndarray:
    box, costs = Box(rules.low, rules.high), rules.costs
    if rules.choice == "optimistic":
        history = check.array("prices", sales.prices.tail(recent), 2), check.array("units", sales.units.tail(recent), 2)
        seller = Seller(fitted.n_products, box, fitted.noise, costs=costs)
        return np.asarray(_optimistic(key, PacOFU(L0()), seller, fitted, history), float)
    theta, baseline = fitted.theta, fitted.baseline
    if rules.choice == "thompson":
        pick = tuple(jax.random.randint(key, (2,), 0, np.array(posterior.draws.shape[:2])))
        theta, baseline = posterior.draws[pick], posterior.baseline[pick]
    return np.asarray(Market(theta, baseline, box, costs=costs).optimal_price(), float)


def _rounded(price: np.ndarray, sales: Sales, rules: Rules) -> np.ndarray:
    """As the file's prices are, and within the limits."""
    unit = 10.0**-sales.decimals
    lowest, highest = np.ceil(rules.low / unit - 1e-6) * unit, np.floor(rules.high / unit + 1e-6) * unit
    on_grid = np.clip(np.round(price / unit) * unit, lowest, highest)
    return np.clip(np.where(lowest <= highest, on_grid, price).round(10), rules.low, rules.high)


def recommend(
    key: PRNGKeyArray, sales: Sales, fitted: Market, posterior: Posterior, rules: Rules, recent: int
) -> pd.DataFrame:
    """A row for each product. Intervals are 90%, for the expected value rather than for one period's outcome.

    `recent` is how many periods the discounted history is worth.
    """
    chosen = _choose(key, sales, fitted, posterior, rules, recent)
    price = _rounded(chosen, sales, rules)
    at_low, at_high = (np.isclose(chosen, end, rtol=1e-5, atol=0) for end in (rules.low, rules.high))
    units = expected_units(posterior, price) * ~never_sold(sales) + 0.0  # The sum turns −0 into 0.
    outcomes = {"units": units, "revenue": units * price}
    if rules.costs is not None:
        outcomes["profit"] = units * (price - rules.costs)
    table = {"product": sales.prices.columns, "last_price": sales.last_prices.to_numpy(), "recommended_price": price}
    for name, draws in outcomes.items():
        low, high = np.quantile(draws, INTERVAL, axis=0)
        table |= {f"expected_{name}": draws.mean(axis=0), f"{name}_low": low, f"{name}_high": high}
    never_moved = (rules.low == rules.high) & np.char.endswith(rules.low_reason, "observed price")
    reasons: list[Any] = ["price never moved", rules.low_reason, rules.high_reason]
    return pd.DataFrame(table | {"limit": np.select([never_moved, at_low, at_high], reasons, "")})


def expected_units(posterior: Posterior, price: np.ndarray) -> np.ndarray:
    """A row for each draw."""
    units = np.asarray(posterior.baseline, float) + np.einsum("cdij,j->cdi", posterior.draws, price, dtype=float)
    return units.reshape(-1, len(price))
