"""Features, unit costs, price limits and planned promotions: tables with a row for each product."""

import difflib
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pacjax.core.errors import InputError, suggest
from pacjax.sales.reading.amounts import NOT_GIVEN, SHEET_ERROR, read_amounts, rough_amounts
from pacjax.sales.reading.clues import locate
from pacjax.sales.reading.headers import header_score, matches
from pacjax.sales.reading.rows import TOTAL, records_of
from pacjax.sales.reading.sheets import Sheet, listed
from pacjax.sales.reading.sources import open_source


class _Table(NamedTuple):
    sheet: Sheet
    # The place of the products' column, and each row's product.
    place: int
    names: list[str]


def _table(name: str, source: Any, columns: list[str] | None) -> _Table:
    """A file, a DataFrame indexed by product or with such a column, or a mapping from product to values."""
    if not isinstance(source, Mapping | pd.Series | pd.DataFrame | str | os.PathLike):
        raise InputError(f"{name} must be given by product name: a dictionary, Series, DataFrame or file.")
    if isinstance(source, Mapping | pd.Series):
        rows = {product: list(value) if np.ndim(value) else [value] for product, value in source.items()}
        if columns and any(len(row) != len(columns) for row in rows.values()):
            raise InputError(f"Give each product its {' and '.join(columns)}.")
        source = pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("product")
    elif isinstance(source, pd.DataFrame) and not matches(list(map(str, source.columns)), "product"):
        source = source.rename_axis("product")
    head, read_whole = open_source(source, lambda names: header_score(names, {"product": None}), [])
    sheet = records_of(read_whole(range(len(head.header)), ()), [], may_be_short=True)
    place = locate(sheet, "product", None, [], "Call one 'product'.")
    sheet = sheet.take(~sheet.columns[place].like(TOTAL))
    for row in np.flatnonzero(sheet.columns[place].empty)[:1]:
        raise sheet.error(row, "the product is empty. Fill it in, or delete the row.")
    return _Table(sheet, place, [sheet.columns[place][row] for row in range(len(sheet))])


def _by_product(table: _Table, places: list[int], products: list[str], notes: list[str]) -> np.ndarray:
    names, values = table.names, np.transpose([read.values for read in read_amounts(table.sheet, places, None, notes)])
    for position in np.flatnonzero(pd.Index(names).duplicated()):
        raise table.sheet.error(position, f"{names[position]!r} appears twice. Keep one row.")
    return pd.DataFrame(values, names).reindex(products).to_numpy()


def _complete(table: _Table, values: np.ndarray, products: list[str], what: str) -> np.ndarray:
    if lacking := [name for name, row in zip(products, values, strict=True) if np.isnan(row).any()]:
        nearest = difflib.get_close_matches(lacking[0], sorted(set(table.names) - set(products)), n=1)
        hint = f" It has {nearest[0]!r}, which the sales lack." if nearest else ""
        raise InputError(
            f"{table.sheet.name} lacks {what} of {listed(lacking)}.{hint} Add them, spelt as in the sales."
        )
    return values


def read_features(source: Any, products: list[str], notes: list[str]) -> np.ndarray:
    """Every named column but the product's is a feature."""
    table = _table("features", source, None)
    places = [place for place, name in enumerate(table.sheet.header) if name and place != table.place]
    if not places:
        raise InputError(f"{table.sheet.name} has no column beside the product's. Add one for each feature.")
    return _complete(table, _by_product(table, places, products, notes), products, "features")


def named_products(name: str, source: Any, in_order: Sequence[str], products: list[str]) -> tuple[Any, list[str]]:
    """A table for some of the `products`, and which those are. A plain list is for all that are `in_order`."""
    if isinstance(source, list | tuple | np.ndarray) and len(source) == len(in_order):
        source = dict(zip(in_order, source, strict=True))
    table = _table(name, source, None if name == "features" else ["cost"] if name == "costs" else ["low", "high"])
    _refuse_strangers(table, products)
    return source, table.names


def _refuse_strangers(table: _Table, products: list[str]) -> None:
    """A misspelt name would otherwise leave its product without what was meant for it."""
    for position, name in enumerate(table.names):
        if name not in products:
            raise table.sheet.error(position, f"the sales have no product {name!r}. {suggest(name, products)}")


def read_columns(name: str, source: Any) -> dict[str, pd.Series]:
    """Every named column but the product's, by product: as numbers if it has amounts, and otherwise as text."""
    sheet, products, names = _table(name, source, None)

    def cells(place: int) -> Any:
        column = sheet.columns[place]
        for row in np.flatnonzero(column.like(SHEET_ERROR))[:1]:
            raise sheet.error(row, f"{sheet.header[place]} is {column[row]!r}. Correct it, or empty it.")
        if rough_amounts(column) is None or not column.like(f"[^%]*[0-9][^%]*|{NOT_GIVEN}|").all():
            return [column[row] for row in range(len(sheet))]
        return read_amounts(sheet, [place], None, [])[0].values

    named = [(place, header) for place, header in enumerate(sheet.header) if header and place != products]
    return {header: pd.Series(cells(place), names) for place, header in named}


def read_costs(source: Any, products: list[str], notes: list[str]) -> np.ndarray:
    table = _table("costs", source, ["cost"])
    place = locate(table.sheet, "cost", None, notes, "Call one 'cost'.")
    costs = _complete(table, _by_product(table, [place], products, notes), products, "the cost")[:, 0]
    for index in np.flatnonzero(costs < 0):
        raise InputError(f"The cost of {products[index]!r} is {costs[index]:g}. It must be 0 or more.")
    return costs


def read_limits(source: Any, products: list[str], notes: list[str]) -> np.ndarray:
    """A low and a high for each product, with NaN where none is given."""
    table = _table("limits", source, ["low", "high"])
    given = [role for role in ("low", "high") if matches(table.sheet.header, role)] or ["low"]
    places = [locate(table.sheet, role, None, notes, "Call them 'low' and 'high'.") for role in given]
    _refuse_strangers(table, products)
    for role, place in zip(given, places, strict=True):
        if broken := [table.names[row] for row in np.flatnonzero(table.sheet.columns[place].like(SHEET_ERROR))]:
            notes.append(f"The {role} limit of {listed(broken)} is a spreadsheet's error, and was taken as none.")
    limits = pd.DataFrame(_by_product(table, places, products, notes), columns=given).reindex(columns=["low", "high"])
    for index in np.flatnonzero((limits["low"] > limits["high"]) | (limits < 0).any(axis=1)):
        raise InputError(f"The limits of {products[index]!r} must satisfy 0 ≤ low ≤ high. Correct them.")
    return limits.to_numpy()
