"""The filter, where filterctl moves its valves: what each tick does in each activity."""

from control.cycle.interlocks import TripCause
from control.cycle.modes import Activity, Mode, mode_of
from control.cycle.signals import DISCHARGE, REGULATOR, VENT_VALVE
from control.cycle.venting import PROOF_S
from firmware_py.config import Config
from firmware_py.core.annunciator import Annunciator
from firmware_py.core.filter.manual import Stroke
from firmware_py.core.filter.protection import Protection
from firmware_py.core.filter.recorder import CycleRecorder
from firmware_py.core.filter.sequencer import Sequencer
from firmware_py.core.filter.stage_run import not_vented, vent_limit_s
from firmware_py.core.filter.vessel import NOTHING, Vessel, plate_travel_s
from firmware_py.core.inputs import Inputs
from firmware_py.core.memory import Memory
from firmware_py.core.trip_latch import TripLatch
from firmware_py.protocol.messages import State

_VENTING = frozenset([VENT_VALVE])
_SLACK_S = 1e-6


class DrivenFilter:
    def __init__(
        self,
        config: Config,
        events: Annunciator,
        inputs: Inputs,
        cycles: CycleRecorder,
        memory: Memory,
    ) -> None:
        self.config, self.cycles, self.inputs = config, cycles, inputs
        self.latch = TripLatch("filter", events, memory)
        self.vessel = Vessel(config, inputs, memory, cycles.trace.number, cycles.interrupted)
        self.protection = Protection(config, events, inputs)
        self.sequencer = Sequencer(cycles, self.vessel, inputs, self.protection)
        self.activity: Activity = "idle"
        self.stroke: Stroke | None = None
        self.now_s = 0.0
        self._events = events
        self._safe = {name: config.outputs[name].safe_value for name in config.filter_outputs}
        self.outputs = self._safe
        self._standing: TripCause | None = None
        self._venting_s = self._stroke_ends_s = 0.0
        self._waits_for: str | None = None
        self._written: object = None
        if self.vessel.contents == "empty":
            cycles.publish()  # a restart came between the cake's fall and its message
        if cycles.interrupted:
            events.raise_alarm(
                "interrupted",
                f"Cycle {cycles.trace.number} was interrupted by a restart. The outputs are safe. "
                "Check the filter for cake and pressure before going on.",
            )

    @property
    def mode(self) -> Mode:
        return mode_of(self.vessel.phase, self.activity, self.latch.trip is not None)

    @property
    def state(self) -> State:
        if self.latch.trip:
            return "tripped"
        ending = self.sequencer.completed and self.cycles.reviewing
        return "running" if self.activity not in ("idle", "manual") or ending else "idle"

    @property
    def waiting_for(self) -> str | None:
        if self.activity in ("held", "manual"):
            return self._waits_for
        if self.activity == "venting":
            return "the filter to be vented"
        run = self.sequencer.run
        return self.sequencer.waiting_for or (run.waiting_for() if run else None)

    def reconfigure(self, config: Config) -> None:
        self.config = config
        self.cycles.reconfigure(config)
        if self.sequencer.run:
            self.sequencer.run.reconfigure()

    def published(self) -> dict[str, float | None]:
        values = self.cycles.cake.published()
        feed, run = self.config.feed, self.sequencer.run if self.sequencer.going else None
        feeding = run is not None and run.row.kind == "feed"
        values["advice_end_feed"] = float(feeding and self.cycles.goal.reached() is not None)
        if REGULATOR in self._safe and feed and feed.mode != "constant_pressure":
            values["flow_set_l_min"] = run.flow_set_l_min() if run else None
        return values

    def note(self, kind: str, message: str) -> None:
        self._events.event(kind, message, unit="filter")

    def attended(self) -> None:
        """A person has said how to go on."""
        self._events.clear_alarm("interrupted")
        self._events.clear_alarm("permissive")

    def stop(self, shutting_down: bool = False) -> None:
        self._make_safe("stop", None, shutting_down)

    def trip(self, cause: TripCause) -> None:
        self.outputs = self._safe
        self.latch.set(cause)
        self._make_safe("trip", cause)

    def reset(self) -> None:
        self.latch.reset(self.inputs, self._standing, self.vessel.contents != "empty")

    def reset_refusal(self) -> str | None:
        return self.latch.reset_refusal(
            self.inputs, self._standing, self.vessel.contents != "empty"
        )

    def hold(self, waits_for: str) -> None:
        if self.activity != "held":
            self.measure()
            self.sequencer.pause(self.now_s)
            self.activity, self._waits_for = "held", waits_for
            self.note("hold", f"The filter is held, and waits for {waits_for}.")

    def cannot_vent(self) -> str | None:
        if VENT_VALVE not in self._safe:
            return "This site has no vent_valve. Send stop, and vent by hand."
        cause = self.inputs.emergency_stop() or self.inputs.lost_output([VENT_VALVE], False)
        return cause.message if cause else None

    def vent(self) -> None:
        if self.activity != "venting":
            self.stop()
            self._venting_s = 0.0
            self.note("vent", "The filter is being vented.")

    def begin_stroke(self, stroke: Stroke) -> None:
        """It is given up if it cannot begin once every valve has had its time."""
        wait_s = self.config.filter.valve_travel_s + plate_travel_s(self.config) + PROOF_S
        self.stroke, self._stroke_ends_s, self._waits_for = stroke, self.now_s + wait_s, "its turn"

    def against(self, stroke: Stroke) -> TripCause | None:
        """A bad reading or a permissive that rules out this output."""
        moves = stroke.value and stroke.output != VENT_VALVE
        unmet = self.protection.unpermitted(stroke.stages) if moves else None
        return self.protection.not_ready(stroke.stages if moves else (), ()) or (
            unmet and unmet.cause
        )

    def _make_safe(self, ended_by: str, cause: TripCause | None, ending: bool = False) -> None:
        self.outputs, self.activity, self.stroke = self._safe, "idle", None
        self._events.clear_alarm("permissive")
        try:
            if not ending:
                self.measure()
        finally:
            self.sequencer.cut_short(ended_by, cause, ending)
            self.vessel.save(self.cycles.trace.number)

    def protect(self, now_s: float) -> None:
        """Runs before the tick's commands, so that they meet the plant as it now is."""
        self.now_s, sequencer = now_s, self.sequencer
        self.vessel.update(now_s, self.outputs)
        cause = self._standing = self.protection.standing(
            now_s, sequencer.limited_stage, self.outputs
        )
        if sequencer.ahead and not cause:
            cause = self._against_stage(sequencer.ahead[0].name)
        if cause and not self.latch.trip:
            self.trip(cause)
        elif self.activity == "venting" and self.cannot_vent():
            self.stop()

    def _against_stage(self, stage: str) -> TripCause | None:
        protection, cycles, sequencer = self.protection, self.cycles, self.sequencer
        if self.inputs.any_bad:
            stages = [stage] if sequencer.run else [row.name for row in sequencer.ahead]
            if cause := protection.not_ready(stages, cycles.goal.inputs, self.vessel.proof.vouched):
                return cause
        if sequencer.going:
            return protection.unanswered(stage, cycles.stage_time_s, self.outputs)
        return None

    def step(self, now_s: float) -> None:
        self.measure()
        self.cycles.work()
        if self.activity == "running":
            self._run(now_s)
        if self.activity == "held" and self._is_permitted_to_stay():
            self._keep_held()
        elif self.activity == "venting":
            self._keep_venting()
        elif self.stroke:
            self._keep_stroke(self.stroke)
        self.vessel.save(self.cycles.trace.number)

    def measure(self) -> None:
        """Bring the cycle's record up to this tick."""
        if not self.cycles.keep_time(self.now_s):
            return
        signals = self.inputs.values | self.outputs
        self.cycles.measure(self.now_s, signals)
        if self.sequencer.going:
            self.cycles.record(signals)

    def _run(self, now_s: float) -> None:
        sequencer = self.sequencer
        went = sequencer.run if sequencer.going else None
        if cause := sequencer.step(now_s):
            self.trip(cause)
        elif not sequencer.ahead:
            self.outputs, self.activity = self._safe, "idle"
        elif sequencer.run is None:
            # A vent that is safe open has to be seen shut before the first supply opens.
            self.outputs = self._safe | self._vent_as(
                VENT_VALVE in self.vessel.on, bool(sequencer.waiting_for)
            )
        elif (unmet := sequencer.unmet) and unmet.action == "hold":
            self.hold("a permissive, and then resume")
            self._events.raise_alarm("permissive", f"{unmet.cause.message} The filter is held.")
        elif unmet:
            self.trip(unmet.cause)
        else:
            if sequencer.going and sequencer.run is not went:
                self.measure()
            self._write(sequencer.run.regulator_kpa() if sequencer.going else None)

    def _vent_as(self, is_open: bool, matters: bool = True) -> dict[str, float | None]:
        return {VENT_VALVE: float(is_open)} if matters and VENT_VALVE in self._safe else {}

    def _is_permitted_to_stay(self) -> bool:
        """Trips stay armed in a hold."""
        run = self.sequencer.run
        unmet = self.protection.unpermitted([run.row.name]) if run else None
        if unmet and unmet.action == "trip":
            self.trip(unmet.cause)
        return self.activity == "held"

    def _keep_held(self) -> None:
        """A hold can keep its stage's supply or the discharge on, but can never open one."""
        vessel, outputs, run = self.vessel, self.config.outputs, self.sequencer.run
        wanted = set(vessel.on & {DISCHARGE}) - self._safe.keys()
        for name, safe in self._safe.items():
            held = outputs[name].held
            if held is None:
                held = name in vessel.on if name in (DISCHARGE, VENT_VALVE) else safe == 1
            guarded = name in vessel.supplies or name in (DISCHARGE, REGULATOR)
            if held and (name in vessel.on or not guarded):
                wanted.add(name)
        full = vessel.phase == "feeding" and self.cycles.goal.reached()
        wanted -= {*vessel.supplies, REGULATOR} - (run.row.outputs if run and not full else NOTHING)
        vessel.switch(frozenset(wanted))
        kpa = outputs[REGULATOR].held if REGULATOR in vessel.on else None
        self._write(kpa and min(kpa, self.config.filter.max_pressure_kpa or 0.0))

    def _keep_venting(self) -> None:
        vessel, proof = self.vessel, self.vessel.proof
        vessel.switch(_VENTING)
        self.outputs = self._safe | self._vent_as(True, bool(vessel.on))
        self._venting_s += vessel.dt_s * bool(vessel.on)
        if proof.vented and self._venting_s >= PROOF_S:
            self.note("vent", "The filter is vented.")
            self.stop()
        elif self._venting_s > vent_limit_s(self.config):
            cause = not_vented(vessel, self.config.filter.open_below_kpa)
            if proof.under_pressure() and not self.latch.trip:
                self.trip(cause)
            else:
                self._events.raise_alarm("not_vented", cause.message, "high")
                self._events.clear_alarm("not_vented")
                self.stop()

    def _keep_stroke(self, stroke: Stroke) -> None:
        vessel, cause = self.vessel, self.against(stroke)
        if cause or self.now_s >= self._stroke_ends_s - _SLACK_S:
            waited = f" It waited in vain for {self._waits_for}." if self._waits_for else ""
            why = f" {cause.message}" if cause else waited
            self.note("manual", f"{stroke.output} is back at its safe value.{why}")
            self.stop()
            return
        waits_for = vessel.switch(stroke.wanted)
        granted = waits_for is None
        if self._waits_for:
            self._waits_for = waits_for
            self._stroke_ends_s = self.now_s + stroke.for_s if granted else self._stroke_ends_s
        self.sequencer.by_hand |= vessel.phase == "feeding"
        supplying = not stroke.wanted.isdisjoint(vessel.supplies)
        self.outputs = self._safe | self._vent_as(False, supplying)
        if granted:
            self.outputs[stroke.output] = stroke.value

    def _write(self, regulator_kpa: float | None) -> None:
        on = self.vessel.on
        if (on, regulator_kpa, self.outputs) == self._written:
            return
        outputs: dict[str, float | None] = {name: float(name in on) for name in self._safe}
        if REGULATOR in outputs:
            outputs[REGULATOR] = self._safe[REGULATOR] if regulator_kpa is None else regulator_kpa
        self.outputs, self._written = outputs, (on, regulator_kpa, outputs)
