"""A fit as rows of text."""

from typing import Any

import numpy as np
import pandas as pd

from pacjax.inference.posterior.findings import describe_findings
from pacjax.report.tables import TextTable, decimals, interval, number
from pacjax.sales.modelling.cautions import Caution
from pacjax.sales.modelling.design import LINEAR
from pacjax.sales.modelling.estimate import Demand
from pacjax.sales.modelling.fitting import Fit, assumptions
from pacjax.sales.modelling.recommend import INTERVAL, unchanged_prices


def _price(value: float) -> str:
    return f"{value:,.2f}" if round(value, 2) == round(value, 8) else f"{value:,.6g}"


def _summary(draws: np.ndarray, places: int) -> str:
    low, high = np.quantile(draws, INTERVAL)
    return interval(draws.mean(), low, high, places)


def _places(*values: float) -> int:
    """Enough for three significant digits of the largest."""
    return max(0, decimals(max(map(abs, values))) - 1)


def _signed(value: float, places: int) -> str:
    return ("+" if round(value, places) > 0 else "") + number(value, places)


def labels(fit: Fit) -> dict[str, str]:
    """What the page calls each product: its name, with its code if another has the same."""
    products = fit.sales.prices.columns
    names = products.to_series() if fit.sales.names is None else fit.sales.names[products]
    return dict(zip(products, names.mask(names.duplicated(keep=False), names + " (" + products + ")"), strict=True))


def goal(fit: Fit) -> str:
    return "profit" if "expected_profit" in fit.next_prices else "revenue"


def ranked_decisions(fit: Fit, decisions: pd.DataFrame) -> list[dict[str, Any]]:
    """A product's decision as words, the largest gain first. Each interval is apart from its value."""
    table = decisions.assign(limit=fit.next_prices["limit"].to_numpy())
    places = min(_places(*table["gain_low"], *table["gain_high"]), 4)

    def span(row: dict[str, Any], name: str, places: int) -> str:
        low, high = row[f"{name}_low"], row[f"{name}_high"]
        return "" if np.isnan(low) else f"{number(low, places)} to {number(high, places)}"

    return [
        {
            "name": row["name"],
            "code": "" if row["name"] == row["product"] else row["product"],
            "regular": _price(row["regular_price"]),
            "new": _price(row["new_price"]),
            "change": f"{_signed(100 * row['change'], 1)}%" if row["change"] else "none",
            "limit": row["limit"],
            "elasticity": number(row["elasticity"], 2),
            "elasticities": span(row, "elasticity", 2),
            "gain": _signed(row["expected_gain"], places) if row["trust"] else "",
            "gains": span(row, "gain", places) if row["trust"] else "",
            "trust": row["trust"],
            "chance": f"{min(100 * row['chance_of_gain'], 99) // 1:.0f}%" if row["trust"] else "",
            "through_others": row["own_gain"] < 0 < row["expected_gain"],
            "cautions": row["cautions"],
        }
        for row in table.sort_values("expected_gain", ascending=False, kind="stable").to_dict("records")
    ]


def decisions(fit: Fit) -> TextTable:
    """For the terminal, which has no room for intervals."""
    rows = [
        [
            row["name"] + (row["code"] and f" ({row['code']})"),
            *(row[name] for name in ("limit", "regular", "new", "change", "elasticity", "gain", "trust")),
        ]
        for row in ranked_decisions(fit, fit.decisions)
    ]
    return TextTable(["Product", "Held by", "Regular", "New", "Change", "Elasticity", "Gain", "Trust"], rows, 2)


def general_cautions(fit: Fit) -> list[str]:
    """Those that no row of the decisions shows."""
    priced = set(fit.next_prices["product"])
    return [c for c in fit.cautions if not (isinstance(c, Caution) and c.beside and priced.issuperset(c.beside))]


def outcomes(fit: Fit) -> TextTable:
    names = [name for name in ("units", "revenue", "profit") if f"expected_{name}" in fit.next_prices]

    def outcome(row: dict[str, Any], name: str) -> str:
        low, high = row[f"{name}_low"], row[f"{name}_high"]
        return interval(row[f"expected_{name}"], low, high, _places(low, high))

    rows = [
        [row["product"], _price(row["last_price"]), _price(row["recommended_price"])]
        + [outcome(row, name) for name in names]
        for row in fit.next_prices.to_dict("records")
    ]
    return TextTable(["Product", "Last price", "New price", *map(str.capitalize, names)], rows, 1)


def gain(fit: Fit) -> str:
    demand = Demand(fit.posterior, fit.demand != LINEAR, fit.sales.last_prices.notna().to_numpy())
    prices = fit.next_prices["recommended_price"].to_numpy(), unchanged_prices(fit.next_prices)
    # The first is the expected value, and the rest are draws.
    new, old = (demand.units_and_draws(price) @ (price - np.asarray(fit.market.costs)) for price in prices)
    places, n_changed = max(0, decimals(old[0])), np.sum(~np.isclose(*prices, rtol=1e-9))
    if not n_changed:
        return f"No price changes. Expected {goal(fit)} is {number(old[0], places)} a period."
    low, high = np.quantile((new - old)[1:], INTERVAL)
    share = f", or {_signed(100 * (new[0] / old[0] - 1), 1)}%" if old[0] > 0 else ""
    return (
        f"Changing {n_changed} of {len(prices[0])} prices is expected to add {number(new[0] - old[0], places)} a "
        f"period to {goal(fit)} of {number(old[0], places)}{share}. The 90% interval of that gain is "
        f"{number(low, places)} to {number(high, places)}."
    )


