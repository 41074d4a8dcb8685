"""The identification of one feed: its fill and then its filtration, a slice in each tick."""

import math
from collections.abc import Generator, Iterator, Mapping
from dataclasses import replace
from operator import itemgetter

import numpy as np

from control.cycle.signals import FEED_PRESSURE, PRESS_PRESSURE, REGULATOR
from control.identification import parameters as b
from control.identification.end_flow import CONFIRM_S
from control.identification.estimator import CakeEstimator, Learnt
from control.identification.fill import FillDetector
from control.identification.forecast import METERS_DIFFER, Forecast, Goal, TimeLeft
from control.identification.history import FeedSample, Measurement, PressureRecord
from control.identification.map_fit import View
from control.identification.pressure_plan import PressurePlan, Schedule, after_fill
from control.identification.residual_profile import FEEDS_KEPT
from control.identification.track_record import TrackRecord, phase_of
from control.weighing.source import AmountSource
from firmware_py.config.root import Config
from firmware_py.core.identification import properties
from firmware_py.core.identification.amounts import (
    FILTRATE,
    GAIN,
    SLURRY,
    Fields,
    Sources,
    lead_key,
)
from firmware_py.core.identification.memory import LearnedPriors, name_of
from firmware_py.core.identification.pacing import FitPacer
from firmware_py.core.identification.plan import course_of, plan_feed

_NOMINAL_KPA = 100.0  # with no word of the pressure, any constant gives the same forecast
_SHOW_S, _MOVED = 0.5, 0.01
_LOWERED, _LOWERED_AFTER_S = 0.85, 10.0
_KNEE_SD_S, _KNEE_SD_SHARE = 0.5, 0.02  # how well the fill's end is timed
_FILL_SD = 0.04  # of the time left, while the fill's end is only expected
_FILL_TELLS = 0.3  # of the last fill: from then on, this one's flow says when it will end
_SECOND_PUMP_WITHIN = 4.0  # times the fill
_AS_GOOD_AS = 0.99  # of a target: a PLC that ends the feed there has reached it, by its own tare
_BENCH_SIZED = 50.0  # litres or kilograms: so small a cell has no second cake to meet
_PACKING_CHANCE = {"bench": 0.01, "press": 0.25, "chamber press": 0.85}
_Left = Generator[None, None, tuple[int, float, TimeLeft | None]]
"""The phase of the feed, the time that the forecast counts from, and the forecast."""


