"""The controls of one period: which of them are promotions, what they are assumed to be, and what a user enters."""

import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pacjax.core.errors import InputError, suggest
from pacjax.sales.history import Sales
from pacjax.sales.reading.amounts import NOT_GIVEN
from pacjax.sales.reading.attributes import read_columns
from pacjax.sales.reading.extras import NO, YES
from pacjax.sales.reading.headers import mentions
from pacjax.sales.reading.sheets import listed

# Whatever its name, a control is a promotion if prices are lower by this share while it is above 0.
_CUT = 0.05
PRICE = "price"


def _column(name: str) -> str:
    """A category's control is called "column=category"."""
    return name.partition("=")[0]


def _lasts(name: str, table: pd.DataFrame) -> bool:
    """Whether it is a season, or changes as slowly as one."""
    slow = mentions(_column(name), "season") or bool((table.diff().iloc[1:] ** 2).mean().sum() < table.var().sum())
    return slow and not mentions(_column(name), "promotion")


def assumed_controls(sales: Sales) -> pd.DataFrame:
    """Each product's controls in the next period: a season as it last was, and a promotion as it usually is."""
    assumed = {}
    for name, table in sales.controls.items():
        usual = table.where(sales.prices.notna()).quantile(0.5, interpolation="lower").rename(None)
        assumed[name] = table.iloc[-1] if _lasts(name, table) else usual
    return pd.DataFrame(assumed, sales.prices.columns)


def promotions(sales: Sales) -> list[str]:
    """The controls that come with price cuts, or that are called a promotion and differ between products."""
    found, relative = [], sales.prices / sales.prices.mean()
    for name, table in sales.controls.items():
        cut = (relative.where(table == 0).mean() - relative.where(table > 0).mean()).mean()
        named = mentions(_column(name), "promotion") and table.nunique(axis=1).max() > 1 and not cut < -_CUT
        if (named or cut > _CUT) and not _lasts(name, table):
            found.append(name)
    return found


class Entered(NamedTuple):
    """One period's controls, with a row for each product."""

    # Where nothing was entered, they are as assumed.
    controls: pd.DataFrame
    # Whether a promotion was entered, and its price, or NaN.
    promoted: np.ndarray
    prices: np.ndarray

    @classmethod
    def of(cls, name: str, given: Any, sales: Sales, products: list[str], *, past: bool = False) -> Self:
        """`products` are those that a plain list is for. A `past` period needs all controls, and may add a category."""
        if isinstance(given, cls):
            return given
        everything, promotion = list(sales.prices.columns), promotions(sales)
        controls, entered = assumed_controls(sales), _by_column(name, given, sales, products)
        known = list(dict.fromkeys(map(_column, controls))) + [PRICE] * (not past)
        for column in entered.keys() - {*known, *controls}:
            cure = suggest(column, known) if sales.controls else "Give read_sales the column as one of its controls."
            raise InputError(f"{name} has {column!r}, which is no control of these sales. {cure}")
        if past and (lacking := [key for key in controls if key not in entered and _column(key) not in entered]):
            columns = list(dict.fromkeys(map(_column, lacking)))
            raise InputError(f"{name} lacks {listed(columns)}. Give each control, as in {{{columns[0]!r}: 0}}.")
        prices, promoted = pd.Series(np.nan, everything), pd.Series(False, everything)
        for column, cells in entered.items():
            if column == PRICE and column not in controls:
                prices = _numbers(f"{name}: {column}", cells).reindex(everything)
                continue
            for key, values in _encoded(f"{name}: {column}", column, cells, sales, past=past).items():
                others = 0.0 if key in promotion or key not in controls else controls[key]
                controls[key] = values.reindex(everything).fillna(others)
                promoted |= (key in promotion) & (controls[key] > 0)
        for product in prices.index[prices <= 0]:
            raise InputError(f"{name}: the price of {product!r} is {prices[product]:g}. It must be above 0.")
        return cls(controls, (promoted | prices.notna()).to_numpy(), prices.to_numpy())

    def equals(self, other: Self) -> bool:
        return all(np.array_equal(mine, its, equal_nan=True) for mine, its in zip(self, other, strict=True))


def _by_column(name: str, given: Any, sales: Sales, products: list[str]) -> dict[str, pd.Series]:
    """Each column's cells by product, without the empty ones."""
    everything = list(sales.prices.columns)
    if isinstance(given, pd.DataFrame | str | os.PathLike):
        given = read_columns(name, given)
    elif given is not None and not isinstance(given, Mapping):
        raise InputError(
            f'{name} must be a dictionary by control, such as {{"deal": {{"Tea": 1}}}}, a DataFrame or a file.'
        )
    elif given and all(str(key) in everything and isinstance(row, Mapping) for key, row in given.items()):
        given = dict(pd.DataFrame.from_dict(dict(given), orient="index").items())
    columns = {}
    for column, cells in (given or {}).items():
        if isinstance(cells, pd.Series) and isinstance(cells.index, pd.RangeIndex):
            cells = cells.tolist()
        if not isinstance(cells, Mapping | pd.Series):
            values = np.asarray(cells, object)
            if values.shape not in ((), (len(products),)):
                raise InputError(
                    f"{name}: {column} has the shape {values.shape}. Give one value for all products, one for each of "
                    f"the {len(products)}, or a dictionary by product."
                )
            cells = pd.Series(np.broadcast_to(values, len(products)), products)
        cells = pd.Series(cells, dtype=object).rename(index=str)
        for product in cells.index[~cells.index.isin(everything)]:
            raise InputError(f"{name} names {product!r}, which the sales lack. {suggest(product, everything)}")
        for product in cells.index[cells.index.duplicated()]:
            raise InputError(f"{name} names {product!r} twice. Give it once.")
        columns[str(column)] = cells[cells.notna() & (cells != "")]
    return columns


def _encoded(name: str, column: str, cells: pd.Series, sales: Sales, *, past: bool) -> dict[str, pd.Series]:
    """As `read_sales` would have it: numbers as they are, and a 0 or a 1 for each category but the commonest."""
    if column in sales.controls:
        return {column: _numbers(name, cells)}
    texts = cells.map(lambda cell: f"{cell:g}" if isinstance(cell, float) else str(cell).strip().casefold())
    known = [key.partition("=")[2] for key in sales.controls if _column(key) == column]
    usual = [sales.usual_categories[column]] if column in sales.usual_categories else []
    new = sorted(set(texts) - {*known, *usual}) if usual else []
    if new and not past and not mentions(column, "calendar"):
        raise InputError(f"{name} is {new[0]!r}, which it never was. {suggest(new[0], known + usual)}")
    return {f"{column}={category}": (texts == category).astype(float) for category in known + new * past}


def _numbers(name: str, cells: pd.Series) -> pd.Series:
    def number(product: str, cell: Any) -> float:
        text = str(cell).strip().casefold()
        if re.fullmatch(f"{YES}|{NO}", text):
            return float(bool(re.fullmatch(YES, text)))
        if re.fullmatch(NOT_GIVEN, text, re.IGNORECASE):
            return np.nan
        if not np.isfinite(value := pd.to_numeric(text.removesuffix("%"), errors="coerce")):
            raise InputError(f"{name} is {cell!r} for {product!r}. Give a number, or yes or no.")
        return float(value)

    return pd.Series({product: number(str(product), cell) for product, cell in cells.items()}, dtype=float)
