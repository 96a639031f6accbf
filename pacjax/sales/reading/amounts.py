"""Read numbers as people write them: 1,234.50, 1.234,50 €, 1 234,5, (12) and so on.

`1,234` and `1.234` are read by the decimal mark that the column's other values show, or else the other column's. With
no sign, a point in a comma-separated file is decimal. Anything else needs `decimal`.
"""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pacjax.sales.reading.cells import Column
from pacjax.sales.reading.sheets import Sheet

# How people, databases and statistics programs write that there is no value.
NOT_GIVEN = r"n[./]?a\.?|<na>|nan|nat|null|nil|missing|unknown|\\N|[-–—]+|\?|\."
# What a spreadsheet shows in place of a value that it could not work out.
SHEET_ERROR = r"#[a-z/0]+[!?]?|#+|err:[0-9]+"
# Of a control, "none" is a value.
MISSING = f"{NOT_GIVEN}|none|{SHEET_ERROR}"
# With no thousands separator, and no mark that could be one.
_PLAIN = r"-?[0-9]{1,16}(?:[.,](?:[0-9]{1,2}|[0-9]{4,30}))?"
_WORDS = "usd|eur|gbp|chf|cad|aud|nzd|jpy|cny|inr|sek|nok|dkk|pln|czk|huf|brl|mxn|zar|kr\\.?|zł|kč|ft|fr\\.|rs\\.?"
_CURRENCY = re.compile(rf"{_WORDS}|(?:[a-z]{{1,2}})?¤", re.IGNORECASE)
_NUMBER = re.compile(r"([.,]?[0-9](?:[0-9.,' ]*[0-9])?[.,]?)(e[+-]?[0-9]{1,3})?", re.IGNORECASE)
_OTHER = {".": ",", ",": "."}
_NAME = {".": "point", ",": "comma"}


class _Written(NamedTuple):
    digits: str
    exponent: str
    negative: bool
    currency: str

    @property
    def mark(self) -> str | None:
        """The decimal mark that this spelling proves; "?" if it has two readings, and None if it needs none."""
        marks = re.findall("[.,]", self.digits)
        if not marks:
            return None
        if marks.count(marks[-1]) > 1:
            return _OTHER[marks[-1]]
        return "?" if re.fullmatch("[1-9][0-9]{0,2}[.,][0-9]{3}", self.digits) and not self.exponent else marks[-1]

    def value(self, mark: str) -> float | None:
        whole, _, fraction = self.digits.partition(mark)
        grouped = re.fullmatch(r"[0-9]*|[1-9][0-9]{0,2}([.,' ][0-9]{2,3})*[.,' ][0-9]{3}", whole)
        if not grouped or not re.fullmatch("[0-9]*", fraction):
            return None
        return float(f"{'-' * self.negative}0{re.sub('[^0-9]', '', whole)}.{fraction}0{self.exponent}")


def _split(cell: str) -> _Written | None:
    if len(cell) >= 60:
        return None
    cell = unicodedata.normalize("NFKC", cell) if not cell.isascii() and any("０" <= c <= "９" for c in cell) else cell
    cell = cell.replace("−", "-").replace("’", "'")
    signs = "".join(char for char in cell if unicodedata.category(char) == "Sc")
    masked = "".join("¤" if char in signs else char for char in cell)
    currency = "".join(_CURRENCY.findall(masked)).replace("¤", signs).casefold()
    bare = re.sub("[.,][-–]$", "", _CURRENCY.sub("", masked, count=1).strip())  # "12,-" is 12.
    signed = re.fullmatch(r"\((.*)\)|-(.*)|(.*)-", bare)
    number = _NUMBER.fullmatch((signed[signed.lastindex or 0] if signed else bare.removeprefix("+")).strip())
    return _Written(number[1], number[2] or "", bool(signed), currency) if number else None


class Amounts(NamedTuple):
    """A column's numbers, with NaN for a missing one."""

    values: np.ndarray
    # The rows that say in words that the number is missing, such as NA.
    marked_missing: np.ndarray


class _Spellings(NamedTuple):
    """A column's distinct cells: the plain ones as numbers, and the others in parts, by their codes."""

    plain: np.ndarray
    written: dict[int, _Written]


def read_amounts(sheet: Sheet, places: Sequence[int], decimal: str | None, notes: list[str]) -> list[Amounts]:
    """The numbers in each of these columns.

    A column's decimal mark is the one that its own values prove, or else the one that the other
    columns prove. 1,234 and 1.234 prove nothing.
    """
    spellings = [_spellings(sheet, place) for place in places]
    marks = [decimal or _proven(sheet, place, seen.written) for place, seen in zip(places, spellings, strict=True)]
    proven, amounts = {mark for mark in marks if mark}, []
    for place, (values, written), mark in zip(places, spellings, marks, strict=True):
        column, mark = sheet.columns[place], mark or _likely_mark(sheet, place, written, proven, notes)
        for code, parts in written.items():
            values[code] = math.inf if (value := parts.value(mark)) is None else value
        for code in np.flatnonzero(np.abs(values) > 1e15)[:1]:
            raise _not_a_number(sheet, place, code)
        amounts.append(Amounts(values[column.codes], column.like(MISSING)))
    return amounts


