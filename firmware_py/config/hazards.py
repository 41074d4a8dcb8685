"""What a config allows but probably does not mean. Each warning gives its remedy."""

import re
from collections.abc import Iterator
from difflib import get_close_matches
from itertools import dropwhile, takewhile

from control.cycle.signals import (
    DISCHARGE,
    FEED_PRESSURE,
    FEED_VALVE,
    REGULATOR,
    VENT_VALVE,
)
from control.cycle.stages import STAGES
from firmware_py import signals
from firmware_py.config.meters import meter_warnings
from firmware_py.config.root import Config
from firmware_py.config.sequence import heading_of, limits_of, sequence_of, supplies_of
from firmware_py.signals import ESTOP, HEARTBEAT, TAILINGS_VALVE
from hal.rules import hazards
from hal.settings import MockInput, MockOutput

_HIGHEST_OPENING_KPA = 100.0
_LONGEST_STALE_S = 10.0
_LIKE_AN_ESTOP = re.compile(r"emergency|not_?(aus|halt)|(^|[_-])e[_-]?stop", re.IGNORECASE)


def warnings(config: Config) -> list[str]:
    checks = [_slow_inputs, _unreachable, _unused, _misspelt, meter_warnings]
    if config.drives_filter:
        checks[:0] = _unprotected, _unvented, _released_clamps, _regulator, _idle_stages
    wiring = hazards(config.buses, config.inputs, config.outputs)
    return list(dict.fromkeys([*(each for check in checks for each in check(config)), *wiring]))


def _unprotected(config: Config) -> Iterator[str]:
    limits = limits_of(config)
    if FEED_PRESSURE not in config.inputs or config.filter.trip_pressure_kpa is None:
        yield (
            "Overpressure cannot trip the feed. It needs [inputs.feed_pressure_kpa] and "
            "[filter] trip_pressure_kpa."
        )
    for row in sequence_of(config):
        if row.pressure is None:
            continue
        limit_kpa, transmitter = (
            limits.of(row.name).get(row.pressure),
            config.inputs.get(row.pressure),
        )
        where = "[filter]" if row.pressure == FEED_PRESSURE else f"[{row.name}]"
        if transmitter and transmitter.range and limit_kpa and max(transmitter.range) < limit_kpa:
            yield (
                f"{where} trip_pressure_kpa ({limit_kpa:g}) is above the range of {row.pressure} "
                f"({max(transmitter.range):g}), so a module that stops at 20 mA would hide an "
                "overpressure. Lower it, or correct the range, which is in kPa."
            )
        if row.pressure == FEED_PRESSURE:
            continue
        if limit_kpa and not transmitter:
            yield f"{where} trip_pressure_kpa cannot trip. It needs [inputs.{row.pressure}]."
        elif row.outputs and not limit_kpa:
            also = "" if transmitter else f", and add [inputs.{row.pressure}]"
            yield f"{where} has no pressure limit. Give it trip_pressure_kpa{also}."


def _unvented(config: Config) -> Iterator[str]:
    opens_kpa = config.filter.open_below_kpa
    if opens_kpa > _HIGHEST_OPENING_KPA:
        yield (
            f"[filter] open_below_kpa ({opens_kpa:g}) lets the filter open under pressure. Give "
            "a value just above the transmitters' error at zero, such as 20."
        )
    if DISCHARGE in config.outputs and VENT_VALVE not in config.outputs:
        yield (
            "Nothing vents the filter before [outputs.discharge] opens it, unless each supply "
            "valve vents as it shuts. Add [outputs.vent_valve]."
        )
    dewaters = any(row.kind != "feed" and row.pressure for row in sequence_of(config))
    if config.cycle.repeat and not config.discharge and (dewaters or DISCHARGE in config.outputs):
        yield (
            "[cycle] repeat feeds the filter again with its cake inside, as there is no "
            "[discharge]. Add that table, or set repeat = false."
        )
    supplies = supplies_of(config)
    for row in sequence_of(config):
        own = row.outputs & config.outputs.keys()
        if row.pressure and own and not own & supplies.keys():
            yield (
                f"{heading_of(row.name)} outputs has no supply, so no interlock holds for "
                f"{', '.join(sorted(own))}. Give the one that pressurises the filter supply = true."
            )


