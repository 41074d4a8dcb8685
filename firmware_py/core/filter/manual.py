"""One output of an idle filter, driven by hand for a bounded time."""

from typing import NamedTuple

from control.cycle.signals import DISCHARGE, FEED_VALVE, REGULATOR
from control.cycle.stages import FEED
from firmware_py.config import Config
from firmware_py.config.sequence import sequence_of
from firmware_py.config.toml import nearest
from firmware_py.core.filter.vessel import Vessel
from firmware_py.errors import Refused
from firmware_py.protocol.commands import Manual

LONGEST_S = 600.0


class Stroke(NamedTuple):
    output: str
    value: float
    for_s: float
    """From when it comes on, which may wait for another valve to shut."""
    wanted: frozenset[str]
    stages: list[str]
    """Those that use the output. Their permissives and their readings guard it."""


def plan_stroke(command: Manual, config: Config, vessel: Vessel) -> Stroke:
    """Raises Refused."""
    name, value = command.output, float(command.value)
    if name not in config.filter_outputs:
        raise Refused(
            f"{name} is not an output of the filter. {nearest(name, config.filter_outputs)}"
        )
    most = config.filter.max_pressure_kpa or 0.0
    if name == REGULATOR and not 0 <= value <= most:
        raise Refused(f"{name} cannot be {value:g}. Choose from 0 to {most:g} kPa.")
    if name != REGULATOR and value not in (0, 1):
        raise Refused(f"{name} cannot be {value:g}. Use 0 or 1.")
    if command.for_s is None or command.for_s > LONGEST_S:
        raise Refused(f"manual needs for_s, of up to {LONGEST_S:g} s. The output then goes safe.")
    rows = [
        row
        for row in sequence_of(config)
        if name in row.outputs or (row.kind == "discharge" and name == DISCHARGE)
    ]
    if not value and name in vessel.clamps and vessel.proof.charged:
        raise Refused(f"{name} is safe when on, so it stays on until the filter is vented.")
    wanted = {name} if value else set()
    # With no valve of its own, a stage is supplied by whichever of its outputs is on.
    for row in rows if value and name not in vessel.supplies else ():
        if not row.outputs & vessel.supplies.keys() & config.outputs.keys():
            wanted |= row.outputs & vessel.supplies.keys() - {REGULATOR}
        if row.kind == "discharge" and name in getattr(config.discharge, "outputs", ()):
            wanted.add(DISCHARGE)  # it may be what opens the filter, so it needs the proof
    if value and name == REGULATOR and name in vessel.supplies:
        wanted.add(FEED_VALVE)
    _check_cake(frozenset(wanted), vessel)
    return Stroke(name, value, command.for_s, frozenset(wanted), [row.name for row in rows])


def _check_cake(wanted: frozenset[str], vessel: Vessel) -> None:
    if why := vessel.forbidden(wanted):
        raise Refused(why)
    kinds = {vessel.supplies[name].kind for name in wanted & vessel.supplies.keys()}
    if "feed" in kinds and vessel.contents == "cake" and vessel.stage != FEED:
        raise Refused("The chambers are full, and must not be fed again.")
    if kinds - {"feed"} and vessel.phase in ("feeding", "opened", "unknown"):
        raise Refused("What lies in the filter is no finished cake, so it must not be pressurised.")
    if line := vessel.must_vent(wanted):
        raise Refused(f"The filter must not be fed while {line} may be under pressure.")
    if DISCHARGE in wanted and not vessel.proof.vented:
        raise Refused("The filter is not proved to be vented, so it must not open.")
