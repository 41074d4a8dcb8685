"""Limits on how a pressure command may move."""

import math


def towards(value: float, goal: float, most_change: float) -> float:
    return min(max(goal, value - most_change), value + most_change)


class Headroom:
    """Keeps a command from running away while the supply cannot follow it.

    A regulator that is merely weak still answers, and earns more headroom each time it does.
    """

    def __init__(self) -> None:
        self._command_kpa = 0.0
        self._measured_kpa = 0.0

    def ceiling_kpa(self, command_kpa: float, measured_kpa: float | None) -> float:
        if measured_kpa is None:
            return math.inf
        if command_kpa < self._command_kpa or measured_kpa > 1.03 * self._measured_kpa + 10:
            self._command_kpa, self._measured_kpa = command_kpa, measured_kpa
        self._measured_kpa = min(self._measured_kpa, measured_kpa)
        return 1.25 * max(self._command_kpa, measured_kpa) + 60
