"""`filterctl probe`: read each device once, and say what is wrong."""

import math
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import click

from firmware_py.cli.interrupts import caught_signals
from firmware_py.cli.options import POSITIVE, config_argument, echo_json, json_option
from firmware_py.config import load_config
from firmware_py.errors import Failure, InputError
from hal.probe.finding import Finding
from hal.probe.site import live_inputs, probe_site
from hal.settings import Wiring

_NEAR_ADDRESSES, _ALL_ADDRESSES = 16, 247
_WATCH_S = 0.5


@click.command("probe")
@config_argument
@click.option(
    "--scan", is_flag=True, help="If a unit is silent, try all 247 addresses, not the first 16."
)
@click.option("--watch", is_flag=True, help="Show the inputs live, for a loop check.")
@click.option("--duration-s", type=POSITIVE, help="End --watch after this long. Default: Ctrl-C.")
@click.option("--tags", is_flag=True, help="List the tags of each OPC UA server.")
@json_option
def command(
    config_path: Path, scan: bool, watch: bool, tags: bool, duration_s: float | None, as_json: bool
) -> None:
    """Read each device once and say what is wrong with it.

    No output is written. Stop the service first: it holds the ports.

    For a silent Modbus unit it tries a longer timeout, other framings, each parity at 4800 to
    115200 baud, and other addresses. A balance is sent only its read command, and only if it is
    quiet.
    """
    if duration_s and not watch:
        raise click.UsageError("--duration-s is for --watch. Add that, or leave it out.")
    config = load_config(config_path)
    wiring = Wiring(config.buses, config.inputs, config.outputs)
    if tags:
        _list_tags(wiring, as_json)
        return
    if watch:
        _watch(wiring, duration_s or math.inf, as_json)
        return
    findings = probe_site(wiring, _ALL_ADDRESSES if scan else _NEAR_ADDRESSES)
    _show(findings, wiring, as_json)
    failed = [name for name, finding in findings.items() if not finding.ok]
    if failed:
        raise Failure(
            f"{config_path}: {len(failed)} of {len(findings)} signals have a problem "
            f"({', '.join(failed)}). Follow the advice for each, then probe again."
        )


def _list_tags(wiring: Wiring, as_json: bool) -> None:
    servers = {name: bus for name, bus in wiring.buses.items() if bus.url}
    if not servers:
        raise InputError('--tags needs an OPC UA server. Give a bus url = "opc.tcp://...".')
    from hal.probe.opcua import Tag, list_tags

    found = {name: list_tags(bus) for name, bus in servers.items()}
    if as_json:
        echo_json({"tags": {name: [tag._asdict() for tag in tags] for name, tags in found.items()}})
        return
    for name, tags in found.items():
        click.echo(f"[buses.{name}]")
        rows = [["-" if cell is None else _printable(cell) for cell in tag] for tag in tags]
        _print_columns([Tag._fields, *rows], "<" * len(Tag._fields))


def _printable(cell: object) -> str:
    """A server's text is not to steer the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in str(cell))


def _watch(wiring: Wiring, duration_s: float, as_json: bool) -> None:
    """A terminal is redrawn. A pipe gets one table, or line of JSON, after another."""
    with caught_signals() as caught, live_inputs(wiring) as latest:
        if not latest():
            raise InputError("[inputs] has no real instrument to watch. Try filterctl simulate.")
        end_s = time.monotonic() + duration_s
        while not caught:
            if not as_json:
                click.clear()
                click.echo(f"\n{time.strftime('%H:%M:%S')}. Ctrl-C ends this.")
            _show(latest(), wiring, as_json)
            if time.monotonic() + _WATCH_S > end_s:
                return
            time.sleep(_WATCH_S)


def _show(findings: Mapping[str, Finding], wiring: Wiring, as_json: bool) -> None:
    if not as_json:
        _print(findings)
        return
    signals = [
        {"signal": name, "direction": "input" if name in wiring.inputs else "output"}
        | finding._asdict()
        for name, finding in findings.items()
    ]
    echo_json({"ok": all(finding.ok for finding in findings.values()), "signals": signals})


def _print(findings: Mapping[str, Finding]) -> None:
    rows = [("signal", "raw", "mA", "value", "quality", "where")]
    advised: defaultdict[str, list[str]] = defaultdict(list)
    for name, one in findings.items():
        numbers = _number(one.raw, ".7g"), _number(one.current_ma, ".2f"), _number(one.value, ".6g")
        rows.append((name, *numbers, one.quality, one.where))
        if one.advice:
            advised[one.advice].append(name)
    _print_columns(rows, "<>>><<")
    for advice, names in advised.items():
        click.echo(f"\n{', '.join(names)}: {advice}")


def _print_columns(rows: Sequence[Sequence[str]], sides: str) -> None:
    """Plain columns, never wrapped or cut, so that they can be pasted into a report."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = zip(row, sides, widths, strict=True)
        click.echo("  ".join(f"{cell:{side}{width}}" for cell, side, width in cells).rstrip())


def _number(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)
