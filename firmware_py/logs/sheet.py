"""Rows of cells, from whichever kind of file, and the limits on how many."""

from collections.abc import Iterator
from typing import NamedTuple

from firmware_py.errors import InputError
from firmware_py.logs.numbers import is_number
from firmware_py.logs.stamps import parse_stamp

MOST_ROWS = 5_000_000
MOST_BYTES = 1_000_000_000
HEAD_ROWS = 300
"""The header is looked for among this many rows."""

Row = tuple[int, list[str]]
"""A line's number and its cells."""


class Sheet(NamedTuple):
    rows: Iterator[Row]
    size: int
    """About how many rows there are."""
    separator: str
    form: str


def is_reading(cell: str) -> bool:
    return is_number(cell) or parse_stamp(cell) is not None


def number_text(number: float) -> str:
    """Written so that its point cannot be taken for a mark of thousands."""
    text = repr(number).removesuffix(".0")
    return f"{text}0" if text[-4:-3] == "." and "e" not in text else text


def refuse_too_many(rows: int) -> None:
    if rows > MOST_ROWS + HEAD_ROWS:
        raise InputError(
            f"it has more than the {MOST_ROWS:,} rows that a log may have. "
            "Split it, or export a shorter period."
        )


def refuse_too_large(size_bytes: int) -> None:
    if size_bytes > MOST_BYTES:
        raise InputError(
            f"it holds more than the {MOST_BYTES // 10**6:,} MB that a log may hold. "
            "Split it, or export a shorter period."
        )
