"""The record of the cycle in progress, with its clocks. It moves no valve.

A record stays open until its cake is out, through any stop, trip or restart. A stage's clock runs
only while the stage does. The totals' clock begins with the feed and never stops, since a cake
goes on draining during a hold.
"""

import math
from collections.abc import Iterator

from control.cycle.interlocks import TripCause
from control.cycle.signals import FILTER_MASS, Values
from control.cycle.stages import FEED, kind_of
from control.cycle.trace import SAMPLE_PERIOD_S, CycleTrace, StageTrace
from firmware_py.config import Config
from firmware_py.config.catalogue import Catalogue
from firmware_py.core.annunciator import Annunciator
from firmware_py.core.diagnosis.service import DiagnosisService
from firmware_py.core.filter.jobs import Jobs
from firmware_py.core.filter.open_cycle import FORMAT, OpenCycle, StoredCycle
from firmware_py.core.identification.goal import FeedGoal
from firmware_py.core.identification.monitor import CakeMonitor
from firmware_py.core.memory import Memory, Unreadable
from firmware_py.core.optimiser.service import OptimiserService
from firmware_py.protocol.messages import Message, Payload, timestamp

REVIEW_STEPS_PER_TICK = 2
"""Between cycles no loop is closed on the filter, so the review may take a larger slice."""
_SAVE_EVERY_S, _SAVE_EVERY_SHARE = 120.0, 0.1
"""Of a stage's time, and of the feed's target: the most that a power cut makes it repeat."""
_ASK_EVERY_S = 1.0
_LONG_STAGE_S, _LONG_STAGE_PERIOD_S = 60.0, 0.5
_NOT_ASKED: tuple[float, float | None] = (math.inf, None)
_TIMEOUTS_FOR_ALARM = 3
_CUT_SHORT = {"stop": "stopped", "trip": "tripped"}


