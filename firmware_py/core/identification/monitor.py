"""The filter's cleaned totals, what they say of the cake, and the forecast of the feed's end."""

import math
from collections.abc import Generator

from control.cycle.signals import FEED_PRESSURE, REGULATOR, Values
from control.cycle.stages import kind_of
from control.cycle.trace import CycleTrace
from control.identification.end_flow import EndFlow
from control.identification.forecast import Goal
from control.identification.history import FeedSample
from control.identification.map_fit import warm_up
from control.numerics.spikes import SpikeGate
from control.weighing.source import AmountSource
from firmware_py.config.feed import Feed
from firmware_py.config.root import Config
from firmware_py.core.annunciator import Annunciator
from firmware_py.core.identification import amounts
from firmware_py.core.identification.amounts import FILTRATE, GAIN, SLURRY, Fields, targets_of
from firmware_py.core.identification.feed import FeedIdentification
from firmware_py.core.identification.memory import LearnedPriors, recall
from firmware_py.core.identification.properties import reportable
from firmware_py.core.memory import Memory
from firmware_py.protocol.cycle.cake import CakeFields, TotalFields

_QUICKEST_FEED_S = 10.0
_PRESSURE_JUMP = 1.3
_LARGEST_FLOW_JUMP = 30.0
_CLEAR_GRAINS = 30.0  # a smaller total says nothing of the next feed's size
_HARMLESS_SHARE, _HARMLESS_KPA = 0.2, 10.0  # one pressure that is wrong by less moves no fit
_FILLED_KPA = 100.0
_LATEST_FILTRATE_S = 600.0  # a feed that has passed none by then is not still filling
_FORECAST = ("feed_end_s", "feed_end_low_s", "feed_end_high_s", "forecast_settled")
_JOINED = "The feed was already under way when the gateway started."
_WHY_LOST = {
    FILTRATE: "Too much filtrate came while its tank was being emptied or its reading was bad.",
    SLURRY: "Too much slurry passed while its meter's reading was bad.",
}


