"""The units that a site has, and which part of it carries out each command."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol

from control.cycle.interlocks import TripCause
from firmware_py.config import Config
from firmware_py.config.catalogue import Catalogue
from firmware_py.config.filter import Wash
from firmware_py.config.hazards import warnings
from firmware_py.core.annunciator import Annunciator
from firmware_py.core.column.unit import ColumnUnit
from firmware_py.core.filter import commands as filter_commands
from firmware_py.core.filter.driven import DrivenFilter
from firmware_py.core.filter.observed import ObservedFilter
from firmware_py.core.filter.recorder import CycleRecorder
from firmware_py.core.inputs import Inputs
from firmware_py.core.memory import Memory
from firmware_py.core.optimiser.slurry import why_liquid_is_unknown
from firmware_py.core.settings import Settings
from firmware_py.errors import Refused
from firmware_py.protocol import commands
from firmware_py.protocol.messages import Payload, State
from firmware_py.signals import TAILINGS_VALVE


class PlantUnit(Protocol):
    """A part of the plant that runs and trips by itself."""

    @property
    def outputs(self) -> dict[str, float | None]: ...
    @property
    def state(self) -> State: ...
    def protect(self, now_s: float) -> None: ...
    def step(self, now_s: float) -> None: ...
    def stop(self, shutting_down: bool = False) -> None: ...
    def trip(self, cause: TripCause) -> None: ...
    def reset(self) -> None: ...
    def reconfigure(self, config: Config) -> None: ...
    def published(self) -> dict[str, float | None]: ...


class Site:
    def __init__(
        self, config: Config, events: Annunciator, memory: Memory, catalogue: Catalogue
    ) -> None:
        self.events = events
        events.reserve(config.alarms)
        self.settings = Settings(config, events, memory)
        config = self.settings.config
        self.inputs = Inputs(config, events)
        self.filter: DrivenFilter | ObservedFilter | None = None
        self.driven: DrivenFilter | None = None
        self.column: ColumnUnit | None = None
        self.units: dict[commands.Unit, PlantUnit] = {}
        if config.feed:
            cycles = CycleRecorder(config, events, memory, catalogue)
            if config.drives_filter:
                self.driven = DrivenFilter(config, events, self.inputs, cycles, memory)
            self.filter = self.driven or ObservedFilter(config, events, self.inputs, cycles)
            self.units["filter"] = self.filter
        if config.has_column or TAILINGS_VALVE in config.outputs:
            self.column = self.units["column"] = ColumnUnit(config, events, self.inputs, memory)
        if self.filter and (cycles := self.filter.cycles).is_open:
            self.settings.go_on(cycles.recipe, cycles.labels.get("pressure_kpa"))
            self._reconfigure()
        if lost := memory.lost:
            self.each(lambda unit: unit.trip(TripCause(None, lost)) if unit.outputs else None)

    def each(self, act: Callable[[PlantUnit], None]) -> None:
        for unit in self.units.values():
            try:
                act(unit)
            except Exception as error:
                _blame(unit, error)

    def protect(self, now_s: float) -> None:
        for unit in self.units.values():
            try:
                unit.protect(now_s)
            except Exception as error:
                _blame(unit, error)

    def step(self, now_s: float) -> dict[str, float | None]:
        """Returns the units' outputs, which must not be changed in place."""
        outputs: dict[str, float | None] = {}
        for unit in self.units.values():
            try:
                unit.step(now_s)
            except Exception as error:
                _blame(unit, error)
            outputs = outputs | unit.outputs if outputs else unit.outputs
        return outputs

    def warnings(self) -> list[str]:
        config = self.settings.config
        found = warnings(config)
        for name, table in config.timed_stages.items():
            if (
                isinstance(table, Wash)
                and table.wash_ratio
                and (why := why_liquid_is_unknown(config))
            ):
                found.append(f"[{name}] wash_ratio cannot end the wash. {why}")
        return found

    def actions(self) -> list[str]:
        """Those that mean something here."""
        return [commands.action_of(kind) for kind, row in _COMMANDS.items() if self._has(row.needs)]

    def refusals(self) -> dict[str, dict[str, str | None]]:
        """By unit and action: why it would be refused now."""
        why: dict[str, dict[str, str | None]] = {}
        if self.filter:
            observed: dict[str, str | None] = {"start": None, "stop": None}
            why["filter"] = filter_commands.refusals(self.driven) if self.driven else observed
        if self.column:
            why["column"] = self.column.refusals()
        return why

    def execute(self, command: commands.Command) -> Payload | None:
        """Raises Refused. What it returns is added to the `ack`."""
        row = _COMMANDS[type(command)]
        if not self._has(row.needs):
            raise Refused(_LACKS[row.needs if self.filter or row.needs == "column" else "filter"])
        return row.act(self, command)

    def _has(self, needs: "_Needs") -> bool:
        has = {"filter": self.filter, "valves": self.driven, "column": self.column}
        has["outputs"] = self.driven or self.column
        return needs == "nothing" or has[needs] is not None

    def _named(self, name: commands.Unit | None) -> list[commands.Unit]:
        if name is not None and name not in self.units:
            raise Refused(f"This site has no {name}. Leave out unit.")
        return [name] if name else list(self.units)

    def _start(self, command: commands.Start) -> None:
        """The first unit decides the answer: a column's trip must not hold up the filter."""
        names = self._named(command.unit)
        if not names:
            raise Refused("This site only logs its inputs, so there is nothing to start.")
        self.settings.check_recipe(command.recipe)
        if names[0] == "filter":
            self._start_filter(command)
        if self.column is None or "column" not in names:
            return
        if len(names) == 1:
            self.column.start()
            if not self.filter:
                self._select(command.recipe, None)
        elif self.settings.config.controls_level:
            try:
                self.column.start()
            except Refused as why:
                self.events.event("level", f"Level control did not start. {why}", unit="column")

    def _start_filter(self, command: commands.Start) -> None:
        assert self.filter is not None
        goes_on = self.driven is not None and self.driven.vessel.contents == "cake"
        if isinstance(self.filter, DrivenFilter):
            filter_commands.execute(self.filter, command)
        else:
            self.filter.start()
        cycles = self.filter.cycles
        if not goes_on or not cycles.is_open:
            self._select(command.recipe, command.pressure_kpa)
        labels = {key: getattr(command, key) for key in ("name", "sample", "pressure_kpa")}
        cycles.label({key: value for key, value in labels.items() if value is not None})

    def _select(self, recipe: str | None, hand_set_kpa: float | None) -> None:
        self.settings.select(recipe, hand_set_kpa)
        if self.filter:
            self.filter.cycles.recipe = recipe
        self._reconfigure()

    def _reconfigure(self) -> None:
        self.each(lambda unit: unit.reconfigure(self.settings.config))

    def _stop(self, command: commands.Stop) -> None:
        """A unit that the site lacks is no reason to let anything run."""
        for name, unit in self.units.items():
            if command.unit == name or command.unit not in self.units:
                unit.stop()

    def _reset(self, command: commands.Reset) -> None:
        refusals = []
        for name in self._named(command.unit):
            try:
                self.units[name].reset()
            except Refused as why:
                refusals.append(str(why))
        if refusals:
            raise Refused(" ".join(refusals))

    def _set(self, command: commands.Set) -> None:
        self.settings.set(command.key, command.value)
        self._reconfigure()
        if self.filter:
            self.filter.cycles.optimiser.operator_set(command.key)

    def _sequence(self, command: Any) -> None:
        if "filter" not in self._named(command.unit):
            raise Refused(f"{commands.action_of(command)} is for the filter. Leave out unit.")
        assert self.driven is not None
        filter_commands.execute(self.driven, command)

    def _manual(self, command: commands.Manual) -> None:
        if self.column and (command.output == TAILINGS_VALVE or self.driven is None):
            if command.output != TAILINGS_VALVE or "column" not in self._named(command.unit):
                raise Refused(
                    f"The column's output is {TAILINGS_VALVE}. Leave out unit, and name it."
                )
            self.column.manual(command.value)
        else:
            self._sequence(command)

    def _withdraw(self, command: commands.Withdraw) -> None:
        cycles = self.filter.cycles if self.filter else None
        parts = (self.column, cycles and cycles.optimiser, cycles and cycles.diagnosis)
        if not any(part.withdraw(command.of) for part in parts if part):
            raise Refused(
                f"No entry in force was made by a command with the id {command.of!r}. Give the id "
                "of a recent float, moisture, confirm_fault, answer or replace_part."
            )

    def _float(self, command: commands.Float) -> Payload | None:
        assert self.column is not None
        return self.column.enter(command)

    def _optimise(self, command: commands.Moisture | commands.AcceptAdvice) -> Payload | None:
        assert self.filter is not None
        return self.filter.cycles.optimiser.execute(command)

    def _diagnose(self, command: Any) -> Payload | None:
        assert self.filter is not None
        return self.filter.cycles.diagnosis.execute(command, self.filter.cycles.trace.number)

    def _support(self, command: commands.Support) -> None:
        raise Refused("A support bundle is sent over MQTT, or written by `filterctl support`.")


