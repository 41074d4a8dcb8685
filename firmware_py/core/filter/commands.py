"""What each command does to a filter that filterctl runs.

A command passes the table of modes, then its own check, and after that cannot fail. A check is
also asked with no command, to tell the page which buttons would work; so it changes nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from control.cycle.modes import IN_WORDS, TRANSITIONS
from control.cycle.signals import FEED_PRESSURE, PRESSURES
from firmware_py.config.sequence import SequenceRow
from firmware_py.core.filter.driven import DrivenFilter
from firmware_py.core.filter.manual import plan_stroke
from firmware_py.errors import Refused
from firmware_py.protocol.commands import Command, Discharge, Manual, Start, action_of


def execute(unit: DrivenFilter, command: Command) -> None:
    """Raises Refused, with the filter's state and the commands that would work."""
    action = action_of(command)
    if why := _refusal(unit, action, command):
        works = [other for other, refusal in refusals(unit).items() if refusal is None]
        state = f"The filter is {IN_WORDS[unit.mode]}."
        why = why if why.startswith(state) else f"{why} {state}"
        raise Refused(f"{why} What works now: {', '.join(works)}.")
    following = TRANSITIONS[action][unit.mode]
    _HANDLERS[action].act(unit, command)
    unit.activity = following


def refusals(unit: DrivenFilter) -> dict[str, str | None]:
    """By action: why it would be refused now, leaving its fields aside."""
    reset = unit.reset_refusal() if unit.latch.trip else "Nothing has tripped."
    why = {action: _refusal(unit, action, None) for action in TRANSITIONS}
    return why | {"stop": None, "reset": reset}


def _refusal(unit: DrivenFilter, action: str, command: Command | None) -> str | None:
    mode, check = unit.mode, _HANDLERS[action].check
    if mode not in TRANSITIONS[action]:
        cause = f" {unit.latch.trip['cause']}" if unit.latch.trip else ""
        return f"The filter is {IN_WORDS[mode]}.{cause}"
    return check(unit, command) if check else None


def _not_ready(unit: DrivenFilter, rows: list[SequenceRow], vouched: bool = False) -> str | None:
    names, protection = [row.name for row in rows], unit.protection
    cause = protection.not_ready(names, unit.cycles.goal.inputs, PRESSURES * vouched)
    if cause is None and (unmet := protection.unpermitted(names[:1])):
        cause = unmet.cause
    return f"The filter is not ready. {cause.message}" if cause else None


def _check_start(unit: DrivenFilter, command: Start | None) -> str | None:
    vessel = unit.vessel
    goes_on = vessel.contents == "cake"
    if goes_on and command and command.recipe not in (None, unit.cycles.recipe):
        return "A feed that was cut short goes on with its own recipe. Leave out recipe."
    # Without a discharge the transmitter may stand before the feed valve, and never fall.
    own = FEED_PRESSURE if goes_on or not unit.config.discharge else None
    if line := vessel.proof.under_pressure(but=own):
        return f"Nothing may be fed while {line} shows pressure."
    return _not_ready(unit, unit.sequencer.rows_from(vessel.stage))


def _check_resume(unit: DrivenFilter, command: object) -> str | None:
    vessel = unit.vessel
    if unit.activity == "held":
        return _not_ready(unit, unit.sequencer.ahead, bool(vessel.proof.vouched))
    if vessel.phase == "feeding":
        return _check_start(unit, None)
    if vessel.stage is None:
        return "It is not known where the cycle was cut short."
    return _not_ready(unit, unit.sequencer.rows_from(vessel.stage))


def _go_on(unit: DrivenFilter, command: object) -> None:
    if unit.activity == "held":
        unit.note("resume", "The filter goes on.")
    else:
        unit.sequencer.plan(unit.sequencer.rows_from(unit.vessel.stage))
    unit.attended()


def _check_skip(unit: DrivenFilter, command: object) -> str | None:
    run = unit.sequencer.run
    if run is None:
        return "No stage has begun."
    if unit.activity == "held" and len(unit.sequencer.ahead) == 1:
        return "The last stage cannot be skipped during a hold."
    return run.unskippable()


