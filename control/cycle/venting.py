"""The proof that a filter is vented. All of it is our own rule; see docs/safety.md.

Each supply charges a line. The filter is vented when every supply is shut, every transmitter
reads low and steady on fresh samples, and each charged line has paid what its `Trust` asks:

    FULL   it rose well, and fell smoothly when a valve let it    nothing more
    TIMED  there is no transmitter, or it has behaved oddly       the vent's time as well
    NONE   it never rose, or it died under pressure               a person's word, and that time
"""

import math
from collections.abc import Collection, Mapping
from enum import IntEnum
from typing import NamedTuple

PROOF_S = 1.0
PROOF_SAMPLES = 3
"""A slow transmitter repeats its last sample, so time alone would let one sample decide."""
RISEN_FACTOR = 2.0
"""Of `open_below_kpa`. A 16 bar line that is ranged in bar stays under this."""
FULL_SHARE_OF_LIMIT = 0.2
"""A line that is ranged in psi shows at most a seventh of its limit."""
COLLAPSE_RATIO = 4.0
"""Stored pressure does not fall by this factor between two samples; a failing signal does."""
FALL_SHARE, FALL_WITHIN_S = 0.75, 5.0
"""A pressure that drops to this share within this time is falling; otherwise it stands."""
QUICK_FALL_S = 8.0
"""From half its peak to nothing. No leak is so quick, so with no cause it is the transmitter."""
BRIEF_SUPPLY_S = 0.5
"""Diaphragms that were supplied for no longer have had no chance to show it."""
ANSWER_S = 2.0
"""Beyond a valve's travel: how late a fall may begin and still be that valve's doing."""
STEADY_SHARE = 0.5
"""Of `open_below_kpa`. A reading that still falls faster may be passing a false zero."""


class Trust(IntEnum):
    NONE = 0
    TIMED = 1
    FULL = 2


class LineSettings(NamedTuple):
    measured: bool
    holds: bool
    """It keeps its pressure until vented, as diaphragms do. The others drain through the cloth."""
    liquid: bool
    """Its pressure may rightly collapse as its supply shuts."""
    limit_kpa: float | None
    vacuum_kpa: float
    """A vented line cannot read below this."""
    travel_s: float


class LineState(NamedTuple):
    """What outlives a restart."""

    charged: bool = False
    trust: Trust = Trust.NONE
    showing: bool = False
    """A line that holds its pressure was last seen with some."""


