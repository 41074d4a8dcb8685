"""Each text protocol's lines, as a table of patterns tried in order.

A pattern must match the whole line. Its groups are `sign`, `number`, `unit`; `moving`, which
is present when the weight is not stable; `label` or `legend`, for net or gross; `decimals`, where
the point is left out; and `xor`, a checksum of all before it.
"""

import re
from collections.abc import Mapping
from enum import Enum, auto
from functools import cache
from typing import Literal, NamedTuple

from hal.drivers.balance.frames import Kind


class FrameStart(Enum):
    """Whether a line of this layout could be the tail of a longer one that means otherwise."""

    PROVEN = auto()
    LIKELY = auto()
    DOUBTFUL = auto()
    UNMARKED = auto()
    """It could as well be a date or a serial number, unless the line before was like it."""


class FrameLayout(NamedTuple):
    kind: Kind
    pattern: str
    start: FrameStart = FrameStart.PROVEN
    stability: Literal["marker", "unit", "unsaid"] = "marker"
    """By "unit", a weight is stable when its unit is printed."""
    units: Mapping[str, str] = {}
    """Unit symbols with a meaning of their own here."""
    needs_stx: bool = False
    awaits_status: bool = False
    """An NCI scale's line of status may follow."""

    def match(self, line: str, after_stx: bool) -> re.Match[str] | None:
        return _compiled(self.pattern).fullmatch(line) if after_stx or not self.needs_stx else None


_compiled = cache(re.compile)
"""On first use: a site needs few of them."""


NCI_STATUS = re.compile(r"S?[0-?][0-?p-\x7f][0-?]?")
# No balance shows more whole digits: a longer run holds a tare, a count or a checksum too.
_DIGITS = r"(?:\d{1,8}(?:[.,]\d*)?|[.,]\d+)"
_NUMBER = rf"(?P<number>\d+: ?{_DIGITS}|{_DIGITS})"
_SIGNED = rf"(?:(?P<sign>[-+]) *)?{_NUMBER}"
_UNIT = r"(?P<unit>lb:oz|[A-Za-z%/#][A-Za-z%/.]{0,4})"
_INDICATOR_UNITS = {"G": "g", "t": "tonne", "T": "tonne"}

_WORDS = (
    FrameLayout("overload", r"(?i)\W*(?:over ?load|over|o-?l|err ?8\.3)\W*"),
    FrameLayout("underload", r"(?i)\W*(?:under ?load|under|u-?l|err ?8\.4)\W*"),
    FrameLayout("error", r"(?i)\W*(?:ES|err(?:or)?(?![a-z]).*)\W*"),
)

_SICS = (
    FrameLayout("weight", rf"S +(?:S|(?P<moving>D)) +{_SIGNED} *{_UNIT} *"),
    FrameLayout("overload", r"S +\+ *"),
    FrameLayout("underload", r"S +- *"),
    FrameLayout("busy", r"[A-Z][A-Z0-9]{0,3} +I *"),
    FrameLayout("error", r"E[STL] *|[A-Z][A-Z0-9]{0,3} +[-+L] *|S +[SD] +(?i:err).*"),
)

# The last digit may be bracketed, as not verified for trade.
_SBI_NUMBER = r"(?P<number>[\d.,]*\[[\d.,]+\]|" + _DIGITS + ")"
_SBI_ID = r"(?P<label>N[12]?|Net|G#?|B)"
_SBI_STATUS = r"(?:Stat)? *"
_SBI = (
    FrameLayout(
        "weight",
        rf"{_SBI_ID} *(?P<sign>[-+ ]) *{_SBI_NUMBER} *{_UNIT} *",
        FrameStart.PROVEN,
        "unit",
    ),
    FrameLayout(
        "weight", rf"{_SBI_ID} *(?P<sign>[-+ ]) *{_SBI_NUMBER}(?<=.{{16}}) *", stability="unit"
    ),
    FrameLayout("weight", rf"(?P<sign>[-+]) *{_SBI_NUMBER} *{_UNIT} *", FrameStart.LIKELY, "unit"),
    FrameLayout(
        "weight",
        rf"(?=.{{9}}\d |.{{10,11}}\])(?P<sign>[-+ ]) *{_SBI_NUMBER}(?: *{_UNIT} *| {{3,4}})",
        FrameStart.LIKELY,
        "unit",
    ),
    FrameLayout("overload", rf"{_SBI_STATUS}\+? *(?:(?i:high)|HH?) *"),
    FrameLayout("underload", rf"{_SBI_STATUS}-? *(?:(?i:low)|LL?) *"),
    FrameLayout("busy", rf"{_SBI_STATUS}(?:C|(?i:cal)\b.*|--+) *"),
    FrameLayout("error", rf"{_SBI_STATUS}(?i:err(?:or)? *\d*|(?:app|dis|prt)\. ?err) *"),
)

