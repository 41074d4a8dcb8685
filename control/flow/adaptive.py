"""Flow control with no tuning: feed forward the pressure that the identified filter needs.

    u = R·Q + d      R the resistance when the command takes effect, Q the set flow, and d what
                     the regulator loses

R comes from `kalman_bank` and d from `regulator`. A sound regulator's commands are a cleaner record
of the pressure than its transmitter is. One with a dead band is not sound, and then the measured
pressure is used. The cautious approach to the first estimates is our own heuristic.
"""

import math
from collections import deque

from control.flow.blind_start import BlindStart
from control.flow.kalman_bank import KalmanBank
from control.flow.model_bank import STEP_S, PressureHistory
from control.flow.regulator import Regulator
from control.flow.sampler import BalanceSample, BalanceSampler

_CLEAR_GAIN_S, _CLEAR_SDS = 0.1, 3.0
"""Filtrate that cannot be mistaken for none: in seconds of the reference flow, and of the noise."""
_PRIMED_WITHIN_S = 6.0  # a first filtrate later than this has had a tube to fill
_LEAST_TUBE_S = 1.0  # a filter whose flow fills a tube sooner is no laboratory cell
_COARSE_1_S = 4.0  # how much later a coarse balance makes it, as below
_TARE_S = 1.0  # a break in the readings after this loses the filtrate's zero
_STALL_S = 6.0  # with no filtrate for this long, and two delays, the start is made again
_CAUTION_SDS, _CAUTION_S = 1.6, 5.0
"""The command stays this far short of the estimate, fading over this long and two delays."""
_GAUGED_CAUTION_SDS, _GAUGED_CAUTION_S = 0.7, 1.0
"""The same in a cell, where a steady, measured pressure makes the first estimates better."""
_FIRST_DROPS_S = 0.75  # for so long a balance's own filter shows less flow than there is
_MOST_CAUTION = 5.0  # as a log, so that its exponential stays finite
_LARGEST_STRIDE, _STRIDE_S = 2.5, 3.5  # a ratio of pressures, and the least time for it
_STEPS_KEPT = 80


