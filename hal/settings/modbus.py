"""The tables of Modbus inputs and outputs."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Annotated, Literal

from msgspec import Meta
from msgspec.structs import force_setattr

from control.cycle.signals import PRESSURES
from hal.presets import PRESETS, InputPreset, OutputPreset, Span
from hal.registers import LIMITS, DataType, WordOrder, word_count
from hal.settings.base import AnalogInput, Claim, Output, Wiring, check_scaling
from hal.settings.bus import Bus, bus_named
from hal.signals import ESTOP
from hal.table import Table

UnitAddress = Annotated[int, Meta(ge=0, le=255)]
WireAddress = Annotated[int, Meta(ge=0, le=65535)]
BitNumber = Annotated[int, Meta(ge=0, le=15)]

COILS, DISCRETE_INPUTS, HOLDING_REGISTERS, INPUT_REGISTERS = 1, 2, 3, 4
"""Modbus tables, each by the function that reads it."""


class SignBit(Table, frozen=True, kw_only=True):
    """A bit of a status word that is set while the value is negative."""

    register: WireAddress
    bit: BitNumber
    function: Literal[3, 4] | None = None
    """By default the value's own."""


class _OnUnit:
    """What follows from a point's place. msgspec takes keys from one base only, so the two
    tables each declare theirs."""

    __slots__ = ()
    address: int
    bit: int | None
    bus: str
    coil: int | None
    register: int | None
    type: DataType

    @property
    @abstractmethod
    def table(self) -> int:
        """The function that reads it."""

    @property
    def start(self) -> int:
        return self.coil or self.register or 0

    @property
    def count(self) -> int:
        return word_count(self.type)

    def check(self, name: str, buses: Mapping[str, Bus]) -> None:
        bus = bus_named(self.bus, buses)
        if bus.url:
            raise ValueError(f'bus {self.bus!r} is an OPC UA server. Use driver = "opcua".')
        if bus.is_rtu and self.address == 0:
            raise ValueError(
                "address cannot be 0 on a serial bus, where it is a broadcast. Give the unit's "
                "own, from 1 to 255."
            )

    def terminal(self) -> str:
        bit = "" if self.bit is None else f", bit {self.bit}"
        kind = {HOLDING_REGISTERS: " (holding)", INPUT_REGISTERS: " (input)"}.get(self.table, "")
        return f"{locate(self)}{kind}{bit}"


class ModbusInput(_OnUnit, AnalogInput, frozen=True, kw_only=True, tag="modbus"):
    bus: str
    address: UnitAddress
    """The unit's address on its bus."""
    function: Literal[1, 2, 3, 4] | None = None
    """1 coil, 2 discrete input, 3 holding register, 4 input register. By default 4, or 1."""
    register: WireAddress | None = None
    """The address on the wire, from 0: a manual's 40001 or 30001 is 0."""
    coil: WireAddress | None = None
    """In place of `register`, from 0."""
    bit: BitNumber | None = None
    """One bit of the register."""
    type: DataType = "uint16"
    word_order: WordOrder = "ABCD"
    """A is the highest byte. CDAB is the usual word swap."""
    active_high: bool | None = None
    """Whether a set bit means 1. It does by default, except for estop."""
    sign: SignBit | None = None
    """Where the sign is, if the register holds only the magnitude."""
    no_value: tuple[float, ...] | None = None
    """Codes that mean no reading. With `scale`, the default is the type's end codes."""
    preset: InputPreset | None = None
    """A known module, in place of `register`, `function` and `raw`."""
    channel: int | None = None
    """With `preset`, the number on the module's terminals."""

    def __post_init__(self) -> None:
        super().__post_init__()
        _apply_preset(self)
        _check_place(self)
        if self.coil is not None and self.table not in (COILS, DISCRETE_INPUTS):
            raise ValueError(f"function {self.function} reads registers, not a coil. Use 1 or 2.")
        if self.bit is not None and (self.table < HOLDING_REGISTERS or self.count > 1):
            raise ValueError("bit is for a 16-bit register, read by function 3 or 4. Remove it.")
        if self.is_bit:
            _refuse_scaling(self)
            if self.sign or self.no_value:
                raise ValueError("is a single bit, so sign and no_value do nothing. Remove them.")
        elif self.active_high is not None:
            raise ValueError("active_high is for a coil, a discrete input or a bit. Remove it.")
        else:
            _check_register_scaling(self)

    @property
    def table(self) -> int:
        return self.function or (INPUT_REGISTERS if self.coil is None else COILS)

    @property
    def is_bit(self) -> bool:
        return self.table in (COILS, DISCRETE_INPUTS) or self.bit is not None

    def is_active_high(self, name: str) -> bool:
        return name != ESTOP if self.active_high is None else self.active_high

    def hazards(self, name: str) -> Iterator[str]:
        yield from _span_hazards(self)
        if (
            name in PRESSURES
            and self.raw
            and self.current_loop
            and self.raw[0] == LIMITS[self.type][0]
        ):
            yield (
                "has its lowest count for 4 mA, so a broken wire reads as no pressure. Set the "
                "module's range to 0-20 mA and correct raw; or, if it is no loop, set "
                "current_loop = false."
            )


