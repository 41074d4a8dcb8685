"""The filter, where the site's PLC runs it and filterctl only observes and advises."""

from control.cycle.follower import Follower
from control.cycle.interlocks import Breach
from control.cycle.stages import PRESSURES
from firmware_py.config import Config
from firmware_py.core.annunciator import Annunciator
from firmware_py.core.cycles import Cycles
from firmware_py.core.field import Field
from firmware_py.core.guard import Guard
from firmware_py.errors import Refused
from firmware_py.messages import State


class ObservedFilter:
    """With nothing to make safe it has no latch: what would trip raises an alarm."""

    latch = None

    def __init__(self, config: Config, say: Annunciator, field: Field, cycles: Cycles) -> None:
        self.config = config
        self.cycles = cycles
        self.outputs: dict[str, float | None] = {}
        self.ends_at_target = not any(name in config.inputs for name in PRESSURES)
        """With no pressure to show a feed's end, its target must."""
        self._say = say
        self._field = field
        self._guard = Guard(config, say, field)
        self._follower = Follower(
            config.inputs,
            config.timed_stages,
            config.filter.open_below_kpa,
            config.discharge.time_s if config.discharge else 0.0,
        )
        self._advised = False

    @property
    def state(self) -> State:
        return "running" if self._follower.stage else "idle"

    def reconfigure(self, config: Config) -> None:
        self.config = config
        self.cycles.reconfigure(config)

    def published(self) -> dict[str, float | None]:
        return self.cycles.cake.published()

    def start(self) -> None:
        """Marks a feed's start. It may come a moment after the pressure has shown it."""
        if self._follower.stage not in (None, "feed", "discharge"):
            raise Refused("A cycle is already being followed. Send stop first, to begin again.")
        self._follower.force("feed")

    def stop(self, shutting_down: bool = False) -> None:
        self._end("stop")

    def trip(self, breach: Breach) -> None:
        self._say.raise_alarm("internal.observer", breach.message)
        self._end("stop")

    def reset(self) -> None:
        """Nothing latches here."""

    def protect(self, now_s: float) -> None:
        stage = None if self.cycles.stage == "discharge" else self.cycles.stage
        if breach := self._guard.standing(now_s, stage, self.outputs):
            self._say.raise_alarm("interlock", breach.message)
        else:
            self._say.clear_alarm("interlock")

    def step(self, now_s: float) -> None:
        cycles, values = self.cycles, self._field.values
        cycles.work()
        self._follower.update(now_s, values)
        stage = self._follower.stage
        if stage != cycles.stage:
            self._follow(stage, now_s)
        if cycles.stage is None:
            return
        cycles.measure(now_s, values)
        if not self._follower.paused:
            cycles.record(values)
            self._guard.unanswered(cycles.stage, cycles.stage_time_s, self.outputs)
            self._advise(cycles.stage)

    def _follow(self, stage: str | None, now_s: float) -> None:
        cycles = self.cycles
        if stage in (None, "feed"):
            cycles.finish("observed")
        if stage == "feed" and not cycles.reviewing:
            cycles.begin(now_s, self._field.values)
        elif stage and cycles.stage:
            cycles.enter(stage, now_s, "observed")
        self._advised = False
        self._guard.enter(stage)

    def _advise(self, stage: str) -> None:
        if stage != "feed" or not (done := self.cycles.feed_done()):
            return
        if not self._advised:
            self._advised = True
            why = "has reached its target" if done == "target" else "has filled the chamber"
            self._say.event("advice", f"The feed {why}, and can end.")
        if self.ends_at_target and done == "target":
            self._end(done)

    def _end(self, ended_by: str) -> None:
        self._follower.force(None)
        self._guard.enter(None)
        self.cycles.finish(ended_by)
