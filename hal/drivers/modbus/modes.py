"""What the mode that a module reports means for a channel with a preset."""

from msgspec.structs import replace

from hal.presets import PRESETS
from hal.settings import ModbusInput, ModbusOutput


def wrong_mode(point: ModbusInput | ModbusOutput, mode: int) -> str:
    """Why the channel cannot be used in `mode`, or nothing. A `raw` of the user's own overrules."""
    preset = PRESETS[str(point.preset)]
    if mode in preset.modes or point.raw != preset.raw:
        return ""
    return f"The channel is in mode {mode} (0x{mode:02X}), not a current mode. {preset.remedy}"


def in_mode(point: ModbusInput, mode: int) -> ModbusInput:
    """The point with the scaling of `mode`."""
    preset = PRESETS[str(point.preset)]
    if point.raw != preset.raw:
        return point
    return replace(point, raw=preset.modes.get(mode, preset.raw))
