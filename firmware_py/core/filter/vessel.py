"""The filter's physical state, and the one gate through which its outputs are switched on.

The state outlives the cycle, the trip and the process. A stage, a step, a hold, `vent` and
`manual` all ask this gate, so the interlocks hold for each of them alike.
"""

import math
from collections.abc import Mapping
from operator import attrgetter

from msgspec import Struct

from control.cycle import stages
from control.cycle.modes import MAY_FEED, MAY_SQUEEZE, Phase
from control.cycle.signals import (
    DISCHARGE,
    FEED_PRESSURE,
    PRESSURES,
    REGULATOR,
    VENT_VALVE,
    Values,
)
from control.cycle.stages import FEED, STAGES, kind_of
from control.cycle.valves import Valve
from control.cycle.venting import LineSettings, LineState, PressureLine, Trust, VentProof
from firmware_py.config import Config
from firmware_py.config.filter import DischargeStage
from firmware_py.config.sequence import limits_of, sequence_of, stage_names, supplies_of
from firmware_py.core.inputs import Inputs
from firmware_py.core.memory import Format, Memory, Unreadable
from firmware_py.protocol.messages import Contents
from firmware_py.signals import OUTPUTS

Signs = tuple[bool, bool | None, float | None]
"""Of a valve: it is told to open, the wire shows that, and its switch."""
NOTHING: frozenset[str] = frozenset()
_CONTENTS: dict[Phase, Contents] = {"empty": "empty", "unknown": "unknown"}
_REGULATOR_SLACK_KPA = 2.0
_VACUUM_SHARE_OF_SPAN = 0.01  # 3.84 mA: NAMUR NE 43 ends measurement at 3.8
_LEAST_VACUUM_KPA = 3.0
_line_state = attrgetter(*LineState._fields)


class _Stored(Struct):
    cycle: int
    """If it is not the last cycle's number, an older release has run the filter since."""
    phase: Phase
    stage: str | None
    lines: dict[str, LineState] | None = None
    """None: any of them may be charged."""
    at_rest: bool = False
    """Every supply and the plates had had their time to shut."""


_FORMAT = Format(_Stored)


