"""What is kept of each cake."""

from dataclasses import dataclass
from typing import Literal

Verdict = Literal["sound", "cracked", "abnormal"]


@dataclass
class Cake:
    cycle: int
    index: int
    """Counts the cakes of its feed type."""
    times_s: dict[str, float]
    removed: dict[str, float]
    """By each dewatering stage, as a share of the weighing's basis."""
    resistance: float
    """The logarithm of its feed's resistance."""
    verdict: Verdict = "sound"
    estimate_pct: float | None = None
    laboratory_pct: float | None = None
    cracked_within_pct: tuple[float, float] | None = None
    """Where the scales left it open whether the cake had cracked: the results that would say so."""
