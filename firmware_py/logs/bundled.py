"""The telemetry in a support bundle as rows of cells."""

from collections.abc import Iterator
from datetime import datetime

import msgspec

from firmware_py.bundle import FORMAT, VERSION
from firmware_py.errors import InputError
from firmware_py.logs.sheet import Row, Sheet, number_text


class _Label(msgspec.Struct):
    format: str
    version: int


class _Telemetry(msgspec.Struct):
    columns: list[str] = []
    rows: list[list[float | str | dict[str, str] | None]] = []


class _Event(msgspec.Struct):
    time: str
    kind: str
    value_m: float | None = None


class _Bundle(msgspec.Struct):
    telemetry: _Telemetry
    events: list[_Event] = []


def read_bundle(text: str) -> Sheet:
    try:
        label = msgspec.json.decode(text, type=_Label)
        if label.format != FORMAT:
            raise ValueError(f"its format is {label.format!r}")
        if label.version != VERSION:
            raise InputError(
                f"it is a support bundle of version {label.version}, and this filterctl reads "
                f"version {VERSION}. Use the filterctl that made it."
            )
        bundle = msgspec.json.decode(text, type=_Bundle)
        rows = list(_rows(bundle))
    except InputError:
        raise
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(
            f"it is JSON, but not a whole support bundle ({error!s:.100}). Make it again with "
            "filterctl support, or give a CSV or xlsx log."
        ) from None
    if len(rows) < 2:
        raise InputError("this support bundle holds no telemetry. Make one after a run.")
    return Sheet(iter(rows), len(rows), "", "a support bundle")


def _rows(bundle: _Bundle) -> Iterator[Row]:
    """Each float reading goes on the first row that follows it."""
    columns = bundle.telemetry.columns
    floats = [event for event in reversed(bundle.events) if event.kind == "float"]
    extra = ["float_m"] if floats and "float_m" not in columns else []
    yield 1, [*columns, *extra]
    for number, row in enumerate(bundle.telemetry.rows, 2):
        cells = [_text(cell) for cell in row]
        if len(cells) != len(columns):
            raise ValueError(f"row {number - 1} of its telemetry does not match the columns")
        float_m = None
        while extra and floats and floats[-1].time <= cells[columns.index("time")]:
            event = floats.pop()
            age = datetime.fromisoformat(cells[columns.index("time")]) - datetime.fromisoformat(
                event.time
            )
            float_m = event.value_m if age.total_seconds() < 60 else None
        yield number, cells + [_text(float_m)] * len(extra)


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return number_text(cell)
    return cell.replace("\n", " ") if isinstance(cell, str) else ""