class ModbusOutput(_OnUnit, Output, frozen=True, kw_only=True, tag="modbus"):
    bus: str
    address: UnitAddress
    """The unit's address on its bus."""
    function: Literal[5, 6, 15, 16] | None = None
    """By default 5 for a coil, 6 for a register, and 16 for 32 bits."""
    register: WireAddress | None = None
    """A holding register's address on the wire, from 0: a manual's 40001 is 0."""
    coil: WireAddress | None = None
    """In place of `register`, from 0."""
    bit: BitNumber | None = None
    """One bit of the register, whose other bits are left as they are."""
    on_value: float | None = None
    """With `off_value`, the commands that a register takes for on and off."""
    off_value: float | None = None
    raw: Span | None = None
    """What the register holds at the two ends of `range`."""
    scale: float | None = None
    """The signal for one count, in place of `raw`."""
    offset: float = 0.0
    type: DataType = "uint16"
    word_order: WordOrder = "ABCD"
    """A is the highest byte. CDAB is the usual word swap."""
    active_high: bool = True
    """Whether a set coil or bit means 1."""
    read_back: bool = True
    """False for a unit that does not show what it was written. It is rewritten instead."""
    preset: OutputPreset | None = None
    """A known module, in place of `register`, `function` and `raw`."""
    channel: int | None = None
    """With `preset`, the number on the module's terminals."""

    def __post_init__(self) -> None:
        super().__post_init__()
        _apply_preset(self)
        _check_place(self)
        usable = (5, 15) if self.table == COILS else (6, 16) if self.count == 1 else (16,)
        if self.function not in (None, *usable):
            choices = " or ".join(map(str, usable))
            raise ValueError(f"function {self.function} cannot write this. Use {choices}.")
        if self.bit is not None and self.table == COILS:
            raise ValueError("bit is for a register. Remove it.")
        if self.on_value is not None or self.off_value is not None:
            self._check_commands()
        elif self.is_bit:
            _refuse_scaling(self)
        elif not self.active_high:
            raise ValueError(
                "active_high is for a coil or a bit. To reverse a register, swap raw's ends."
            )
        else:
            _check_register_scaling(self)

    def _check_commands(self) -> None:
        if self.on_value is None or self.off_value is None or self.on_value == self.off_value:
            raise ValueError("needs both on_value and off_value. Give two different numbers.")
        scaled = self.raw or self.scale is not None or self.offset or not self.active_high
        if scaled or self.bit is not None or self.table == COILS:
            raise ValueError(
                "on_value and off_value are written to a whole register as they are. Remove coil, "
                "bit, raw, scale, offset and active_high."
            )
        _check_fit("on_value or off_value", (self.on_value, self.off_value), self.type)

    @property
    def table(self) -> int:
        return HOLDING_REGISTERS if self.coil is None else COILS

    @property
    def write_function(self) -> int:
        return self.function or (5 if self.table == COILS else 6 if self.count == 1 else 16)

    @property
    def is_bit(self) -> bool:
        return self.coil is not None or self.bit is not None or self.on_value is not None

    def claims(self) -> Iterator[Claim]:
        kind = "coil" if self.table == COILS else "register"
        for address in range(self.start, self.start + self.count):
            place = f"{kind} {address} of unit {self.address} on {self.bus}"
            if self.bit is None:
                yield Claim(place)
            else:
                yield from (
                    Claim(place, "an output with a bit"),
                    Claim(f"bit {self.bit} of {place}"),
                )

    def hazards(self, name: str) -> Iterator[str]:
        return _span_hazards(self)


Point = ModbusInput | ModbusOutput


def points_of(wiring: Wiring) -> dict[str, Point]:
    return {name: one for name, one in wiring.channels.items() if isinstance(one, Point)}


def locate(point: _OnUnit) -> str:
    kind = ("coil", "discrete input", "register", "register")[point.table - 1]
    return f"{point.bus}, unit {point.address}, {kind} {point.start}"


def _span_hazards(point: Point) -> Iterator[str]:
    """A module's 0-20 mA range given as `raw`, which is for 4 and 20 mA."""
    preset = PRESETS[point.preset] if point.preset else None
    if preset and point.raw == (0, preset.raw[1]) and getattr(point, "current_loop", True):
        yield (
            "raw starts at count 0, which in the module's 0-20 mA range is 0 mA and not 4. Use "
            "that range, and remove raw: the preset gives it."
        )


def _apply_preset(point: Point) -> None:
    if point.preset is None:
        if point.channel is not None:
            raise ValueError("channel needs a preset. Add one, or give register instead.")
        return
    preset = PRESETS[point.preset]
    first, last = preset.channels[0], preset.channels[-1]
    register = point.register if point.channel is None else point.channel - first
    if register is None or register + first not in preset.channels or point.coil is not None:
        raise ValueError(f"preset {point.preset} needs a channel. Give one from {first} to {last}.")
    if point.register not in (None, register):
        raise ValueError("has both channel and register. Remove one.")
    force_setattr(point, "register", register)
    force_setattr(point, "function", point.function or preset.function)
    force_setattr(point, "raw", point.raw or preset.raw)


def _check_place(point: Point) -> None:
    if (point.register is None) == (point.coil is None):
        raise ValueError("needs either register or coil. Give one, counting from 0.")
    if point.start + point.count > 65536:
        raise ValueError(f"a {point.type} does not fit at register 65535. Check the register.")


def _refuse_scaling(point: Point) -> None:
    if point.raw or point.scale is not None or point.offset or point.count > 1:
        raise ValueError("is a single bit, so raw, scale, offset and type do nothing. Remove them.")


def _check_register_scaling(point: Point) -> None:
    if point.raw is None and point.scale is None and point.type != "float32":
        raise ValueError(
            "has no scaling. Give raw and range, each as [at 4 mA, at 20 mA], or scale "
            "(the signal for one count)."
        )
    check_scaling(point)
    _check_fit("raw", point.raw, point.type)


def _check_fit(key: str, values: Span | None, data_type: DataType) -> None:
    low, high = LIMITS[data_type]
    if values and not low <= min(values) <= max(values) <= high:
        raise ValueError(
            f"{key} does not fit a {data_type} ({low:g} to {high:g}). Correct it, or give type."
        )
