"""One stage or step of a filter that filterctl runs: what it wants on, and when it ends.

Its clock runs only while its outputs are on, so a wait for a valve takes nothing from it.
"""

from control.cycle.interlocks import TripCause
from control.cycle.signals import CLOTH_WASH, DISCHARGE, FEED_PRESSURE, REGULATOR, VENT_VALVE
from control.cycle.venting import PROOF_S, PROOF_SAMPLES, Trust
from firmware_py.config import Config
from firmware_py.config.filter import DischargeStage, Step, Until, Wash
from firmware_py.config.sequence import SequenceRow, table_of
from firmware_py.core.filter.feed_control import FeedDrive
from firmware_py.core.filter.recorder import CycleRecorder
from firmware_py.core.filter.vessel import Vessel, plate_travel_s
from firmware_py.core.inputs import Inputs
from firmware_py.signals import OUTPUTS

_SLACK_S = 1e-6  # so that rounding does not add a tick to a stage
_MOST_SHUTTINGS = 5
_VENTING = frozenset([VENT_VALVE])
_NOT_VENTED = {
    "pressure": "{line} has not stayed below {kpa:g} kPa. Do not open it. Check the vent valve "
    "and the transmitter.",
    "settling": "{line} has not stayed below {kpa:g} kPa. Do not open it. Check the vent valve "
    "and the transmitter.",
    "unproved": "{line} proves nothing: it was not seen to rise with its supply, or it fell with "
    "no cause. Check it. If a gauge shows no pressure, send discharge with vented = true.",
    "unreadable": "{line} proves nothing, as it is bad or reads a vacuum. Check the transmitter. "
    "If a gauge shows no pressure, send discharge with vented = true.",
    "timed": "the vent has not stood open for [discharge] unmeasured_vent_s, which {line} needs. "
    "Check the vent valve and the supplies.",
}


def vent_limit_s(config: Config) -> float:
    """The longest that venting may take. A timed venting always gets its time."""
    table = config.discharge or DischargeStage(time_s=1)
    timed_s = table.unmeasured_vent_s + 2 * config.filter.valve_travel_s + PROOF_S
    return max(table.vent_timeout_s, timed_s)


def not_vented(vessel: Vessel, open_below_kpa: float) -> TripCause:
    line, why = vessel.proof.obstacle() or ("a supply", "timed")
    words = _NOT_VENTED[why].format(line=line, kpa=open_below_kpa)
    return TripCause(VENT_VALVE, f"The filter did not vent: {words}", "not_vented")


class StageRun:
    """A timed stage. Each other kind adds to it."""

    def __init__(
        self, row: SequenceRow, cycles: CycleRecorder, vessel: Vessel, inputs: Inputs
    ) -> None:
        self.row = row
        self._cycles, self._vessel, self._inputs = cycles, vessel, inputs
        self._went_on_s = cycles.stage_time_s
        self._met_samples, self._sampled_s = 0, 0.0
        self.reconfigure()

    def reconfigure(self) -> None:
        self._table = table_of(self._cycles.config, self.row.name)
        self._least_s: float = getattr(self._table, "min_time_s", None) or 0.0

    def go_on(self) -> None:
        """Its outputs have come on, for the first time or again."""
        self._went_on_s = self._cycles.stage_time_s

    def wanted(self) -> frozenset[str]:
        return self.row.outputs

    def regulator_kpa(self) -> float | None:
        return None

    def flow_set_l_min(self) -> float | None:
        return None

    def waiting_for(self) -> str | None:
        return None

    def unskippable(self) -> str | None:
        awaited = self.waiting_for()
        return awaited and f"{self.row.name} waits for {awaited}, which cannot be skipped."

    def skip(self) -> bool:
        """True if the stage may end at once."""
        return True

    def ended_by(self) -> str | None:
        """Call on each tick on which its clock runs."""
        time_s, met = self._cycles.stage_time_s, self._reading_met()
        if time_s > 0 and time_s >= (self._cycles.planned_s() or 0.0) - _SLACK_S:
            return "time"
        return "until" if met and time_s >= self._least_s else None

    def failure(self) -> TripCause | None:
        """Call on each tick on which its clock runs."""
        return None

    def unfit_to_end(self) -> TripCause | None:
        return None

    def _reading_met(self) -> bool:
        """On several fresh samples in a row, so that a wild one decides nothing."""
        until = self._table.until
        if until is None:
            return False
        reading = self._inputs.readings[until.input if isinstance(until, Until) else until]
        value = reading.value
        if value is None or not (until.met_by(value) if isinstance(until, Until) else value >= 1):
            self._met_samples = 0
        elif reading.time_s != self._sampled_s:
            self._met_samples, self._sampled_s = self._met_samples + 1, reading.time_s
        return self._met_samples >= PROOF_SAMPLES


