"""Telemetry as CSV, the form that `simulate`, `replay`, `export` and the page all write."""

import csv
from collections.abc import Iterable
from datetime import datetime
from typing import TextIO

from firmware_py.messages import Payload

_LEADING = ("seq", "state", "cycle", "stage", "stage_time_s", "late_ms")


def as_text(cell: object) -> object:
    """Keep a spreadsheet from running a text as a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{cell}"
    return cell


class TelemetryWriter:
    """`time_s` counts from the first row. An unknown or bad value is an empty cell."""

    def __init__(self, file: TextIO, signals: Iterable[str]) -> None:
        self._signals = list(signals)
        self._first: datetime | None = None
        self._writer = csv.writer(file, lineterminator="\n")
        self._writer.writerow(
            ["time", "time_s", *_LEADING, *map(as_text, self._signals), "quality"]
        )

    def write(self, telemetry: Payload) -> None:
        moment = datetime.fromisoformat(telemetry["time"])
        self._first = self._first or moment
        quality = " ".join(f"{name}:{why}" for name, why in telemetry["quality"].items())
        self._writer.writerow(
            [
                telemetry["time"],
                (moment - self._first).total_seconds(),
                *map(telemetry.get, _LEADING),
                *map(telemetry["values"].get, self._signals),
                as_text(quality),
            ]
        )
