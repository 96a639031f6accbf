"""Find the wanted columns of a sheet by their usual names."""

import dataclasses
import re
from collections.abc import Mapping

import numpy as np

from pacjax._errors import InputError, suggest
from pacjax.sales.sheets import Cell, Sheet, Source, read_sheet, text

# In order of preference. "Sales" is absent because it means money as often as units.
NAMES = {
    "period": "period, date, week ending, week end, week start, week starting, week commencing, year week, "
    "week, week number, week no, week id, wk, sales date, order date, day, month, time, timestamp, t",
    "product": "product, product id, product code, sku, upc, ean, gtin, item, item id, item code, item no, "
    "item number, article, product name, item name, name, description, brand",
    "price": "price, unit price, selling price, sale price, sales price, retail price, shelf price, "
    "price per unit, average price, avg price",
    "units": "units, units sold, unit sales, sales units, quantity, quantity sold, qty, qty sold, sales quantity, "
    "sales qty, demand, volume, sales volume, sold, move",
    "cost": "cost, unit cost, costs, cost per unit, cost price",
    "low": "low, min, minimum, min price, minimum price, lower, floor",
    "high": "high, max, maximum, max price, maximum price, upper, ceiling",
    "year": "year, yr, fiscal year",
}
_KEYS = {role: [name.replace(" ", "") for name in names.split(", ")] for role, names in NAMES.items()}
_TOTAL = re.compile(r"(grand |sub ?)?totals?:?|sum:?", re.IGNORECASE)


def _letters(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def _without_unit(name: str) -> str:
    """ "Price (EUR)", "price_usd" and "Price €" all name the price."""
    return _letters(re.sub(r"\(.*?\)|\[.*?\]|[ _](in )?(usd|eur|gbp|chf|cad|aud|jpy)$", "", name, flags=re.IGNORECASE))


def matches(header: list[str], role: str, chosen: str | None = None) -> list[int]:
    """The columns that could play `role`, the likeliest first."""
    if chosen is not None:
        exact = [index for index, name in enumerate(header) if name == chosen]
        return exact or [index for index, name in enumerate(header) if name and _letters(name) == _letters(chosen)]
    ranks = {
        index: _KEYS[role].index(key)
        for index, name in enumerate(header)
        if (key := _without_unit(name)) in _KEYS[role]
    }
    return sorted(ranks, key=ranks.__getitem__)


def locate(sheet: Sheet, role: str, chosen: str | None, notes: list[str], mend: str) -> int:
    header, found = sheet.header, matches(sheet.header, role, chosen)
    names = [name for name in header if name]
    if not names:
        raise InputError(f"{sheet.name} is empty.")
    if not found and chosen is not None:
        raise InputError(f"{sheet.name} has no column {chosen!r}. {suggest(chosen, names[:30])}")
    if not found:
        raise InputError(f"{sheet.name} has no {role} column among: {', '.join(names[:30]):.400}. {mend}")
    if len(found) > 1:
        first, second = header[found[0]], header[found[1]]
        if _without_unit(first) == _without_unit(second):
            raise InputError(f"{sheet.name} has two {role} columns, {first!r} and {second!r}. {mend}")
        notes.append(f"The {role} was read from the column {first!r}, and not from {second!r}.")
    return found[0]


@dataclasses.dataclass(frozen=True)
class Table:
    """A sheet whose rows are all records, with the place of each wanted column."""

    sheet: Sheet
    places: dict[str, int]

    def column(self, place: str | int) -> list[Cell]:
        index = self.places[place] if isinstance(place, str) else place
        return [cells[index] for _, cells in self.sheet.rows]

    def error(self, position: int | np.integer, cause: str) -> InputError:
        return self.sheet.error(self.sheet.rows[position][0], cause)


def read_table(
    source: Source,
    wanted: Mapping[str, str | None],
    notes: list[str],
    sheet: str | None = None,
    encoding: str | None = None,
) -> Table:
    """`wanted` gives each role the name of its column, or None to look for the usual ones."""
    found = read_sheet(
        source, lambda names: sum(bool(matches(names, *item)) for item in wanted.items()), notes, sheet, encoding
    )
    flags = "period" in wanted
    mend = (
        "Name the right one with --{}. There must be a row for each period and product." if flags else "Call one {!r}."
    )
    places = {role: locate(found, role, chosen, notes, mend.format(role)) for role, chosen in wanted.items()}
    if len(set(places.values())) < len(places):
        raise InputError(f"{found.name}: {', '.join(places)} must be different columns.")
    width = len(found.header)
    named = max(index for index, name in enumerate(found.header) if name) + 1
    labels = [places[role] for role in ("period", "product") if role in places]
    records, skipped = [], []
    for number, cells in found.rows:
        padded = cells + [""] * (width - len(cells))
        given = [text(padded[index]) for index in labels if padded[index] != ""]
        remark = flags and sum(cell != "" for cell in cells) == 1
        total = all(map(_TOTAL.fullmatch, given)) and (bool(given) or _TOTAL.fullmatch(text(cells[0])))
        if remark or total or cells == found.header:
            skipped.append(number)
        elif found.delimiter and ((len(cells) < named and flags) or any(cell != "" for cell in cells[width:])):
            cause = f"it has {len(cells)} fields, and the header has {width}."
            raise found.error(
                number, f"{cause} Correct it, and put quotes around a value that holds {found.delimiter!r}."
            )
        else:
            records.append((number, padded))
    if skipped:
        notes.append(f"Totals, remarks or repeated headers were left out of {found.name}: rows {listed(skipped)}.")
    if not records:
        raise InputError(f"{found.name} has a header and no data.")
    return Table(dataclasses.replace(found, rows=records), places)


def listed(items: list, most: int = 8) -> str:
    return ", ".join(map(str, items[:most])) + (f" and {len(items) - most:,} more" if len(items) > most else "")