class PressureLine:
    def __init__(self, settings: LineSettings, low_kpa: float, state: LineState) -> None:
        """Nobody watched the pressure during a restart, so full trust has to be earned again."""
        self.settings = settings
        self.charged, self.showing = state.charged, state.showing
        self.trust = min(state.trust, Trust.TIMED) if settings.measured else Trust.TIMED
        self.supplied_s = math.inf if state.charged else 0.0
        self.kpa: float | None = None
        self.shut_off_s = self.vent_opened_s = self.disturbed_s = -math.inf
        """When its own supply was told to shut, the vent to open, and any valve to move."""
        self._needs_vent = False
        """It has been seen to hold until vented, so shutting its supply explains no fall."""
        self._low_kpa = low_kpa
        self._risen_kpa = RISEN_FACTOR * low_kpa
        self._full_kpa = FULL_SHARE_OF_LIMIT * (settings.limit_kpa or 0.0)
        self._ceiling = Trust.FULL
        self._peak_kpa = 0.0
        self._above_half_s = math.inf if state.showing else -math.inf
        self._excused = False
        self._sampled_s = -math.inf
        self._last_two_kpa: tuple[float | None, float | None] = None, None
        self._two_before_s = self._one_before_s = -math.inf
        self._median_kpa = self._level_kpa = math.inf if state.showing else 0.0
        self._level_s = -math.inf
        self._fall: Trust | None = None
        """What a fall in progress is worth, by its cause."""
        self._low_since: tuple[float, float] | None = None
        self._low_samples = 0

    @property
    def state(self) -> LineState:
        return LineState(self.charged, min(self.trust, Trust.TIMED), self.showing)

    @property
    def under_pressure(self) -> bool:
        return self.kpa is not None and self.kpa >= self._low_kpa

    @property
    def unreadable(self) -> bool:
        return self.kpa is None or self._median_kpa < self.settings.vacuum_kpa

    @property
    def low(self) -> bool:
        if self._low_since is None or self._low_samples < PROOF_SAMPLES:
            return False
        return self._sampled_s - self._low_since[0] >= PROOF_S - 1e-6

    def observe(self, kpa: float | None, sampled_s: float, supplied: bool, quiet: bool) -> None:
        """`quiet`: every supply is shut."""
        self.kpa = kpa
        fresh = sampled_s != self._sampled_s
        if kpa is not None and fresh:
            self._two_before_s, self._one_before_s = self._one_before_s, self._sampled_s
            self._sampled_s, (low, high) = sampled_s, self._last_two_kpa
            self._last_two_kpa = high, kpa
            if low is not None and high is not None:
                # The median of three, so that one wild sample decides nothing.
                if low > high:
                    low, high = high, low
                self._judge(low if kpa < low else high if kpa > high else kpa, supplied)
        if kpa is None or not quiet or kpa >= self._low_kpa or self.unreadable:
            self._low_since = None
        elif fresh:
            since, settled_kpa = self._low_since, min(self._median_kpa, self._low_kpa)
            if since is None or (
                not self.low and since[1] - settled_kpa > STEADY_SHARE * self._low_kpa
            ):
                self._low_since, self._low_samples = (sampled_s, settled_kpa), 0
            self._low_samples += 1

    def _judge(self, kpa: float, supplied: bool) -> None:
        before_kpa, self._median_kpa = self._median_kpa, kpa
        settings = self.settings
        collapsed = before_kpa >= self._risen_kpa and COLLAPSE_RATIO * kpa < before_kpa
        if kpa < settings.vacuum_kpa or (
            collapsed
            and not (settings.liquid and self._follows(max(self.shut_off_s, self.vent_opened_s)))
        ):
            self._ceiling, self.trust = Trust.TIMED, min(self.trust, Trust.TIMED)
        if settings.holds:
            self._follow_fall(kpa, supplied)
        if kpa >= self._risen_kpa:
            self.charged, self.showing = True, settings.holds
            self._excused = False
            if kpa > self._peak_kpa:
                self._peak_kpa = kpa
            if 2 * kpa >= self._peak_kpa:
                self._above_half_s = self._sampled_s
            self.trust = self._ceiling if self._peak_kpa >= self._full_kpa else Trust.TIMED
        elif kpa < self._low_kpa:
            if supplied:
                doubted = settings.holds or self._excused
                self.trust = Trust.NONE if doubted else min(self.trust, Trust.TIMED)
            elif self.showing and self._fall != Trust.FULL:
                quick = collapsed or self._sampled_s - self._above_half_s <= QUICK_FALL_S
                died = quick and self._fall == Trust.NONE
                self.trust = min(self.trust, Trust.NONE if died else Trust.TIMED)
            self.showing = False
            if not settings.liquid:  # each rise is judged by itself; a wash may rightly be gentler
                self._peak_kpa = 0.0

    def _follows(self, moved_s: float) -> bool:
        """The median has just fallen: its oldest sample was the last high one."""
        high_s, fallen_s = self._two_before_s, self._one_before_s
        return high_s - self.settings.travel_s - ANSWER_S <= moved_s <= fallen_s

    def _follow_fall(self, kpa: float, supplied: bool) -> None:
        sampled_s = self._sampled_s
        unwatched = self._level_kpa == math.inf and kpa >= self._risen_kpa  # since a restart
        if self.showing and kpa < FALL_SHARE * self._level_kpa and not unwatched:
            if self._fall is None:
                self._fall = self._worth_of_fall(supplied)
        elif (
            unwatched
            or kpa > self._level_kpa / FALL_SHARE
            or sampled_s - self._level_s > FALL_WITHIN_S
        ):
            self._fall = None
        else:
            return
        self._level_kpa, self._level_s = kpa, sampled_s

    def _worth_of_fall(self, supplied: bool) -> Trust:
        if supplied:
            return Trust.NONE
        shut_off, vented = self._follows(self.shut_off_s), self._follows(self.vent_opened_s)
        if vented or (shut_off and not self._needs_vent):
            self._needs_vent |= not shut_off
            return Trust.FULL
        return Trust.TIMED if self._follows(self.disturbed_s) else Trust.NONE

    def vouch(self) -> None:
        """The gauge takes the transmitter's place, but not that of venting."""
        if self.charged and (self.unreadable or self.trust == Trust.NONE):
            self.trust = Trust.TIMED
        self.showing = False

    def excuse(self) -> None:
        """Its supply was cut short, so it may rightly not have risen. It counts as unmeasured."""
        if self.trust == Trust.NONE and (
            self.supplied_s <= BRIEF_SUPPLY_S or not self.settings.holds
        ):
            self.trust, self._excused = Trust.TIMED, True

    def clear(self) -> None:
        self.charged, self._ceiling, self.supplied_s = False, Trust.FULL, 0.0

    def forget(self) -> None:
        """Each cake's proof needs a rise of its own."""
        if self.settings.measured and not self.charged:
            self.trust, self._peak_kpa, self._excused = Trust.NONE, 0.0, False