def _skip(unit: DrivenFilter, command: object) -> None:
    run = unit.sequencer.run
    assert run is not None
    unit.measure()
    unit.cycles.interrupt()
    unit.note("skip", f"{run.row.name} was skipped.")
    if run.skip():
        unit.vessel.cut_supplies()
        unit.vessel.on = unit.vessel.on.difference(unit.vessel.supplies)
        unit.sequencer.advance(unit.now_s, "skip")


def _finish(unit: DrivenFilter, command: object) -> None:
    unit.sequencer.finish()
    unit.note("finish", "The filter stops after this cycle.")


def _discharge_rows(unit: DrivenFilter) -> list[SequenceRow]:
    return [row for row in unit.sequencer.rows if row.kind == "discharge"]


def _is_discharging(unit: DrivenFilter) -> bool:
    return unit.sequencer.run is not None and unit.sequencer.run.row.kind == "discharge"


def _check_discharge(unit: DrivenFilter, command: Discharge | None) -> str | None:
    if not (rows := _discharge_rows(unit)):
        return "This site has no [discharge], so the filter is emptied by hand."
    if unit.activity == "running" and not _is_discharging(unit):
        return "A cycle is in progress. Send stop first."
    return _not_ready(unit, rows, vouched=command is None or command.vented)


def _discharge(unit: DrivenFilter, command: Discharge) -> None:
    if not _is_discharging(unit):
        unit.stop()
        unit.sequencer.plan(_discharge_rows(unit), discharge_only=True)
    if command.vented:
        unit.vessel.proof.vouch()
        unit.note("vent", "The operator has read a gauge, and it shows no pressure.")
    unit.attended()


def _check_confirm_empty(unit: DrivenFilter, command: object) -> str | None:
    if line := unit.vessel.proof.under_pressure():
        return f"It cannot have been emptied while {line} shows pressure."
    cause = unit.inputs.bad_input(PRESSURES)
    return f"A pressure may still stand. {cause.message}" if cause else None


def _confirm_empty(unit: DrivenFilter, command: object) -> None:
    """A supply with no transmitter is still vented before the next feed."""
    unit.stop()
    unit.cycles.interrupted = False
    if unit.vessel.contents != "empty":
        unit.cycles.interrupt()
        unit.cycles.publish()
    for line in unit.vessel.proof.lines.values():
        if line.settings.measured:
            line.clear()
    unit.sequencer.emptied()
    unit.note("contents", "The filter was emptied by hand.")
    unit.attended()


def _check_manual(unit: DrivenFilter, command: Manual | None) -> str | None:
    if not unit.config.gateway.manual:
        return "Manual control is off. Set [gateway] manual = true."
    try:
        stroke = command and plan_stroke(command, unit.config, unit.vessel)
    except Refused as why:
        return str(why)
    cause = unit.against(stroke) if stroke else None
    return f"The filter is not ready. {cause.message}" if cause else None


def _manual(unit: DrivenFilter, command: Manual) -> None:
    stroke = plan_stroke(command, unit.config, unit.vessel)
    unit.begin_stroke(stroke)
    if unit.vessel.contents != "empty":
        unit.cycles.interrupt()
    unit.note("manual", f"{stroke.output} is set to {stroke.value:g} for {command.for_s:g} s.")


class _Handler(NamedTuple):
    check: Callable[[DrivenFilter, Any], str | None] | None
    act: Callable[[DrivenFilter, Any], None]


_HANDLERS = {
    "start": _Handler(_check_start, _go_on),
    "resume": _Handler(_check_resume, _go_on),
    "hold": _Handler(None, lambda unit, command: unit.hold("resume")),
    "skip": _Handler(_check_skip, _skip),
    "finish": _Handler(None, _finish),
    "vent": _Handler(lambda unit, command: unit.cannot_vent(), lambda unit, command: unit.vent()),
    "discharge": _Handler(_check_discharge, _discharge),
    "confirm_empty": _Handler(_check_confirm_empty, _confirm_empty),
    "manual": _Handler(_check_manual, _manual),
}
