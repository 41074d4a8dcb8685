"""How short a press may be, judged from the cakes that cracked."""

from collections.abc import Sequence

from control.cycle.cakes import Cake

_ABOVE_CRACK = 1.12
_WIDE_GAP = 0.04
"""Of the cycle: a gap between a cracked cake and a sound one that is worth one more trial."""
_LONE_CRACK_CYCLES = 60
"""A single crack may have had another cause, so its press time is tried again after this."""
_PROOF_CAKES = 3


def pressed_too_little(time_s: float, stage: str, sound: Sequence[Cake]) -> bool:
    """Whether the press can be to blame for a wet cake: it was among the shortest tried."""
    shorter = sum(cake.times_s[stage] * 1.08 <= time_s for cake in sound)
    return shorter < _PROOF_CAKES and any(cake.times_s[stage] > 1.02 * time_s for cake in sound)


def press_floor_s(
    stage: str, cracked: Sequence[Cake], sound: Sequence[Cake], now_index: int, cycle_s: float
) -> float:
    if not cracked or (len(cracked) == 1 and now_index - cracked[0].index > _LONE_CRACK_CYCLES):
        return 0.0
    crack_s = max(cake.times_s[stage] for cake in cracked)
    firm_s = min((t for cake in sound if (t := cake.times_s[stage]) > crack_s), default=crack_s)
    if len(cracked) == 1 and firm_s - crack_s > _WIDE_GAP * cycle_s:
        firm_s = (crack_s + firm_s) / 2 + 0.005 * cycle_s
    return float(round(max(firm_s, min(_ABOVE_CRACK * crack_s, crack_s + _WIDE_GAP * cycle_s))))
