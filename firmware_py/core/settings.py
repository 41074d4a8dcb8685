"""The config in force: the file, then what `set` has changed, then the running recipe."""

from msgspec import Struct, structs

from control.cycle.signals import REGULATOR
from firmware_py.config import Config
from firmware_py.config.rules import changed
from firmware_py.config.settable import bounds, value_of
from firmware_py.config.toml import nearest
from firmware_py.core.annunciator import Annunciator
from firmware_py.core.memory import Format, Memory, Unreadable
from firmware_py.errors import Refused
from firmware_py.protocol.messages import Setting
from firmware_py.signals import unit_of


class _Change(Struct):
    value: float | bool
    file: float | bool
    """The file's value at that time."""


class _Stored(Struct, omit_defaults=True):
    changed: dict[str, _Change]
    since_start: list[str] = []
    """The keys that outrank the running recipe and a pressure set by hand."""


_FORMAT = Format(_Stored)


class Settings:
    """A value that was set outlives a restart, unless the file's value has been edited since.
    No limit or trip level can be set."""

    def __init__(self, config: Config, events: Annunciator, memory: Memory) -> None:
        self.config = self._base = self._file = config
        self._events, self._memory = events, memory
        self._bounds = bounds(config)
        self._changed: dict[str, _Change] = {}
        self._since_start: list[str] = []
        try:
            stored = memory.load("settings", _FORMAT)
        except Unreadable as error:
            events.unreadable("settings", "What had been set by command", error)
        else:
            self._since_start = stored.since_start if stored else []
            self._restore(stored.changed if stored else {})

    def _restore(self, stored: dict[str, _Change]) -> None:
        for key, change in stored.items():
            try:
                if key not in self._bounds or change.file != value_of(self._file, key):
                    raise Refused("The config file has changed.")
                self._apply(key, change.value)
            except Refused as why:
                self._events.event("setting", f"{key} = {change.value} no longer applies. {why}")
        if self._changed != stored:
            self._store()

    def set(self, key: str, value: float | bool) -> None:
        """It outranks a running recipe's value, until the next `start`."""
        before = value_of(self.config, key) if key in self._bounds else None
        self._apply(key, value)
        self._since_start = sorted({*self._since_start, key})
        self._store()
        self._events.event("setting", f"{key} was set to {value} (from {before}).")

    def check_recipe(self, name: str | None) -> None:
        recipes = self._file.recipes
        if name is not None and name not in recipes:
            remedy = nearest(name, recipes) if recipes else "The config has no [recipes.*]."
            raise Refused(f"{name!r} is not a recipe. {remedy}")

    def select(self, recipe: str | None, hand_set_kpa: float | None) -> None:
        """Where there is no regulator, `hand_set_kpa` is the feed's pressure for this run."""
        if self._since_start:
            self._since_start = []
            self._store()
        self.go_on(recipe, hand_set_kpa)

    def go_on(self, recipe: str | None, hand_set_kpa: float | None) -> None:
        """With a run that a restart cut short. Its recipe may have left the file since."""
        values = self._file.recipes.get(recipe or "", {})
        config = changed(self._base, values, self._bounds) if values else self._base
        if hand_set_kpa and config.feed and REGULATOR not in config.outputs:
            feed = structs.replace(config.feed, pressure_kpa=hand_set_kpa)
            config = structs.replace(config, feed=feed)
        since = {key: one.value for key, one in self._changed.items() if key in self._since_start}
        self.config = changed(config, since, self._bounds) if since else config

    def _apply(self, key: str, value: float | bool) -> None:
        try:
            base = changed(self._base, {key: value}, self._bounds)
            self.config = changed(self.config, {key: value}, self._bounds)
        except ValueError as error:
            raise Refused(str(error)) from None
        self._base, self._changed[key] = base, _Change(value, value_of(self._file, key))

    def _store(self) -> None:
        self._memory.save("settings", _FORMAT, _Stored(self._changed, self._since_start))

    def values(self) -> dict[str, float | bool]:
        return {key: value_of(self.config, key) for key in self._bounds}

    def describe(self) -> dict[str, Setting]:
        return {
            key: Setting(
                unit=unit_of(key), min=span[0] if span else None, max=span[1] if span else None
            )
            for key, span in self._bounds.items()
        }