_LEGEND = r"(?:G|B/G|B|N|NET|GROSS)"
_OHAUS_TAIL = (
    rf"(?: *(?!{_LEGEND}\b){_UNIT}|(?= *\?)) *(?P<moving>\?)? *(?P<legend>\b{_LEGEND})? *"
    r"(?:\d\d:\d\d:\d\d|Accept|Under|Over)? *"
)
_OHAUS = (
    FrameLayout("weight", rf"(?P<label>(?i:net|gross)): *{_SIGNED}{_OHAUS_TAIL}"),
    FrameLayout(
        "weight", rf"(?:(?= *[-+])|(?= [ \d.,:]{{7}})) *{_SIGNED}{_OHAUS_TAIL}", FrameStart.LIKELY
    ),
    FrameLayout("weight", rf" *{_SIGNED}{_OHAUS_TAIL}", FrameStart.DOUBTFUL),
    *_WORDS,
)

_STATE = r"(?:ST|(?P<moving>US))"
_INDICATOR = (
    FrameLayout(
        "weight",
        rf"{_STATE} ?[,;] ?(?P<label>GS|NT|GR|G |N )[,;]? *{_SIGNED}[,;]? *{_UNIT}? *",
        units=_INDICATOR_UNITS,
    ),
    FrameLayout("underload", r"OL[,;](?:[A-Z ]{2}[,;]?)? *-.*"),
    FrameLayout("overload", r"OL[,;].*"),
)

_KERN = (
    *_SICS,
    FrameLayout(
        "weight",
        rf"(?=.{{11}}\d(?![\d.,]))[ M] *{_SIGNED}(?: +{_UNIT})? *",
        FrameStart.LIKELY,
        "unit",
    ),
    FrameLayout("weight", rf"M? *(?=[-+]){_SIGNED} +{_UNIT} *", FrameStart.DOUBTFUL, "unit"),
    *_INDICATOR,
    *_WORDS,
)

_AND_STANDARD = (
    FrameLayout("weight", rf"{_STATE}[,;] *{_SIGNED}[,;]? *{_UNIT} *"),
    FrameLayout("error", r"EC,E\d+ *"),
)
_AND = (
    *_AND_STANDARD,
    *_INDICATOR,
    FrameLayout("overload", r"SI\+? *|\+9{8,9}| +[HE] *"),
    FrameLayout("underload", r"SI- *|-9{8,9}| +(?:L|-E) *"),
    # The menu's other formats: DP, MT, KF and NU.
    FrameLayout("weight", rf"(?:WT|(?P<moving>US)) +{_SIGNED} *{_UNIT} *"),
    FrameLayout("weight", rf"S(?P<moving>D)? +(?!\+){_SIGNED} *{_UNIT} *", FrameStart.LIKELY),
    FrameLayout("weight", rf"(?=[-+] .{{11,12}}$){_SIGNED} +{_UNIT}? *", FrameStart.LIKELY, "unit"),
    FrameLayout("weight", rf"(?=[-+][\d.,]{{8,9}}$){_SIGNED}", FrameStart.LIKELY, "unsaid"),
)

