"""What the firmware sees of any hardware, real or simulated."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

from msgspec import Struct, structs

GOOD = "good"
STALE = "stale"
NO_DATA = "no_data"  # nothing has been read yet

Outputs = Mapping[str, float | None]
"""Engineering values by signal. None leaves an output as it is."""


class HalError(Exception):
    """The hardware cannot be used at all; the message gives the remedy."""


class Reading(Struct, frozen=True, gc=False):
    """An input's latest sample. `value` is None unless `quality` is good."""

    value: float | None
    quality: str
    time_s: float
    """When it was sampled, on the monotonic clock. It repeats until there is a new sample."""
    raw: float | None = None
    current_ma: float | None = None
    detail: str = ""
    """For a bad reading: where, what, and the remedy."""
    uncalibrated: float | None = None
    """The value before its calibration, where it has one."""
    over_range: bool = False
    """The transmitter or its module is at or beyond the top of its range, whatever `quality`."""

    def replace(self, **changes: Any) -> "Reading":
        return structs.replace(self, **changes)


class Confirmed(NamedTuple):
    """What the wire last showed of an output."""

    value: float
    time_s: float
    """Since when it has been so, on the clock of `Reading.time_s`."""


class Hal(Protocol):
    """Opening one starts writing the safe values. Only `close` may wait for a wire.

    The caller keeps the mappings that it is given, so none of them may change afterwards.
    """

    def read(self, now_s: float) -> Mapping[str, Reading]:
        """Every configured input; a sample older than its limit at `now_s` is stale."""

    def write(self, outputs: Outputs) -> None:
        """Hand over every output's wanted value. Called once a tick."""

    def confirmed(self) -> Mapping[str, Confirmed]:
        """The outputs whose state is known. One that cannot be read back counts once its write is
        acknowledged. One that is absent is at fault, or is held and has never been written."""

    def output_faults(self) -> Mapping[str, str]:
        """The outputs that cannot be written at present, each with its cause."""

    def error_count(self) -> int:
        """Failed exchanges with devices since opening."""

    def close(self) -> Mapping[str, str]:
        """Write the safe values, within a bounded time. Returns those that failed, with why."""
