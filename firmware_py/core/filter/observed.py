"""The filter, where the site's PLC runs it and filterctl only observes and advises."""

from control.cycle.interlocks import TripCause
from control.cycle.signals import FEED_PRESSURE, PRESSURES
from control.cycle.stage_detector import PressureFollower, StageDetector, StepFollower
from control.identification.onset import FeedOnset
from firmware_py.config import Config
from firmware_py.config.feed import Feed
from firmware_py.core.annunciator import Annunciator
from firmware_py.core.filter.protection import Protection
from firmware_py.core.filter.recorder import CycleRecorder
from firmware_py.core.identification.amounts import FILTRATE, GAIN, SLURRY, lead_key
from firmware_py.core.identification.pacing import slices_in
from firmware_py.core.inputs import Inputs
from firmware_py.errors import Refused
from firmware_py.protocol.messages import State

_SHOWS_FEED = {SLURRY: 0.01, GAIN: 0.05}
"""Of a feed's amount: a steady rise of so much begins one. Wash water weighs on load cells too."""
_STILL_FLOWING = {SLURRY: 0.015, GAIN: 0.1}
"""Of the feed's highest flow."""
_LIKE_THE_LAST = 0.5  # of the flow that began the last feed: a core wash gives less
_END_FLOWS_L_PER_M3_H = 2500.0  # with only an end flow to go by, three times that begins a feed