_RADWAG_MASS = r"S(?:I|UI?)?"
_RADWAG = (
    FrameLayout("weight", rf"{_RADWAG_MASS} *(?P<moving>\?)? +{_SIGNED} +{_UNIT} *"),
    FrameLayout("overload", rf"(?:{_RADWAG_MASS} *)?\^(?: .*)?"),
    FrameLayout("underload", rf"(?:{_RADWAG_MASS} *)?v(?: .*)?"),
    # The print key sends the same without the command's name.
    FrameLayout(
        "weight", rf"(?=.{{11}}\d )(?: |(?P<moving>\?)) +{_SIGNED} +{_UNIT} *", FrameStart.DOUBTFUL
    ),
    FrameLayout("busy", r"[A-Z][A-Z0-9]{0,3} +I *"),
    FrameLayout("error", r"ES *|[A-Z][A-Z0-9]{0,3} +[E^v] *"),
)


def _toledo_status(kind: Kind, bits: int) -> FrameLayout:
    codes = "".join(chr(code) for code in range(32, 127) if code & bits)
    return FrameLayout(kind, rf"\?[{re.escape(codes)}]", needs_stx=True)


# Shop scales, which answer a W: Toledo 8217, with a weight or else a byte of status, and NCI.
_RETAIL = (
    FrameLayout("weight", r"(?P<number>\d{1,3}\.\d{1,3})(?P<label>N)?", needs_stx=True),
    _toledo_status("overload", 2),
    _toledo_status("underload", 4),
    _toledo_status("busy", 127),
    FrameLayout(
        "weight",
        r"(?=[\d.]{6}[KL])(?P<number>\d+\.\d+)(?P<unit>KG|LB)",
        FrameStart.DOUBTFUL,
        "unsaid",
        awaits_status=True,
    ),
)

_GENERIC = (
    *_RETAIL,
    FrameLayout(
        "weight",
        r"(?P<sign>[-+])(?P<number>\d{6})(?P<decimals>[0-4])(?P<xor>[\dA-F]{2})",
        stability="unsaid",
    ),
    *_INDICATOR,
    *_AND_STANDARD,
    *_SICS[:3],
    FrameLayout("weight", rf":W *{_SIGNED} *(?P<unit>kg|lb|oz|g)(?:S|(?P<moving> ?))[ L]*"),
    FrameLayout("underload", r"- *[~_]{3,}.*"),
    FrameLayout("overload", r"\+? *[~^]{3,}.*"),
    *_WORDS,
    # The field of an indicator's frame is never this wide with one blank before its unit.
    FrameLayout(
        "weight", rf"(?=[-+] [ \d.]{{6}}\d \S){_SIGNED} {_UNIT} *", FrameStart.LIKELY, "unsaid"
    ),
    # Zero is zero whatever sign was lost.
    FrameLayout("weight", rf" +(?P<number>0[.,]0+) {_UNIT} *", FrameStart.LIKELY, "unsaid"),
    FrameLayout(
        "weight",
        rf"(?:(?P<label>(?i:net|gross|weight|wt|[nwg]))[:.]?)? *{_SIGNED}{_OHAUS_TAIL}",
        FrameStart.DOUBTFUL,
        "unsaid",
        {"t": "tonne"},
    ),
    # A number alone: padded or signed, or else as a microcontroller prints it.
    FrameLayout(
        "weight", rf"(?=[-+ ]|(?=.*\.).{{8}}$) *{_SIGNED} *", FrameStart.DOUBTFUL, "unsaid"
    ),
    FrameLayout(
        "weight", r"(?P<number>\d{1,6}\.\d+|0|[1-9]\d{0,5}) *", FrameStart.UNMARKED, "unsaid"
    ),
)

LAYOUTS: Mapping[str, tuple[FrameLayout, ...]] = {
    "mt-sics": _SICS,
    "radwag": _RADWAG,
    "and": _AND,
    "sbi": _SBI,
    "kern": _KERN,
    "ohaus": _OHAUS,
    "generic": _GENERIC,
}
