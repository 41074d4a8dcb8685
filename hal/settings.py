"""The config's `[buses]`, `[inputs]` and `[outputs]`."""

from pathlib import Path
from typing import Literal

from hal.table import Positive, Table


class Bus(Table, frozen=True, kw_only=True):
    port: Path
    baud: int = 9600


class Input(Table, frozen=True, kw_only=True, tag_field="driver"):
    range: tuple[float, float] | None = None
    stale_after_s: Positive = 2.0


class MockInput(Input, frozen=True, kw_only=True, tag="mock"):
    pass


class ModbusInput(Input, frozen=True, kw_only=True, tag="modbus"):
    bus: str
    address: int
    function: int = 4
    register: int | None = None
    raw: tuple[float, float] | None = None


class BalanceInput(Input, frozen=True, kw_only=True, tag="balance"):
    port: Path
    protocol: str = "mt-sics"


class Output(Table, frozen=True, kw_only=True, tag_field="driver"):
    range: tuple[float, float] | None = None
    safe: float | Literal["hold"] | None = None

    @property
    def safe_value(self) -> float | None:
        """None holds the output where it is."""
        return None if self.safe == "hold" else self.safe or 0.0


class MockOutput(Output, frozen=True, kw_only=True, tag="mock"):
    pass


class ModbusOutput(Output, frozen=True, kw_only=True, tag="modbus"):
    bus: str
    address: int
    register: int | None = None
    coil: int | None = None
    raw: tuple[float, float] | None = None


class GpioOutput(Output, frozen=True, kw_only=True, tag="gpio"):
    pin: int
    active_high: bool = True


AnyInput = MockInput | ModbusInput | BalanceInput
AnyOutput = MockOutput | ModbusOutput | GpioOutput


def check_wiring(
    buses: dict[str, Bus], inputs: dict[str, AnyInput], outputs: dict[str, AnyOutput]
) -> None:
    """Raise ValueError, naming the table and the remedy, if the tables contradict each other."""
    for kind, channels in (("inputs", inputs), ("outputs", outputs)):
        for name, channel in channels.items():
            if isinstance(channel, ModbusInput | ModbusOutput) and channel.bus not in buses:
                raise ValueError(
                    f"[{kind}.{name}] bus {channel.bus!r} is not defined. "
                    f"Add [buses.{channel.bus}]."
                )