def _released_clamps(config: Config) -> Iterator[str]:
    """An output that is safe when on, and is on in the feed, may be holding the filter shut."""
    rows = list(dropwhile(lambda row: row.kind != "feed", sequence_of(config)))
    for name in sorted(rows[0].outputs.difference(signals.OUTPUTS)) if rows else ():
        for row in takewhile(lambda row: row.kind != "discharge", rows):
            if config.outputs[name].safe_value and name not in row.outputs:
                yield (
                    f"{heading_of(row.name)} switches {name} off before the filter is vented. If "
                    "it holds the filter shut, add it to that table's outputs."
                )


def _regulator(config: Config) -> Iterator[str]:
    regulator = config.outputs.get(REGULATOR)
    if regulator is None:
        return
    if (regulator.safe_value or 0.0) >= config.filter.open_below_kpa:
        behind = "behind the feed valve" if FEED_VALVE in config.outputs else "in the filter"
        yield (
            f"[outputs.{REGULATOR}] safe ({regulator.safe_value:g}) leaves pressure {behind} "
            "after a stop or a trip. Use 0."
        )
    set_kpa = config.feed.pressure_kpa if config.feed else None
    if regulator.range and set_kpa and max(regulator.range) < set_kpa:
        yield (
            f"[outputs.{REGULATOR}] range ends at {max(regulator.range):g}, under [feed] "
            f"pressure_kpa ({set_kpa:g}). Give the range in kPa, or lower the pressure."
        )


def _idle_stages(config: Config) -> Iterator[str]:
    for name, table in config.timed_stages.items():
        valve = DISCHARGE if STAGES[name].kind == "discharge" else STAGES[name].valve
        if valve not in config.outputs and not table.outputs:
            yield f"[{name}] only waits, as there is no [outputs.{valve}]."


def _slow_inputs(config: Config) -> Iterator[str]:
    for name in (each.input for each in config.permissives.values()):
        if config.inputs[name].stale_after_s > _LONGEST_STALE_S:
            yield (
                f"[inputs.{name}] stale_after_s ({config.inputs[name].stale_after_s:g}) would let "
                "the filter run that long on a dead reading. Give a few seconds, such as 2."
            )


def _unreachable(config: Config) -> Iterator[str]:
    real = [name for name, each in config.outputs.items() if not isinstance(each, MockOutput)]
    if not any(name in config.filter_outputs or name == TAILINGS_VALVE for name in real):
        return
    mocked = [name for name, each in config.inputs.items() if isinstance(each, MockInput)]
    by_page = config.web and (config.web.token_file or config.web.token_credential)
    if mocked and config.drives_filter:
        yield f"Real outputs are driven from simulated inputs: {', '.join(mocked)}."
    elif not by_page and not (config.mqtt and config.mqtt.commands):
        yield (
            "Nobody can send stop or reset to this gateway. Give [web] a token_file, or set "
            "[mqtt] commands = true."
        )


def _unused(config: Config) -> Iterator[str]:
    gauges = [name for name in signals.GAUGES if name in config.inputs]
    if not config.has_column and (config.column or gauges):
        yield (
            "There is no froth height. It needs [column], [inputs.column_p1_kpa] and "
            "[inputs.column_p2_kpa]."
        )
    if TAILINGS_VALVE in config.outputs and not config.controls_level:
        yield f"{TAILINGS_VALVE} stays at its safe value. It needs [column] set_point_m."
    copies = [name for name, output in config.outputs.items() if output.source]
    if copies and HEARTBEAT not in config.outputs:
        yield (
            f"Whoever reads {', '.join(copies)} cannot tell when the value is old. Add "
            "[outputs.heartbeat], and have the reader watch it."
        )


def _misspelt(config: Config) -> Iterator[str]:
    absent = [name for name in signals.INPUTS if name not in config.inputs]
    meant = {*signals.INPUTS, *config.referenced_inputs}
    for name in (name for name in config.inputs if name not in meant):
        if ESTOP in absent and _LIKE_AN_ESTOP.search(name):
            yield f"[inputs.{name}] is only logged, and stops nothing. Name it {ESTOP}."
        elif near := get_close_matches(name.lower(), absent, 1, 0.8):
            yield f"[inputs.{name}] is only logged. Did you mean {near[0]}?"
