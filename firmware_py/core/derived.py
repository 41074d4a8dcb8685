"""What a site builds on telemetry's values: its process alarms, and outputs that copy a value."""

from collections.abc import Collection, Mapping

from firmware_py.config import Config
from firmware_py.config.alarms import ProcessAlarm
from firmware_py.config.toml import nearest
from firmware_py.core.annunciator import Annunciator
from firmware_py.errors import InputError
from firmware_py.signals import BINARY, INPUTS

_MEASURED = frozenset(INPUTS) - BINARY
"""What derived values are worked out from."""


def check_value_names(config: Config, known: Collection[str]) -> None:
    """Which values telemetry has is known only once the units are built."""
    named = {f"[alarms.{name}] value": alarm.value for name, alarm in config.alarms.items()}
    named |= {f"[outputs.{n}] source": o.source for n, o in config.outputs.items() if o.source}
    for where, name in named.items():
        if name not in known:
            raise InputError(
                f"{where} names {name!r:.80}, which is not a value of this site's telemetry. "
                f"{nearest(name, known)}"
            )


class ProcessAlarms:
    def __init__(self, alarms: Mapping[str, ProcessAlarm], events: Annunciator) -> None:
        self._alarms, self._events = alarms, events
        self._active = {name: events.active_cause(name) for name in alarms}
        """`high` or `low`. One from before a restart does not wait out its delay again."""
        self._beyond: dict[str, tuple[str, float]] = {}

    def update(
        self, now_s: float, values: Mapping[str, float | None], bad: Collection[str]
    ) -> None:
        """A value that is bad, or may be null for a bad reading, clears nothing. One that is only
        absent, as between cycles, does."""
        for name, alarm in self._alarms.items():
            value, side = values[alarm.value], self._active[name]
            if value is not None or (alarm.value not in bad and _MEASURED.isdisjoint(bad)):
                side = self._active[name] = self._side(name, alarm, value, now_s)
            if side is None:
                self._events.clear_site_alarm(name)
                continue
            limit = f"above {alarm.high:g}" if side == "high" else f"below {alarm.low:g}"
            message = alarm.message or f"{alarm.value} is {limit}."
            self._events.raise_site_alarm(name, message, alarm.priority, cause=side)

    def _side(
        self, name: str, alarm: ProcessAlarm, value: float | None, now_s: float
    ) -> str | None:
        active, side = self._active[name], None
        if value is not None:
            if alarm.high is not None and value > alarm.high - alarm.deadband * (active == "high"):
                side = "high"
            elif alarm.low is not None and value < alarm.low + alarm.deadband * (active == "low"):
                side = "low"
        if side is None or side == active:
            self._beyond.pop(name, None)
            return side
        if self._beyond.get(name, ("",))[0] != side:
            self._beyond[name] = (side, now_s)
        return side if now_s - self._beyond[name][1] >= alarm.delay_s - 1e-6 else None


def copied(config: Config, values: Mapping[str, float | None]) -> dict[str, float | None]:
    """Each `source` output: its value, held to its range, or its safe value while that is null."""
    outputs: dict[str, float | None] = {}
    for name, output in config.outputs.items():
        if output.source:
            value = values[output.source]
            if value is not None and output.range:
                value = min(max(value, min(output.range)), max(output.range))
            outputs[name] = output.safe_value if value is None else value
    return outputs
