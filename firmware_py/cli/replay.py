import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import click

from firmware_py.cli.log_options import echo_notes, log_options
from firmware_py.cli.options import POSITIVE, config_argument, echo_json, json_option
from firmware_py.config import load_config
from firmware_py.logs.log import Choices
from firmware_py.logs.progress import progress_bar
from firmware_py.protocol.messages import Message, Payload
from firmware_py.replay.bundled_config import bundled_config
from firmware_py.replay.player import play
from firmware_py.replay.publisher import Publisher
from firmware_py.replay.script import Script, load_script
from firmware_py.reports.saving import writing_text
from firmware_py.signals import unit_of
from firmware_py.store.telemetry_csv import FloatReadings, TelemetryWriter

_MOST_EVENTS = 1000
_ALARMS_SHOWN = 10
_TICK_IN_ROWS = 25  # a tick takes about as long as reading this many rows
_FIGURES = (
    ("fill_s", "fill"),
    ("feed_m3", "slurry"),
    ("filtrate_kg", "filtrate"),
    ("ruth_a_s_l2", "a"),
    ("ruth_b_s_l", "b"),
    ("feed_pressure_end_kpa", "at"),
    ("alpha_m_kg", "α"),
    ("medium_resistance_1_m", "Rm"),
    ("compressibility", "n"),
)


@dataclass
class _Result:
    rows: int = 0
    duration_s: float = 0.0
    topics: str | None = None
    values: dict[str, float] = field(default_factory=dict)
    """The last known value of each signal."""
    cycles: list[Payload] = field(default_factory=list)
    events: deque[Payload] = field(default_factory=lambda: deque(maxlen=_MOST_EVENTS))

    def take(self, topic: str, payload: Payload) -> None:
        if topic == "telemetry":
            self.rows += 1
            self.values.update((k, v) for k, v in payload["values"].items() if v is not None)
        else:
            (self.cycles if topic == "cycle" else self.events).append(payload)


@click.command()
@config_argument
@click.argument("log_path", metavar="[LOG]", required=False, type=click.Path(path_type=Path))
@click.option("--out", type=click.Path(dir_okay=False, path_type=Path), help="Telemetry as CSV.")
@click.option("--pressure-kpa", type=POSITIVE, help="The feed's pressure, if it is not logged.")
@click.option("--speed", type=POSITIVE, help="Times real time. By default, as fast as it can.")
@click.option("--no-mqtt", is_flag=True, help="Publish nothing, even if [mqtt] is configured.")
@log_options
@json_option
def command(
    config_path: Path,
    log_path: Path | None,
    out: Path | None,
    pressure_kpa: float | None,
    speed: float | None,
    no_mqtt: bool,
    choices: Choices,
    as_json: bool,
) -> None:
    """Play a recorded log or a support bundle through the live estimators.

    It publishes to MQTT if that is configured, and touches no hardware or stored state.
    A support bundle holds its own config, so it may be given alone.

    --out writes the telemetry as `simulate` does. --json prints `cycles`, the last 1000 `events`,
    each signal's last known `values`, `rows`, `duration_s`, `topics` and `notes`.
    """
    config = load_config(config_path) if log_path else bundled_config(config_path)
    log_path = log_path or config_path
    script = load_script(config, log_path, choices, pressure_kpa)
    echo_notes(script.log)
    result, writer = _Result(duration_s=float(script.log.time_s[-1] - script.log.time_s[0])), None
    with ExitStack() as stack:
        publisher, floats = None, FloatReadings()
        if config.mqtt and config.mqtt.json and not no_mqtt:
            publisher = stack.enter_context(Publisher(config.mqtt, config.gateway))
            result.topics = f"{publisher.root}/#"
            click.echo(f"Publishing to {result.topics}", err=True)
        file = out and stack.enter_context(writing_text(out, [log_path, config_path]))
        for topic, payload in _paced(script, speed, publisher.wait if publisher else time.sleep):
            result.take(topic, payload)
            if publisher:
                publisher.send(topic, payload)
            if file and topic == "event":
                floats.take(payload)
            elif file and topic == "telemetry":
                writer = writer or TelemetryWriter(file, payload["values"], floats)
                writer.write(payload)
    if as_json:
        echo_json(vars(result) | {"events": list(result.events), "notes": script.log.notes})
    else:
        _report(result, out)


def _paced(script: Script, speed: float | None, wait: Callable[[float], None]) -> Iterator[Message]:
    """The messages that a gateway would publish, each with its `seq`."""
    began_s, rows, seqs = time.monotonic(), len(script.log.time_s), Counter[str]()
    with progress_bar("Replaying", 10**9 if speed else rows * _TICK_IN_ROWS) as show:
        for done, (now_s, messages) in enumerate(play(script)):
            if speed:
                wait(max(began_s + now_s / speed - time.monotonic(), 0.0))
            if speed or done % 200 == 0:
                show(done / rows)
            for topic, payload in messages:
                if topic in ("telemetry", "event", "cycle"):
                    seqs[topic] += 1
                    yield Message(topic, {"seq": seqs[topic], **payload})
                elif topic == "ack" and payload["id"] and not payload["ok"]:
                    click.echo(f"Float at {payload['id']} not used: {payload['error']}", err=True)


def _report(result: _Result, out: Path | None) -> None:
    alarms = [event for event in result.events if event["kind"] == "alarm"]
    for alarm in alarms[:_ALARMS_SHOWN]:
        click.echo(f"{alarm['time']} {alarm['message']}")
    if more := alarms[_ALARMS_SHOWN:]:
        click.echo(f"... and {len(more)} more alarms, which --json lists.")
    for cycle in result.cycles:
        stages = [f"{name} {s:.1f} s" for name, s in cycle["durations_s"].items()]
        figures = [
            f"{label} {cycle[name]:.4g} {unit_of(name)}".rstrip()
            for name, label in _FIGURES
            if cycle.get(name) is not None
        ]
        faults = [f"likely {ranked['fault']}" for ranked in cycle["diagnosis"][:1]]
        faults += [cycle["total_lost"]] if cycle.get("total_lost") else []
        click.echo(f"Cycle {cycle['cycle']}: {', '.join([*stages, *figures, *faults])}")
    if (height_m := result.values.get("froth_height_m")) is not None:
        click.echo(f"Froth height at the end: {height_m:.3f} m")
    written = f", written to {out}" if out else ""
    click.echo(f"{result.duration_s:.0f} s replayed; {result.rows} rows of telemetry{written}")