class WashStageRun(StageRun):
    def ended_by(self) -> str | None:
        cycles, table, ended_by = self._cycles, self._table, super().ended_by()
        assert isinstance(table, Wash)
        washed_l = cycles.wash_l
        if ended_by == "time" or washed_l is None or cycles.stage_time_s < self._least_s:
            return ended_by
        by_ratio_l = (table.wash_ratio or 0.0) * (cycles.cake_liquid_l or 0.0)
        enough = any(litres and washed_l >= litres for litres in (table.wash_l, by_ratio_l))
        return "volume" if enough else ended_by


class StepRun(StageRun):
    """One of the site's own steps, which may wait for an input."""

    @property
    def _step(self) -> Step:
        assert isinstance(self._table, Step)
        return self._table

    def waiting_for(self) -> str | None:
        until = self._step.until
        if not self._step.waits or until is None:
            return None
        return until if isinstance(until, str) else until.input

    def ended_by(self) -> str | None:
        if not self._step.waits:
            return super().ended_by()
        has_stood = self._cycles.stage_time_s >= (self._step.time_s or 0.0) - _SLACK_S
        return "until" if self._reading_met() and has_stood else None

    def failure(self) -> TripCause | None:
        step, waited_s = self._step, self._cycles.stage_time_s - self._went_on_s
        if not (awaited := self.waiting_for()) or waited_s <= max(step.timeout_s, step.time_s or 0):
            return None
        return TripCause(
            None,
            f"The step {self.row.name} has waited {step.timeout_s:g} s for {awaited} in vain. "
            "Check that input and what should move it, then reset and go on.",
            "no_response",
        )


class FeedStageRun(StageRun):
    def __init__(
        self, row: SequenceRow, cycles: CycleRecorder, vessel: Vessel, inputs: Inputs
    ) -> None:
        super().__init__(row, cycles, vessel, inputs)
        self._drive: FeedDrive | None = None
        self._before_l = 0.0
        self._allowed_from_s: float | None = None

    def go_on(self) -> None:
        """The pressure is raised afresh. A feed that had used up its time gets it again."""
        super().go_on()
        cycles, config = self._cycles, self._cycles.config
        assert config.feed is not None
        self._drive = FeedDrive(config) if REGULATOR in config.outputs else None
        self._before_l = (cycles.cake.filtrate_l or 0.0) if self._went_on_s else 0.0
        if self._allowed_from_s is None:
            spent = self._went_on_s >= config.feed.max_time_s - _SLACK_S
            self._allowed_from_s = self._went_on_s if spent else 0.0

    def regulator_kpa(self) -> float | None:
        if self._drive is None:
            return None
        cycles, litres = self._cycles, self._cycles.cake.filtrate_l
        self._drive.config = cycles.config
        kpa = self._drive.regulator_kpa(
            cycles.stage_time_s - self._went_on_s,
            self._inputs.values.get(FEED_PRESSURE),
            None if litres is None else litres - self._before_l,
            cycles.cake.disturbed,
        )
        if kpa != kpa:
            raise ArithmeticError("the flow controller's output is not a number")
        return min(max(kpa, 0.0), cycles.config.filter.max_pressure_kpa or 0.0)

    def flow_set_l_min(self) -> float | None:
        return self._drive.flow_set_l_min if self._drive else None

    def unskippable(self) -> str | None:
        if not self._cycles.stage_time_s:
            return "Nothing has been fed yet."
        return self._shortfall(patience_s=0.0)

    def ended_by(self) -> str | None:
        cycles, feed = self._cycles, self._cycles.config.feed
        assert feed is not None
        if done := cycles.goal.reached():
            return done
        if self._reading_met():
            return "until"
        fed_s = cycles.stage_time_s - (self._allowed_from_s or 0.0)
        return "time" if fed_s > 0 and fed_s >= feed.max_time_s - _SLACK_S else None

    def unfit_to_end(self) -> TripCause | None:
        why = self._shortfall(self._cycles.config.filter.response_time_s)
        remedy = "Check the slurry's supply and the cloth; then reset, and start to go on."
        return TripCause(None, f"{why} {remedy}", "underfilled") if why else None

    def _shortfall(self, patience_s: float) -> str | None:
        """Why the chambers may be too empty to press. With no target, only the pressure tells."""
        cycles, goal = self._cycles, self._cycles.goal
        assert cycles.config.feed is not None
        least_pct = cycles.config.feed.min_fill_pct
        if (share := goal.share) is not None:
            pct = 100 * max(share, 0.0)
            short = pct < least_pct and goal.reached() is None
            words = f"The feed has reached {pct:.0f}% of its target, under [feed] min_fill_pct"
            return f"{words} ({least_pct:g})." if short else None
        line = self._vessel.proof.lines[FEED_PRESSURE]
        squeezes = any(self._vessel.supplies[n].kind == "squeeze" for n in self._supplies())
        if (
            least_pct
            and squeezes
            and line.trust == Trust.NONE
            and cycles.stage_time_s >= patience_s
        ):
            return f"{FEED_PRESSURE} has not risen in this feed, so the chambers may be empty."
        return None

    def _supplies(self) -> set[str]:
        return self._vessel.supplies.keys() & self._cycles.config.outputs.keys()


