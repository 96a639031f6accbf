"""Signs of a mistyped name or number in a sales export."""

import difflib
from typing import Any

import numpy as np
import pandas as pd

from pacjax.sales.columns import Table, listed

# Real promotions stay well within these factors, and a slipped decimal mark goes beyond them.
_ODD_PRICE = 5
_ODD_UNITS = 10


def refuse_respellings(table: Table, records: pd.DataFrame) -> None:
    """Names that differ only in case or leading zeros, and never share a period, are likely one product."""
    seen: dict[str, str] = {}
    periods = records.groupby("product", sort=False)["period"].agg(set)
    for name in periods.index:
        first = seen.setdefault(name.casefold().lstrip("0"), name)
        if first != name and periods[first].isdisjoint(periods[name]):
            position = int(np.argmax(records["product"] == name))
            raise table.error(position, f"the product {name!r} looks like {first!r}. Spell them alike, or rename one.")


def odd_prices(prices: Any, usual: pd.Series) -> Any:
    """Where a Series or DataFrame of prices is so far from the `usual` ones that it may be mistyped."""
    return (prices > _ODD_PRICE * usual) | (prices < usual / _ODD_PRICE)


def note_slips(table: Table, records: pd.DataFrame, notes: list[str]) -> None:
    """One mistyped number can decide a linear fit, and a mistyped price also widens the prices that are allowed."""
    products, size = records["product"], records["units"].abs()
    usual = records["price"].groupby(products).transform("median")
    # Sales come in spikes, so units are compared with the product's next largest rather than its median.
    runner_up = size.where(size.groupby(products).rank(method="first", ascending=False) == 2)
    runner_up = runner_up.groupby(products).transform("max")
    slips = {
        "price": (odd_prices(records["price"], usual), "Prices far from the product's usual one"),
        "units": ((size > _ODD_UNITS * runner_up) & (runner_up > 0), "Units far above all the product's others"),
    }
    for column, (odd, what) in slips.items():
        if rows := [
            f"{table.sheet.rows[i][0]} ({products[i]}, {records[column][i]:.10g})" for i in np.flatnonzero(odd)
        ]:
            notes.append(f"{what} were kept, in rows {listed(rows, 5)}. If one is mistyped, correct or empty it.")


def misspelling(absent: pd.DataFrame, rarest: str) -> str:
    """A hint, if `rarest` appears only in periods that lack a product with a like name."""
    replaced = absent.columns[absent[~absent[rarest]].all()] if not absent[rarest].all() else []
    nearest = difflib.get_close_matches(rarest, list(replaced), n=1, cutoff=0.8)
    return f" Is {rarest!r} a misspelling of {nearest[0]!r}?" if nearest else ""
