"""A pump's table of pressure against flow."""

from collections.abc import Iterable
from itertools import pairwise


class PumpCurve:
    """Straight between its points. It gives no more pressure or flow than its table does."""

    def __init__(self, points: Iterable[tuple[float, float]]) -> None:
        """Pairs of L/min and kPa; the pressure must not rise with the flow."""
        table = sorted(points)
        self.shut_off_kpa = table[0][1]
        self.most_l_min = table[-1][0]
        self._points = [(0.0, self.shut_off_kpa), *table]

    def meet(self, kpa_per_l_min: float) -> float:
        """The flow that the pump drives through a resistance."""
        for (flow, kpa), (next_flow, next_kpa) in pairwise(self._points):
            spare, next_spare = kpa - kpa_per_l_min * flow, next_kpa - kpa_per_l_min * next_flow
            if next_spare <= 0:
                return flow + (next_flow - flow) * spare / (spare - next_spare)
        return self.most_l_min
