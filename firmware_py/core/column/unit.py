"""The flotation column: its froth height is always measured, and held while it runs."""

from control.cycle.interlocks import TripCause
from control.cycle.plausibility import FrozenMonitor
from control.froth.smoothing import SURGE_S
from firmware_py.config import Config
from firmware_py.config.column import Column
from firmware_py.core.annunciator import Annunciator
from firmware_py.core.column.froth import FrothMonitor
from firmware_py.core.column.level import LevelControl
from firmware_py.core.inputs import Inputs
from firmware_py.core.memory import Memory
from firmware_py.core.trip_latch import TripLatch
from firmware_py.errors import Refused
from firmware_py.protocol.commands import Float
from firmware_py.protocol.messages import Payload, State
from firmware_py.signals import ESTOP, GAUGES, HEARTBEAT, TAILINGS_VALVE

NO_HEIGHT_S = 30.0
"""Good gauges may give no height for a while, in a surge. After this the column trips."""
_NEEDED_OUTPUTS = (TAILINGS_VALVE, HEARTBEAT)
_MOVED_PCT = 10.0
_FROZEN_AFTER_S = 120.0


class ColumnUnit:
    """It is `running` in automatic and in manual alike."""

    def __init__(self, config: Config, events: Annunciator, inputs: Inputs, memory: Memory) -> None:
        self.config = config
        self.froth = FrothMonitor(config, events, memory)
        self.latch = TripLatch("column", events, memory)
        self.about_to_start = False
        """It will start by itself once its devices answer."""
        self._events = events
        self._inputs = inputs
        valve = config.outputs.get(TAILINGS_VALVE)
        self._has_valve = valve is not None
        self._level = LevelControl(valve.safe_value if valve else None, events, memory)
        self._frozen = {name: FrozenMonitor(_MOVED_PCT, _FROZEN_AFTER_S) for name in GAUGES}

    @property
    def state(self) -> State:
        return "tripped" if self.latch.trip else "idle" if self._level.mode == "off" else "running"

    @property
    def outputs(self) -> dict[str, float | None]:
        return {TAILINGS_VALVE: self._level.valve_pct} if self._has_valve else {}

    @property
    def manual_outputs(self) -> list[str]:
        return [TAILINGS_VALVE] if self._level.mode == "manual" else []

    def reconfigure(self, config: Config) -> None:
        self.config = self.froth.config = config

    def published(self) -> dict[str, float | None]:
        config = self.config
        values = self.froth.published() if config.has_column else {}
        if config.column and config.controls_level:
            values["froth_set_point_m"] = config.column.set_point_m
            values["level_automatic"] = float(self._level.mode == "automatic")
        return values

    def refusals(self) -> dict[str, str | None]:
        """By action: why it would be refused now, whatever its value."""
        return {
            "start": self._why_not_start(),
            "stop": None,
            "reset": self._why_not_reset(),
            "manual": self._why_not_manual(),
            "float": self.froth.why_no_float(),
        }

    def start(self) -> None:
        """Into automatic, from where the valve stands."""
        if why := self._why_not_start():
            raise Refused(why)
        if self._level.mode != "automatic":
            self._events.event("level", "Level control started.", unit="column")
        self._level.switch("automatic")

    def manual(self, value_pct: float) -> None:
        """It needs no gauge, so it also takes over from a trip for want of one. It lasts until
        `start`, `stop` or another trip."""
        if why := self._why_not_manual():
            raise Refused(why)
        if isinstance(value_pct, bool) or not 0 <= value_pct <= 100:
            raise Refused(f"{TAILINGS_VALVE} cannot be {value_pct}. Give a position of 0 to 100.")
        if self.latch.trip:
            self.latch.clear("was ended by going to manual")
        self._level.switch("manual", float(value_pct))
        message = f"The column is in manual, with its tailings valve at {value_pct:g}%."
        self._events.event("level", message, unit="column")

    def stop(self, shutting_down: bool = False) -> None:
        if self._level.mode != "off":
            self._events.event("level", "Level control stopped.", unit="column")
        if shutting_down:
            self._level.make_safe()
        else:
            self._level.switch("off")

    def trip(self, cause: TripCause) -> None:
        if self._level.mode != "off":
            self._level.switch("off")
        self.latch.set(cause)

    def reset(self) -> None:
        if why := self._why_not_reset():
            raise Refused(why)
        self.latch.reset(self._inputs, None)

    def enter(self, command: Float) -> Payload | None:
        """What it returns is added to the `ack`."""
        held_back = self.froth.take_float(command.id, command.value_m)
        return {"held_back": held_back} if held_back else None

    def withdraw(self, of: str | int) -> bool:
        return self.froth.withdraw(of)

    def protect(self, now_s: float) -> None:
        if self.config.has_column:
            self.froth.update(now_s, self._inputs.values)
        cause = self._standing()
        if self._level.mode == "automatic" and self.froth.height_m is None:
            cause = cause or self._no_height(now_s - self._level.height_seen_s)
        if cause:
            self.trip(cause)

    def step(self, now_s: float) -> None:
        level, height_m = self._level, self.froth.height_m
        if level.mode == "automatic":
            level.step(now_s, self.config.column or Column(), height_m, self.froth.noise_m)
        elif self._has_valve and not self.about_to_start:
            level.warn_if_not_resumed()
        driven = level.mode != "off" and height_m is not None
        for name, monitor in self._frozen.items():
            value = self._inputs.values.get(name) if driven else None
            self._inputs.mark_frozen(name, monitor.frozen(now_s, value, level.valve_pct or 0.0))

    def _why_not_start(self) -> str | None:
        if not self.config.controls_level:
            return (
                "The column is only measured, so there is nothing to start. Level control needs "
                f"[column] set_point_m and [outputs.{TAILINGS_VALVE}]."
            )
        return self._why_tripped() or self._why_not_ready(GAUGES)

    def _why_not_reset(self) -> str | None:
        why = self.latch.reset_refusal(self._inputs, self._standing())
        return f"{why} Until then, use manual." if why and not self._why_not_manual() else why

    def _why_not_manual(self) -> str | None:
        if not self._has_valve:
            return f"The column has no valve to drive. Add [outputs.{TAILINGS_VALVE}]."
        only_blind = self.latch.kind == "no_reading" or self.latch.signal in GAUGES
        return (None if only_blind else self._why_tripped()) or self._why_not_ready(())

    def _why_tripped(self) -> str | None:
        trip = self.latch.trip
        return f"The column is tripped and needs reset. {trip['cause']}" if trip else None

    def _why_not_ready(self, needed: tuple[str, ...]) -> str | None:
        inputs = self._inputs
        cause = inputs.bad_input([ESTOP, *needed]) or inputs.lost_output(_NEEDED_OUTPUTS, False)
        cause = cause or inputs.emergency_stop()
        return f"The column is not ready. {cause.message}" if cause else None

    def _standing(self) -> TripCause | None:
        if not self._has_valve:
            return None
        return self._inputs.emergency_stop() or self._inputs.lost_output(_NEEDED_OUTPUTS)

    def _no_height(self, for_s: float) -> TripCause | None:
        """A failed gauge trips at once. One that gives an impossible number may be in a surge."""
        readings = self._inputs.readings
        failed = [n for n in GAUGES if for_s > SURGE_S or readings[n].quality != "impossible"]
        if (cause := self._inputs.bad_input(failed)) or for_s <= NO_HEIGHT_S:
            return cause
        return TripCause(
            None,
            f"The gauges have given no froth height for {NO_HEIGHT_S:g} s ({self.froth.quality}). "
            "Check the level with the float, and the gauges.",
            "no_reading",
        )
