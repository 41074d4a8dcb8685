"""Raw values to engineering values and back, with NAMUR NE 43 quality. Pure functions."""

import math
from collections.abc import Sequence

from hal.interface import GOOD, Reading
from hal.presets import Span
from hal.registers import LIMITS, pack, unpack, word_count
from hal.settings.base import AnalogInput, MeasuredInput, Scaled
from hal.settings.modbus import ModbusInput, ModbusOutput, locate

LOOP_MA = (4.0, 20.0)
OPEN_BELOW_MA = 1.0
FAILED_LOW_MA = 3.6
FAILED_HIGH_MA = 21.0
RANGE_MARGIN = 0.05
"""How far past `range`, as a share of it, a signal that is not a current loop may read."""
READ_BACK_SHARE = 0.005
"""How far a register may read back from what was written: one step of an 8-bit converter."""
_MOST_MA = 24.0
"""More than any loop module measures."""
_ABSURD = 1e12


def interpolate(value: float, source: Span, target: Span) -> float:
    return target[0] + (value - source[0]) * (target[1] - target[0]) / (source[1] - source[0])


def to_signal(channel: Scaled, raw: float) -> float:
    if channel.raw and channel.range:
        return interpolate(raw, channel.raw, channel.range)
    return raw * (channel.scale or 1.0) + channel.offset


def to_raw(channel: Scaled, value: float) -> float:
    if channel.raw and channel.range:
        return interpolate(value, channel.range, channel.raw)
    return (value - channel.offset) / (channel.scale or 1.0)


def analog_reading(channel: AnalogInput, raw: float, time_s: float, where: str) -> Reading:
    """`where` names the channel in the detail of a bad reading."""
    if not abs(raw) < _ABSURD:
        detail = f"Not a usable number on {where}. Check the instrument, type and word_order."
        return Reading(None, "invalid", time_s, raw if math.isfinite(raw) else None, None, detail)
    value = to_signal(channel, raw)
    if not (channel.raw and channel.current_loop):
        return measured_reading(channel, value, raw, time_s, where)
    current_ma = round(interpolate(raw, channel.raw, LOOP_MA), 6)
    if FAILED_LOW_MA < current_ma < FAILED_HIGH_MA:
        return good_reading(channel, value, raw, time_s).replace(current_ma=current_ma)
    quality, remedy = _loop_fault(current_ma)
    detail = f"{current_ma:.1f} mA on {where}. {remedy}"
    too_high = current_ma >= FAILED_HIGH_MA or _at_top(channel, value)
    return Reading(None, quality, time_s, raw, current_ma, detail, over_range=too_high)


def measured_reading(
    channel: MeasuredInput, value: float, raw: float, time_s: float, where: str
) -> Reading:
    """A value that came in engineering units: bad if well outside `range`."""
    if channel.range:
        share = interpolate(value, channel.range, (0.0, 1.0))
        if not -RANGE_MARGIN <= share <= 1 + RANGE_MARGIN:
            detail = (
                f"{value:.6g} on {where} is outside its range, {min(channel.range):g} to "
                f"{max(channel.range):g}. Check the instrument and its scaling."
            )
            too_high = _at_top(channel, value)
            return Reading(None, "out_of_range", time_s, raw, None, detail, over_range=too_high)
    return good_reading(channel, value, raw, time_s)


def decode_input(
    name: str, point: ModbusInput, words: Sequence[int], time_s: float = 0.0, negative: bool = False
) -> Reading:
    """`words` are the `point.count` registers, or the one bit, at `point.start`."""
    if point.is_bit:
        level = words[0] >> (point.bit or 0) & 1
        return Reading(float(level == point.is_active_high(name)), GOOD, time_s, float(level))
    raw = unpack(words, point.type, point.word_order)
    if _means_no_value(point, raw):
        detail = (
            f"{locate(point)} holds {raw:.10g}, a code for no value. Check the instrument; if "
            "it is a true value, set no_value = []."
        )
        overflowed = raw == LIMITS[point.type][1] and _at_top(point, to_signal(point, raw))
        return Reading(None, "no_value", time_s, raw, None, detail, over_range=overflowed)
    raw = -abs(raw) if negative else _unwrapped(point, raw)
    reading = analog_reading(point, raw, time_s, locate(point))
    saturated = point.raw is not None and raw == LIMITS[point.type][1] and not reading.over_range
    return reading.replace(over_range=True) if saturated and _rises(point) else reading


def _rises(point: ModbusInput) -> bool:
    return to_signal(point, 1.0) > to_signal(point, 0.0)


def _means_no_value(point: ModbusInput, raw: float) -> bool:
    if point.type == "float32":
        return any(math.isclose(raw, code, rel_tol=1e-6) for code in point.no_value or ())
    if point.no_value is not None:  # a manual may give a signed code in hexadecimal, or the reverse
        return any((raw - code) % _codes(point) == 0 for code in point.no_value)
    low, high = LIMITS[point.type]
    return point.scale is not None and (raw == high or raw == low != 0)


def _codes(point: ModbusInput) -> int:
    return 1 << 16 * word_count(point.type)