class CycleRecorder:
    def __init__(
        self, config: Config, events: Annunciator, memory: Memory, catalogue: Catalogue
    ) -> None:
        self.config = config
        self._driven = config.drives_filter
        self._events, self._memory = events, memory
        self.cake = CakeMonitor(config, events, memory)
        self.goal = FeedGoal(config, self.cake)
        self.optimiser = OptimiserService(config, events, memory)
        self.diagnosis = DiagnosisService(config, events, memory, catalogue)
        self._jobs = Jobs(events, optimiser=self.optimiser.step, diagnosis=self.diagnosis.step)
        self.advisory = self._jobs.advisory
        try:
            stored = memory.load("cycle", FORMAT) or StoredCycle(0, False)
        except Unreadable as error:
            events.unreadable("cycle", "The last cycle's number", error)
            stored = StoredCycle((memory.last_cycle or {}).get("cycle", 0), True)
        self.trace = CycleTrace(stored.number)
        self.interrupted = stored.unfinished
        """A restart cut the last cycle short."""
        self._timeouts = stored.timeouts
        self._record = stored.record if self._driven else None
        self.recipe = self._record.recipe if self._record else None
        self.labels: Payload = self._record.labels if self._record else {}
        """With `recipe`, for the cycles to come."""
        self.stage: str | None = None
        self.stage_time_s = 0.0
        self._last_stage = FEED
        self._zero_s: float | None = None
        """When the stage's clock would have read zero. None while it is stopped."""
        self._totals_from_s: float | None = None
        self._measured_s: float | None = None
        self._period_s = SAMPLE_PERIOD_S
        self._feed_is_stale = self._record is not None
        self._planned = _NOT_ASKED
        self._saved_at = (0.0, 0.0)
        self._closing = False
        """The cake is out, and only the record's review remains."""
        if record := self._record:
            self._last_stage = next(reversed(record.durations_s), FEED)
            self.trace = CycleTrace(stored.number, recipe=record.recipe, cake=record.cake)
            self.trace.feed_totals, self.trace.carried = record.feed_totals, record.carried or {}
            self.trace.interrupted = record.interrupted = True
        self._count_timeouts()

    def reconfigure(self, config: Config) -> None:
        self.config = self.diagnosis.config = config
        self._planned = _NOT_ASKED
        self.optimiser.reconfigure(config, self.recipe)
        self.goal.reconfigure(config, feeding=self._last_stage == FEED and self._record is not None)

    @property
    def reviewing(self) -> bool:
        return self.stage is None and self._jobs.busy

    @property
    def is_open(self) -> bool:
        return self._record is not None

    @property
    def is_last(self) -> bool:
        """`finish` was sent during this cycle."""
        return self._record is not None and self._record.is_last

    def make_last(self) -> None:
        if self._record and not self._closing:
            self._record.is_last = True
            self._save()

    @property
    def wash_l(self) -> float | None:
        return self._record.wash_l if self._record else None

    @property
    def cake_liquid_l(self) -> float | None:
        """As the wash began."""
        return self._record.cake_liquid_l if self._record else None

    def planned_s(self) -> float | None:
        """The present timed stage's length: the optimiser's, held to the configured bounds."""
        stage, (asked_s, time_s) = self.stage, self._planned
        if stage is None or stage == FEED:
            return None
        if not asked_s <= self.stage_time_s < asked_s + _ASK_EVERY_S:
            time_s = self._plan_s(stage)
            self._planned = (self.stage_time_s, time_s)
        return time_s

    def _plan_s(self, stage: str) -> float | None:
        if stage in self.config.steps:
            return self.config.steps[stage].time_s
        table, time_s = getattr(self.config, stage), None
        if self._record:
            time_s = self.advisory(
                "optimiser", lambda: self.optimiser.stage_time_s(stage, self.trace)
            )
        if time_s is None or not 0 <= time_s < 1e9:
            return table.time_s if table else None
        return min(max(time_s, table.min_time_s or 0.0), table.max_time_s or time_s)

    def open(self, interrupted: bool = False) -> None:
        """A new cycle; `enter` its first stage next."""
        self.cake.clear()
        self._feed_is_stale = False
        self.trace = CycleTrace(self.trace.number + 1, recipe=self.recipe, interrupted=interrupted)
        self._record = OpenCycle(timestamp(self._events.wall_s), self.recipe, self.labels)
        self._record.interrupted, self._totals_from_s, self._closing = interrupted, None, False

    def begin(self, now_s: float, values: Values) -> None:
        """A new cycle, whose feed is already running."""
        self.open()
        self.enter(FEED, now_s)

    def label(self, labels: Payload) -> None:
        """For the cycles to come, and for one that is open."""
        self.labels = labels
        if self._record and not self._closing:
            self._record.labels = self._record.labels | labels

    def interrupt(self) -> None:
        """Nothing may be learnt from this cycle."""
        if self._record:
            self.trace.interrupted = self._record.interrupted = True

    def enter(self, stage: str, now_s: float, ended_by: str = "", running: bool = True) -> None:
        """A stage that was cut short goes on from its time. With no record open, none is kept."""
        ended, record = self._leave(ended_by), self._record
        self.stage, self.stage_time_s, self.interrupted = stage, 0.0, False
        self._planned, self._period_s, verb = _NOT_ASKED, self._sample_period_s(stage), "began"
        if record:
            verb = "goes on" if stage in record.durations_s else verb
            self._last_stage = stage
            self.trace.outcome, self.trace.trip_signal = "", None
            self.stage_time_s = record.durations_s.setdefault(stage, 0.0)
            if stage not in self.trace.stages:
                signals = [*self.config.inputs, *self.config.outputs, *self.cake.totals]
                self.trace.stages[stage] = StageTrace(signals, self._period_s)
            self.trace.stages[stage].ended_by = ""
            self._save()
        self._zero_s = now_s - self.stage_time_s if running else None
        self._announce(f"{ended}{stage} {verb}.")

    def _sample_period_s(self, stage: str) -> float:
        """A long stage has samples to spare, unless its totals are to end it or be published."""
        table = self.config.timed_stages.get(stage) if self._driven else None
        if table is None or table.time_s < _LONG_STAGE_S or kind_of(stage) == "wash":
            return SAMPLE_PERIOD_S
        return max(SAMPLE_PERIOD_S, min(_LONG_STAGE_PERIOD_S, 1 / self.config.gateway.publish_hz))

    def run_clock(self, now_s: float, running: bool) -> None:
        self._zero_s = now_s - self.stage_time_s if running else None
        if running:
            self._measured_s = None

    def count_wait(self, dt_s: float) -> None:
        if self._record:
            self._record.waits_s += dt_s

    def keep_time(self, now_s: float) -> bool:
        """Advance the stage's clock, and say whether to `measure`. Only a feed needs every tick."""
        if self.stage and self._zero_s is not None:
            self.stage_time_s = now_s - self._zero_s
            if self._record:
                self._record.durations_s[self.stage] = self.stage_time_s
        if self._measured_s is None or self.stage == FEED:
            return True
        return now_s - self._measured_s >= self._period_s - 1e-6

    def measure(self, now_s: float, signals: Values) -> None:
        """Advance the clocks and the totals, at most once in a tick."""
        if now_s == self._measured_s:
            return
        self.keep_time(now_s)
        self._measured_s, record = now_s, self._record
        running = self.stage is not None and self._zero_s is not None
        fed = record and (record.carried is not None or (running and self.stage == FEED))
        if record is None or self._closing or not fed:
            if self._driven:
                self.cake.rest(now_s, signals)
            return
        if self.reviewing:
            return
        if self._totals_from_s is None:
            self._begin_totals(now_s, signals, record)
        assert self._totals_from_s is not None
        self.cake.update(now_s - self._totals_from_s, signals, self._last_stage, not running)
        if self._feed_is_stale and self._last_stage == FEED:
            self._catch_up(record)
        if kind_of(self._last_stage) == "wash" and (litres := self.cake.filtrate_l) is not None:
            if running and record.wash_from_l is None:
                record.wash_from_l = litres
                record.cake_liquid_l = self.advisory(
                    "optimiser", lambda: self.optimiser.cake_liquid_l(self.trace, self.cake.totals)
                )
                self._save()
            if record.wash_from_l is not None:
                record.wash_l = litres - record.wash_from_l
        if running and self._save_is_due():
            self._save()

    def record(self, signals: Values) -> None:
        """Add this tick to the present stage's trace."""
        if self.stage and self._record:
            totals = self.cake.totals if self._totals_from_s is not None else {}
            self.trace.stages[self.stage].record(self.stage_time_s, {**signals, **totals})

    def finish(
        self,
        ended_by: str,
        cause: TripCause | None = None,
        unfinished: bool = False,
        cake_inside: bool = False,
        same_outcome: bool = False,
    ) -> None:
        """End the stage and publish the cycle. With `cake_inside` its record stays open.

        `same_outcome`: the cake of a cycle that was cut short has merely been let out.
        """
        if self.stage is None:
            return
        ended, record = self._leave(ended_by), self._record
        outcome = _CUT_SHORT.get(ended_by, "completed")
        self.stage, self.interrupted = None, unfinished
        if record and not (same_outcome and outcome == "completed"):
            record.outcome, record.trip = outcome, cause.message if cause else None
            self.trace.trip_signal = cause.signal if cause else None
            self.trace.trip_kind = cause.kind if cause else ""
        self._announce(
            f"{ended}{'discharged' if same_outcome and outcome == 'completed' else outcome}."
        )
        if record:
            self.publish(cake_inside)

    def publish(self, cake_inside: bool = False) -> None:
        """Review the open record, which no stage is running, and post it."""
        record, trace = self._record, self.trace
        if record is None:
            return
        self._save()
        summary: Payload = {
            "time": timestamp(self._events.wall_s),
            "cycle": trace.number,
            "started": record.started,
            "outcome": record.outcome,
            "durations_s": {name: round(s, 3) for name, s in record.durations_s.items()},
            "waits_s": round(record.waits_s, 3),
            "filtrate_kg": None,
            **record.totals,
            "diagnosis": [],
            "interrupted": record.interrupted,
            "discharged": not cake_inside,
            "recipe": record.recipe,
            **record.labels,
        }
        if record.trip:
            summary["trip"] = record.trip
        if not cake_inside:
            self._closing = True
            self.cake.idle()
            self.labels = self.labels if self._driven else {}
        self._jobs.add(self._review(trace, record, summary))

    def work(self) -> None:
        """A bounded slice of whatever is being fitted or reviewed."""
        self._jobs.advance(1 if self.stage else REVIEW_STEPS_PER_TICK)

    def _catch_up(self, record: OpenCycle) -> None:
        """After a restart in the feed, the scales show what came since the totals were saved."""
        saved, now = record.feed_totals, self.cake.totals
        if all(now.get(name) is not None for name, kg in saved.items() if kg is not None):
            self._feed_is_stale = False
            self.trace.feed_totals = record.feed_totals = {
                name: kg if kg is None else max(kg, saved.get(name) or 0.0)
                for name, kg in now.items()
            }

    def _begin_totals(self, now_s: float, signals: Values, record: OpenCycle) -> None:
        advised_gain_kg = None
        if record.carried is None and FILTER_MASS in signals:
            advised_gain_kg = self.advisory(
                "optimiser", lambda: self.optimiser.feed_target_gain_kg(signals)
            )
        self._totals_from_s, record.carried = (
            now_s - self.stage_time_s * (record.carried is None),
            record.carried or {},
        )
        self.goal.begin(self.trace, advised_gain_kg)

    def _leave(self, ended_by: str) -> str:
        if self.stage is None or self._record is None:
            return ""
        left = self.trace.stages[self.stage]
        left.ended_by = ended_by
        if self._driven:  # an observed stage ended where it was last recorded
            left.duration_s = self.stage_time_s
        self._record.durations_s[self.stage] = left.duration_s
        if self.stage != FEED or self._totals_from_s is None:
            return ""
        cut_short = ended_by in _CUT_SHORT
        self.trace.feed_totals = self._record.feed_totals = dict(self.cake.totals)
        self._jobs.add(self._identify(self.trace, not cut_short and not self.trace.interrupted))
        short = ended_by == "time" and self.goal.is_set
        if not cut_short and ended_by != "skip":
            self._timeouts = self._timeouts + 1 if short else 0
            self._count_timeouts()
        return "the feed ran out of time before its target; " if short else ""

    def _count_timeouts(self) -> None:
        if self._timeouts < _TIMEOUTS_FOR_ALARM:
            self._events.clear_alarm("feed_timeouts")
            return
        self._events.raise_alarm(
            "feed_timeouts",
            f"{self._timeouts} feeds in a row have run out of time before their target. Check the "
            "cloth, the slurry's supply and the feed pressure.",
        )

    def _identify(self, trace: CycleTrace, complete: bool) -> Iterator[None]:
        trace.cake = yield from self._jobs.guarded("identification", self.cake.end_feed(complete))
        if self._record and trace is self.trace:
            self._record.cake = trace.cake

    def _review(self, trace: CycleTrace, record: OpenCycle, summary: Payload) -> Iterator[None]:
        trace.outcome, trace.discharged = summary["outcome"], summary["discharged"]
        trace.waits_s = record.waits_s
        summary |= trace.cake
        summary |= yield from self._jobs.guarded("optimiser", self.optimiser.review(trace))
        summary |= yield from self._jobs.guarded("diagnosis", self.diagnosis.review(trace, summary))
        if any(kind_of(stage) == "wash" for stage in record.durations_s):
            wash_l, solids_kg = record.wash_l, summary.get("dry_solids_kg")
            summary["wash_l"] = wash_l
            summary["wash_l_per_tonne"] = (
                1000 * wash_l / solids_kg if wash_l and solids_kg else None
            )
        self._events.post(Message("cycle", summary))
        if trace.discharged and record is self._record:
            self._record = None
            self._save()

    def _announce(self, what: str) -> None:
        number = self.trace.number
        whose = f"Cycle {number}" if self._record else "Outside any cycle"
        self._events.event("stage", f"{whose}: {what}", stage=self.stage, cycle=number)

    def _save_is_due(self) -> bool:
        saved_s, saved_share = self._saved_at
        if self.stage_time_s - saved_s >= _SAVE_EVERY_S:
            return True
        return self.stage == FEED and (self.goal.share or 0.0) - saved_share >= _SAVE_EVERY_SHARE

    def _save(self) -> None:
        record = self._record
        fed = self._totals_from_s is not None
        self._saved_at = (self.stage_time_s, (self.goal.share or 0.0) if fed else 0.0)
        if record and fed and not self._closing:
            record.carried, record.totals = self.cake.checkpoint(), dict(self.cake.summary())
            if self.stage == FEED:
                record.feed_totals = dict(self.cake.totals)
        record = record if self._driven else None
        unfinished = self.interrupted or self.stage is not None
        self._memory.save(
            "cycle", FORMAT, StoredCycle(self.trace.number, unfinished, record, self._timeouts)
        )