class VentProof:
    def __init__(self, lines: Mapping[str, PressureLine], timed_s: float) -> None:
        self.lines = lines
        self._timed_s = timed_s
        self._vent_s = 0.0
        self.vouched: set[str] = set()
        """Lines whose gauge a person has read. That never outweighs a sign of pressure."""
        self.vented = False

    def advance(self, dt_s: float, supplied: Collection[str], quiet: bool, vent_open: bool) -> None:
        """After the lines have observed this tick."""
        for name in supplied:
            line = self.lines[name]
            line.charged = True
            line.supplied_s += dt_s
        if self.vouched:
            self.vouched = {name for name in self.vouched if not self.lines[name].under_pressure}
        if not quiet:
            self._vent_s, self.vented = 0.0, False
            return
        self._vent_s += dt_s * vent_open
        # Once proved, only a sign of pressure or a lost reading undoes it: noise must not slam
        # the plates.
        stays = self.vented and not any(
            line.under_pressure or (line.kpa is None and name not in self.vouched)
            for name, line in self.lines.items()
            if line.settings.measured
        )
        self.vented = stays or self.obstacle() is None
        if self.vented:
            for line in self.lines.values():
                line.clear()

    @property
    def charged(self) -> bool:
        """A line shows pressure, or has been supplied since the last proof."""
        return any(line.charged or line.under_pressure for line in self.lines.values())

    def vouch(self) -> None:
        for name, line in self.lines.items():
            if line.settings.measured and not line.under_pressure:
                self.vouched.add(name)
                line.vouch()

    def obstacle(self) -> tuple[str, str] | None:
        """The first line that stands in the way, and why: the gravest first."""
        if name := self.under_pressure():
            return name, "pressure"
        for name, line in self.lines.items():
            if not line.settings.measured:
                continue
            if line.charged and line.trust == Trust.NONE:
                return name, "unproved"
            if not line.low and not (name in self.vouched and line.unreadable):
                return name, "unreadable" if line.unreadable else "settling"
        name = self.owing_time(self.lines)
        return (name, "timed") if name else None

    def owing_time(self, names: Collection[str]) -> str | None:
        """The first of `names` that has yet to be vented for the vent's time."""
        if self._vent_s >= self._timed_s:
            return None
        lines = self.lines
        return next((n for n in names if lines[n].charged and lines[n].trust < Trust.FULL), None)

    def under_pressure(self, but: str | None = None) -> str | None:
        return next((n for n, line in self.lines.items() if line.under_pressure and n != but), None)
