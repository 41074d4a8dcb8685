"""Analog-to-digital converters on the Pi itself: Linux IIO (ADS1115), and MCP3x08 on SPI."""

import math
import time
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Protocol

from hal.drivers.driver import ATTEMPTS, Driver, Shared
from hal.drivers.faults import PortFault
from hal.interface import GOOD, Reading
from hal.scaling import analog_reading
from hal.settings.base import Wiring, of_kind
from hal.settings.pins import ConverterInput, IioInput, Mcp3x08Input

IIO_DEVICES = Path("/sys/bus/iio/devices")
_ADS_NAMES = ("ads1115", "ads1015")
"""Linux's driver may give either chip the name ads1015."""
_ADS_FULL_SCALES_MV = (6144, 4096, 2048, 1024, 512, 256)
_STEPS_16_BIT, _STEPS_12_BIT = 32768, 2048


class ConverterChannel(Protocol):
    @property
    def settings(self) -> ConverterInput: ...

    def read(self) -> Reading:
        """Opens the chip if need be; raises a PortFault."""

    def close(self) -> None: ...


class IioChannel:
    def __init__(self, settings: IioInput) -> None:
        self.settings = settings
        self._where = f"{settings.device}, channel {settings.channel}"
        self._folder: Path | None = None
        self._is_ads = False

    def read(self) -> Reading:
        try:
            folder = self._folder or self._find()
            counts = float((folder / f"in_voltage{self.settings.channel}_raw").read_text())
            # The scale follows the chip's gain, which another program can change.
            offset = self._attribute(folder, "offset") or 0.0
            scale_mv = self._attribute(folder, "scale")
        except (OSError, ValueError):
            scale_mv = None
        if scale_mv is None:
            self.close()
            raise PortFault(
                f"{self._where} cannot be read through IIO. Check its dtoverlay line, the "
                f"channel, its I2C wiring, and the names in {IIO_DEVICES}."
            )
        full = self._is_ads and counts + 1 in (_STEPS_12_BIT, _STEPS_16_BIT)
        full = full and counts + 1 >= self._ads_steps(scale_mv)
        return _reading(self.settings, (counts + offset) * scale_mv, full, self._where)

    def close(self) -> None:
        self._folder = None

    def _ads_steps(self, scale_mv: float) -> int:
        """Its scale tells the two chips apart, but for 4096 mV on one and 256 mV on the other."""
        fits = [
            steps
            for steps in (_STEPS_16_BIT, _STEPS_12_BIT)
            if any(math.isclose(steps * scale_mv, mv, rel_tol=0.01) for mv in _ADS_FULL_SCALES_MV)
        ]
        if len(fits) == 1:
            return fits[0]
        chip = _name(self._folder.resolve().parent) if self._folder else ""  # its I2C name
        if chip not in _ADS_NAMES and self.settings.raw:
            chip = "ads1015" if max(self.settings.raw) <= min(_ADS_FULL_SCALES_MV) else "ads1115"
        return _STEPS_12_BIT if chip == "ads1015" else _STEPS_16_BIT

    def _find(self) -> Path:
        """By name, because a device's number can change from one boot to the next."""
        folder = IIO_DEVICES / self.settings.device
        if not folder.is_dir():
            found = _named(self.settings.device)
            if len(found) > 1:
                raise PortFault(
                    f"Several IIO devices are named {self.settings.device}. Give device as the "
                    "path of its folder under /sys/bus/i2c/devices."
                )
            folder = found[0] if found else folder
        self._folder = folder = next(folder.glob("iio:device*"), folder)
        self._is_ads = _name(folder) in _ADS_NAMES
        return folder

    def _attribute(self, folder: Path, name: str) -> float | None:
        for prefix in (f"in_voltage{self.settings.channel}", "in_voltage"):
            if (path := folder / f"{prefix}_{name}").exists():
                return float(path.read_text())
        return None


