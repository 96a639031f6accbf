"""Features, unit costs and price limits: tables with a row for each product."""

import difflib
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pacjax._errors import InputError, suggest
from pacjax.sales.amounts import read_amounts
from pacjax.sales.columns import Table, listed, locate, matches, read_table
from pacjax.sales.history import product_names


def _table(name: str, source: Any, columns: list[str] | None) -> Table:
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
    return read_table(source, {"product": None}, [])


def _by_product(table: Table, places: list[int], products: list[str], notes: list[str]) -> np.ndarray:
    names, values = product_names(table), read_amounts(table, places, None, notes)
    for position in np.flatnonzero(pd.Index(names).duplicated()):
        raise table.error(position, f"{names[position]!r} appears twice. Keep one row.")
    return pd.DataFrame(values, names).reindex(products).to_numpy()


def _complete(table: Table, values: np.ndarray, products: list[str], what: str) -> np.ndarray:
    if lacking := [name for name, row in zip(products, values, strict=True) if np.isnan(row).any()]:
        nearest = difflib.get_close_matches(lacking[0], sorted(set(product_names(table)) - set(products)), n=1)
        hint = f" It has {nearest[0]!r}, which the sales lack." if nearest else ""
        raise InputError(
            f"{table.sheet.name} lacks {what} of {listed(lacking)}.{hint} Add them, spelt as in the sales."
        )
    return values


def read_features(source: Any, products: list[str], notes: list[str]) -> np.ndarray:
    """Every named column but the product's is a feature."""
    table = _table("features", source, None)
    places = [place for place, name in enumerate(table.sheet.header) if name and place != table.places["product"]]
    if not places:
        raise InputError(f"{table.sheet.name} has no column beside the product's. Add one for each feature.")
    return _complete(table, _by_product(table, places, products, notes), products, "features")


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
    # A misspelt name would otherwise leave its product without the limit that was meant for it.
    for position, name in enumerate(product_names(table)):
        if name not in products:
            raise table.error(position, f"the sales have no product {name!r}. {suggest(name, products)}")
    limits = pd.DataFrame(_by_product(table, places, products, notes), columns=given).reindex(columns=["low", "high"])
    for index in np.flatnonzero((limits["low"] > limits["high"]) | (limits < 0).any(axis=1)):
        raise InputError(f"The limits of {products[index]!r} must satisfy 0 ≤ low ≤ high. Correct them.")
    return limits.to_numpy()
