"""The tables of pins and converters on the gateway itself."""

import re
from collections.abc import Iterator, Mapping
from typing import Annotated, Literal

from msgspec import Meta
from msgspec.structs import force_setattr

from hal.settings.base import AnalogInput, Claim, Input, Output, check_scaling
from hal.settings.bus import Bus
from hal.signals import ESTOP, HEARTBEAT
from hal.table import Positive

Name = Annotated[str, Meta(min_length=1, max_length=200)]
Pin = Annotated[int, Meta(ge=0, le=1023)] | Name
_LAST_HEADER_PIN = 27
_SPI_PINS = (9, 10, 11)
_CHIP_SELECT_PINS = (8, 7)
_PI_CHIP = re.compile(r"pinctrl-(bcm\d+|rp1)")
_HIGH_AT_BOOT = (*range(9), 14)  # 14 is the serial console, which idles high
_LOW_AT_BOOT = range(9, 28)


class _OnPin:
    """msgspec takes keys from one base only, so the two tables each declare theirs."""

    __slots__ = ()
    pin: int | str
    chip: str | None

    @property
    def is_bit(self) -> bool:
        return True

    def claims(self) -> Iterator[Claim]:
        number = _bcm_number(self)
        yield Claim(f"pin {self.pin} of {self.chip}" if number is None else f"pin {number}")


class GpioInput(_OnPin, Input, frozen=True, kw_only=True, tag="gpio"):
    pin: Pin
    """A Raspberry Pi's BCM number; or, with `chip`, the line's offset or name."""
    chip: Name | None = None
    """The GPIO chip's label or /dev path, on a gateway that is not a Pi."""
    active_high: bool | None = None
    """Whether a high pin is 1. By default a contact to ground is 1 closed, but estop is 1 open."""
    pull: Literal["up", "down", "none"] | None = None
    """By default a broken wire reads 0, but estop's reads pressed."""

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_pin(self)

    def is_active_high(self, name: str) -> bool:
        if self.active_high is not None:
            return self.active_high
        return (self.pull == "down") != (name == ESTOP)

    def pull_for(self, name: str) -> str:
        return self.pull or ("up" if self.is_active_high(name) == (name == ESTOP) else "down")

    def check(self, name: str, buses: Mapping[str, Bus]) -> None:
        if name == ESTOP and self.pull == ("down" if self.is_active_high(name) else "up"):
            raise ValueError(
                "with this pull and active_high, a broken wire would read as not pressed. Wire "
                "the contact normally closed and remove active_high."
            )


class GpioOutput(_OnPin, Output, frozen=True, kw_only=True, tag="gpio"):
    pin: Pin
    """A Raspberry Pi's BCM number; or, with `chip`, the line's offset or name."""
    chip: Name | None = None
    """The GPIO chip's label or /dev path, on a gateway that is not a Pi."""
    active_high: bool = True
    """False for a relay that a low pin switches on."""
    read_back: bool = True
    """False for a chip that cannot show an output's level."""

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_pin(self)

    def hazards(self, name: str) -> Iterator[str]:
        on_at_boot = _HIGH_AT_BOOT if self.active_high else _LOW_AT_BOOT
        # A watchdog relay heeds edges, not a level.
        if _bcm_number(self) in on_at_boot and not self.safe_value and name != HEARTBEAT:
            level, others = ("high", "16 to 27") if self.active_high else ("low", "4 to 6")
            yield (
                f"is on while a Raspberry Pi boots, which holds pin {self.pin} {level} from "
                f"power-up. Move it to one of pins {others}."
            )


def _check_pin(channel: _OnPin) -> None:
    if channel.chip is None and (isinstance(channel.pin, str) or channel.pin > _LAST_HEADER_PIN):
        raise ValueError(
            f"pin cannot be {channel.pin!r}. Give a BCM number from 0 up to {_LAST_HEADER_PIN}, "
            "without quotes, or add chip."
        )


def _bcm_number(channel: _OnPin) -> int | None:
    """None unless it is known to be on a Raspberry Pi's header."""
    if channel.chip and not _PI_CHIP.fullmatch(channel.chip):
        return None
    digits = str(channel.pin).removeprefix("GPIO")
    return int(digits) if digits.isdecimal() else None


class ConverterInput(AnalogInput, frozen=True, kw_only=True):
    """A channel of an analog-to-digital converter, whose raw value is in millivolts."""

    channel: Annotated[int, Meta(ge=0, le=7)]
    shunt_ohm: Positive | None = None
    """The resistor that the 4-20 mA loop flows through, in place of `raw`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.shunt_ohm is not None:
            across_mv = (4 * self.shunt_ohm, 20 * self.shunt_ohm)
            if self.raw not in (None, across_mv):
                raise ValueError("has both shunt_ohm and raw. Remove one.")
            force_setattr(self, "raw", across_mv)
        if self.raw is None and self.scale is None:
            raise ValueError(
                "has no scaling. Give shunt_ohm and range = [at 4 mA, at 20 mA], or scale "
                "(per millivolt)."
            )
        check_scaling(self)


class IioInput(ConverterInput, frozen=True, kw_only=True, tag="iio"):
    device: Annotated[str, Meta(min_length=1)] = "ads1115"
    """The chip's name, or the absolute path of its folder."""

    def terminal(self) -> str:
        return f"channel {self.channel} of {self.device}"


class Mcp3x08Input(ConverterInput, frozen=True, kw_only=True, tag="mcp3x08"):
    chip: Literal["mcp3008", "mcp3208"]
    chip_select: Literal[0, 1] = 0
    reference_v: Annotated[float, Meta(gt=0, le=5.5)] = 3.3

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.shunt_ohm is not None and 0.021 * self.shunt_ohm > self.reference_v:
            raise ValueError(
                f"shunt_ohm ({self.shunt_ohm:g}) puts more than reference_v on the chip at 21 mA. "
                f"Fit at most {int(self.reference_v / 0.021)} ohm."
            )

    def claims(self) -> Iterator[Claim]:
        for pin in (*_SPI_PINS, _CHIP_SELECT_PINS[self.chip_select]):
            yield Claim(f"pin {pin}", "the MCP3x08's SPI")
        yield Claim(f"chip_select {self.chip_select}", f"an {self.chip}")

    def terminal(self) -> str:
        return f"channel {self.channel} at chip_select {self.chip_select}"
