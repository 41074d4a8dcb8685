"""The sheets of an xlsx workbook as rows of cells."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from typing import Any

from firmware_py.errors import InputError
from firmware_py.logs.sheet import Row, Sheet, number_text, refuse_too_large, refuse_too_many

_SPREADSHEET_EPOCH = datetime(1899, 12, 31)


def read_workbook(content: bytes, chosen: str | None) -> list[Sheet]:
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            "reading a workbook needs the lab extra. Run pip install 'filterctl[lab]', "
            "or save the sheet as CSV."
        ) from None
    with _damage_explained():
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
        refuse_too_large(sum(member.file_size for member in members))
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    sheets = [sheet for sheet in book.worksheets if chosen or sheet.sheet_state == "visible"]
    if chosen:
        titles = [sheet.title.strip().casefold() for sheet in sheets]
        numbers = [str(number) for number in range(1, len(sheets) + 1)]
        keys = titles if chosen.strip().casefold() in titles else numbers
        if chosen.strip().casefold() not in keys:
            names = ", ".join(repr(sheet.title) for sheet in sheets)
            raise InputError(f"it has no sheet {chosen!r}. Give --sheet one of: {names}.")
        sheets = [sheets[keys.index(chosen.strip().casefold())]]
    return [Sheet(_rows(s), s.max_row or 0, "", f"sheet {s.title!r}") for s in sheets]


@contextmanager
def _damage_explained() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which we do not read
            yield
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever zip, XML or its own code raises
        raise InputError(
            f"it is not an xlsx workbook that can be read ({error!s:.80}). "
            "Open it in a spreadsheet, and save it as xlsx or CSV."
        ) from None


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs write a wrong size, which would cut rows off
    rows, number = sheet.iter_rows(values_only=True), 0
    while True:
        with _damage_explained():
            block = [row for _, row in zip(range(200), rows, strict=False)]
        if not block:
            return
        refuse_too_many(number)
        for row in block:
            number += 1
            yield number, [_text(cell) for cell in row]


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return number_text(cell)
    if isinstance(cell, datetime) and cell.year <= 1900:
        cell = cell - _SPREADSHEET_EPOCH  # a duration of more than a day
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(cell, datetime | time):
        return cell.isoformat()
    return "" if cell is None else str(cell).replace("\n", " ")