class AdaptiveFlow:
    """Call `observe`, then `command_kpa`, on every tick."""

    def __init__(self, reference_l_min: float, area_m2: float | None = None) -> None:
        """A typical flow and the area only set the scale of the first, blind, seconds."""
        self._reference_l_s = reference_l_min / 60
        self._start = BlindStart(self._reference_l_s, area_m2)
        self._regulator = Regulator()
        self._history = PressureHistory()
        self._sampler = BalanceSampler(self._reference_l_s)
        self._model: KalmanBank | None = None
        self._time_s = self._tick_s = 0.0
        self._opened_s = 0.0
        """When the regulator's dead band was passed."""
        self._applied_kpa = 0.0
        """The standing command, less the regulator's loss."""
        self._past_kpa: deque[float] = deque(maxlen=_STEPS_KEPT)
        self._measuring = False
        self._first_filtrate_s: float | None = None
        self._anchored = True
        """Whether the balance's zero is still that of the pressure integral."""
        self._sampled_s = 0.0
        self._learnt_s = 0.0
        self._gain = BalanceSample(0.0, 0.0)
        """The last sample at which the filtrate had clearly grown."""
        self._plan = (0.0, 0.0, 0.0)
        self.due = True
        """Whether `command_kpa` makes a new plan on this tick."""

    def observe(
        self,
        time_s: float,
        applied_kpa: float,
        filtrate_l: float | None,
        measured_kpa: float | None = None,
    ) -> None:
        """`applied_kpa` has stood since the last call. The others are None unless measured."""
        regulator = self._regulator
        self._tick_s, self._time_s = max(0.0, time_s - self._time_s), time_s
        pressure_kpa = regulator.observe(self._tick_s, applied_kpa, measured_kpa)
        if opened := bool(regulator.dead_band_kpa and not self._opened_s):
            self._history, self._opened_s = PressureHistory(), time_s
        if not regulator.silent:
            self._start.hold(pressure_kpa, self._tick_s)
        self.due = self._history.hold(pressure_kpa, self._tick_s) or opened or not self._past_kpa
        self._applied_kpa = applied_kpa - regulator.loss_kpa
        if filtrate_l is not None:
            self._sampler.add(time_s, filtrate_l)
        elif self._measuring:
            self._sampler.interrupt()
        self._measuring = filtrate_l is not None
        if self.due:
            self._past_kpa.append(self._applied_kpa)
            if sample := self._sampler.take():
                self._learn(sample)

    def need_kpa(self, flow_l_min: float) -> float | None:
        """The pressure that would give this flow; None until filtrate flows."""
        if self._model is None:
            return None
        return self._model.need(flow_l_min / 60 / self._reference_l_s, STEP_S).kpa

    def command_kpa(self, flow_l_min: float, blind_limit_kpa: float) -> float:
        """While no filtrate comes, the pressure is raised gently, up to `blind_limit_kpa`."""
        if self.due:
            regulator, now_kpa = self._regulator, self._applied_kpa
            if self._model:
                goal_kpa = self._approach(self._model, now_kpa, flow_l_min)
            else:
                now_kpa = goal_kpa = max(now_kpa, self._start.creep_kpa_s)
                if self._measuring:
                    next_kpa = self._start.next_kpa(now_kpa, self._plan_s(), regulator)
                    goal_kpa = max(now_kpa, min(next_kpa, blind_limit_kpa))
            goal_kpa = max(goal_kpa + regulator.loss_kpa, regulator.dead_band_kpa)
            self._plan = (self._time_s, now_kpa + regulator.loss_kpa, goal_kpa)
        planned_s, from_kpa, to_kpa = self._plan
        share = min(1.0, (self._time_s - planned_s + self._tick_s) / STEP_S)
        return from_kpa + share * (to_kpa - from_kpa)

    def _plan_s(self) -> float:
        return min(max(STEP_S, self._tick_s), 2 * STEP_S)

    def _approach(self, model: KalmanBank, now_kpa: float, flow_l_min: float) -> float:
        """At first move only as far as the model is sure of, so the flow rises from below."""
        ahead_s = max(0.0, self._plan_s() - self._tick_s / 2) + self._regulator.lag_s
        need = model.need(flow_l_min / 60 / self._reference_l_s, ahead_s)
        sds, fades_s = _CAUTION_SDS, _CAUTION_S
        if self._opened_s and self._start.tube_s > _LEAST_TUBE_S:
            if self._learnt_s < _FIRST_DROPS_S:
                return now_kpa
            sds, fades_s = _GAUGED_CAUTION_SDS, _GAUGED_CAUTION_S
        youth = math.exp(-((self._learnt_s / (fades_s + 2 * model.delay_s)) ** 2))
        margin = math.exp(min(_MOST_CAUTION, sds * need.relative_sd) * youth)
        goal_kpa = min(max(now_kpa, need.kpa / margin), need.kpa * margin)
        # Strides with a wait between them tell delay from resistance; a smooth rise does not.
        steps = min(len(self._past_kpa), round(max(_STRIDE_S, model.delay_s + 1) / self._plan_s()))
        return min(goal_kpa, max(now_kpa, _LARGEST_STRIDE * self._past_kpa[-steps] + 1))

    def _learn(self, sample: BalanceSample) -> None:
        since_s, self._sampled_s = sample.time_s - self._sampled_s, sample.time_s
        if not sample.joined:
            self._gain = sample
            self._anchored = self._anchored and self._time_s < _TARE_S
            if self._model:
                self._model.interrupt()
        noise_l = math.sqrt(self._sampler.variance_l2)
        clear_l = _CLEAR_GAIN_S * self._reference_l_s + _CLEAR_SDS * noise_l
        if sample.volume_l > self._gain.volume_l + clear_l:
            self._gain = sample
            if self._model is None:
                self._model = self._new_model(sample.time_s, clear_l)
                self._learnt_s = since_s = 0.0
        elif self._model and sample.time_s - self._gain.time_s > _STALL_S + 2 * self._model.delay_s:
            self._model = None
        if self._model:
            self._learnt_s += since_s
            self._model.update(
                self._time_s - sample.time_s,
                since_s,
                sample.volume_l / self._reference_l_s,
                self._sampler.variance_l2 / self._reference_l_s**2,
            )
            if self._model.lost:
                self._model = None

    def _new_model(self, filtrate_at_s: float, clear_l: float) -> KalmanBank:
        self._regulator.has_answered()
        first_s = self._first_filtrate_s = self._first_filtrate_s or filtrate_at_s
        gauged, anchored, self._anchored = bool(self._opened_s), self._anchored, False
        # A coarse balance is late too. At a creeping pressure the filtrate grows as time squared.
        late = first_s > _PRIMED_WITHIN_S * math.sqrt(
            1 + _COARSE_1_S * clear_l / self._reference_l_s
        )
        tube_s = self._start.tube_s
        tube_s *= tube_s > _LEAST_TUBE_S and (gauged or late)
        return KalmanBank(self._history, first_s - self._opened_s, anchored, gauged, tube_s)
