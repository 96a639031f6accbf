"""What an analyst must know before acting on a fit."""

import numpy as np
import pandas as pd

from pacjax.markets.market import Market
from pacjax.sales.columns import listed
from pacjax.sales.history import Sales
from pacjax.sales.regression import Settings
from pacjax.sales.slips import odd_prices

# Two prices with a correlation beyond this count as having moved together.
_TOGETHER = 0.99

NOT_AN_EXPERIMENT = (
    "Past prices were not an experiment. If they moved with promotions, seasons or stock, the fitted effects include "
    "those too. Try a change on a small scale first."
)


def never_sold(sales: Sales) -> np.ndarray:
    return (sales.units == 0).all().to_numpy()


def about_settings(settings: Settings) -> list[str]:
    cautions = []
    if np.isfinite(settings.half_life):
        cautions.append(f"The fit follows recent sales: a period counts half after {settings.half_life:g} more.")
    if settings.temperature > 1.5:
        wider = settings.temperature**0.5
        cautions.append(f"Errors are largest at the boldest prices, so intervals were widened about {wider:.1f} times.")
    return cautions


def about_prices(sales: Sales) -> list[str]:
    cautions, moved = [], sales.prices.max() > sales.prices.min()
    if odd := list(moved.index[odd_prices(sales.prices, sales.prices.median()).any()]):
        cautions.append(f"A price far from the usual one may decide the fit for {listed(odd)}. Check it for a slip.")
    if unsold := list(moved.index[never_sold(sales)]):
        cautions.append(f"There are no sales of {listed(unsold)} to fit, so the last price is kept. See --exclude.")
    if not moved.all():
        fixed = listed(list(moved.index[~moved]))
        cautions.append(f"The price never moved for {fixed}. Its effects come from the prior, not the data.")
    correlations = sales.prices.loc[:, moved].corr()
    rows, columns = np.nonzero(np.triu(np.abs(correlations.to_numpy()) > _TOGETHER, 1))
    if len(rows):
        pairs = [f"{correlations.index[i]} and {correlations.index[j]}" for i, j in zip(rows, columns, strict=True)]
        cautions.append(f"These prices always moved together, so their effects cannot be told apart: {listed(pairs)}.")
    return cautions


def about_market(market: Market, sales: Sales) -> list[str]:
    sold = ~never_sold(sales)
    cautions, theta = [], np.asarray(market.theta, float)[np.ix_(sold, sold)]
    products, units = sales.prices.columns[sold], sales.prices.mean().to_numpy()[sold]
    if np.any(np.linalg.eigvalsh((theta + theta.T) * np.outer(units, units)) > 0):
        cautions.append(
            "Fitted revenue is not concave. Its best prices lie on limits, and are the best of many starts rather than "
            "a proven maximum."
        )
    if rising := [name for name, slope in zip(products, np.diag(theta), strict=True) if slope > 0]:
        cautions.append(f"Fitted demand rises with its own price for {listed(rising)}, which suggests another cause.")
    return cautions


def about_recommendation(sales: Sales, next_prices: pd.DataFrame) -> list[str]:
    def named(chosen: np.ndarray | pd.Series) -> str:
        return listed(next_prices["product"][chosen].tolist())

    price, cautions = next_prices["recommended_price"].to_numpy(), []
    if (limited := next_prices["limit"] != "").any():
        cautions.append(f"{limited.sum()} of {len(limited)} recommended prices sit on a limit: {named(limited)}.")
    if (beyond := (price < sales.prices.min().to_numpy()) | (price > sales.prices.max().to_numpy())).any():
        cautions.append(f"The recommended price is outside the range that was fitted for {named(beyond)}.")
    if (negative := next_prices["expected_units"] < 0).any():
        cautions.append(f"Expected units are below 0 for {named(negative)}: a straight line fails at these prices.")
    return cautions
