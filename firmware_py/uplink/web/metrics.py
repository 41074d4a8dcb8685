"""The gateway in Prometheus's text format."""

from collections.abc import Iterator
from typing import NamedTuple

import msgspec

from firmware_py.errors import Failure
from firmware_py.protocol.messages import Payload
from firmware_py.store.production import CakeCounters
from firmware_py.store.reader import History
from firmware_py.uplink.payloads import Health
from firmware_py.uplink.snapshot import Snapshot

SILENT_AFTER_S = 3.0
_STATES = ("idle", "running", "tripped")
_ESCAPES = str.maketrans({"\\": "\\\\", '"': '\\"', "\n": "\\n"})
HELP = {
    "info": "The gateway's site, node and version, as labels.",
    "up": "1 while the control loop is reporting.",
    "uptime_seconds": "Since the uplink process started.",
    "state": "1 for the present state, by unit and state.",
    "stage": "1 for the filter's present stage, by stage.",
    "cycle": "The number of the latest cycle.",
    "cakes_total": "Cakes discharged. Like the other totals of production, it outlives a restart.",
    "dry_solids_tonnes_total": "Dry solids in those cakes.",
    "energy_kwh_total": "Energy used by their cycles.",
    "cycle_time_seconds_total": "Time in the stages of their cycles.",
    "last_dry_solids_tonnes": "The last cake's dry solids.",
    "last_moisture_pct": "The last cake's estimated moisture.",
    "last_cycle_time_seconds": "The time in its cycle's stages.",
    "last_energy_kwh": "The energy that its cycle used.",
    "signal": "By signal, in the unit that its name ends in. Absent while unknown or bad.",
    "signal_good": "By signal: 0 while an input is bad or an output cannot be written.",
    "loop_lateness_seconds": "The worst lateness of a tick in the latest telemetry period.",
    "loop_overruns_total": "Ticks that missed their deadline.",
    "device_errors_total": "Failed exchanges with devices.",
    "alarm": "1 for each active alarm, by alarm.",
    "alarms_unacknowledged": "Alarms that nobody has acknowledged.",
    "broker_connected": "1 while connected, by uplink: mqtt or sparkplug.",
    "backlog_messages": "Stored and not yet delivered, by uplink.",
    "dropped_messages_total": "Telemetry dropped for want of room.",
    "store_bytes": "The store's size.",
    "store_max_bytes": "The store's cap.",
}


class _Sample(NamedTuple):
    name: str
    value: float
    labels: dict[str, str] | None = None


def is_up(snapshot: Snapshot) -> bool:
    return snapshot.overview is not None and snapshot.silence_s < SILENT_AFTER_S


def exposition(snapshot: Snapshot) -> str:
    description, telemetry, overview = snapshot.description, snapshot.telemetry, snapshot.overview
    samples = [_Sample("up", is_up(snapshot)), *_of_uplink(snapshot.health)]
    if description:
        samples.append(_Sample("info", 1, {k: description[k] for k in ("site", "node", "version")}))
    if description and "filter" in description["units"]:
        samples += _of_production(snapshot.history)
    # A silent controller's last values are left out, or they would pass for live ones.
    if description and telemetry and overview and is_up(snapshot):
        samples += [*_of_plant(description, telemetry), *_of_loop(overview)]
    lines = []
    for name, text in HELP.items():
        if family := [sample for sample in samples if sample.name == name]:
            kind = "counter" if name.endswith("_total") else "gauge"
            lines += [f"# HELP filterctl_{name} {text}", f"# TYPE filterctl_{name} {kind}"]
            lines += map(_line, family)
    return "\n".join(lines) + "\n"


def _line(sample: _Sample) -> str:
    pairs = [f'{key}="{text.translate(_ESCAPES)}"' for key, text in (sample.labels or {}).items()]
    labels = f"{{{','.join(pairs)}}}" if pairs else ""
    return f"filterctl_{sample.name}{labels} {sample.value:.12g}"


def _of_uplink(health: Health) -> Iterator[_Sample]:
    yield _Sample("uptime_seconds", health["uptime_s"])
    yield _Sample("dropped_messages_total", health["drops"])
    yield _Sample("store_bytes", health["store_bytes"])
    yield _Sample("store_max_bytes", health["store_max_bytes"])
    for name, broker in health["brokers"].items():
        yield _Sample("broker_connected", broker["connected"], {"uplink": name})
        yield _Sample("backlog_messages", broker["backlog"], {"uplink": name})


def _of_production(history: History) -> Iterator[_Sample]:
    try:
        made = msgspec.convert(history.note("production") or {}, CakeCounters)
    except (Failure, msgspec.ValidationError):  # the store has an alarm of its own
        return
    last_kg = made.last_dry_solids_kg
    figures = {
        "cakes_total": made.cycles,
        "dry_solids_tonnes_total": made.dry_solids_kg / 1000,
        "energy_kwh_total": made.energy_kwh,
        "cycle_time_seconds_total": made.cycle_time_s,
        "last_dry_solids_tonnes": None if last_kg is None else last_kg / 1000,
        "last_moisture_pct": made.last_moisture_pct,
        "last_cycle_time_seconds": made.last_cycle_time_s,
        "last_energy_kwh": made.last_energy_kwh,
    }
    yield from (_Sample(name, value) for name, value in figures.items() if value is not None)


def _of_plant(description: Payload, telemetry: Payload) -> Iterator[_Sample]:
    for unit in description["units"]:
        present = telemetry.get("state" if unit == "filter" else "column_state")
        for state in _STATES:
            yield _Sample("state", state == present, {"unit": unit, "state": state})
    for stage in description["stages"]:
        yield _Sample("stage", stage == telemetry["stage"], {"stage": stage})
    yield _Sample("cycle", telemetry["cycle"])
    yield _Sample("loop_lateness_seconds", telemetry["late_ms"] / 1000)
    for name, signal in description["signals"].items():
        if (value := telemetry["values"].get(name)) is not None:
            yield _Sample("signal", value, {"signal": name})
        if signal["kind"] != "derived":
            yield _Sample("signal_good", name not in telemetry["quality"], {"signal": name})


def _of_loop(overview: Payload) -> Iterator[_Sample]:
    yield _Sample("loop_overruns_total", overview["overruns"])
    yield _Sample("device_errors_total", overview["device_errors"])
    alarms = overview["alarms"]
    yield _Sample("alarms_unacknowledged", sum(not alarm["acknowledged"] for alarm in alarms))
    for name in dict.fromkeys(alarm["alarm"] for alarm in alarms if alarm["active"]):
        yield _Sample("alarm", 1, {"alarm": name})