def _named(device: str) -> list[Path]:
    """The folders of that name in IIO or on I2C; failing those, of the driver's other chip."""
    names = {f: {_name(f), _name(f.resolve().parent)} for f in IIO_DEVICES.glob("iio:*")}
    found = [folder for folder, known in names.items() if device in known]
    if found or device not in _ADS_NAMES:
        return found
    return [folder for folder, known in names.items() if known.intersection(_ADS_NAMES)]


def _name(folder: Path) -> str:
    path = folder / "name"
    return path.read_text().strip() if path.exists() else ""


class Mcp3x08Channel:
    def __init__(self, settings: Mcp3x08Input) -> None:
        from hal.drivers.gpio import pin_factory

        self.settings = settings
        self._factory = pin_factory()
        self._where = f"{settings.chip}, channel {settings.channel}"
        self._steps = 1024 if settings.chip == "mcp3008" else 4096
        self._chip: Any = None

    def read(self) -> Reading:
        try:
            self._chip = self._chip or self._open()
            counts = self._chip.raw_value
        except Exception as error:  # each back end fails in its own way
            self.close()
            raise PortFault(
                f"{self._where} cannot be read: {error}. Enable SPI, and add the user to the spi "
                "group."
            ) from None
        millivolts = counts / self._steps * self.settings.reference_v * 1000
        return _reading(self.settings, millivolts, counts >= self._steps - 1, self._where)

    def close(self) -> None:
        chip, self._chip = self._chip, None
        if chip is not None:
            chip.close()

    def _open(self) -> Any:
        import gpiozero

        warnings.filterwarnings("ignore", category=gpiozero.SPISoftwareFallback)
        kind = getattr(gpiozero, self.settings.chip.upper())
        return kind(
            self.settings.channel, device=self.settings.chip_select, pin_factory=self._factory
        )


def _reading(settings: ConverterInput, millivolts: float, full: bool, where: str) -> Reading:
    reading = analog_reading(settings, millivolts, time.monotonic(), where)
    if not full:
        return reading
    reading = reading.replace(over_range=True, uncalibrated=None)
    if reading.quality != GOOD:
        return reading
    detail = f"{where} is at the top of its scale. Fit a smaller shunt, or widen the chip's range."
    return reading.replace(value=None, quality="over_range", detail=detail)


class _ConverterDriver(Driver):
    def __init__(
        self, shared: Shared, place: str, channels: Mapping[str, ConverterChannel]
    ) -> None:
        super().__init__(shared, place, channels)
        self._channels = channels
        self._misses = dict.fromkeys(channels, 0)
        self._interval_s = self._pace.interval_s(one.settings for one in channels.values())
        self._poll_s = 0.0

    def _open(self) -> None:
        """Each channel opens, and fails, by itself."""

    def _close(self) -> None:
        for channel in self._channels.values():
            channel.close()

    def _step(self) -> float:
        began_s = time.monotonic()
        if began_s < self._poll_s:
            return self._poll_s
        for name, channel in self._channels.items():
            try:
                self._publish(name, channel.read())
                self._misses[name] = 0
            except PortFault as fault:
                self.errors += 1
                self._misses[name] += 1
                if self._misses[name] >= ATTEMPTS:
                    self._fail_inputs([name], fault.quality, str(fault))
        self._poll_s = self._pace.next_s(began_s, self._interval_s, time.monotonic() - began_s)
        return self._poll_s


def iio_drivers(shared: Shared, wiring: Wiring) -> Iterator[Driver]:
    inputs = of_kind(wiring.inputs, IioInput)
    yield _ConverterDriver(shared, "IIO", {name: IioChannel(one) for name, one in inputs.items()})


def mcp3x08_drivers(shared: Shared, wiring: Wiring) -> Iterator[Driver]:
    inputs = of_kind(wiring.inputs, Mcp3x08Input)
    yield _ConverterDriver(shared, "SPI", {n: Mcp3x08Channel(one) for n, one in inputs.items()})
