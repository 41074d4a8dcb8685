"""Bytes to frames, for the protocols that send lines of text."""

import re
from collections import deque
from typing import NamedTuple

from hal.drivers.balance.frames import GRAMS_PER_UNIT, Frame, parity_holds, seven_bits
from hal.drivers.balance.layouts import LAYOUTS, NCI_STATUS, FrameLayout, FrameStart
from hal.drivers.balance.neighbours import (
    REPLY_GAP_S,
    OneWeight,
    TrailingChecksum,
    with_nci_status,
    xor,
)

LONGEST_LINE = 80
_SHOP_SCALE_WIDTH = 6  # five digits and a point leave no room for a checksum
_STX, _ETX, _SPACE = 2, 3, 32
_RUNS = re.compile(rb"[\x20-\x7f\xa0-\xff]+|.", re.DOTALL)
"""A run of text or one control character, whatever their top bits."""
_DIGIT = re.compile(r"\d")
_DECIMAL = re.compile(r" ?(?:\d+\.?\d*|\.\d+)")
_ENDS = b"\r\n\x03"
_FLOW_CONTROL = b"\x11\x13"
_CONTROLS = "".join(map(chr, range(32))) + "\x7f"
# CAS's 22-byte form has two binary bytes here, a device number and its lamps.
_CAS_HEAD = re.compile(rb"(?:ST|US|OL),(?:GS|NT),")
_CAS_BINARY = re.compile(rb"((?:ST|US|OL),(?:GS|NT),).[\x80-\xff],", re.DOTALL)


class _Line(NamedTuple):
    frame: Frame
    start: FrameStart = FrameStart.PROVEN
    column: int = 0
    """Where its number ends, if it has one."""
    has_unit: bool = False
    label: str = ""
    awaits_status: bool = False


def _other(text: str) -> _Line:
    return _Line(Frame("other", text=text))