def model(fit: Fit) -> str:
    """The form of demand, and what the next prices assume."""
    form = "linear in prices" if fit.demand == LINEAR else "log-linear: every elasticity is constant"
    if fit.model is not None and fit.model.season is not None:
        form += f". It has a season of {float(fit.model.season):g} periods, and the prices are for the next one"
    return f"Demand is {form}." + (
        f" The regular and the new prices assume {assumptions(fit)}." if fit.sales.controls else ""
    )


def controls(fit: Fit) -> TextTable | None:
    """How much one unit of each control adds to each product's units."""
    if fit.control_effects is None:
        return None
    draws, units = fit.control_effects.to_numpy(), fit.sales.units.mean()
    shares = (
        draws / units.where(units > 0).to_numpy()[:, None] if fit.demand == LINEAR else np.expm1(np.minimum(draws, 20))
    )
    rows = [
        [name, *(_summary(100 * shares[..., product, control], 1) for control in range(shares.shape[-1]))]
        for product, name in enumerate(units.index)
    ]
    return TextTable(["Product", *fit.sales.controls], rows, 1)


def findings(fit: Fit) -> str | None:
    """What kind of market the prior found, if it is one that learns that."""
    return describe_findings(fit.posterior.structure, fit.sales.prices.shape[1])


def likely_links(fit: Fit) -> pd.DataFrame:
    """The likeliest cross effects: those with a probability above 0.9, but at least 8 and at most 40."""
    draws, elasticities = np.asarray(fit.posterior.draws), fit.elasticities
    chances = np.maximum((draws > 0).mean(axis=(0, 1)), (draws < 0).mean(axis=(0, 1)))
    rows, columns = np.nonzero(~np.eye(len(chances), dtype=bool))
    names = elasticities.index
    links = {"price_of": names[columns], "units_of": names[rows], "probability": chances[rows, columns]}
    table = pd.DataFrame(links | {"elasticity": elasticities.to_numpy()[rows, columns]})
    if fit.elasticity_intervals is not None:
        table = table.join(fit.elasticity_intervals[["unshrunk", "low", "high"]], on=["units_of", "price_of"])
    table = table.iloc[np.lexsort([-table["elasticity"].abs(), -table["probability"]])]
    return table.head(np.clip(np.sum(table["probability"] > 0.9), 8, 40))


def links(table: pd.DataFrame) -> TextTable:
    rows = [
        [
            *(row[name] for name in ("price_of", "units_of")),
            *(number(row[name], 2) for name in ("probability", "elasticity")),
            interval(row.get("unshrunk", np.nan), row.get("low", np.nan), row.get("high", np.nan), 2),
        ]
        for row in table.to_dict("records")
    ]
    return TextTable(["Price of", "Affects units of", "Probability", "As fitted", "Not shrunk (90%)"], rows, 2)


def products(fit: Fit, fitted: pd.DataFrame) -> TextTable:
    prices, units = fit.sales.prices, fit.sales.units
    explained = 1 - ((units - fitted) ** 2).mean() / units.var(ddof=0).where(units.var() > 0)
    noise = np.mean(np.asarray(fit.posterior.noise_scale), axis=(0, 1), dtype=float)
    rows = [
        [
            name,
            f"{_price(prices[name].min())} to {_price(prices[name].max())}",
            number(units[name].mean()),
            number(noise[index]) if fit.demand == LINEAR else f"{noise[index]:.0%}",
            number(explained[name], 2),
        ]
        for index, name in enumerate(units.columns)
    ]
    return TextTable(["Product", "Observed prices", "Mean units", "Noise", "R²"], rows, 1)


def backtest(scores: pd.DataFrame) -> TextTable:
    headers = {"pacjax": "This fit", "log_log": "Log-log regression", "own_price": "Straight line", "mean": "Mean"}
    named = [("All products", scores.mean()), *scores.iterrows()]
    rows = [[str(name), *(number(row[column], 3) for column in headers)] for name, row in named]
    return TextTable(["Product", *headers.values()], rows, 1)


def diagnostics(fit: Fit) -> TextTable:
    posterior = fit.posterior
    figures = {
        "Chains": str(posterior.draws.shape[0]),
        "Draws a chain": f"{posterior.draws.shape[1]:,}",
        "Largest R-hat": number(float(posterior.largest_rhat), 3),
        "Smallest ESS": number(float(posterior.least_ess), 0),
        "Acceptance": number(float(np.mean(posterior.acceptance)), 2),
        "Divergences": f"{int(np.sum(posterior.divergences)):,}",
    }
    return TextTable(list(figures), [list(figures.values())], 0)