class CakeMonitor:
    def __init__(self, config: Config, events: Annunciator, memory: Memory) -> None:
        self.config = config
        self._driven = config.drives_filter
        self.sources = amounts.sources_of(config)
        self.filtrate_l: float | None = None
        """To control by: the best estimate, from a scale or a meter. None while that is bad."""
        self.filtrate_kg: float | None = None
        """To report: also None if too much of it could not be measured."""
        self.filter_gain_kg: float | None = None
        self.feed_m3: float | None = None
        self.flow_l_min: float | None = None
        self.chamber_full = False
        self.disturbed = False
        """The balance is being knocked, tared or emptied: its total is bridged, not measured."""
        self.end_flow = EndFlow(config.filter.open_below_kpa)
        self._events = events
        self._memory = memory
        warm_up()
        self.fitted = amounts.fitted(config, self.sources)
        """The sources that the feed is judged by."""
        self._identified = ["compressibility", *reportable(config, self.fitted)]
        if FILTRATE in self.fitted or SLURRY in self.fitted:
            self._identified[:0] = "ruth_a_s_l2", "ruth_b_s_l", "ruth_model_share"
        self._trace = CycleTrace(0)
        self._study: FeedIdentification | None = None
        self._targets: dict[str, float] = {}
        self._last_totals: dict[str, float] = {}
        self._to_carry: list[str] = []
        self._fields: Fields = {}
        self._stage: str | None = None
        self._paused = self._joined = False
        self._prelude: list[FeedSample] = []
        self._held: list[FeedSample] = []
        self._pressure = SpikeGate()
        self._recent_kpa = self._clock_s = self._tick_s = self._feed_s = 0.0
        self._updated_s: float | None = None
        self._rested_s: float | None = None
        self._learnt: dict[str | None, LearnedPriors] = {}
        self._priors(None)

    def _priors(self, recipe: str | None) -> LearnedPriors:
        if recipe not in self._learnt:
            try:
                self._learnt[recipe] = recall(self._memory, self.config, recipe)
            except ValueError as error:
                self._learnt[recipe] = recall(None, self.config, recipe)
                self._events.raise_alarm(
                    "cake.memory",
                    f"What earlier feeds taught cannot be read ({error!s:.100}). Forecasts start "
                    "afresh, and recover within two cycles.",
                )
        return self._learnt[recipe]

    @property
    def totals(self) -> Fields:
        """Cleaned, and zero at the feed's start. The cycle's trace records each."""
        totals = {"filtrate_kg": self.filtrate_kg, "filter_gain_kg": self.filter_gain_kg}
        return totals | {"feed_m3": self.feed_m3} if SLURRY in self.fitted else totals

    def summary(self) -> TotalFields:
        """The totals for the `cycle` message."""
        slurry = self.sources.get(SLURRY)
        lost = [_WHY_LOST[key] for key, s in self.sources.items() if s.lost and key in _WHY_LOST]
        return TotalFields(
            filtrate_kg=self.filtrate_kg,
            feed_m3=slurry.total / 1000 if slurry and slurry.was_read and not slurry.lost else None,
            total_lost=_JOINED if self._joined else " ".join(lost) or None,
        )

    def checkpoint(self) -> Fields:
        """What `trace.carried` must hold for this cycle to go on after a restart."""
        fields = amounts.checkpoint(self.sources)
        for key in self._to_carry:  # not yet read since the last restart
            fields |= {name: self._trace.carried.get(name) for name in (key, f"{key}.reading")}
        highest_kpa = self.end_flow.highest_kpa if self.end_flow.has_flowed else None
        return fields | {"target_gain_kg": self._targets.get(GAIN), "highest_kpa": highest_kpa}

    def clear(self) -> None:
        """A new cycle must not show the last cake's figures, though its feed has yet to begin."""
        self.filtrate_kg = self.filtrate_l = self.filter_gain_kg = self.flow_l_min = None
        self.feed_m3 = self._stage = self._study = self._updated_s = None
        self.chamber_full = self.disturbed = self._paused = False
        self._fields, self._recent_kpa, self._feed_s = {}, 0.0, 0.0

    def begin(
        self,
        target_filtrate_kg: float | None,
        target_gain_kg: float | None,
        trace: CycleTrace | None = None,
    ) -> None:
        """A feed starts: each source is tared at its next reading."""
        self._trace = trace = trace or CycleTrace(0)
        self.clear()
        self._joined = self._joined and bool(self._prelude)
        self._to_carry = [key for key in self.sources if trace.carried.get(key) is not None]
        self.end_flow = EndFlow(self.config.filter.open_below_kpa)
        if highest_kpa := trace.carried.get("highest_kpa"):
            self.end_flow.highest_kpa, self.end_flow.has_flowed = highest_kpa, True
        if self._rested_s is None:
            self._pressure = SpikeGate()
        self._held.clear()
        self._targets = targets_of(self.config, target_filtrate_kg, target_gain_kg)
        for key, source in self.sources.items():
            source.restart(self._size(key))
        priors = self._priors(trace.recipe)
        # A feed with a fill starts from no pressure, so one that shows some was joined late.
        self._joined = self._joined and bool(SLURRY in self.fitted or priors.fill_s)
        if self.fitted:
            resumed = self._joined or bool(self._to_carry)
            try:
                self._study = FeedIdentification(self.config, self.fitted, priors, resumed=resumed)
            except Exception as error:
                self._give_up(error)
        self.retarget(target_filtrate_kg, target_gain_kg)

    def began_earlier(self, samples: list[FeedSample], joined: bool) -> None:
        """The feed about to `begin` is under way; if `joined`, since before the first reading."""
        self._prelude = samples
        self._joined = joined and (samples[0].pressure_kpa or 0.0) > _FILLED_KPA

    def running(self) -> tuple[float | None, dict[str, float]]:
        """The feed pressure and the amounts, free of spikes and never tared."""
        amounts = {key: each.running for key, each in self.sources.items()}
        return self._pressure.value, {k: each for k, each in amounts.items() if each is not None}

    @property
    def is_filling(self) -> bool:
        return self._study is not None and self._study.filling

    @property
    def has_filled(self) -> bool:
        return self._study is not None and self._study.fill_s is not None

    def has_reached(self, source: AmountSource, target: float) -> bool:
        by_law = self._study.is_due(source) if self._study else None
        return source.is_read and source.total >= target if by_law is None else by_law

    def usual_size(self, key: str) -> float:
        """What a feed comes to on this source, by its target or the last one; zero if neither."""
        feed = self.config.feed or Feed()
        targets = targets_of(self.config, feed.target_filtrate_kg, feed.target_filter_mass_kg)
        return targets.get(key) or self._last_totals.get(key, 0.0)

    def _size(self, key: str) -> float:
        """Roughly what a feed will come to on this source; zero if nothing tells."""
        flow_l_min = self.config.feed.flow_l_min if self.config.feed else None
        guess = max(self._targets.values(), default=flow_l_min or 0.0)
        return self._targets.get(key) or self._last_totals.get(key) or guess

    def retarget(self, target_filtrate_kg: float | None, target_gain_kg: float | None) -> None:
        self._targets = targets_of(self.config, target_filtrate_kg, target_gain_kg)
        if self._study:
            self._study.config = self.config
            goals = {key: Goal(each) for key, each in self._targets.items() if key in self.fitted}
            if (flow := self._end_flow_l_s) and (key := amounts.flow_key(self.fitted)):
                goals[key] = Goal(self._targets.get(key), flow)
            self._study.retarget(goals)

    @property
    def _end_flow_l_s(self) -> float:
        feed = self.config.feed
        return feed.end_flow_m3_h / 3.6 if feed and feed.end_flow_m3_h else 0.0

    def rest(self, now_s: float, values: Values) -> None:
        """On each tick that has no `update`, so that a feed is not tared on a wild reading."""
        self._advance(self._tick_s if self._rested_s is None else now_s - self._rested_s)
        self._rested_s = now_s
        self._admit(values.get(FEED_PRESSURE))
        for source in self.sources.values():
            source.rest(self._clock_s, values)

    def update(self, time_s: float, values: Values, stage: str, paused: bool = False) -> None:
        """`time_s` is since the feed began. While `paused`, only the totals go on."""
        if self._prelude:
            self._take_prelude()
        tick_s = 0.0 if self._updated_s is None else max(time_s - self._updated_s, 0.0)
        # A driven feed begins on the tick after a rest, an observed one on the same.
        missed = self._rested_s is not None and self._driven
        self._advance(self._tick_s if missed else tick_s)
        self._updated_s, self._rested_s = time_s, None
        feeding = stage == "feed"
        if stage != self._stage or paused != self._paused:
            self._enter(stage, paused)
        pressure_kpa = self._pressure_kpa(values) if feeding and not paused else None
        if pressure_kpa is not None:
            self._heed_pressure(tick_s, max(pressure_kpa, values.get(REGULATOR) or 0.0))
        self._total(values, feeding, driven=not paused and kind_of(stage) != "discharge")
        if feeding and not paused:
            self._feed_s += tick_s
            self._follow_feed(tick_s, self._admit(pressure_kpa), values.get(REGULATOR))
        elif not self._driven:
            self._admit(values.get(FEED_PRESSURE))

    def _advance(self, tick_s: float) -> None:
        self._clock_s += tick_s
        self._tick_s = tick_s or self._tick_s

    def _take_prelude(self) -> None:
        samples, self._prelude = self._prelude, []
        self._feed_s = samples[-1].time_s
        for key, measured in samples[-1].amounts.items():
            self.sources[key].carried = measured.amount
        for sample in samples[:-1]:
            self._identify(sample, None)

    def _admit(self, pressure_kpa: float | None) -> float | None:
        if pressure_kpa is None:
            return None
        harmless_kpa = _HARMLESS_KPA + _HARMLESS_SHARE * abs(self._pressure.value or 0.0)
        return self._pressure.admit(self._clock_s, pressure_kpa, harmless_kpa)

    def _follow_feed(self, tick_s: float, kpa: float | None, asked_kpa: float | None) -> None:
        if self._end_flow_l_s and (key := amounts.flow_key(self.sources)):
            self._judge_flow(self.sources[key], kpa)
        if (study := self._study) is None:
            return
        sample, gate = (
            FeedSample(self._feed_s, kpa, amounts.measured(self.fitted, self._clock_s)),
            self._pressure,
        )
        # Samples wait while their pressure is held back, so that a real step loses no time.
        if self._held and (kpa is None or gate.held is None or gate.held_since_s == self._clock_s):
            for held in self._held:
                self._identify(
                    held if gate.confirmed is None else held._replace(pressure_kpa=gate.confirmed),
                    asked_kpa,
                )
            self._held.clear()
        if kpa is not None and gate.held is not None:
            self._held.append(sample)
        else:
            self._identify(sample, asked_kpa, tick_s)
        if self.end_flow.reached:
            study.reach(self._feed_s)

    def _judge_flow(self, source: AmountSource, kpa: float | None) -> None:
        if FEED_PRESSURE not in self.config.inputs:
            kpa = self.config.filter.open_below_kpa  # it is taken as steady, and as working
        self.end_flow.has_flowed |= self._feed_s > _LATEST_FILTRATE_S
        if kpa is None or source.disturbed or not source.is_read:
            self.end_flow.interrupt()
        else:
            self.end_flow.update(self._feed_s, kpa, source.rate, self._end_flow_l_s)

    def _identify(
        self, sample: FeedSample, asked_kpa: float | None, tick_s: float | None = None
    ) -> None:
        """With `tick_s`, the fits also get their slice of the tick."""
        if (study := self._study) is None:
            return
        try:
            study.add(sample, asked_kpa)
            if tick_s is not None:
                study.work(tick_s)
            self.chamber_full, self._fields = study.chamber_full, study.shown
        except Exception as error:
            self._give_up(error)

    def _pressure_kpa(self, values: Values) -> float | None:
        config = self.config
        if FEED_PRESSURE in config.inputs:
            return values.get(FEED_PRESSURE)
        if REGULATOR in config.outputs:
            return values.get(REGULATOR)
        return config.feed.pressure_kpa if config.feed else None

    def _enter(self, stage: str, paused: bool) -> None:
        if self._stage == "feed" and stage != "feed":
            self._note_totals()
        if stage == self._stage == "feed" and self._study:
            self._study.pause()
            self._study.interrupted |= not paused
            self.end_flow.interrupt()
        self._stage, self._paused = stage, paused
        for key, source in self.sources.items():
            size = self._size(key) if stage == "feed" else source.total
            source.expect_change(self._clock_s, max(size, 0.0) / _QUICKEST_FEED_S)

    def _heed_pressure(self, tick_s: float, pressure_kpa: float) -> None:
        """Flow follows pressure, so a jump in the one excuses a jump in the other."""
        if pressure_kpa > _PRESSURE_JUMP * self._recent_kpa > 0:
            jump = min(pressure_kpa / self._recent_kpa, _LARGEST_FLOW_JUMP)
            for key, source in self.sources.items():
                first = self._size(key) / _QUICKEST_FEED_S * (source.total <= source.grain)
                source.expect_change(self._clock_s, max(source.rate * jump, first))
        self._recent_kpa += min(tick_s, 1.0) * (pressure_kpa - self._recent_kpa)

    def _total(self, values: Values, feeding: bool, driven: bool) -> None:
        for key, source in self.sources.items():
            source.update(self._clock_s, values, feeding=feeding, driven=driven)
            if self._joined:
                source.variance = math.inf
            if key in self._to_carry and source.is_read:
                self._to_carry.remove(key)
                amounts.carry_on(key, source, self._trace.carried)
        if slurry := self.sources.get(SLURRY):
            self.feed_m3 = None if (slurry_l := slurry.known) is None else slurry_l / 1000
        if gain := self.sources.get(GAIN):
            self.filter_gain_kg = gain.total if gain.is_read else None
            self.disturbed = gain.disturbed
        if filtrate := self.sources.get(FILTRATE):
            self.filtrate_l = self.filtrate_kg = self.flow_l_min = None
            if filtrate.is_read:
                self.filtrate_l, self.flow_l_min = filtrate.total, 60 * filtrate.rate
                if not filtrate.lost:
                    self.filtrate_kg = filtrate.total / amounts.litres_per_kg(self.config)
            self.disturbed = filtrate.disturbed

    def end_feed(self, complete: bool) -> Generator[None, None, Fields]:
        """Fit the whole feed. Learn from it if it is `complete`; if not, it may yet go on."""
        study, trace, fields = self._study, self._trace, dict.fromkeys(CakeFields.__annotations__)
        if study is None:
            return fields
        teaches = complete and not trace.interrupted and not study.interrupted
        fields |= yield from study.conclude(teaches)
        if study is self._study:
            self._fields, self._study = fields, None if complete else study
        if teaches:
            self._priors(trace.recipe).save(self._memory)
            self._events.clear_alarm("cake.memory")
        self._events.clear_alarm("cake.identification")
        return fields

    def published(self) -> Fields:
        values: Fields = {}
        if FILTRATE in self.sources:
            known_l = None if self.filtrate_kg is None else self.filtrate_l
            values |= {"filtrate_l": known_l, "flow_l_min": self.flow_l_min}
        if GAIN in self.sources:
            values["filter_gain_kg"] = self.filter_gain_kg
        if SLURRY in self.sources:
            values["feed_m3"] = self.feed_m3
        if not self.fitted:
            return values
        forecast = self._study.forecast if self._study and self._stage == "feed" else None
        values |= {name: self._fields.get(name) for name in self._identified}
        figures = (*forecast[:3], float(forecast.settled)) if forecast else (None,) * 4
        values |= zip(_FORECAST, figures, strict=True)
        values["chamber_full"] = float(self.chamber_full) if self._stage else None
        return values

    def idle(self) -> None:
        if self._stage == "feed":
            self._note_totals()
        self.flow_l_min = self._stage = None
        self._joined = False
        self.disturbed = False

    def _note_totals(self) -> None:
        for key, source in self.sources.items():
            if source.total > _CLEAR_GRAINS * source.grain and not (
                self._trace.interrupted or source.lost
            ):
                self._last_totals[key] = source.total

    def _give_up(self, error: Exception) -> None:
        """The totals end the feed and steer its flow, so they must outlive the identification."""
        self._study, self._fields = None, {}
        self._learnt[self._trace.recipe] = recall(None, self.config, self._trace.recipe)
        self._events.raise_alarm(
            "cake.identification",
            f"The identification failed with an internal error ({error!r:.200}). This feed goes on "
            "without a forecast. Report this with a support bundle.",
        )
