"""Turn a CSV, TSV or xlsx file, or a DataFrame, into named columns of cells."""

import csv
import dataclasses
import datetime
import io
import itertools
import math
import numbers
import os
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from pacjax import _checks as check
from pacjax._errors import InputError
from pacjax._files import read_text

MAX_BYTES = 100_000_000
MAX_ROWS = 1_000_000

_HEADER_WITHIN = 50
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1b\x7f\u200b\ufeff]")
_DELIMITERS = ",;\t|"

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
# Text, a number or a date. "" is empty.
Cell = str | float | datetime.datetime
Row = tuple[int, list[Cell]]
# How many of the wanted columns a row names.
HeaderScore = Callable[[list[str]], int]


@dataclasses.dataclass(frozen=True)
class Sheet:
    name: str
    header: list[str]
    # Each row with its number as the user sees it: from 1 in a file, and from 0 in a DataFrame.
    rows: list[Row]
    delimiter: str | None = None

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.name}, row {row}: {cause}")


def text(cell: Cell) -> str:
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def tidy(value: Any) -> Cell:
    if isinstance(value, str):
        if not (value.isascii() and value.isprintable()):
            value = unicodedata.normalize("NFC", _INVISIBLE.sub("", value))
        return " ".join(value.split())
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, datetime.date):
        return pd.Timestamp(value).tz_localize(None).to_pydatetime(warn=False)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        # A float cannot hold a long product code.
        exact = isinstance(value, numbers.Integral) and abs(int(value)) >= 10**15
        return str(value) if exact else "" if math.isnan(value) else float(value)
    return tidy(str(value))


def read_sheet(source: Source, score: HeaderScore, notes: list[str], sheet: str | None, encoding: str | None) -> Sheet:
    """The table under the first row that names the most wanted columns. Empty rows are left out."""
    if isinstance(source, pd.DataFrame):
        named = [name for name in source.index.names if name is not None and name not in source.columns]
        frame = source.reset_index(named) if named else source
        if len(frame) > MAX_ROWS:
            raise _too_long("The DataFrame")
        rows = enumerate(frame.itertuples(index=False, name=None))
        return Sheet("The DataFrame", [text(tidy(name)) for name in frame.columns], _body("The DataFrame", rows))
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Give the path of a CSV, TSV or xlsx file, or a pandas DataFrame, not {source!r:.60}.")
    path = Path(source)
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise _too_large(path)
    if path.is_file() and zipfile.is_zipfile(path):
        return _read_workbook(path, score, sheet)
    if path.suffix.lower() in (".xls", ".xlsx", ".ods", ".parquet") and path.is_file():
        raise InputError(f"{path} is not a file that pacjax can read. Save it as .xlsx or CSV, with no password.")
    return _read_delimited(path, read_text(path, encoding, notes), score)


def _too_large(path: Path) -> InputError:
    return InputError(f"{path} holds more than {MAX_BYTES // 10**6} MB, the limit. Export fewer stores or periods.")


def _too_long(name: str) -> InputError:
    return InputError(f"{name} has more than {MAX_ROWS:,} rows, the limit. Export fewer stores or periods.")


def _body(name: str, rows: Iterable[tuple[int, Iterable[Any]]]) -> list[Row]:
    body = []
    for number, row in rows:
        if number > MAX_ROWS + _HEADER_WITHIN:
            raise _too_long(name)
        cells = [tidy(cell) for cell in row]
        if any(cell != "" for cell in cells):
            body.append((number, cells))
    return body


def _header(rows: Iterable[tuple[int, Iterable[Any]]], score: HeaderScore) -> tuple[tuple[int, int], int, list[str]]:
    """The best candidate's merit, its row number and its names."""
    candidates = [
        (number, [text(tidy(cell)) for cell in row]) for number, row in itertools.islice(rows, _HEADER_WITHIN)
    ]
    merits = [((score(names), min(sum(map(bool, names)), 3)), number, names) for number, names in candidates]
    return max(merits, key=lambda item: item[0], default=((0, 0), 0, []))


def _read_delimited(path: Path, content: str, score: HeaderScore) -> Sheet:
    if content.count("\n") > MAX_ROWS + _HEADER_WITHIN:
        raise _too_long(str(path))

    def rows(delimiter: str, *, strict: bool) -> Iterator[tuple[int, list[str]]]:
        reader, start = csv.reader(io.StringIO(content), delimiter=delimiter, skipinitialspace=True), 1
        try:
            for row in reader:
                if strict and any(cell.count("\n") and cell.count(delimiter) >= 3 for cell in row):
                    raise csv.Error("a quotation mark is opened and swallows the next rows")
                yield start, row
                start = reader.line_num + 1
        except csv.Error as error:
            if strict:
                raise InputError(f"{path}, row {start}: {error}. Correct the row.") from None

    headers = {delimiter: _header(rows(delimiter, strict=False), score) for delimiter in _DELIMITERS}
    delimiter = max(headers, key=lambda delimiter: headers[delimiter][0])
    _, first, header = headers[delimiter]
    body = _body(str(path), (row for row in rows(delimiter, strict=True) if row[0] > first))
    return Sheet(str(path), header, body, delimiter)


def _read_workbook(path: Path, score: HeaderScore, wanted: str | None) -> Sheet:
    import openpyxl

    def rows(sheet: Any) -> Iterator[tuple[int, list[Any]]]:
        sheet.reset_dimensions()  # Some programs record them wrongly.
        return ((number, list(map(_shown, row))) for number, row in enumerate(sheet.iter_rows(), start=1))

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise _too_large(path)
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions.
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            titles = [sheet.title for sheet in book.worksheets]
            titles = titles if wanted is None else [check.choice("sheet", wanted, titles)]
            headers = {title: _header(rows(book[title]), score) for title in titles}
            best = max(merit[0] for merit, _, _ in headers.values())
            title, *others = [title for title, (merit, _, _) in headers.items() if merit[0] == best]
            if others and best:
                raise InputError(
                    f"{path} has such a table on sheets {title!r} and {others[0]!r}. Choose one with --sheet."
                )
            _, first, header = headers[title]
            return Sheet(str(path), header, _body(str(path), (row for row in rows(book[title]) if row[0] > first)))
    except InputError:
        raise
    except (zipfile.BadZipFile, KeyError, OSError, ValueError, SyntaxError) as error:
        raise InputError(f"{path} is not a readable .xlsx workbook ({error}). Save it again, or as CSV.") from None


def _shown(cell: Any) -> Any:
    """A cell's value. A code that is stored as a number and shown with leading zeros keeps them."""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return f"{cell.value:0{len(cell.number_format)}d}"
    return cell.value