class ObservedFilter:
    """With nothing to make safe it has no latch: what would trip raises an alarm."""

    latch = None

    def __init__(
        self, config: Config, events: Annunciator, inputs: Inputs, cycles: CycleRecorder
    ) -> None:
        self.config = config
        self.cycles = cycles
        self.outputs: dict[str, float | None] = {}
        self._events = events
        self._inputs = inputs
        self._protection = Protection(config, events, inputs)
        high_kpa, lead = config.filter.open_below_kpa, lead_key(cycles.cake.fitted)
        self._detector: StageDetector
        if config.plc:
            self._detector = StepFollower(config.plc.stages, high_kpa)
        else:
            discharge_s = config.discharge.time_s if config.discharge else 0.0
            self._detector = PressureFollower(
                config.inputs, config.timed_stages, high_kpa, discharge_s
            )
        self._onset = FeedOnset(lead, high_kpa, (GAIN, FILTRATE), sees_fill=lead in _SHOWS_FEED)
        gauged = FEED_PRESSURE in config.inputs
        by_flow = not config.plc and (lead == SLURRY or (lead == GAIN and gauged))
        self._flow_key = lead if by_flow else None
        self.ends_at_target = not (config.plc or by_flow or {*PRESSURES} & {*config.inputs})
        """With nothing else to show a feed's end, its target must."""
        self._feeds = 0
        self._marked = self._advised = self._between = False
        self._first_flow = self._usual_flow = self._highest_flow = self._stepped_s = 0.0

    @property
    def state(self) -> State:
        return "running" if self._detector.stage else "idle"

    @property
    def between_stages(self) -> bool:
        """The PLC is at a step that is no stage, though the cycle goes on."""
        return isinstance(self._detector, StepFollower) and self._detector.between

    def reconfigure(self, config: Config) -> None:
        self.config = config
        self.cycles.reconfigure(config)

    def published(self) -> dict[str, float | None]:
        values = self.cycles.cake.published()
        if self.cycles.cake.fitted:
            values["advice_end_feed"] = float(self._advised and not self._detector.paused)
        return values

    def start(self) -> None:
        """Marks a feed's start. It may come a moment after the pressure has shown it."""
        if self.config.plc:
            return  # its step number marks each feed; the command may still label the next
        if self._detector.stage not in (None, "feed", "discharge"):
            raise Refused("A cycle is already being followed. Send stop first, to begin again.")
        self._marked = self._detector.stage != "feed"
        self._detector.force("feed")

    def stop(self, shutting_down: bool = False) -> None:
        self.end_cycle("observed" if shutting_down and self._detector.paused else "stop")

    def trip(self, cause: TripCause) -> None:
        self._events.raise_alarm("internal.observer", cause.message)
        self.end_cycle("stop")

    def reset(self) -> None:
        """Nothing latches here."""

    def end_cycle(self, ended_by: str) -> None:
        self._detector.force(None)
        self._protection.enter(None)
        self._advised = False
        self.cycles.finish(ended_by)

    def protect(self, now_s: float) -> None:
        stage = None if self.cycles.stage == "discharge" else self.cycles.stage
        if cause := self._protection.standing(now_s, stage, self.outputs):
            self._events.raise_alarm("interlock", cause.message)
        else:
            self._events.clear_alarm("interlock")

    def step(self, now_s: float) -> None:
        cycles, values, detector = self.cycles, self._inputs.values, self._detector
        for _ in range(slices_in(now_s - self._stepped_s)):
            cycles.work()
        self._stepped_s = now_s
        done = self._advised or not cycles.cake.has_filled
        detector.update(now_s, values, self._is_flowing(), done)
        if detector.stage != cycles.stage or detector.feeds != self._feeds:
            self._follow(detector.stage, now_s)
        if cycles.stage is None:
            cycles.cake.rest(now_s, values)
        else:
            if self.between_stages != self._between:
                self._between = self.between_stages
                cycles.run_clock(now_s, not self._between)
            cycles.measure(now_s, values)
        if cycles.stage and not detector.paused:
            cycles.record(values)
            self._protection.unanswered(cycles.stage, cycles.stage_time_s, self.outputs)
            self._advise(cycles.stage)
        if cycles.stage not in (None, "discharge") and not detector.paused:
            self._onset.clear()
        elif self._onset.is_due(now_s):
            self._onset.add(now_s, *cycles.cake.running())
            self._watch_flow()

    def _is_flowing(self) -> bool:
        if self._flow_key is None or self.cycles.stage != "feed":
            return False
        source = self.cycles.cake.sources[self._flow_key]
        self._highest_flow = max(self._highest_flow, source.rate)
        begun = source.total > _SHOWS_FEED[self._flow_key] * source.size + 3 * source.grain
        return begun and source.rate > _STILL_FLOWING[self._flow_key] * self._highest_flow

    def _watch_flow(self) -> None:
        """Empty chambers fill at next to no pressure, so the flow is the first sign of a feed."""
        key, config = self._flow_key, self.config
        if key is None or self._detector.stage not in (None, "discharge"):
            return
        end_flow_m3_h = (config.feed or Feed()).end_flow_m3_h or 0.0
        size = (
            self.cycles.cake.usual_size(key)
            or 1000 * (config.filter.chamber_volume_m3 or 0.0)
            or _END_FLOWS_L_PER_M3_H * end_flow_m3_h
        )
        flow = self._onset.rate(_SHOWS_FEED[key] * size) if size else 0.0
        if flow > _LIKE_THE_LAST * self._usual_flow:
            self._first_flow = flow
            self._detector.force("feed")

    def _follow(self, stage: str | None, now_s: float) -> None:
        cycles, detector = self.cycles, self._detector
        if cycles.stage == "feed" and cycles.cake.has_filled:
            self._usual_flow = self._first_flow
        if stage in (None, "feed"):
            only_filled = cycles.stage == "feed" and cycles.cake.is_filling
            cycles.finish("stop" if only_filled and self._first_flow else "observed")
        if stage != "feed":
            self._feeds, self._first_flow = detector.feeds, 0.0
            if stage and cycles.stage:
                cycles.enter(stage, detector.since_s or now_s, "observed")
        elif not cycles.reviewing:
            self._begin(now_s)
        self._advised = self._between = False
        self._protection.enter(stage)

    def _begin(self, now_s: float) -> None:
        """A feed is recognised late, so it is dated back, with what has passed since."""
        cake, detector, start_s = self.cycles.cake, self._detector, now_s
        cake.rest(now_s, self._inputs.values)
        if not self._marked:
            self._onset.add(now_s, *cake.running())
            start_s = self._onset.start_s() if detector.since_s is None else detector.since_s
            cake.began_earlier(self._onset.samples(start_s), detector.joined)
        self._feeds, self._marked, self._highest_flow = detector.feeds, False, 0.0
        self.cycles.begin(start_s, self._inputs.values)

    def _advise(self, stage: str) -> None:
        if stage != "feed" or not (done := self.cycles.goal.reached()):
            return
        if not self._advised:
            self._advised = True
            why = "has reached its target" if done == "target" else "has filled the chamber"
            self._events.event("advice", f"The feed {why}, and can end.")
        if self.ends_at_target and done == "target":
            self.end_cycle(done)