class LineParser:
    """The stream may start in mid-line, so a first line must prove that it is whole."""

    def __init__(self, protocol: str, unit: str, prefers_gross: bool = False) -> None:
        self._layouts = LAYOUTS[protocol]
        self._configured_unit = self._unit = "tonne" if unit == "t" else unit
        self._raw = bytearray()
        self._in_step = self._is_damaged = self._after_etx = False
        self._waiting: _Line | None = None
        """A weight that the next line will prove whole, or give the status of."""
        self._last = _other("")
        self._columns: deque[int] = deque(maxlen=3)
        self._unmarked_decimals: int | None = None
        self._checksum = TrailingChecksum()
        self._one_weight = OneWeight(prefers_gross)

    def feed(self, data: bytes) -> list[Frame]:
        frames: list[Frame] = []
        for run in _RUNS.findall(data):
            byte, code = run[0], run[0] & 0x7F
            if code >= _SPACE:
                self._raw += run[: LONGEST_LINE + 1 - len(self._raw)]
                continue
            binary = len(self._raw) in (6, 7) and _CAS_HEAD.match(self._raw)
            if code == _STX and self._after_etx and len(self._raw) <= 2:
                self._raw.clear()  # the last frame's checksum
            if code in _ENDS and not binary:
                frames += self._end_line(code)
            elif len(self._raw) <= LONGEST_LINE and (binary or code not in _FLOW_CONTROL):
                self._raw.append(byte)
        return frames

    def restart(self) -> None:
        """Bytes have been missed. The unit last seen is still the best guess."""
        self._raw.clear()
        self._in_step, self._is_damaged, self._waiting = False, False, None
        self._one_weight.release()

    def damaged(self) -> list[Frame]:
        """A byte has failed its parity, so the line that it is in says nothing."""
        self._is_damaged = True
        return [Frame("garbled")]

    @property
    def awaits_pause(self) -> bool:
        return bool(not self._in_step or self._awaits_status or self._one_weight.held)

    def pause(self, quiet_s: float) -> list[Frame]:
        """The line has gone quiet, so what comes next is the start of a frame."""
        self._in_step = self._in_step or not self._raw
        if quiet_s < REPLY_GAP_S:
            return []
        frames = self._pass_on(self._release(None)) if self._awaits_status else []
        return frames + self._one_weight.release()

    def finish(self) -> list[Frame]:
        frames = self._end_line(None) + self._pass_on(self._release(None))
        return frames + self._one_weight.release()

    @property
    def _awaits_status(self) -> bool:
        return self._waiting is not None and self._waiting.awaits_status

    def _pass_on(self, lines: list[_Line]) -> list[Frame]:
        frames: list[Frame] = []
        for line in lines:
            frames += self._one_weight.take(line.frame, line.label)
        return frames

    def _end_line(self, end: int | None) -> list[Frame]:
        raw = bytes(self._raw)
        self._raw.clear()
        in_step, self._in_step = self._in_step, True
        damaged, self._is_damaged = self._is_damaged, False
        if cas := _CAS_BINARY.match(raw):
            raw = cas[1] + raw[cas.end() :]
        if framed := end == _ETX or _STX in raw:
            self._after_etx, self._unmarked_decimals = end == _ETX, None
        if not raw or not (line := self._read(raw, damaged)).frame.text.strip():
            return []
        line = self._unless_unmarked(line, framed)
        if line.frame.kind == "weight":
            cut = self._has_lost_its_start(line) or (end is None and self._is_cut_short(line))
            self._last = line
            padded = line.start is FrameStart.PROVEN or " " in line.frame.text[:2]
            self._columns.append(line.column if padded else 0)
            line = _other(line.frame.text) if cut else line
        lines = self._release(line)
        if line.awaits_status or (not in_step and line.start is not FrameStart.PROVEN):
            self._waiting = line._replace(awaits_status=line.awaits_status and in_step)
        else:
            lines.append(line)
        return self._pass_on(lines)

    def _unless_unmarked(self, line: _Line, framed: bool) -> _Line:
        """A bare number is a weight only among others with as many decimals, and unframed."""
        text, before = line.frame.text, self._unmarked_decimals
        if line.start is not FrameStart.UNMARKED or framed:
            if before is not None and _DIGIT.search(text):
                self._unmarked_decimals = None
            return _other(text) if line.start is FrameStart.UNMARKED else line
        self._unmarked_decimals = len(text.strip().partition(".")[2])
        return line if self._unmarked_decimals == before else _other(text)

    def _has_lost_its_start(self, line: _Line) -> bool:
        """In a stream of one fixed width, as when its cable is plugged back in mid-line."""
        fixed = len(self._columns) == self._columns.maxlen and len(set(self._columns)) == 1
        return fixed and line.start is not FrameStart.PROVEN and line.column < self._columns[0]

    def _is_cut_short(self, line: _Line) -> bool:
        text = line.frame.text
        ended = line.has_unit or "?" in text or text.endswith("    ")
        last = self._last.frame.text
        # A header has said all but the unit, and "oz" may be the start of "ozt".
        may_go_on = last[self._last.column :].startswith(text[line.column :])
        return not ended or (
            len(text) < len(last) and (may_go_on or line.start is not FrameStart.PROVEN)
        )

    def _release(self, following: _Line | None) -> list[_Line]:
        """Numbers are right-aligned, so the next line shows whether the first lost its start."""
        first, self._waiting = self._waiting, None
        if first is None:
            return []
        if first.awaits_status:
            status = following.frame.text if following else ""
            if NCI_STATUS.fullmatch(status):
                first = first._replace(frame=with_nci_status(first.frame, status))
            return [first]
        whole = first.start is FrameStart.LIKELY
        if following and following.column > first.column:
            whole = False
        elif following and following.column == first.column:
            # Where lines vary in length, the tail of one can be as long as the next.
            padded = first.frame.text[0] in " +-?"
            whole = whole or (padded and following.start is not FrameStart.PROVEN)
        return [first if whole else _other(first.frame.text)]

    def _read(self, raw: bytes, damaged: bool) -> _Line:
        framed = seven_bits(raw)
        text, after_stx = framed.strip(_CONTROLS), framed.startswith(chr(_STX))
        if damaged or not text or len(raw) > LONGEST_LINE or not parity_holds(raw):
            return _other(text)
        for layout in self._layouts:
            if found := layout.match(text, after_stx):
                break
        else:
            return _other(text)
        if layout.kind != "weight":
            return _Line(Frame(layout.kind, text=text))
        parts = found.groupdict()
        if checksum := parts.get("xor"):
            if int(checksum, 16) != xor(text[:-2].encode()):
                return _Line(Frame("error", text=text))
        elif (
            after_stx
            and found.end("number") == len(text)
            and (len(text) > _SHOP_SCALE_WIDTH or "." not in text)
            and self._checksum.is_in(framed.encode())
        ):
            return _other(text)
        frame = self._weight(layout, parts, text)
        if frame.kind != "weight":
            return _Line(frame)
        label = parts.get("label") or parts.get("legend") or ""
        has_unit = bool(parts.get("unit"))
        return _Line(
            frame, layout.start, found.end("number"), has_unit, label, layout.awaits_status
        )

    def _weight(self, layout: FrameLayout, parts: dict[str, str], text: str) -> Frame:
        if symbol := parts.get("unit"):
            # Some balances print no unit while the weight moves, so the last one is kept.
            self._unit = layout.units.get(symbol, symbol)
            if self._unit == "t" and self._configured_unit == "tonne":
                self._unit = "tonne"
        number = parts["number"]
        if decimals := int(parts.get("decimals") or 0):
            number = f"{number[:-decimals]}.{number[-decimals:]}"
        grams = _grams(number, self._unit)
        if grams is None:
            return Frame("other", text=text)
        moving = parts.get("moving") is not None or (layout.stability == "unit" and not symbol)
        stable = None if layout.stability == "unsaid" and not moving else not moving
        signed = 0.0 - grams if parts.get("sign") == "-" else grams
        return Frame("weight", signed, stable, text)


def _grams(number: str, unit: str) -> float | None:
    """None for a count, a percentage or any other unit that is not known to be a mass."""
    *pounds, last = number.replace("[", "").replace("]", "").replace(",", ".").split(":")
    if not _DECIMAL.fullmatch(last) or bool(pounds) != (unit == "lb:oz"):
        return None
    if pounds:
        return int(pounds[0]) * GRAMS_PER_UNIT["lb"] + float(last) * GRAMS_PER_UNIT["oz"]
    if unit in ("t", "T", "G"):  # a tola or a tonne; tare; gross
        return None
    per_unit = GRAMS_PER_UNIT.get("t" if unit == "tonne" else unit.lower())
    return None if per_unit is None else float(f"{float(last) * per_unit:.12g}")