def _blame(unit: PlantUnit, error: Exception) -> None:
    """An error in one unit trips that unit, and leaves the other running."""
    message = f"Internal error: {error!r:.200}. Report this with a support bundle."
    unit.trip(TripCause(None, message))


_Needs = Literal["nothing", "filter", "valves", "column", "outputs"]
_LACKS: dict[_Needs, str] = {
    "filter": "This site has no filter, which that command is for.",
    "valves": "The site's PLC runs this filter, so only start and stop apply here.",
    "outputs": "This site has no output to drive by hand.",
    "column": "This site has no column. Add [column] and its gauges.",
}


class _Row(NamedTuple):
    needs: _Needs
    act: Callable[[Site, Any], Payload | None]


_COMMANDS: dict[type[commands.Command], _Row] = {
    commands.Start: _Row("nothing", Site._start),
    commands.Stop: _Row("nothing", Site._stop),
    commands.Reset: _Row("nothing", Site._reset),
    commands.Set: _Row("nothing", Site._set),
    commands.Acknowledge: _Row("nothing", lambda site, c: site.events.acknowledge(c.alarm)),
    commands.Shelve: _Row("nothing", lambda site, c: site.events.shelve(c.alarm, c.for_s)),
    commands.Withdraw: _Row("nothing", Site._withdraw),
    commands.Support: _Row("nothing", Site._support),
    commands.Hold: _Row("valves", Site._sequence),
    commands.Resume: _Row("valves", Site._sequence),
    commands.Skip: _Row("valves", Site._sequence),
    commands.Finish: _Row("valves", Site._sequence),
    commands.Vent: _Row("valves", Site._sequence),
    commands.Discharge: _Row("valves", Site._sequence),
    commands.ConfirmEmpty: _Row("valves", Site._sequence),
    commands.Manual: _Row("outputs", Site._manual),
    commands.Moisture: _Row("filter", Site._optimise),
    commands.AcceptAdvice: _Row("filter", Site._optimise),
    commands.ConfirmFault: _Row("filter", Site._diagnose),
    commands.Answer: _Row("filter", Site._diagnose),
    commands.ReplacePart: _Row("filter", Site._diagnose),
    commands.Float: _Row("column", Site._float),
}