class DischargeStageRun(StageRun):
    """Vents, opens once that is proved, and shuts again if a pressure comes back."""

    def __init__(
        self, row: SequenceRow, cycles: CycleRecorder, vessel: Vessel, inputs: Inputs
    ) -> None:
        super().__init__(row, cycles, vessel, inputs)
        self._open_s = self._shut_since_s = 0.0
        self._counted_s: float | None = None
        self._skipped = self._was_open = False
        self._shuttings = 0
        # What stays on in a hold or a stop, such as a clamp, is not let go under pressure either.
        own = vessel.on.difference(vessel.supplies, OUTPUTS)
        held = {name for name in own if cycles.config.outputs[name].held}
        self._venting = _VENTING | vessel.clamps | held
        self._opening = row.outputs | {DISCHARGE}
        self._spraying = self._opening | {CLOTH_WASH}

    def go_on(self) -> None:
        super().go_on()
        self._counted_s = self._shut_since_s = self._went_on_s

    def wanted(self) -> frozenset[str]:
        vessel, cycles = self._vessel, self._cycles
        vent_has_stood = self._counted_s is not None and (
            DISCHARGE in vessel.on or cycles.stage_time_s - self._went_on_s >= PROOF_S
        )
        if not vent_has_stood or not vessel.proof.vented:
            return self._venting
        # The cake falls in the first half; spraying the cloth then would wet it.
        sprays = self._open_s >= (cycles.planned_s() or 0.0) / 2 - _SLACK_S
        return self._spraying if sprays else self._opening

    def waiting_for(self) -> str | None:
        if DISCHARGE in self._vessel.on:
            return None
        line, why = self._vessel.proof.obstacle() or ("the filter", "")
        if why in ("unproved", "unreadable"):
            return f"a gauge to be read, as {line} proves nothing"
        return f"{line} to be vented"

    def unskippable(self) -> str | None:
        return None if DISCHARGE in self._vessel.on else "The proof of venting cannot be skipped."

    def skip(self) -> bool:
        """Not before the plates have had time to let the cake fall."""
        self._skipped = True
        return False

    def ended_by(self) -> str | None:
        cycles, time_s = self._cycles, self._cycles.stage_time_s
        if DISCHARGE in self._vessel.on:
            self._shut_since_s = time_s
            if self._vessel.is_open(DISCHARGE):
                self._open_s += time_s - (self._counted_s or 0.0)
        planned_s, met = cycles.planned_s() or 0.0, self._reading_met()
        fallen_s = min(planned_s / 2, plate_travel_s(cycles.config))
        if self._was_open and DISCHARGE not in self._vessel.on:
            self._shuttings += 1
            self._open_s *= self._open_s >= fallen_s  # the cake needs that time on end to fall
        self._counted_s, self._was_open = time_s, DISCHARGE in self._vessel.on
        if self._open_s > 0 and self._open_s >= planned_s - _SLACK_S:
            return "time"
        if self._skipped and self._open_s >= fallen_s:
            return "skip"
        return "until" if met and self._open_s >= max(fallen_s, self._least_s) else None

    def failure(self) -> TripCause | None:
        cycles, proof = self._cycles, self._vessel.proof
        assert cycles.config.discharge is not None
        if self._shuttings >= _MOST_SHUTTINGS:
            return TripCause(
                VENT_VALVE,
                "The filter did not vent: a pressure keeps coming back once it is open. Check the "
                "supplies for leaks, and each transmitter's zero against [filter] open_below_kpa.",
                "not_vented",
            )
        shut_s = cycles.stage_time_s - self._shut_since_s
        if shut_s <= cycles.config.discharge.vent_timeout_s:
            return None
        if (
            shut_s <= vent_limit_s(cycles.config)
            and (proof.obstacle() or ("", "timed"))[1] == "timed"
        ):
            return None
        return not_vented(self._vessel, cycles.config.filter.open_below_kpa)


_RUNS: dict[str, type[StageRun]] = {
    "feed": FeedStageRun,
    "wash": WashStageRun,
    "discharge": DischargeStageRun,
    "step": StepRun,
}


def run_of(row: SequenceRow, cycles: CycleRecorder, vessel: Vessel, inputs: Inputs) -> StageRun:
    return _RUNS.get(row.kind, StageRun)(row, cycles, vessel, inputs)
