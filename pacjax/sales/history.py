"""From a sales export to a price and a number of units for every period and product."""

import dataclasses
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pacjax import _checks as check
from pacjax._display import Summarised, numbered
from pacjax._errors import HealthWarning, InputError, suggest
from pacjax.sales.amounts import read_amounts
from pacjax.sales.columns import Table, listed, locate, read_table
from pacjax.sales.periods import read_periods
from pacjax.sales.sheets import Source, text, tidy
from pacjax.sales.slips import misspelling, note_slips, refuse_respellings

MAX_PRODUCTS = 300
MAX_PERIODS = 20_000
MIN_PERIODS = 5


@dataclasses.dataclass(frozen=True)
class Sales(Summarised):
    """A checked history. Both tables have a row for each period, oldest first, and a column for each product.

    Attributes:
        prices, units: The periods that the fit uses.
        last_prices: Each product's latest price, even if that period was left out.
        decimals: How many decimals the file's prices have, to which recommendations are rounded.
        notes: Every rule that was applied in reading.
    """

    prices: pd.DataFrame
    units: pd.DataFrame
    last_prices: pd.Series
    decimals: int
    notes: tuple[str, ...]

    def _facts(self) -> dict[str, str]:
        periods, products = self.prices.index, self.prices.columns
        return {
            "Products": f"{len(products):,}: {', '.join(products[:8])}{', …' * (len(products) > 8)}",
            "Periods": f"{len(periods):,}, from {periods[0]} to {periods[-1]}",
        } | numbered("Note", self.notes)


def read_sales(
    source: Source,
    *,
    period: str | None = None,
    product: str | None = None,
    price: str | None = None,
    units: str | None = None,
    where: Mapping[str, Any] | None = None,
    exclude: Sequence[str] = (),
    repeats: str = "refuse",
    missing: str = "drop",
    decimal: str | None = None,
    dates: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Sales:
    """Read a CSV, TSV or xlsx file, or a DataFrame, with a row for each period and product.

    Warns with `HealthWarning` for each rule that it had to apply. docs/sales.md lists the rules.

    Args:
        source: A path or a DataFrame.
        period, product, price, units: The columns' names, where they are not the usual ones.
        where: Keep only rows with these values, as in `{"store": 54}`.
        exclude: Products to leave out.
        repeats: For rows of the same period and product: "refuse", or "sum" their units at the mean price paid.
        missing: For a product that a period lacks: "drop" the period, or count "zero" units at its last price.
        decimal: "point" or "comma", where the file does not show it.
        dates: "day-first" or "month-first", where the file does not show it.
        sheet: The sheet of a workbook that has several such tables.
        encoding: For a text file that is not UTF-8, UTF-16 or Windows-1252, such as "cp1251".
    """
    check.choice("repeats", repeats, ("refuse", "sum"))
    check.choice("missing", missing, ("drop", "zero"))
    dates = dates and check.choice("dates", dates, ("day-first", "month-first"))
    mark = decimal and {"point": ".", "comma": ","}[check.choice("decimal", decimal, ("point", "comma"))]
    notes: list[str] = []
    table = read_table(
        source, {"period": period, "product": product, "price": price, "units": units}, notes, sheet, encoding
    )
    table = _filtered(table, where or {}, [exclude] if isinstance(exclude, str) else exclude)
    names = product_names(table)
    _within_limit(table, "products", len(set(names)), MAX_PRODUCTS)
    _within_limit(table, "periods", len(set(table.column("period"))), MAX_PERIODS)
    periods = read_periods(table, dates, notes)
    amounts = read_amounts(table, [table.places["price"], table.places["units"]], mark, notes)
    for position in np.flatnonzero(amounts[:, 0] <= 0):
        raise table.error(position, f"the price is {amounts[position, 0]:g}. Give one above 0, or empty the cell.")
    if returns := int(np.sum(amounts[:, 1] < 0)):
        notes.append(f"Rows with negative units were kept, as net of returns: {returns:,}.")

    records = pd.DataFrame(amounts, columns=["price", "units"]).assign(period=[p.label for p in periods], product=names)
    refuse_respellings(table, records)
    note_slips(table, records, notes)
    records = _without_repeats(table, records, repeats, notes)
    order = {"index": [p.label for p in sorted(set(periods))], "columns": sorted(set(names), key=_natural)}
    prices, sold = (
        records.pivot(index="period", columns="product", values=v).reindex(**order) for v in ("price", "units")
    )
    completed = _completed(table.sheet.name, prices, sold, missing, notes)
    sales = Sales(*completed, _decimals(amounts[:, 0]), tuple(notes))
    for note in sales.notes:
        warnings.warn(note, HealthWarning, stacklevel=2)
    return sales


def product_names(table: Table) -> list[str]:
    names = [text(cell) for cell in table.column("product")]
    if "" in names:
        raise table.error(names.index(""), "the product is empty. Fill it in, or delete the row.")
    return names


def _natural(name: str) -> tuple:
    """So that "item 2" comes before "item 10"."""
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(20), name.casefold()), name