class Vessel:
    def __init__(
        self, config: Config, inputs: Inputs, memory: Memory, cycle: int, unfinished: bool
    ) -> None:
        """`cycle` is the last one's number, and `unfinished` says that a restart cut it short."""
        self._inputs, self._memory = inputs, memory
        self._travel_s = config.filter.valve_travel_s
        self._saved: _Stored | None = None
        self._looked_at: object = None
        stored = _recall(config, memory, cycle, unfinished)
        self.phase: Phase = stored.phase
        self.stage = stored.stage
        """Where a cycle that was cut short goes on."""
        self.on = NOTHING
        self.supplies = supplies_of(config)
        self._safe = {n: config.outputs[n].safe_value or 0.0 for n in config.filter_outputs}
        self.clamps = frozenset(
            name for name, safe in self._safe.items() if safe and name not in OUTPUTS
        )
        """The site's own outputs that are safe when on. Any of them may be holding it shut."""
        self._valves = _valves(config, list(self.supplies), stored.at_rest)
        self._supply_valves = [v for name, v in self._valves.items() if name in self.supplies]
        self._seen: object = None
        self._judged: object = None
        """What the valves were last judged on: while that stays the same, so do they."""
        self._granted: frozenset[str] | None = None
        self._travelling = self._quiet = False
        self._at_rest = stored.at_rest
        self._supplied: set[str] = set()
        self._vent_open = VENT_VALVE not in self._safe
        self._shut_off_s = self._told_s = -math.inf
        self._told: set[str] = set()
        self._off = dict.fromkeys(self._valves, 0.5)
        self._off[REGULATOR] = self._safe.get(REGULATOR, 0.0) + _REGULATOR_SLACK_KPA
        self._now_s: float | None = None
        self.dt_s = 0.0
        timed_s = (config.discharge or DischargeStage(time_s=1)).unmeasured_vent_s
        self.proof = VentProof(_lines(config, stored.lines), timed_s)
        self._measured = [
            (n, line) for n, line in self.proof.lines.items() if line.settings.measured
        ]
        early = set()
        for row in sequence_of(config):
            early |= {self.supplies[name].line for name in row.outputs & self.supplies.keys()}
            if row.kind == "feed":
                break
        self._after_feed = [name for name in self.proof.lines if name not in early]

    @property
    def contents(self) -> Contents:
        return _CONTENTS.get(self.phase, "cake")

    def is_open(self, valve: str) -> bool:
        """One that the site lacks is as open as it was asked to be."""
        return self._valves[valve].open if valve in self._safe else valve in self.on

    def update(self, now_s: float, outputs: Values) -> None:
        """With the outputs that have been in force since the last tick."""
        inputs = self._inputs
        self._told_s = now_s if self._now_s is None else self._now_s
        self.dt_s, self._now_s = now_s - self._told_s, now_s
        seen = self.on, outputs, inputs.confirmed, inputs.contacts
        if self._travelling or seen != self._seen:
            self._seen, signs = seen, [self._signs_of(name, outputs) for name in self._valves]
            if self._travelling or (self.on, signs) != self._judged:
                self._judged = self.on, signs
                self._update_valves(now_s, dict(zip(self._valves, signs, strict=True)))
        readings, supplied, quiet = inputs.readings, self._supplied, self._quiet
        for name, line in self._measured:
            reading = readings[name]
            kpa = math.inf if name in inputs.over_range else reading.value
            line.observe(kpa, reading.time_s, name in supplied, quiet)
        self.proof.advance(self.dt_s, supplied, quiet, self._vent_open)

    def _signs_of(self, name: str, outputs: Values) -> Signs:
        switch = self._inputs.values.get(f"{name}_open")
        if name not in outputs:
            return False, False, switch
        wire, off = self._inputs.confirmed.get(name), self._off[name]
        return (outputs[name] or 0.0) > off, None if wire is None else wire.value > off, switch

    def _update_valves(self, now_s: float, signs: Mapping[str, Signs]) -> None:
        lines = self.proof.lines
        for name, valve in self._valves.items():
            valve.update(now_s, *signs[name])
        self._travelling = any(valve.travelling for valve in self._valves.values())
        supplied = {self.supplies[name].line for name in self.on & self.supplies.keys()}
        vent_open = VENT_VALVE not in self._safe or self._valves[VENT_VALVE].open
        if shut_off := self._supplied - supplied:
            self._shut_off_s = now_s
        told = {name for name, (is_told, _, _) in signs.items() if is_told}
        for line in lines.values() if told != self._told else ():
            line.disturbed_s = self._told_s
            if VENT_VALVE in told - self._told:
                line.vent_opened_s = self._told_s
        for name in shut_off:
            lines[name].shut_off_s = self._told_s
        self._told = told
        self._supplied, self._vent_open, self._granted = supplied, vent_open, None
        self._quiet = not supplied and all(valve.shut for valve in self._supply_valves)
        self._at_rest = self._quiet and all(
            v.shut for n, v in self._valves.items() if n != VENT_VALVE
        )

    def forbidden(self, wanted: frozenset[str]) -> str | None:
        """Why what lies in the filter rules these outputs out."""
        kinds = {self.supplies[name].kind for name in wanted & self.supplies.keys()}
        if kinds and DISCHARGE in wanted:
            return "A supply and the discharge must not be open together."
        if "feed" in kinds and self.phase not in MAY_FEED:
            return "The filter may hold a pressed cake, which must not be fed."
        if "squeeze" in kinds and self.phase not in MAY_SQUEEZE:
            return "The chambers are not known to be full, so they must not be pressed."
        return None

    def must_vent(self, wanted: frozenset[str]) -> str | None:
        """The line that a feed about to begin would meet under pressure."""
        opening = (self.supplies.get(name) for name in wanted - self.on)
        if not any(supply and supply.kind == "feed" for supply in opening):
            return None
        return self.proof.under_pressure(but=FEED_PRESSURE) or self.proof.owing_time(
            self._after_feed
        )

    def awaited(self, wanted: frozenset[str]) -> str | None:
        """In words, what must happen before these outputs may be on."""
        supplying = not wanted.isdisjoint(self.supplies)
        if supplying or DISCHARGE in wanted:
            if line := self.must_vent(wanted):
                return f"{line} to be vented"
            for name, valve in self._valves.items():
                if not valve.shut and name not in wanted and (supplying or name != VENT_VALVE):
                    return f"{name} to shut"
            if DISCHARGE in wanted and not self.proof.vented:
                return "the proof that the filter is vented"
        elif VENT_VALVE in wanted and VENT_VALVE not in self.on:
            # A supply that sticks open must not keep the vent shut for longer than it travels.
            shutting = self._supplied or (self._now_s or 0.0) - self._shut_off_s < self._travel_s
            if shutting and not self._quiet:
                return "the supplies to shut"
        return None

    def switch(self, wanted: frozenset[str]) -> str | None:
        """Switch on all of `wanted` and nothing else, or say what they wait for. Meanwhile only
        those stay on that already are, and that neither pressurise nor open the filter."""
        if wanted is self._granted is self.on and (DISCHARGE not in wanted or self.proof.vented):
            return None
        if waiting := self.forbidden(wanted) or self.awaited(wanted):
            relief = {VENT_VALVE} if self.must_vent(wanted) else NOTHING
            self.on = (wanted & self.on).difference(self.supplies, [DISCHARGE]) | relief
            return waiting
        for name in wanted - self.on:
            self._note_opening(name)
        self.on = self._granted = wanted
        return None

    def _note_opening(self, name: str) -> None:
        kind = self.supplies[name].kind if name in self.supplies else None
        if kind == "feed" and self.phase == "empty":
            self.phase, self.stage = "feeding", FEED
        elif kind not in (None, "feed", "step") and self.phase == "fed":
            self.phase = "pressed"
        elif name == DISCHARGE and self.contents == "cake":
            self.phase, self.stage = "opened", stages.DISCHARGE

    def cut_supplies(self) -> None:
        """A stop, a trip, a hold or a skip ends whatever is being supplied."""
        for name in self.on & self.supplies.keys():
            self.proof.lines[self.supplies[name].line].excuse()

    def emptied(self) -> None:
        self.phase, self.stage = "empty", None
        for line in self.proof.lines.values():
            line.forget()

    def save(self, cycle: int) -> None:
        """Each tick; it is written only when it changes."""
        lines = [*map(_line_state, self.proof.lines.values())]
        at_rest = self._at_rest and not self.on and self.phase == "empty"
        if (state := (cycle, self.phase, self.stage, lines, at_rest)) == self._looked_at:
            return
        self._looked_at = state
        by_name = {name: line.state for name, line in self.proof.lines.items()}
        if (stored := _Stored(cycle, self.phase, self.stage, by_name, at_rest)) != self._saved:
            self._saved = stored
            self._memory.save("contents", _FORMAT, stored)


