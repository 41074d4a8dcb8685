"""The units that a site has, and what each command does to them."""

from collections.abc import Callable, Mapping
from typing import Any

from control.cycle.interlocks import Breach
from firmware_py import commands
from firmware_py.catalogue import Catalogue
from firmware_py.config import Config
from firmware_py.core.annunciator import Annunciator
from firmware_py.core.column import ColumnUnit
from firmware_py.core.cycles import Cycles
from firmware_py.core.field import Field
from firmware_py.core.filter import DrivenFilter
from firmware_py.core.observer import ObservedFilter
from firmware_py.core.settings import Settings
from firmware_py.errors import Refused
from firmware_py.signals import TAILINGS_VALVE

Unit = DrivenFilter | ObservedFilter | ColumnUnit


class Site:
    def __init__(
        self, config: Config, say: Annunciator, memories: Mapping[str, Any], catalogue: Catalogue
    ) -> None:
        self._say = say
        self.settings = Settings(config, say, memories.get("settings"))
        config = self.settings.config
        self.field = Field(config, say)
        self.filter: DrivenFilter | ObservedFilter | None = None
        self.column: ColumnUnit | None = None
        self.units: dict[commands.Unit, Unit] = {}
        if config.feed:
            cycles = Cycles(config, say, memories, catalogue)
            self.filter = self.units["filter"] = (
                DrivenFilter(config, say, self.field, cycles, memories)
                if config.drives_filter
                else ObservedFilter(config, say, self.field, cycles)
            )
        if config.has_column or TAILINGS_VALVE in config.outputs:
            self.column = self.units["column"] = ColumnUnit(config, say, self.field, memories)

    def each(self, act: Callable[[Unit], None]) -> None:
        """An error in one unit trips that unit, and leaves the other running."""
        for unit in self.units.values():
            try:
                act(unit)
            except Exception as error:
                message = f"Internal error: {error!r:.200}. Report this with a support bundle."
                unit.trip(Breach(None, message))

    def actions(self) -> list[str]:
        """Those that mean something here."""
        common = ["start", "stop", "reset", "set", "acknowledge", "support"]
        of_filter = ["moisture", "accept_advice", "confirm_fault", "answer", "replace_part"]
        return common + of_filter * bool(self.filter) + ["float"] * bool(self.column)

    def execute(self, command: commands.Command) -> None:
        """Raises Refused."""
        match command:
            case commands.Start(unit=name):
                self._start(self._named(name))
            case commands.Stop(unit=name):
                for unit in self._named(name):
                    unit.stop()
            case commands.Reset(unit=name):
                self._reset(self._named(name))
            case commands.Set(key=key, value=value):
                self.settings.set(key, value)
                self.each(lambda unit: unit.reconfigure(self.settings.config))
            case commands.Acknowledge(alarm=alarm):
                self._say.acknowledge(alarm)
            case commands.Float(value_m=value_m):
                if self.column is None:
                    raise Refused("This site has no column. Add [column] and its gauges.")
                self.column.froth.take_float(value_m)
            case _:
                self._advise(command)

    def _advise(self, command: commands.Command) -> None:
        if isinstance(command, commands.Support):
            raise Refused("A support bundle is sent over MQTT, or written by `filterctl support`.")
        if self.filter is None:
            raise Refused("This site has no filter, which that command is for.")
        advisor, doctor = self.filter.cycles.advisor, self.filter.cycles.doctor
        match command:
            case commands.Moisture(cycle=cycle, value_pct=value_pct):
                advisor.moisture(cycle, value_pct)
            case commands.AcceptAdvice():
                advisor.accept()
            case commands.ConfirmFault(cycle=cycle, fault=fault):
                doctor.confirm(cycle, fault)
            case commands.Answer(cycle=cycle, symptom=symptom, present=present):
                doctor.answer(cycle, symptom, present)
            case commands.ReplacePart(part=part):
                doctor.replace_part(part, self.filter.cycles.trace.number)

    def _named(self, name: commands.Unit | None) -> list[Unit]:
        if name is None:
            return list(self.units.values())
        if name not in self.units:
            raise Refused(f"This site has no {name}. Leave out unit.")
        return [self.units[name]]

    def _start(self, units: list[Unit]) -> None:
        """The first unit decides the answer: a column's trip must not hold up the filter."""
        if not units:
            raise Refused("This site only logs its inputs, so there is nothing to start.")
        units[0].start()
        if len(units) > 1 and self.settings.config.controls_level:
            try:
                units[1].start()
            except Refused as why:
                self._say.event("level", f"Level control did not start. {why}", unit="column")

    def _reset(self, units: list[Unit]) -> None:
        refusals = []
        for unit in units:
            try:
                unit.reset()
            except Refused as why:
                refusals.append(str(why))
        if refusals:
            raise Refused(" ".join(refusals))