class FeedIdentification:
    def __init__(
        self, config: Config, sources: Sources, priors: LearnedPriors, *, resumed: bool
    ) -> None:
        """`resumed`: its start was not seen, so that only a full chamber can be told."""
        self.config = config
        self.forecast: Forecast | None = None
        self.interrupted = self._resumed = resumed
        self.fill_s: float | None = None
        self.shown: Fields = {}
        """What the feed has shown so far, at its latest pressure."""
        self._shown_at = (0.0, 0.0)
        self._sources, self._priors = sources, priors
        self._course = course_of(config)
        self._goals: dict[str, Goal] = {}
        self._reached_s: float | None = None
        self._target_l: float | None = None
        self._fill_key = lead_key(sources) or FILTRATE
        self._fill = FillDetector(
            sees_fill=self._fill_key != FILTRATE,
            size=sources[self._fill_key].size,
            usual_s=None if resumed else priors.fill_s,
        )
        self._is_squeezed = "press" in config.timed_stages or PRESS_PRESSURE in config.inputs
        self._early: list[FeedSample] = []
        self._fill_amounts: dict[str, float] = {}
        self._pumped: set[str] = set()
        self._measured = False
        self._asked_kpa: float | None = None
        self._time_s = self._usual_kpa = 0.0
        self._working_s = self._working_kpa = self._integral_kpa_s = self._working_integral = 0.0
        self._fits = FitPacer()
        self._rounds = 0
        self._begin({key: View(gushes=key != FILTRATE) for key in sources})
        self._records = {
            key: TrackRecord(self._learnt(key, bool(priors.fill_s)).errors) for key in sources
        }

    def _begin(self, views: Mapping[str, View]) -> None:
        self._pressure = PressureRecord()
        self._estimators = {key: self._estimator(key, self._pressure, views[key]) for key in views}
        self._main = next(iter(self._estimators.values()))

    def _estimator(self, key: str, pressure: PressureRecord, view: View) -> CakeEstimator:
        config = self.config
        kind = "chamber press" if view.after_fill and not self._is_squeezed else "press"
        if 0 < self._sources[key].size < _BENCH_SIZED:
            kind = "bench"
        learnt = self._learnt(key, view.after_fill)
        return CakeEstimator(pressure, learnt, config.slurry.forecast, view, _PACKING_CHANCE[kind])

    def _learnt(self, key: str, after_fill: bool) -> Learnt:
        if learnt := self._priors.learnt.get(name_of(key, after_fill)):
            return learnt if self._same_course else replace(learnt, residuals=[], errors=[])
        per_l = properties.gain_kg_l(self.config, after_fill) if key == GAIN else 1.0
        tested = properties.tested_model(self.config, per_l)
        return Learnt(b.initial_prior(self.config.slurry.compressibility, tested))

    @property
    def _same_course(self) -> bool:
        return self._priors.course == course_of(self.config)

    @property
    def chamber_full(self) -> bool:
        """Load cells are believed before a tank, which may be leaking or being emptied."""
        return self._estimators[self._fill_key].chamber.full and not self._fill.filling

    @property
    def filling(self) -> bool:
        return self._fill.filling

    def retarget(self, goals: dict[str, Goal]) -> None:
        self._target_l = goals[SLURRY].amount if SLURRY in goals else None
        if self._target_l and not self.config.drives_filter:
            goals = goals | {SLURRY: goals[SLURRY].as_ended(self._priors.end_shares)}
        if goals != self._goals:
            self.forecast = self._fits.job = self._reached_s = None
            self._records = {key: each.afresh() for key, each in self._records.items()}
        self._goals, self._fits.due_s = goals, 0.0

    def pause(self) -> None:
        self.forecast = self._fits.job = None
        for estimator in self._estimators.values():
            estimator.chamber.interrupt()

    def reach(self, time_s: float) -> None:
        """The feed has done its job, though a PLC may go on."""
        if self._reached_s is None:
            self._reached_s, self._fits.job = time_s, None
            self.forecast = Forecast(time_s, time_s, time_s)

    def is_due(self, source: AmountSource) -> bool | None:
        """Whether the forecast end has come, if that tells better than this source's total."""
        return self._time_s >= self.forecast.end_s if source.unsure and self.forecast else None

    def add(self, sample: FeedSample, asked_kpa: float | None) -> None:
        """`asked_kpa` is the regulator's demand."""
        time_s, kpa, amounts = sample
        self._asked_kpa, tick_s, self._time_s = asked_kpa, time_s - self._time_s, time_s
        for key, goal in self._goals.items():
            total = amounts[key].amount if key in amounts else self._sources[key].total
            by_law = self.is_due(self._sources[key])
            if goal.amount and (total >= goal.amount if by_law is None else by_law):
                self.reach(time_s)
        first = kpa is not None and not self._measured
        self._measured |= first
        self._integral_kpa_s += tick_s * (self._pressure.now_kpa if kpa is None else kpa)
        if not self._fill.decided and (amount := amounts.get(self._fill_key)):
            gauged = kpa if FEED_PRESSURE in self.config.inputs else None
            bad = kpa is None and FEED_PRESSURE in self.config.inputs
            if not bad and self._fill.add(time_s, gauged, asked_kpa, amount.amount, amount.grain):
                self._early.append(sample)
            if self._fill.end_s is not None:
                self._end_fill(self._fill.end_s)
                return
        self._filter(sample, tick_s)
        if first:
            self._show()

    def _end_fill(self, fill_s: float) -> None:
        """Start again from the fill's end, with the samples since."""
        self.fill_s, self.forecast, self._fits.job, self._fits.due_s = fill_s, None, None, 0.0
        views, knee_sd_s = {}, max(_KNEE_SD_S, _KNEE_SD_SHARE * fill_s)
        for key, source in self._sources.items():
            seen = [(s.time_s, m.amount) for s in self._early if (m := s.amounts.get(key))]
            times_s, amounts = np.array([(0.0, 0.0), *seen]).T
            self._fill_amounts[key] = amount = float(np.interp(fill_s, times_s, amounts))
            tare_sd = abs(amount) / fill_s * knee_sd_s + source.grain
            views[key] = View(after_fill=True, tare_sd=tare_sd)
        self._begin(views)
        self._usual_kpa, self.shown = 0.0, {}
        for sample in self._early:
            if sample.time_s > fill_s or sample is self._early[-1]:
                self._filter(sample, 0.0)
        self._early.clear()

    def _filter(self, sample: FeedSample, tick_s: float) -> None:
        record, kpa = self._pressure, sample.pressure_kpa
        time_s = max(sample.time_s - (self.fill_s or 0.0), 0.0)
        if kpa is None and not self._measured and FEED_PRESSURE not in self.config.inputs:
            kpa = _NOMINAL_KPA
        record.add(time_s, record.now_kpa if kpa is None else max(kpa, 0.0))
        working = kpa is not None and self._is_working(tick_s)
        for key, estimator in self._estimators.items():
            measured = sample.amounts.get(key) if working else None
            if measured is None or measured.pumped_for_s or self._fill.filling:
                estimator.chamber.interrupt()
            if measured and measured.is_fresh:
                self._measure(key, estimator, measured)
        if not working:
            self._fits.job, self._fits.due_s = None, sample.time_s
            self.forecast = self.forecast if self._reached_s is not None else None

    def _measure(self, key: str, estimator: CakeEstimator, measured: Measurement) -> None:
        record, amount = self._pressure, measured.amount - self._fill_amounts.get(key, 0.0)
        if measured.pumped_for_s and key not in self._pumped:
            estimator.retract(record.time_s - measured.pumped_for_s)
        (self._pumped.add if measured.pumped_for_s else self._pumped.discard)(key)
        if self._sources[key].lost_start and not estimator.view.lost_start:
            estimator.view = estimator.view._replace(lost_start=True)
        estimator.add(amount, measured.noise, measured.variance, fits=not self._sources[key].unsure)
        if not (measured.pumped_for_s or self._fill.filling):
            estimator.chamber.add(record.time_s, record.integral_kpa_s, amount, measured.grain)

    def _is_working(self, tick_s: float) -> bool:
        """A PLC's feed is still called one while its pressure dies away, which tells nothing."""
        now_kpa, open_kpa = self._pressure.now_kpa, self.config.filter.open_below_kpa
        regulated = REGULATOR in self.config.outputs
        if now_kpa < _LOWERED * self._usual_kpa and not (regulated or self._fill.filling):
            if (
                now_kpa < open_kpa < self._usual_kpa
                or self._time_s - self._working_s < _LOWERED_AFTER_S
            ):
                return False
            self._usual_kpa = now_kpa
        self._usual_kpa += min(tick_s / 2, 0.5) * (now_kpa - self._usual_kpa)
        self._working_s, self._working_integral = self._time_s, self._integral_kpa_s
        self._working_kpa = now_kpa if regulated else max(now_kpa, self._usual_kpa)
        return True

    def work(self, tick_s: float) -> None:
        time_s, fits = self._time_s, self._fits
        if fits.job is None:
            if self._working_s < time_s or self._resumed:
                return
            if time_s < fits.due_s:
                self._show_at_present_pressure()
                return
            last = self.forecast if self._reached_s is None else None
            fits.begin(self._revise(), time_s, self.fill_s or 0.0, last, calm=self.filling)
        fits.work(time_s, tick_s)

    def _show_at_present_pressure(self) -> None:
        """Ruth's a and b go with the pressure, which may move far between two fits."""
        shown_s, kpa = self._shown_at
        if self._time_s - shown_s >= _SHOW_S and abs(self._working_kpa - kpa) > _MOVED * kpa:
            self._show()

    def _show(self) -> None:
        self.shown, self._shown_at = self._fields(), (self._time_s, self._working_kpa)

    def _revise(self) -> Iterator[None]:
        made, filling, hybrid = [], self._fill.filling, self.config.slurry.forecast == "hybrid"
        goals = self._goals if self._reached_s is None else {}
        filled = self._priors.fill_amounts if filling else self._fill_amounts
        self._rounds += 1
        for key, estimator in self._estimators.items():
            goal = goals[key].less(filled.get(key, 0.0)) if key in goals else None
            wanted = goal or (estimator is self._main and self._rounds % 3 == 0)
            if wanted and hybrid and not filling:
                yield from estimator.refit(goal)
                yield
            for part in goal.parts() if goal and (hybrid or not filling) else ():
                job = self._left_filling if filling else self._left_filtering
                phase, now_s, left = yield from job(key, part)
                if left:
                    left = left._replace(time_s=left.time_s + CONFIRM_S * (not part.amount))
                    made.append((now_s + left.time_s, key, phase, now_s, left))
        if self._reached_s is None:
            self.forecast = self._corrected(*min(made, key=itemgetter(0))[1:]) if made else None
        self._show()

    def _left_filtering(self, key: str, goal: Goal) -> _Left:
        source, fill_s = self._sources[key], self.fill_s or 0.0
        goal, plan = goal.bridged() if source.disturbed else goal, self._plan(key)
        since_s, left = yield from self._estimators[key].time_left(plan, goal, source.rate)
        return phase_of(since_s, since_s + (left.time_s if left else 0.0)), fill_s + since_s, left

    def _left_filling(self, key: str, goal: Goal) -> _Left:
        """From the last feed alone: its fill, at the present flow, and then its filtration."""
        priors, now_s = self._priors, self._time_s
        if not (priors.fill_s and priors.pressures and self._same_course):
            return 0, now_s, None
        fill_s, filled = priors.fill_s, priors.fill_amounts.get(self._fill_key, 0.0)
        total = self._sources[self._fill_key].total
        if self._fill_key != FILTRATE and total > _FILL_TELLS * filled > 0:
            fill_s = now_s * filled / total
        record = PressureRecord()
        record.add(0.0, priors.pressures[0][1])
        estimator = self._estimator(key, record, View(after_fill=True))
        plan = PressurePlan(Schedule(priors.pressures), _FILL_SD)
        _, left = yield from estimator.time_left(plan, goal, 0.0)
        return 0, now_s, left and left._replace(time_s=left.time_s + max(fill_s - now_s, 0.0))

    def _corrected(self, key: str, phase: int, now_s: float, left: TimeLeft) -> Forecast:
        record, interval_s = self._records[key], self._sources[key].interval_s
        if left.sd is None:
            return left.from_time(now_s, interval_s, 0.0, 0.0)
        # The errors of the first feeds, from before the filter's own shape was known, do not recur.
        if len(self._learnt(key, bool(self._priors.fill_s)).residuals) >= FEEDS_KEPT:
            record.note(phase, now_s, now_s + left.time_s)
        return left.from_time(now_s, interval_s, *record.bias_and_sd(phase))

    def _plan(self, key: str) -> PressurePlan:
        priors, config = self._priors, self.config
        alike = self._same_course and bool(priors.fill_s) == bool(self.fill_s)
        last_feed = priors.pressures if alike else ()
        if self.fill_s and REGULATOR not in config.outputs:
            estimate = self._estimators[key].estimate
            model = estimate and b.model_of(estimate.posterior.mean.tolist())
            return after_fill(self._pressure, last_feed, model, self._may_step())
        flow, flow_l_s, per_l = self._sources[key].rate, None, 1.0
        if FILTRATE in self._sources:
            flow_l_s = self._sources[FILTRATE].rate
            if key != FILTRATE and flow > 0 and flow_l_s > 0:
                per_l = flow / flow_l_s
        return plan_feed(config, self._pressure, last_feed, flow_l_s, per_l, self._asked_kpa)

    def _may_step(self) -> bool:
        """A chamber press often changes to a second pump, some minutes after its fill."""
        early = self._time_s < _SECOND_PUMP_WITHIN * (self.fill_s or 0.0)
        return early and not (self._is_squeezed or self._pressure.has_levels())

    def conclude(self, teaches: bool) -> Generator[None, None, Fields]:
        """Fit the whole feed. One that `teaches` adds to the priors."""
        fields: Fields = {}
        if self._resumed:
            return fields
        for estimator in self._estimators.values() if not self._fill.filling else ():
            yield from estimator.refit(final=True)
            yield
        if teaches and not self._fill.filling:
            self._learn()
        fields = {"fill_s": self.fill_s}
        if self._measured and self._working_s > 0:
            fields["feed_pressure_mean_kpa"] = self._working_integral / self._working_s
            fields["feed_pressure_end_kpa"] = self._working_kpa
        chamber = self._estimators[self._fill_key].chamber
        if chamber.full and chamber.departed_s is not None:
            fields["chamber_full_s"] = chamber.departed_s + (self.fill_s or 0.0)
        return self._fields(final=True) | fields

    def _learn(self) -> None:
        priors, steady = self._priors, self._course == course_of(self.config)
        filled, end_s = self.fill_s is not None, self._reached_s
        totals = {k: e.amount + self._fill_amounts.get(k, 0.0) for k, e in self._estimators.items()}
        if self._target_l and not self.config.drives_filter:
            share = self._sources[SLURRY].total / self._target_l
            if abs(share - 1) <= METERS_DIFFER:
                priors.end_shares, end_s = [*priors.end_shares[-5:], share], self._working_s
        for key, goal in self._goals.items() if end_s is None else ():
            if goal.amount and totals[key] > _AS_GOOD_AS * goal.amount:
                end_s = self._working_s
        for key, estimator in self._estimators.items():
            if learnt := estimator.taught(self._records[key].with_end(end_s if steady else None)):
                priors.learnt[name_of(key, filled)] = (
                    learnt if steady else replace(learnt, residuals=[])
                )
        priors.pressure_varied |= self._shows_compressibility()
        if self._main.estimate and steady:
            until_s = self._working_s - (self.fill_s or 0.0)
            priors.course, priors.pressures = self._course, self._pressure.profile(until_s)
            priors.fill_s = self.fill_s or 0.0
            priors.fill_amounts = {
                k: each + self._estimators[k].tare for k, each in self._fill_amounts.items()
            }

    def _shows_compressibility(self) -> bool:
        main = self._main
        if main.estimate is None:
            return False
        return self._pressure.has_levels() if self.fill_s else main.pressure_varied

    def _fields(self, final: bool = False) -> Fields:
        shows_n = self._measured and (self._priors.pressure_varied or self._shows_compressibility())
        feed = properties.FeedSoFar(
            {} if self._fill.filling else self._estimators,
            self._fill_amounts,
            self._working_kpa,
            self._measured,
            shows_n,
        )
        fields = properties.identified(self.config, feed, final)
        if final:
            fields |= properties.feed_totals(
                feed._replace(estimators=self._estimators), self._sources
            )
        return {
            name: float(value) if value is not None and math.isfinite(value) else None
            for name, value in fields.items()
        }
