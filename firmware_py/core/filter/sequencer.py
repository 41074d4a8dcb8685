"""Steps a filter through the rows of its sequence, and keeps its place when it is cut short."""

from control.cycle.interlocks import TripCause
from control.cycle.signals import DISCHARGE
from control.cycle.stages import FEED
from firmware_py.config.sequence import SequenceRow, sequence_of
from firmware_py.core.filter.protection import Protection, Unmet
from firmware_py.core.filter.recorder import CycleRecorder
from firmware_py.core.filter.stage_run import StageRun, run_of, vent_limit_s
from firmware_py.core.filter.vessel import NOTHING, Vessel, plate_travel_s
from firmware_py.core.inputs import Inputs


class Sequencer:
    def __init__(
        self, cycles: CycleRecorder, vessel: Vessel, inputs: Inputs, protection: Protection
    ) -> None:
        self._cycles, self._vessel = cycles, vessel
        self._inputs, self._protection = inputs, protection
        self.rows = sequence_of(cycles.config)
        self.ahead: list[SequenceRow] = []
        """What is left of this cycle, the present stage first."""
        self.run: StageRun | None = None
        """None until the first of `ahead` has been entered."""
        self._repeats = False
        self._guarded = bool(cycles.config.permissives)
        self.completed = False
        self.unmet: Unmet | None = None
        self.by_hand = False
        """The filter has been fed by hand since the last cycle."""
        self.waiting_for: str | None = None
        self._discharge_only = False
        self.going = False
        """The present stage's outputs are on, and its clock runs."""
        self._waited_s = 0.0

    def rows_from(self, stage: str | None) -> list[SequenceRow]:
        """A feed that no cycle began, as one by hand, still needs the steps before it."""
        if stage is None or (stage == FEED and not self._cycles.is_open):
            return list(self.rows)
        return self.rows[[row.name for row in self.rows].index(stage) :]

    def plan(self, rows: list[SequenceRow], discharge_only: bool = False) -> None:
        self.ahead, self._discharge_only = rows, discharge_only
        self._repeats, self._waited_s = not discharge_only, 0.0
        self.completed = False

    def finish(self) -> None:
        self._repeats = False
        self._cycles.make_last()
        if self.run is None and self.completed:
            self.ahead = []  # between two cycles

    @property
    def limited_stage(self) -> str | None:
        """A discharge begins under pressure; its own limit holds from when the filter opens."""
        if self.run is None or (
            self.run.row.kind == "discharge" and DISCHARGE not in self._vessel.on
        ):
            return None
        return self.run.row.name

    def step(self, now_s: float) -> TripCause | None:
        """Switch the outputs of this tick. `ahead` is empty once the last cycle is over."""
        if self.run and self.going:
            if ended_by := self.run.ended_by():
                if cause := self.run.unfit_to_end():
                    return cause
                self.advance(now_s, ended_by)
            elif cause := self.run.failure():
                return cause
        if self.run is None and self.ahead and not self._cycles.reviewing:
            self._begin(now_s)
        if self.run:
            self.unmet = (
                self._protection.unpermitted([self.run.row.name]) if self._guarded else None
            )
            if self.unmet:
                return None
            self.waiting_for = self._vessel.switch(self.run.wanted())
            if (self.waiting_for is None) != self.going:
                self._set_going(now_s, not self.going)
        return None if self.going else self._count_wait(self._vessel.dt_s)

    def _begin(self, now_s: float) -> None:
        """A cycle begins only once it can move, so that a stop meanwhile leaves no record."""
        cycles, vessel, first = self._cycles, self._vessel, self.ahead[0]
        if not cycles.is_open and not self._discharge_only:
            self.waiting_for = vessel.awaited(first.outputs)
            if self.waiting_for:
                vessel.switch(first.outputs)
                return
            cycles.open(interrupted=self.by_hand or vessel.phase != "empty")
            cycles.count_wait(self._waited_s)
            self.by_hand = False
            if not self._repeats:
                cycles.make_last()
        elif cycles.is_open:
            cycles.interrupt()
        vessel.on |= vessel.clamps  # they are on, and must not drop while the stage waits
        self._enter(now_s, "")

    def _enter(self, now_s: float, ended_by: str) -> None:
        row = self.ahead[0]
        self._cycles.enter(row.name, now_s, ended_by, running=False)
        self.run = run_of(row, self._cycles, self._vessel, self._inputs)
        self.going, self._waited_s = False, 0.0
        self._protection.enter(None)
        if self._vessel.contents == "cake" and not self._discharge_only:
            self._vessel.stage = row.name

    def _set_going(self, now_s: float, going: bool) -> None:
        if going == self.going or self.run is None:
            return
        self.going = going
        self._cycles.run_clock(now_s, going)
        self._protection.enter(self.run.row.name if going else None)
        if going:
            self._waited_s = 0.0
            self.run.go_on()
        else:
            self._cycles.interrupt()

    def _count_wait(self, dt_s: float) -> TripCause | None:
        if self.waiting_for is None:
            self._waited_s = 0.0
            return None
        self._waited_s += dt_s
        self._cycles.count_wait(dt_s)
        config = self._cycles.config
        limit_s = vent_limit_s(config) + plate_travel_s(config) + config.filter.valve_travel_s
        if self._waited_s <= limit_s:
            return None
        return TripCause(
            None,
            f"The sequence has waited {limit_s:g} s in vain for {self.waiting_for}. Check that, "
            "then reset.",
            "no_response",
        )

    def advance(self, now_s: float, ended_by: str) -> None:
        """The present stage is over."""
        cycles, vessel, row = self._cycles, self._vessel, self.ahead.pop(0)
        if row.kind == "feed":
            vessel.phase = "fed"
        elif row.kind == "discharge":
            self.emptied()
        if self.ahead:
            self._enter(now_s, ended_by)
            return
        self._leave()
        cycles.finish(ended_by, same_outcome=self._discharge_only)
        if self._repeats and not cycles.is_last and cycles.config.cycle.repeat:
            self.plan(list(self.rows))
        self.completed = True

    def emptied(self) -> None:
        """The cake is out, and with it whatever was fed by hand."""
        self._vessel.emptied()
        self.by_hand = False

    def pause(self, now_s: float) -> None:
        self._vessel.cut_supplies()
        self._set_going(now_s, False)
        if self.run:
            self._cycles.interrupt()
        self.waiting_for = None

    def cut_short(self, ended_by: str, cause: TripCause | None, shutting_down: bool) -> None:
        self.ahead, self.completed = [], False
        self._vessel.cut_supplies()
        self._leave()
        inside = self._vessel.contents != "empty"
        self._cycles.finish(ended_by, cause, shutting_down, cake_inside=inside)

    def _leave(self) -> None:
        self.run, self.going, self.waiting_for = None, False, None
        self._vessel.on = NOTHING
        self._vessel.proof.vouched.clear()
        self._protection.enter(None)
        if not self._cycles.config.discharge:
            self._vessel.emptied()