def without_percent_signs(column: Column) -> Column:
    return Column.of(column.codes, pc.utf8_rtrim(column.distinct, "% "), column.typed)


def rough_amounts(column: Column, decimal: str | None = None) -> np.ndarray | None:
    """A column's numbers as far as they can be guessed, to tell what it holds. None if it is mostly text."""
    values, blank = _plain_values(column), column.distinct_like(f"|{MISSING}")
    spelt = np.isnan(values) & ~blank
    cells = column.distinct.filter(spelt)
    some_numbers = any(map(_split, cells[:100].to_pylist()))
    for code, cell in zip(np.flatnonzero(spelt), cells.to_pylist(), strict=True) if some_numbers else ():
        if (parts := _split(cell)) is not None:
            value = parts.value(parts.mark if parts.mark in _OTHER else decimal or ".")
            values[code] = math.nan if value is None else value
    numbers = np.where(np.isfinite(values), values, np.nan)[column.codes]
    return numbers if np.sum(~np.isnan(numbers)) > 0.8 * np.sum(~blank[column.codes]) else None


def _plain_values(column: Column) -> np.ndarray:
    """Of the distinct cells that have only one reading as a number. NaN for the others."""
    plain = (column.typed & ~column.distinct_like("")) | column.distinct_like(_PLAIN)
    values = np.full(len(plain), np.nan)
    values[plain] = pc.replace_substring(column.distinct.filter(plain), ",", ".").cast(pa.float64()).to_numpy()
    return values


def _first_row(sheet: Sheet, place: int, code: int | np.integer) -> np.integer:
    return np.argmax(sheet.columns[place].codes == code)


def _not_a_number(sheet: Sheet, place: int, code: int | np.integer) -> Exception:
    row = _first_row(sheet, place, code)
    cause = f"{sheet.header[place]} is {sheet.columns[place][row]!r:.60}, which cannot be read as a number."
    return sheet.error(row, f"{cause} Correct it, or empty it.")


def _spellings(sheet: Sheet, place: int) -> _Spellings:
    column, written, currency = sheet.columns[place], {}, ""
    values = _plain_values(column)
    closer_look = np.isnan(values) & ~column.distinct_like(f"|{MISSING}")
    for mark in _OTHER:  # One plain cell with each mark stands for them all.
        closer_look[np.flatnonzero(~np.isnan(values) & ~column.typed & column.distinct_like(f".*[{mark}].*"))[:1]] = (
            True
        )
    for code, cell in zip(np.flatnonzero(closer_look), column.distinct.filter(closer_look).to_pylist(), strict=True):
        if (parts := _split(cell)) is None:
            raise _not_a_number(sheet, place, code)
        currency = currency or parts.currency
        if parts.currency not in ("", currency):
            cause = f"{cell!r} is in another currency than earlier rows ({currency}). Convert them to one."
            raise sheet.error(_first_row(sheet, place, code), cause)
        written[int(code)] = parts
    return _Spellings(values, written)


def _proven(sheet: Sheet, place: int, written: dict[int, _Written]) -> str | None:
    examples: dict[str, int] = {}
    for code, parts in written.items():
        if parts.mark in _OTHER:
            examples.setdefault(str(parts.mark), code)
    if len(examples) > 1:
        first, second = (_first_row(sheet, place, code) for code in examples.values())
        cells = sheet.columns[place]
        cause = f"{sheet.header[place]} is {cells[second]!r}, and earlier {cells[first]!r}: the decimal marks differ."
        raise sheet.error(second, f"{cause} Use one.")
    return next(iter(examples), None)


def _likely_mark(sheet: Sheet, place: int, written: dict[int, _Written], proven: set[str], notes: list[str]) -> str:
    """For a column that proves none. `proven` has those of the other columns."""
    code = next((code for code, parts in written.items() if parts.mark == "?"), None)
    if code is None:
        return "."
    row, name = _first_row(sheet, place, code), sheet.header[place]
    doubtful = sheet.columns[place][row]
    plain = sheet.delimiter == "," and not any("," in parts.digits for parts in written.values())
    if len(proven) != 1 and not plain:
        cause = f"{name} is {doubtful!r}, which may have a decimal mark or a thousands separator."
        raise sheet.error(row, f"{cause} Say which with --decimal point or --decimal comma.")
    mark = next(iter(proven)) if len(proven) == 1 else "."
    reading = f"{doubtful!r} was read as {written[code].value(mark):g}"
    notes.append(f"In {name}, {reading}, since the file has decimal {_NAME[mark]}s. --decimal overrides this.")
    return mark
