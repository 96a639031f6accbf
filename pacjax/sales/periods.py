"""Read week numbers and dates. Only their order, and which are the same, matter to the fit."""

import datetime
import re
from typing import NamedTuple

from dateutil import parser

from pacjax.sales.columns import Table, matches
from pacjax.sales.sheets import Cell, text

_PREFIX = r"(?:week|wk|w|kw|cw|period|p|t|day|month|m|q)\.? ?-?"
_COUNT = re.compile(rf"(?:{_PREFIX})?(-?[0-9]{{1,3}}(?:,[0-9]{{3}})+|-?[0-9]+)(?:[.,]0{{1,2}})?", re.IGNORECASE)
_YEAR_FIRST = re.compile(
    rf"(?:fy ?)?(?P<year>[0-9]{{4}})(?:[-/ _]?{_PREFIX}|[-/ _])(?P<part>[0-9]{{1,2}})", re.IGNORECASE
)
_YEAR_LAST = re.compile(rf"(?:{_PREFIX})?(?P<part>[0-9]{{1,2}})[-/ .,]+(?P<year>[0-9]{{4}})", re.IGNORECASE)
_NUMERIC_DATE = re.compile(r"([0-9]{1,4})[-/.] ?([0-9]{1,2})[-/.] ?([0-9]{1,4})\.?(?:[ T,]+(.*))?")


class Period(NamedTuple):
    kind: str
    order: tuple
    label: str


def _dated(moment: datetime.datetime) -> Period:
    moment = moment.replace(tzinfo=None)
    return Period("a date", (moment,), text(moment))


def _in_year(year: int, part: int) -> Period:
    return Period("a part of a year", (year, part), f"{year}-{part:02d}")


def _parse(cell: Cell, *, day_first: bool) -> Period | None:
    if isinstance(cell, datetime.datetime):
        return _dated(cell)
    cell = text(cell)
    if match := _COUNT.fullmatch(cell):
        count = int(match[1].replace(",", ""))
        return Period("a number", (count,), str(count))
    if match := _YEAR_FIRST.fullmatch(cell) or _YEAR_LAST.fullmatch(cell):
        return _in_year(int(match["year"]), int(match["part"]))
    try:
        if match := _NUMERIC_DATE.fullmatch(cell):
            first, second, third = map(int, match.groups()[:3])
            year, month, day = (third, second, first) if day_first else (third, first, second)
            year, month, day = (first, second, third) if len(match[1]) == 4 else (year, month, day)
            date = datetime.date(year + (0 if year >= 100 else 1900 if year >= 70 else 2000), month, day)
            return _dated(parser.parse(f"{date} {match[4] or ''}", ignoretz=True))
        # A month's name, with a year that the default must not have supplied. "Jan-24" has a year.
        cell = re.sub(r"^([a-z]{3,9})[-' ]+([0-9]{2})$", r"\1 20\2", cell, flags=re.IGNORECASE)
        early, late = (
            parser.parse(cell, default=datetime.datetime(y, 1, 1), dayfirst=True, ignoretz=True) for y in (4, 8)
        )
    except (ValueError, OverflowError):
        return None
    return _dated(early) if early == late and re.search("[a-z]{3}", cell, re.IGNORECASE) else None


def read_periods(table: Table, dates: str | None, notes: list[str]) -> list[Period]:
    """Each record's period. `dates` is "day-first", "month-first", or None to go by the file."""
    cells = table.column("period")
    distinct = list(dict.fromkeys(cells))
    orders = [dates] if dates else ["day-first", "month-first"]
    readings = [{cell: _parse(cell, day_first=order == "day-first") for cell in distinct} for order in orders]
    whole = [{cell: period for cell, period in reading.items() if period} for reading in readings]
    best = max(whole, key=len)
    for cell in distinct:
        if cell not in best:
            cause = f"the period is {text(cell)!r:.60}, which is no week number or date in the way of the other rows."
            raise table.error(cells.index(cell), f"{cause} Write it as 12, 2024-W12 or 2024-03-18.")
        if best[cell].kind != best[distinct[0]].kind:
            cause = f"the period {text(cell)!r} is {best[cell].kind}, and the first row's is {best[distinct[0]].kind}."
            raise table.error(cells.index(cell), f"{cause} Write them all in one way.")
    other = whole[-1]
    if len(other) == len(best) and other != best:
        doubtful = next(cell for cell in distinct if best[cell] != other[cell])
        if sorted(distinct, key=best.__getitem__) != sorted(distinct, key=other.__getitem__):
            cause = f"{doubtful!r} may have its day or its month first, and no row settles it."
            raise table.error(
                cells.index(doubtful), f"{cause} Say which with --dates day-first or --dates month-first."
            )
        notes.append(f"Dates such as {doubtful!r} were read day first. Month first gives the same order and fit.")
    return _with_years(table, [best[cell] for cell in cells], notes)


def _with_years(table: Table, periods: list[Period], notes: list[str]) -> list[Period]:
    """Week numbers that start again each year need the column of years."""
    found = [place for place in matches(table.sheet.header, "year") if place != table.places["period"]]
    if not found or periods[0].kind != "a number" or max(periods).order[0] > 366:
        return periods
    years = [re.search("[0-9]{2,4}", text(cell)) for cell in table.column(found[0])]
    if None in years:
        raise table.error(years.index(None), "the year is missing or is not a number. Correct it.")
    notes.append(f"Periods were ordered by the column {table.sheet.header[found[0]]!r} first.")
    return [_in_year(int(year[0]), period.order[0]) for year, period in zip(years, periods, strict=True) if year]