def _recall(config: Config, memory: Memory, cycle: int, unfinished: bool) -> _Stored:
    try:
        stored = memory.load("contents", _FORMAT)
    except Unreadable:
        stored = _Stored(cycle, "unknown", None)
    if memory.lost or memory.storeless:
        stored = _Stored(cycle, "unknown", None)
    elif stored is None or stored.cycle != cycle:
        stored = _from_last_cycle(memory.last_cycle, cycle, unfinished)
    if not config.discharge:
        return _Stored(cycle, "empty", None, stored.lines or {}, stored.at_rest)
    if stored.stage not in stage_names(config):  # the config has changed, or never said
        return _Stored(cycle, stored.phase, None, stored.lines, stored.at_rest)
    return stored


def _from_last_cycle(last: Mapping[str, object] | None, cycle: int, unfinished: bool) -> _Stored:
    """For a store that an older release wrote, which did not keep the filter's state."""
    if cycle == 0:
        return _Stored(cycle, "empty", None, {}, at_rest=True)
    if last is None or last.get("cycle") != cycle:
        return _Stored(cycle, "opened" if unfinished else "unknown", None)
    if last.get("outcome") == "completed":
        return _Stored(cycle, "empty", None, {}, at_rest=True)
    durations_s = last.get("durations_s")
    stage = list(durations_s)[-1] if isinstance(durations_s, dict) and durations_s else FEED
    # How far a feed had come was not kept, so it can be neither finished nor pressed.
    return _Stored(cycle, "opened", None) if stage == FEED else _Stored(cycle, "pressed", stage)


def _valves(config: Config, supplies: list[str], at_rest: bool) -> dict[str, Valve]:
    travel_s = dict.fromkeys([*supplies, VENT_VALVE], config.filter.valve_travel_s)
    travel_s[DISCHARGE] = plate_travel_s(config)
    travel_s.setdefault(REGULATOR, 0.0)  # behind a feed valve, it need only be confirmed
    return {
        name: Valve(time_s, f"{name}_open" in config.inputs, at_rest)
        for name, time_s in travel_s.items()
        if name in config.outputs or f"{name}_open" in config.inputs
    }


def plate_travel_s(config: Config) -> float:
    return (config.discharge and config.discharge.close_time_s) or config.filter.valve_travel_s


def _lines(config: Config, stored: Mapping[str, LineState] | None) -> dict[str, PressureLine]:
    low_kpa, limits_kpa = config.filter.open_below_kpa, limits_of(config).of(None)
    roles = supplies_of(config)
    supplied = {role.line for name, role in roles.items() if name in config.outputs}
    lines = {}
    for name in dict.fromkeys([*PRESSURES, *(role.line for role in roles.values())]):
        kinds = {kind_of(stage) for stage, row in STAGES.items() if row.pressure == name}
        transmitter = config.inputs.get(name)
        vacuum_kpa = low_kpa / 2
        if transmitter and transmitter.range:
            span_kpa = max(transmitter.range) - min(transmitter.range)
            vacuum_kpa = max(_VACUUM_SHARE_OF_SPAN * span_kpa, _LEAST_VACUUM_KPA)
        settings = LineSettings(
            transmitter is not None,
            "squeeze" in kinds,
            "feed" in kinds,
            limits_kpa.get(name),
            -vacuum_kpa,
            config.filter.valve_travel_s,
        )
        # Only diaphragms keep a pressure that nobody has watched: the rest drain.
        unknown = LineState(name in supplied, Trust.NONE if settings.holds else Trust.TIMED)
        lines[name] = PressureLine(
            settings, low_kpa, unknown if stored is None else stored.get(name, LineState())
        )
    return lines
