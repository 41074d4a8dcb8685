"""What every simulated filter has, whatever its physics: valves, faults, and its cakes."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

from hal.mock.faults import Faults
from hal.mock.parts import SimulatedValve

VALVES = (
    *("feed_valve", "press_valve", "wash_valve", "air_valve"),
    *("vent_valve", "discharge", "cloth_wash"),
)
CAKES_KEPT = 10_000
FEED_FAULTS = ("low_feed_pressure", "feed_density_change", "cloth_clogged", "cloth_torn")
DIAPHRAGM_FAULTS = ("cake_cracked", "diaphragm_leak")


class Hookup(NamedTuple):
    """How a filter is connected to whatever runs it."""

    driven: frozenset[str]
    """The outputs that are wired. A filter without one does that job by itself."""
    valve_travel_s: float
    trip_kpa: Mapping[str, float]
    """By pressure signal: what an `overpressure` must exceed."""


class SimulatedCake(NamedTuple):
    """A discharged cake, as a perfect laboratory would find it."""

    number: int
    dry_kg: float
    moisture_pct: float
    feed_type: int = 0
    cracking: float = 0.0
    overfill: float = 0.0
    solute_left: float = 1.0


class Machine(ABC):
    process_faults: ClassVar[tuple[str, ...]] = FEED_FAULTS

    def __init__(self, hookup: Hookup, faults: Faults) -> None:
        self.hookup = hookup
        self.cakes: deque[SimulatedCake] = deque(maxlen=CAKES_KEPT)
        self.filtrate_kg = 0.0
        """All that has ever left through the cloth."""
        self.fed_m3 = 0.0
        """All the slurry that has ever come in."""
        self.valves = {name: SimulatedValve(hookup.valve_travel_s) for name in VALVES}
        self._wired = [
            (name, f"{name}_open", valve)
            for name, valve in self.valves.items()
            if name in hookup.driven
        ]
        self._settled_for: Mapping[str, float] | None = None
        """The outputs under which no valve had any further to go."""
        self._faults = faults

    @abstractmethod
    def step(self, dt_s: float, outputs: Mapping[str, float], truth: dict[str, float]) -> None:
        """Advance, and put the true value of each signal into `truth`."""

    @property
    @abstractmethod
    def held_kg(self) -> float:
        """The solids and liquid in the filter."""

    @property
    @abstractmethod
    def full(self) -> bool:
        """The cake fills the chamber."""

    def refresh(self) -> None:
        """Take up a change of cycle or fault."""
        self._settled_for = None
        for name, valve in self.valves.items():
            valve.least = self._faults.size("valve_stuck_open", name)
            valve.most = 1 - self._faults.size("valve_stuck", name)

    def _move_valves(
        self, dt_s: float, outputs: Mapping[str, float], truth: dict[str, float]
    ) -> None:
        if outputs == self._settled_for:
            return
        self._settled_for = dict(outputs)
        for name, switch, valve in self._wired:
            command = outputs.get(name, 0.0)
            if valve.opening != (valve.most if command >= 0.5 else valve.least):
                valve.step(dt_s, command)
                truth[switch], self._settled_for = valve.switch, None

    def _faulty_feed_kpa(self, supply_kpa: float) -> float:
        """What the feed's supply gives in place of `supply_kpa`."""
        faults = self._faults
        if not faults:
            return supply_kpa
        if "regulator_stuck" in faults:
            supply_kpa = faults.size("regulator_stuck") * self.hookup.trip_kpa["feed_pressure_kpa"]
        supply_kpa *= 1 - faults.size("low_feed_pressure")
        return self._overpressure_kpa("feed_pressure_kpa") or supply_kpa

    def _overpressure_kpa(self, signal: str) -> float | None:
        fault = self._faults.get("overpressure")
        if fault is None or fault.signal != signal:
            return None
        return self.hookup.trip_kpa[signal] * (1 + fault.size)

    def _next_cake_number(self) -> int:
        return self.cakes[-1].number + 1 if self.cakes else 1
