"""The flotation column: its froth height is always measured, and held while it runs."""

from collections.abc import Mapping
from typing import Any

from control.cycle.interlocks import Breach
from control.cycle.watch import FrozenWatch
from firmware_py.config import Config
from firmware_py.core.annunciator import Annunciator
from firmware_py.core.field import Field
from firmware_py.core.froth import FrothWatch, LevelLoop
from firmware_py.core.latch import Latch
from firmware_py.errors import Refused
from firmware_py.messages import State
from firmware_py.signals import ESTOP, GAUGES, HEARTBEAT, TAILINGS_VALVE

NO_HEIGHT_S = 30.0
"""Good gauges may give no height for a moment, in a surge. The valve is safe meanwhile."""
_NEEDED_OUTPUTS = (TAILINGS_VALVE, HEARTBEAT)
_MOVED_PCT = 10.0
_FROZEN_AFTER_S = 120.0


class ColumnUnit:
    def __init__(
        self, config: Config, say: Annunciator, field: Field, memories: Mapping[str, Any]
    ) -> None:
        self.config = config
        self.froth = FrothWatch(config, say, memories.get("froth"))
        self.latch = Latch("column", say, memories)
        self._say = say
        self._field = field
        valve = config.outputs.get(TAILINGS_VALVE)
        self._safe = {TAILINGS_VALVE: valve.safe_value} if valve else {}
        self.outputs = self._safe
        self._running = False
        self._loop: LevelLoop | None = None
        self._height_seen_s = 0.0
        self._frozen = {name: FrozenWatch(_MOVED_PCT, _FROZEN_AFTER_S) for name in GAUGES}

    @property
    def state(self) -> State:
        return "tripped" if self.latch.trip else "running" if self._running else "idle"

    def reconfigure(self, config: Config) -> None:
        self.config = self.froth.config = config
        if self._loop:
            self._loop.config = config

    def published(self) -> dict[str, float | None]:
        return self.froth.published() if self.config.has_column else {}

    def start(self) -> None:
        if not self.config.controls_level:
            raise Refused(
                "The column is only measured, so there is nothing to start. Level control needs "
                f"[column] set_point_m and [outputs.{TAILINGS_VALVE}]."
            )
        self.latch.refuse_if_tripped()
        field = self._field
        if breach := field.bad_input([ESTOP, *GAUGES]) or field.lost_output(_NEEDED_OUTPUTS, False):
            raise Refused(f"The column is not ready. {breach.message}")
        if not self._running:
            self._running, self._height_seen_s = True, self._say.now_s
            self._say.event("level", "Level control started.", unit="column")

    def stop(self, shutting_down: bool = False) -> None:
        if self._running:
            self._say.event("level", "Level control stopped.", unit="column")
        self._running = False
        self._make_safe()

    def trip(self, breach: Breach) -> None:
        self._running = False
        self._make_safe()
        self.latch.set(breach)

    def reset(self) -> None:
        self.latch.reset(self._field, self._standing())

    def _make_safe(self) -> None:
        self._loop = None
        if self._safe.get(TAILINGS_VALVE) is not None:  # otherwise it holds where it is
            self.outputs = self._safe

    def _standing(self) -> Breach | None:
        if not self._safe:
            return None
        return self._field.emergency_stop() or self._field.lost_output(_NEEDED_OUTPUTS)

    def protect(self, now_s: float) -> None:
        if self.config.has_column:
            self.froth.update(now_s, self._field.values)
        breach = self._standing()
        if self._running:
            breach = breach or self._field.bad_input(GAUGES) or self._no_height(now_s)
        if breach:
            self.trip(breach)

    def _no_height(self, now_s: float) -> Breach | None:
        if self.froth.height_m is not None:
            self._height_seen_s = now_s
        if now_s - self._height_seen_s <= NO_HEIGHT_S:
            return None
        return Breach(
            None,
            f"The gauges have given no froth height for {NO_HEIGHT_S:g} s ({self.froth.quality}). "
            "Check the level with the float, and the gauges.",
        )

    def step(self, now_s: float) -> None:
        height_m = self.froth.height_m
        if not self._running or height_m is None:
            self._make_safe()
        else:
            self._loop = self._loop or LevelLoop(self.config, self.outputs[TAILINGS_VALVE])
            pct = self._loop.valve_pct(now_s, height_m)
            if pct != pct:
                raise ArithmeticError("the level controller's output is not a number")
            self.outputs = {TAILINGS_VALVE: min(max(pct, 0.0), 100.0)}
        for name, watch in self._frozen.items():
            drive = self.outputs.get(TAILINGS_VALVE) or 0.0
            value = self._field.values.get(name) if self._loop else None
            self._field.mark_frozen(name, watch.frozen(now_s, value, drive))
