"""`filterctl export`."""

import sys
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from datetime import datetime
from pathlib import Path
from typing import TextIO

import click
import msgspec

from firmware_py.cli.options import config_argument, echo_json, json_option
from firmware_py.cli.stored import (
    last_record_s,
    open_history,
    own_files,
    parse_moment_s,
    state_dir_option,
)
from firmware_py.config import load_config
from firmware_py.errors import InputError
from firmware_py.logs.progress import progress_bar
from firmware_py.protocol.messages import Payload
from firmware_py.reports.saving import writing_text
from firmware_py.store.export import write_csv
from firmware_py.store.reader import History
from firmware_py.store.spreadsheet import TableWriter

MOST_ROWS = 10_000_000

Writer = Callable[[TextIO], int]
"""Writes the rows and says how many."""


@click.command("export")
@config_argument
@click.option("--cycle", type=click.IntRange(0), help="Only this cycle.")
@click.option("--from", "since", metavar="TIME", help="From this time: 06:00, or 2026-03-01T06:00.")
@click.option("--to", "until", metavar="TIME", help="Up to, and not including, this time.")
@click.option(
    "--what",
    type=click.Choice(["telemetry", "events", "cycles", "commands"]),
    default="telemetry",
    show_default=True,
)
@click.option(
    "--out",
    type=click.Path(path_type=Path, dir_okay=False),
    help="The CSV file to write; by default, standard output.",
)
@state_dir_option
@json_option
def command(
    config_path: Path,
    cycle: int | None,
    since: str | None,
    until: str | None,
    what: str,
    out: Path | None,
    state_dir: Path | None,
    as_json: bool,
) -> None:
    """Write stored history as CSV. `fit` and `replay` read the telemetry.

    The gateway may be running. A time with no zone is this computer's.

    Times in the file are UTC, and its rows are in the order they were made, up to 10,000,000. A bad
    value is an empty cell, with the reason under `quality`. A float reading stands under `float_m`,
    on the next row. An input named like a fixed column becomes `values.NAME`.
    """
    if as_json and out is None:
        raise InputError("--json describes the file that was written. Add --out FILE.")
    history = open_history(load_config(config_path), state_dir)
    start_s, end_s = _span_s(history, since, until)
    if what == "telemetry":
        write = _telemetry(history, start_s, end_s, cycle)
    elif cycle is None:
        write = _table(getattr(history, what)(start_s, end_s))
    else:
        raise InputError(f"--cycle chooses telemetry. For {what}, use --from and --to.")
    with (
        writing_text(out, own_files(config_path, history))
        if out
        else nullcontext(sys.stdout) as file
    ):
        rows = write(file)
    if history.met_damage:
        click.echo(f"The store in {history.folder} is damaged: some rows are missing.", err=True)
    if as_json:
        echo_json({"out": str(out), "rows": rows})
    elif out:
        click.echo(f"Wrote {rows:,} rows to {out}.")


def _span_s(
    history: History, since: str | None, until: str | None
) -> tuple[float | None, float | None]:
    last_s = last_record_s(history) if since or until else 0.0
    start_s = None if since is None else parse_moment_s("--from", since, last_s)
    # A time of day alone is the first such time after the start.
    latest_s = last_s if start_s is None else start_s + 86_400
    end_s = None if until is None else parse_moment_s("--to", until, latest_s)
    if start_s is not None and end_s is not None and end_s <= start_s:
        raise InputError(f"--to {until} is not after --from {since}. Swap them.")
    return start_s, end_s


def _telemetry(
    history: History, start_s: float | None, end_s: float | None, cycle: int | None
) -> Writer:
    total = history.count(start_s, end_s, cycle=cycle)
    if total == 0:
        wanted = "that range" if cycle is None else f"cycle {cycle}"
        raise InputError(f"{history.folder} has no telemetry for {wanted}. {_extent(history)}")
    if total > MOST_ROWS:
        raise InputError(
            f"That is {total:,} rows, and the limit is {MOST_ROWS:,}. Choose a part with --from "
            "and --to."
        )

    def write(file: TextIO) -> int:
        rows = 0
        with progress_bar("Exporting", total) as show:
            for rows, _ in enumerate(write_csv(history, file, start_s, end_s, cycle), 1):
                if rows % 2000 == 0:
                    show(rows / total)
        return rows

    return write


def _extent(history: History) -> str:
    ends = list(history.telemetry(limit=2))
    if not ends:
        return "It holds none yet: run the gateway first."
    first, last = (
        datetime.fromisoformat(end["time"]).astimezone().isoformat(timespec="seconds")
        for end in (ends[0], ends[-1])
    )
    return f"Choose between {first} and {last}; the last cycle is {ends[-1]['cycle']}."


def _table(records: list[Payload]) -> Writer:
    rows = [dict(_flattened(record)) for record in records]
    columns = list(dict.fromkeys(["time", *(name for row in rows for name in row)]))

    def write(file: TextIO) -> int:
        table = TableWriter(file, columns)
        for row in rows:
            table.write(map(row.get, columns))
        return len(rows)

    return write


def _flattened(record: Payload) -> Iterator[tuple[str, object]]:
    """A command stays whole: its sender, not the gateway, chose its fields."""
    for name, value in record.items():
        if isinstance(value, dict) and name != "command":
            yield from _flattened({f"{name}.{key}": part for key, part in value.items()})
        elif isinstance(value, dict | list | bool):
            yield name, msgspec.json.encode(value).decode()
        else:
            yield name, value
