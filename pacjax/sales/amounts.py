"""Read numbers as people write them: 1,234.50, 1.234,50 €, 1 234,5, (12) and so on."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pacjax.sales.columns import Table
from pacjax.sales.sheets import text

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
    cell = cell.replace("−", "-").replace("’", "'")
    signs = "".join(char for char in cell if unicodedata.category(char) == "Sc")
    masked = "".join("¤" if char in signs else char for char in cell)
    currency = "".join(_CURRENCY.findall(masked)).replace("¤", signs).casefold()
    bare = re.sub("[.,][-–]$", "", _CURRENCY.sub("", masked, count=1).strip())  # "12,-" is 12.
    signed = re.fullmatch(r"\((.*)\)|-(.*)|(.*)-", bare)
    number = _NUMBER.fullmatch((signed[signed.lastindex or 0] if signed else bare.removeprefix("+")).strip())
    return _Written(number[1], number[2] or "", bool(signed), currency) if number else None


def read_amounts(table: Table, places: Sequence[int], decimal: str | None, notes: list[str]) -> np.ndarray:
    """A row for each record and a column for each place, with NaN for an empty cell.

    A column's decimal mark is the one that its own values prove, or else the one that the other
    columns prove. 1,234 and 1.234 prove nothing.
    """
    spellings = [_spellings(table, place) for place in places]
    marks = [decimal or _proven(table, place, seen) for place, seen in zip(places, spellings, strict=True)]
    proven, columns = set(marks) - {None}, []
    for place, seen, mark in zip(places, spellings, marks, strict=True):
        cells, name = table.column(place), table.sheet.header[place]
        doubtful = next((cell for cell, written in seen.items() if written.mark == "?"), None)
        if mark is None and doubtful is not None:
            plain = table.sheet.delimiter == "," and not any("," in cell for cell in seen)
            if len(proven) != 1 and not plain:
                cause = f"{name} is {doubtful!r}, which may have a decimal mark or a thousands separator."
                raise table.error(cells.index(doubtful), f"{cause} Say which with --decimal point or --decimal comma.")
            mark = str(next(iter(proven))) if len(proven) == 1 else "."
            reading = f"{doubtful!r} was read as {seen[doubtful].value(mark):g}"
            notes.append(f"In {name}, {reading}, since the file has decimal {_NAME[mark]}s. --decimal overrides this.")
        values = {cell: written.value(mark or ".") for cell, written in seen.items()}
        numbers = [values.get(cell, math.nan) if isinstance(cell, str) else cell for cell in cells]
        for position, number in enumerate(numbers):
            if not isinstance(number, float) or abs(number) > 1e15:
                raise _not_a_number(table, place, position)
        columns.append(numbers)
    return np.array(columns, float).T


def _not_a_number(table: Table, place: int, position: int) -> Exception:
    cell, name = text(table.column(place)[position]), table.sheet.header[place]
    return table.error(position, f"{name} is {cell!r:.60}, which cannot be read as a number. Correct it, or empty it.")


def _spellings(table: Table, place: int) -> dict[str, _Written]:
    cells, seen, currency = table.column(place), {}, ""
    for cell in dict.fromkeys(cells):
        if isinstance(cell, str) and cell:
            written = _split(cell) if len(cell) < 60 else None
            if written is None:
                raise _not_a_number(table, place, cells.index(cell))
            currency = currency or written.currency
            if written.currency not in ("", currency):
                cause = f"{cell!r} is in another currency than earlier rows ({currency}). Convert them to one."
                raise table.error(cells.index(cell), cause)
            seen[cell] = written
    return seen


def _proven(table: Table, place: int, seen: dict[str, _Written]) -> str | None:
    examples: dict[str, str] = {}
    for cell, written in seen.items():
        if written.mark in _OTHER:
            examples.setdefault(str(written.mark), cell)
    if len(examples) > 1:
        first, second = examples.values()
        cause = f"{table.sheet.header[place]} is {second!r}, and earlier {first!r}: the decimal marks differ. Use one."
        raise table.error(table.column(place).index(second), cause)
    return next(iter(examples), None)
