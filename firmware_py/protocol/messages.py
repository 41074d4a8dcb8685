"""The payloads that leave the tick. The published JSON Schemas are generated from these."""

from datetime import UTC, datetime
from typing import Any, Literal, NamedTuple, NotRequired, TypedDict

from firmware_py.protocol.cycle.cake import CakeFields
from firmware_py.protocol.cycle.diagnosis import DiagnosisFields
from firmware_py.protocol.cycle.optimiser import OptimiserFields

State = Literal["idle", "running", "tripped"]
Contents = Literal["empty", "cake", "unknown"]
Priority = Literal["low", "medium", "high"]
AlarmState = Literal["unacknowledged", "acknowledged", "cleared", "shelved"]
Payload = dict[str, Any]


class Message(NamedTuple):
    """`telemetry`, `event` and `cycle` get their `seq` from the store.

    `memory` is `{"key", "value"}`: something that must survive a restart.
    `recording` is `{"samples"}`: the telemetry of each tick before a trip, oldest first.
    """

    topic: Literal[
        "description", "telemetry", "event", "cycle", "ack", "overview", "memory", "recording"
    ]
    payload: Payload


class Telemetry(TypedDict):
    seq: int
    epoch: NotRequired[int]
    """Changes whenever `seq` could repeat."""
    time: str
    state: State
    column_state: NotRequired[State]
    cycle: int
    stage: str | None
    stage_time_s: float | None
    contents: NotRequired[Contents]
    """What is in a filter that filterctl runs. Unknown is treated as cake."""
    held: NotRequired[bool]
    manual: NotRequired[list[str]]
    """The outputs under manual control."""
    waiting_for: NotRequired[str | None]
    """In words, what the sequence waits for."""
    late_ms: float
    """The worst lateness of a tick since the last sample."""
    values: dict[str, float | None]
    """By signal. Null where unknown or bad."""
    quality: dict[str, str]
    """By signal: why it is bad."""


class Event(TypedDict):
    seq: int
    epoch: NotRequired[int]
    """Changes whenever `seq` could repeat."""
    time: str
    kind: str
    """`trip` or `reset`. `alarm`, `clear`, `acknowledge` or `shelve`, of the one named in `alarm`.
    `stage`, as a stage or cycle begins or ends. `setting`, `float` or `moisture`, for an entry.
    `level`, as level control starts or stops. `advice`, `diagnosis` or `question`. `maintenance`,
    for a replaced part. `config`, for a warning or a change. `service`, on starting and
    stopping."""
    message: str
    unit: NotRequired[Literal["filter", "column"]]
    alarm: NotRequired[str]
    priority: NotRequired[Priority]
    stage: NotRequired[str | None]
    cycle: NotRequired[int]
    value_m: NotRequired[float]
    value_pct: NotRequired[float]
    keys: NotRequired[list[str]]
    """The config's keys that changed since the last run."""


class RankedFault(TypedDict):
    fault: str
    probability: float
    evidence: NotRequired[list[str]]
    action: NotRequired[str]


class CycleSummary(CakeFields, OptimiserFields, DiagnosisFields):
    """The identification, the optimiser and the diagnosis add the fields that they can."""

    seq: int
    epoch: NotRequired[int]
    """Changes whenever `seq` could repeat."""
    time: str
    cycle: int
    started: str
    outcome: Literal["completed", "stopped", "tripped"]
    durations_s: dict[str, float]
    filtrate_kg: float | None
    feed_m3: NotRequired[float | None]
    """Slurry pumped, the fill included."""
    total_lost: NotRequired[str | None]
    """Why `filtrate_kg` is null, where it was lost."""
    trip: NotRequired[str]
    diagnosis: list[RankedFault]
    """Each `fault`, with its `probability`, `evidence` and `action`, likeliest first. Empty unless
    `health` is `fault`."""
    interrupted: NotRequired[bool]
    """It was held, resumed, skipped or driven by hand, so nothing was learnt from it."""
    discharged: NotRequired[bool]
    """False while the cake is still inside: a later message for this `cycle` replaces this one."""
    waits_s: NotRequired[float]
    """Spent waiting for valves and plates to shut, which `durations_s` leaves out."""
    recipe: NotRequired[str | None]
    name: NotRequired[str]
    sample: NotRequired[str]
    pressure_kpa: NotRequired[float]
    """As given with `start`, where the pressure is set by hand."""
    wash_l: NotRequired[float | None]
    """The filtrate of the wash."""
    wash_l_per_tonne: NotRequired[float | None]


class Ack(TypedDict):
    id: str | int | None
    ok: bool
    error: str | None


class Signal(TypedDict):
    kind: Literal["input", "output", "derived"]
    unit: str
    range: tuple[float, float] | None


class Setting(TypedDict):
    unit: str
    min: float | None
    max: float | None


class Description(TypedDict):
    """Sent once, first. `signals` are the keys of every telemetry message's `values`."""

    site: str
    node: str
    version: str
    units: list[Literal["filter", "column"]]
    stages: list[str]
    publish_hz: float
    signals: dict[str, Signal]
    settings: dict[str, Setting]
    actions: list[str]
    recipes: NotRequired[list[str]]


class Alarm(TypedDict):
    alarm: str
    message: str
    time: str
    """Its onset."""
    acknowledged: bool
    active: bool
    state: AlarmState
    """`cleared` is gone, but not yet acknowledged."""
    priority: Priority
    shelved_until: str | None


class Trip(TypedDict):
    cause: str
    time: str


class Instrument(TypedDict):
    raw: float | None
    current_ma: float | None
    age_s: float | None
    quality: str
    detail: str
    over_range: bool


class OutputState(TypedDict):
    commanded: float | None
    confirmed: float | None
    """What the wire last showed. None where that is not known."""


class Overview(TypedDict):
    """What the page and `status` need beyond telemetry: each second, and after a command."""

    trips: dict[str, Trip]
    contents: Contents | None
    recipe: str | None
    finishing: bool
    """`finish` was sent, so no cycle follows this one."""
    sequence: list[str]
    actions: dict[str, dict[str, str | None]]
    """By unit and action: why it would be refused now, or None."""
    outputs: dict[str, OutputState]
    limits_kpa: dict[str, float]
    alarms: list[Alarm]
    settings: dict[str, float | bool]
    stage_planned_s: float | None
    feed_target_kg: float | None
    instruments: dict[str, Instrument]
    output_faults: dict[str, str]
    overruns: int
    device_errors: int
    optimiser: Payload | None
    diagnosis: Payload | None


def ack(command_id: object, error: str | None = None) -> Payload:
    known = command_id if type(command_id) in (str, int) else None
    return {"id": known, "ok": error is None, "error": error}


def timestamp(wall_s: float) -> str:
    """Seconds since 1970 as `2026-03-01T08:15:02.100Z`."""
    # Half a millisecond is added because isoformat truncates.
    moment = datetime.fromtimestamp(wall_s + 0.0005, UTC)
    return moment.isoformat(timespec="milliseconds")[:-6] + "Z"
