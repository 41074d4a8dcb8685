"""From the words of a read to readings, given each module's mode and each value's sign. No I/O."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

from msgspec.structs import replace

from hal.drivers.modbus.jobs import SIGN, Points, ReadJob
from hal.interface import GOOD, Reading
from hal.presets import PRESETS
from hal.scaling import decode_input
from hal.settings.modbus import ModbusInput, Point, locate


class Decoder:
    def __init__(self, points: Points) -> None:
        self._configured = points
        self.points: dict[str, Point] = dict(points)
        """Each with the scaling of the mode that it was last seen in."""
        self.wrong_modes: dict[str, str] = {}
        """Why a channel cannot be used."""
        self.unscaled: set[str] = set()
        """Those in a mode whose counts have no known meaning."""
        self._signs: dict[str, tuple[bool, float]] = {}
        self._decoded = lru_cache(maxsize=512)(self._decode)
        """A transmitter keeps returning to the same few counts."""

    def take_mode(self, name: str, mode: int) -> None:
        point = self._configured[name]
        preset = PRESETS[str(point.preset)]
        if point.raw != preset.raw:
            return  # the user's own overrules
        raw = preset.modes.get(mode) or preset.refused_modes.get(mode)
        if (scaled := replace(point, raw=raw or preset.raw)) != self.points[name]:
            self.points[name] = scaled
            self._decoded.cache_clear()
        (self.unscaled.discard if raw else self.unscaled.add)(name)
        if mode in preset.modes:
            self.wrong_modes.pop(name, None)
        else:
            self.wrong_modes[name] = (
                f"{locate(point)}: The channel is in mode {mode} (0x{mode:02X}), which cannot be "
                f"used. {preset.remedy}"
            )

    def readings(
        self, read: ReadJob, words: Sequence[int], now_s: float
    ) -> Iterator[tuple[str, Reading]]:
        """A value whose sign is not known yields nothing."""
        for key, own in read.share(words):
            name = key.removesuffix(SIGN)
            point = self.points[name]
            assert isinstance(point, ModbusInput)
            if point.sign and key != name:
                self._signs[name] = bool(own[0] >> point.sign.bit & 1), now_s
            elif why := self.wrong_modes.get(name):
                yield name, Reading(None, "wrong_mode", now_s, float(own[0]), detail=why)
            elif not point.sign:
                yield name, self._decoded(name, *own).replace(time_s=now_s)
            elif name in self._signs:
                negative, read_s = self._signs[name]
                if now_s - read_s < point.stale_after_s / 2:
                    yield name, decode_input(name, point, own, now_s, negative)

    def forget_sign(self, name: str) -> None:
        self._signs.pop(name, None)

    def _decode(self, name: str, *words: int) -> Reading:
        point = self.points[name]
        assert isinstance(point, ModbusInput)
        reading = decode_input(name, point, words)
        # In a 4-20 mA mode the lowest count is also what a broken wire gives.
        if reading.raw or reading.quality != GOOD or point.raw == self._configured[name].raw:
            return reading
        detail = (
            f"{locate(point)} is at its lowest count, which in this mode may be a broken wire. "
            f"{PRESETS[str(point.preset)].remedy}"
        )
        return Reading(None, "under_range", reading.time_s, 0.0, reading.current_ma, detail)