def _within_limit(table: Table, things: str, count: int, limit: int) -> None:
    if count > limit:
        raise InputError(
            f"{table.sheet.name} has {count:,} {things}, and the limit is {limit:,}. Keep fewer with --where."
        )


def _filtered(table: Table, where: Mapping[str, Any], exclude: Sequence[str]) -> Table:
    rows = table.sheet.rows
    for name, value in where.items():
        place, wanted = locate(table.sheet, "filter", str(name), [], "Rename one."), text(tidy(value))
        present = [text(cells[place]) for _, cells in rows]
        rows = [row for row, cell in zip(rows, present, strict=True) if cell.casefold() == wanted.casefold()]
        if not rows:
            raise InputError(f"No row has {name} = {wanted!r}. It holds: {listed(sorted(set(present), key=_natural))}.")
    place, unwanted = table.places["product"], {text(tidy(name)) for name in exclude}
    known = sorted({text(cells[place]) for _, cells in rows})
    for name in unwanted.difference(known):
        raise InputError(f"There is no product {name!r} to exclude. {suggest(name, known)}")
    rows = [row for row in rows if text(row[1][place]) not in unwanted]
    if not rows:
        raise InputError("Every product is excluded.")
    return dataclasses.replace(table, sheet=dataclasses.replace(table.sheet, rows=rows))


def _without_repeats(table: Table, records: pd.DataFrame, repeats: str, notes: list[str]) -> pd.DataFrame:
    keys = ["period", "product"]
    repeated = records.duplicated(keys)
    if not repeated.any():
        return records
    if repeats == "refuse":
        second = int(np.argmax(repeated))
        period, product = records.loc[second, keys]
        first = int(np.argmax((records["period"] == period) & (records["product"] == product)))
        (number, one), (_, other) = table.sheet.rows[first], table.sheet.rows[second]
        apart = [
            i
            for i, name in enumerate(table.sheet.header)
            if name and i not in table.places.values() and one[i] != other[i]
        ]
        apart.sort(key=lambda place: len(set(table.column(place))))
        mend = (
            f'Keep one with --where "{table.sheet.header[apart[0]]}={text(one[apart[0]])}"' if apart else "Delete one"
        )
        raise table.error(
            second, f"{product!r} in period {period} is also in row {number}. {mend}, or add them with --repeats sum."
        )
    notes.append(f"{repeated.sum():,} repeated rows were added to their period and product, at the mean price paid.")
    # Sorted, so that the sums round alike whatever the order of the rows. Rows that sold nothing have a tiny weight.
    records = records.sort_values(["price", "units"])
    weight = records["units"].abs().clip(lower=1e-9).where(records["price"].notna())
    sums = records.assign(paid=weight * records["price"], weight=weight).groupby(keys).sum(min_count=1)
    # One row without its units leaves the sum unknown.
    known = records.groupby(keys)["units"].count() == records.groupby(keys).size()
    price = (sums["paid"] / sums["weight"]).map(lambda value: float(f"{value:.10g}"))
    return pd.DataFrame({"price": price, "units": sums["units"].where(known)}).reset_index()


def _completed(
    name: str, prices: pd.DataFrame, units: pd.DataFrame, missing: str, notes: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series]:
    for product in prices.columns[prices.isna().all()]:
        raise InputError(f"{name} has no price for {product!r}. Add one, or leave it out with --exclude.")
    absent, last_prices = prices.isna() | units.isna(), prices.ffill().iloc[-1]
    gaps = absent.any(axis=1)
    if gaps.any():
        counts = absent.sum().sort_values(ascending=False, kind="stable")
        worst = listed([f"{product} ({count})" for product, count in counts[counts > 0].items()], 5)
        found = f"{gaps.sum():,} of {len(gaps):,} periods lack a price or units for some product: {worst}."
        found += misspelling(absent, counts.index[0])
        if missing == "zero":
            notes.append(f"{found} Missing units count as 0, and a missing price as the last one known.")
            prices, units = prices.ffill().bfill(), units.fillna(0.0)
        elif gaps.mean() > 0.5:
            raise InputError(f"{name}: {found} Leave those products out with --exclude, or use --missing zero.")
        else:
            notes.append(f"{found} These periods were left out: {listed(list(gaps.index[gaps]))}.")
            prices, units = prices[~gaps], units[~gaps]
    if len(prices) < MIN_PERIODS:
        raise InputError(f"{name} has {len(prices)} usable periods, and a fit needs at least {MIN_PERIODS}.")
    return prices, units, last_prices.rename("last_price")


def _decimals(prices: np.ndarray) -> int:
    """As many as the prices need, but no finer than cents or four significant digits."""
    prices = prices[~np.isnan(prices)]
    finest = max(2, 3 - int(np.floor(np.log10(prices.min()))))
    needed = next((n for n in range(finest) if np.allclose(prices, prices.round(n), rtol=1e-7, atol=0)), finest)
    # Small prices that happen to be round would make the steps too coarse.
    return needed if prices.min() >= 100 else max(needed, 2)
