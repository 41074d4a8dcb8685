"""The payloads that the uplink itself makes, and where all of them go."""

from typing import Literal, NotRequired, TypedDict

from firmware_py.config.root import Gateway
from firmware_py.protocol.messages import Ack, AlarmState, Payload, Priority


class Status(TypedDict):
    online: bool
    """False after a clean stop, and in the last will, which holds nothing else."""
    time: NotRequired[str]
    version: NotRequired[str]
    uptime_s: NotRequired[int]
    commands: NotRequired[bool]
    """Whether commands are taken."""
    overruns: NotRequired[int]
    """Ticks missed since the start."""
    device_errors: NotRequired[int]
    """Failed exchanges with devices since the start."""
    backlog: NotRequired[int]
    """Stored messages that wait to be sent, at `[mqtt] backlog_rate_hz`."""
    drops: NotRequired[int]
    """Telemetry messages ever dropped from the store, delivered or not."""
    store_bytes: NotRequired[int]
    alarms: NotRequired[list[str]]
    """The names of those that are active and not shelved."""
    reason: NotRequired[str]
    """When offline: `stopped`, or `control_lost` if the control process died."""


class ListedAlarm(TypedDict):
    alarm: str
    message: str
    state: AlarmState
    """`cleared` is gone, but not yet acknowledged."""
    priority: Priority
    onset: str
    active: bool
    acknowledged: bool
    shelved_until: str | None


class Alarms(TypedDict):
    time: str
    alarms: list[ListedAlarm]


class CommandAck(Ack):
    repeated: NotRequired[bool]
    """This `id` came before, and this is its first answer."""
    held_back: NotRequired[str]
    """Why an entry is doubted, and not yet used."""
    warning: NotRequired[str]
    """The faulty fields that a stop ignored."""


class BrokerHealth(TypedDict):
    address: str
    connected: bool
    protocol: str | None
    problem: str | None
    backlog: int


class Health(TypedDict):
    """For the page. `brokers` has an entry for `mqtt` and for `sparkplug`, where configured."""

    version: str
    uptime_s: int
    brokers: dict[str, BrokerHealth]
    backlog: int
    drops: int
    store_bytes: int
    store_max_bytes: int
    problems: dict[str, str]


class SupportBundle(TypedDict):
    """Only its heading is fixed: the rest is for `filterctl replay` and for people."""

    format: Literal["filterctl-support"]
    version: int
    created: str
    filterctl: str
    site: str
    node: str


def listed_alarms(overview: Payload) -> list[Payload]:
    """Each that is active, unacknowledged or shelved."""
    return [
        {"onset" if key == "time" else key: value for key, value in alarm.items()}
        for alarm in overview["alarms"]
    ]


def standing_alarms(overview: Payload) -> list[str]:
    """The names of those that are active, and not hidden by shelving."""
    alarms = overview.get("alarms", ())
    return [alarm["alarm"] for alarm in alarms if alarm["active"] and alarm["state"] != "shelved"]


def alarm_states(overview: Payload) -> list[object]:
    """All that matters of them. A message may change at every tick, with the reading in it."""
    return [alarm | {"message": None} for alarm in overview["alarms"]]


def is_urgent(topic: str, payload: Payload) -> bool:
    """Whether a message must be on disk at once."""
    return topic == "cycle" or (topic == "event" and payload["kind"] == "trip")


def topic_root(gateway: Gateway) -> str:
    return f"filterctl/{gateway.site}/{gateway.node}"