def _unwrapped(point: ModbusInput, raw: float) -> float:
    """A module's count for a current below zero, read as unsigned, looks like a short circuit."""
    if point.raw and point.current_loop and point.type.startswith("u"):
        signed = raw - _codes(point)
        as_read_ma, signed_ma = (interpolate(one, point.raw, LOOP_MA) for one in (raw, signed))
        if raw >= _codes(point) / 2 and as_read_ma > _MOST_MA and signed_ma > -_MOST_MA:
            return signed
    return raw


def encode_input(name: str, point: ModbusInput, value: float | None) -> list[int]:
    """What a module holds when its instrument measures `value`; None is a broken wire.

    For a `bit`, the word has only that bit, to be combined with its neighbours by OR.
    """
    if point.is_bit:
        level = value is not None and (value >= 0.5) == point.is_active_high(name)
        return [level << (point.bit or 0)]
    if value is not None and point.calibration:
        read, true = zip(*point.calibration, strict=True)
        value = interpolate(value, true, read)
    if point.raw and point.current_loop:
        # A working transmitter saturates inside NE 43's failure limits.
        given_ma = 0.0 if value is None else interpolate(to_raw(point, value), point.raw, LOOP_MA)
        current_ma = 0.0 if value is None else min(max(given_ma, 3.8), 20.5)
        raw = interpolate(current_ma, LOOP_MA, point.raw)
    elif value is None and point.no_value:
        low, raw = LIMITS[point.type][0], point.no_value[0]
        raw = raw if point.type == "float32" else (raw - low) % _codes(point) + low
    elif value is None:
        raw = math.nan if point.type == "float32" else math.inf
    else:
        raw = abs(to_raw(point, value)) if point.sign else to_raw(point, value)
    return pack(raw, point.type, point.word_order)


def encode_output(point: ModbusOutput, value: float) -> list[int]:
    """The registers, or the one coil, that give `value`, held within `range`.

    For a `bit`, the word has only that bit.
    """
    if point.on_value is not None and point.off_value is not None:
        raw = point.on_value if value >= 0.5 else point.off_value
    elif point.is_bit:
        return [int((value >= 0.5) == point.active_high) << (point.bit or 0)]
    else:
        raw = to_raw(point, _within_range(point, value))
    return pack(raw, point.type, point.word_order)


def decode_output(point: ModbusOutput, words: Sequence[int]) -> float:
    """What the actuator does with these registers: below 4 mA it stays at its end."""
    if point.on_value is not None:
        return float(list(words) == encode_output(point, 1))
    if point.is_bit:
        return float(bool(words[0] >> (point.bit or 0) & 1) == point.active_high)
    return _within_range(point, to_signal(point, _raw(point, words)))


def shown_output(name: str, point: ModbusOutput, words: Sequence[int]) -> float | None:
    """What a read-back says of an output, or None if it has no meaning."""
    if point.is_bit and point.on_value is None:
        return decode_output(point, words)
    raw = _raw(point, words)
    if not math.isfinite(raw):
        return None
    if not point.is_switch(name):
        return decode_output(point, words)
    off, on = (_raw(point, encode_output(point, value)) for value in (0, 1))
    for value, level in ((0.0, off), (1.0, on)):
        if abs(raw - level) <= READ_BACK_SHARE * abs(on - off):
            return value
    # A register that takes commands commonly reads back as a plain 0 or 1.
    return raw if raw in (0, 1) else 1.0 if off == 0 else None


def stands_for(name: str, point: ModbusOutput, words: Sequence[int], value: float) -> bool:
    """Whether a read-back is what writing `value` leaves, allowing for a converter's rounding."""
    if point.is_switch(name):
        return shown_output(name, point, words) == (value >= 0.5)
    written = _raw(point, encode_output(point, value))
    low, high = (to_raw(point, end) for end in point.range) if point.range else (0.0, written)
    return abs(_raw(point, words) - written) <= READ_BACK_SHARE * abs(high - low)


def _raw(point: ModbusOutput, words: Sequence[int]) -> float:
    return unpack(words, point.type, point.word_order)


def _within_range(point: ModbusOutput, value: float) -> float:
    return min(max(value, min(point.range)), max(point.range)) if point.range else value


def good_reading(channel: MeasuredInput, value: float, raw: float, time_s: float) -> Reading:
    """`value` is before its calibration."""
    at_top = _at_top(channel, value)
    if channel.calibration is None:
        return Reading(value, GOOD, time_s, raw, over_range=at_top)
    true = calibrated(channel, value)
    return Reading(true, GOOD, time_s, raw, uncalibrated=value, over_range=at_top)


def _at_top(channel: MeasuredInput, value: float) -> bool:
    return channel.range is not None and value >= max(channel.range)


def calibrated(channel: MeasuredInput, value: float) -> float:
    if channel.calibration is None:
        return value
    read, true = zip(*channel.calibration, strict=True)
    return interpolate(value, read, true)


def _loop_fault(current_ma: float) -> tuple[str, str]:
    if current_ma < -OPEN_BELOW_MA:
        return "open_loop", "The current flows backwards: swap the loop's wires at the module."
    if current_ma < OPEN_BELOW_MA:
        return "open_loop", "The loop is open: check its wiring and 24 V supply."
    if current_ma <= FAILED_LOW_MA:
        return "under_range", "The transmitter signals a failure: check it and its supply voltage."
    return "over_range", "The transmitter signals a failure, or the loop is shorted: check both."
