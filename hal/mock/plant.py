"""A simulated site: a filter, a column or both, their sensors, and faults to inject."""

from collections.abc import Collection, Mapping, Sequence

from hal.mock.column import SimulatedColumn
from hal.mock.faults import KINDS, SENSOR_FAULTS, VALVE_FAULTS, Faults, InjectedFault
from hal.mock.machine import VALVES, Machine, SimulatedCake
from hal.mock.plc import SimulatedPlc
from hal.mock.rough.ore import LaboratoryResult
from hal.mock.rough.press import RoughPress
from hal.mock.sensors import Sensor
from hal.mock.ties import Tie

_LONGEST_STEP_S = 1.0
_MOST_STEPS = 1000
_USUAL_SENSORS = ("feed_pressure_kpa", "filtrate_mass_kg", "column_p1_kpa")


class SimulatedPlant:
    """`step` is all that the firmware sees. The rest is the hidden truth, for tests."""

    def __init__(
        self,
        sensors: Sequence[Sensor],
        faults: Faults,
        filter: Machine | None = None,
        column: SimulatedColumn | None = None,
        plc: SimulatedPlc | None = None,
        ties: Sequence[Tie] = (),
        stand_ins: Mapping[str, str] | None = None,
    ) -> None:
        """`stand_ins` names, by valve, the site's own output that does its job."""
        self._stand_ins = stand_ins
        self.filter = filter
        self.column = column
        self.plc = plc
        self.time_s = 0.0
        self.truth = {sensor.signal: sensor.instrument.resting for sensor in sensors}
        """Each signal's value before noise and sensor faults."""
        self._sensors = {sensor.signal: sensor for sensor in sensors}
        self._periodic = [sensor for sensor in sensors if sensor.instrument.period_s]
        self._plain = [(sensor.signal, sensor.error) for sensor in sensors if sensor.is_plain]
        self._readers = [(sensor.signal, sensor.read) for sensor in sensors if not sensor.is_plain]
        self._samples: dict[str, float | None] = {}
        self._ties = ties
        self._reported = 0
        self._faults = faults
        self._waiting: list[tuple[str, InjectedFault]] = []

    @property
    def faults(self) -> dict[str, float]:
        """The size of each fault in force."""
        return {name: fault.size for name, fault in self._faults.items()}

    @property
    def possible_faults(self) -> list[str]:
        """Those that this plant has the parts for."""
        return [name for name in KINDS if self._can_have(name)]

    @property
    def cakes(self) -> Sequence[SimulatedCake]:
        return self.filter.cakes if self.filter else ()

    def laboratory_results(self) -> list[LaboratoryResult]:
        """The moistures that have come back since the last call.

        A rough press's are few, late and noisy. Any other filter's are exact and come at once.
        """
        if isinstance(self.filter, RoughPress):
            return self.filter.laboratory.collect(self.time_s)
        if not self.cakes or self.cakes[-1].number == self._reported:
            return []
        fresh = [cake for cake in self.cakes if cake.number > self._reported]
        self._reported = fresh[-1].number
        return [LaboratoryResult(cake.number, round(cake.moisture_pct, 2)) for cake in fresh]

    def step(self, dt_s: float, outputs: Mapping[str, float]) -> dict[str, float | None]:
        if self._stand_ins:
            outputs = {
                **outputs,
                **{v: outputs.get(own, 0.0) for v, own in self._stand_ins.items()},
            }
        if dt_s > _LONGEST_STEP_S:
            steps = min(_MOST_STEPS, int(dt_s / _LONGEST_STEP_S) + 1)
            for _ in range(steps):
                self._advance(dt_s / steps, outputs)
        elif dt_s > 0:
            self._advance(dt_s, outputs)
        samples = self._read_faulty() if self._faults else self._read()
        if self._periodic:
            samples = samples.copy()
            for sensor in self._periodic:
                sensor.pace(samples, self.time_s)
        return samples

    def _read(self) -> dict[str, float | None]:
        truth = self.truth
        samples = self._samples = self._samples.copy()
        for name, error in self._plain:
            samples[name] = truth[name] + error()
        for name, read in self._readers:
            samples[name] = read(truth[name])
        return samples

    def _read_faulty(self) -> dict[str, float | None]:
        truth, faults, last = self.truth, self._faults, self._samples
        samples = {
            name: sensor.read_faulty(truth[name], last.get(name), faults, self.time_s)
            for name, sensor in self._sensors.items()
            if not faults.size("sensor_silent", name)
        }
        self._samples = last | {name: one for name, one in samples.items() if one is not None}
        return samples

    def inject(
        self,
        fault: str,
        size: float | None = None,
        signal: str | None = None,
        after_s: float = 0.0,
    ) -> None:
        """Give the plant a fault until `clear`. `signal` names the valve, sensor or pressure."""
        if not self._can_have(fault):
            raise ValueError(
                f"This simulated plant cannot have the fault {fault!r:.60}. "
                f"Use one of: {', '.join(self.possible_faults)}."
            )
        kind = KINDS[fault]
        size = kind.default_size if size is None else size
        if not kind.least <= size <= kind.most:
            raise ValueError(
                f"The size of {fault} cannot be {size:g}. Give {kind.least:g} to {kind.most:g}."
            )
        places = self._places(fault)
        if signal is not None and signal not in places:
            remedy = f"Use one of: {', '.join(places)}." if places else "Leave the signal out."
            raise ValueError(f"{fault} cannot be on {signal!r:.60}. {remedy}")
        place = signal or next(iter(places), None)
        self._waiting.append((fault, InjectedFault(size, place, self.time_s + after_s)))
        self._begin_faults()

    def clear(self, fault: str | None = None) -> None:
        """Mend one fault, or all."""
        for name in list(self._faults) if fault is None else [fault]:
            self._faults.pop(name, None)
        self._waiting = [due for due in self._waiting if fault not in (None, due[0])]
        self._faults_changed()

    def _advance(self, dt_s: float, outputs: Mapping[str, float]) -> None:
        self.time_s += dt_s
        if self._waiting:
            self._begin_faults()
        if self.filter:
            self.filter.step(
                dt_s, self.plc.step(dt_s, self.truth) if self.plc else outputs, self.truth
            )
        if self.column:
            self.column.step(dt_s, outputs, self.truth)
        for tie in self._ties:
            tie.step(dt_s, outputs, self.truth)

    def _begin_faults(self) -> None:
        if due := [entry for entry in self._waiting if entry[1].since_s <= self.time_s]:
            self._waiting = [entry for entry in self._waiting if entry not in due]
            self._faults.update(due)
            self._faults_changed()

    def _faults_changed(self) -> None:
        self.truth["estop"] = float("estop" in self._faults)
        if self.filter:
            self.filter.refresh()

    def _can_have(self, fault: str) -> bool:
        if fault == "estop":
            return "estop" in self._sensors
        if fault in (*SENSOR_FAULTS, *VALVE_FAULTS):
            return bool(self._places(fault))
        if self.filter is None:
            return False
        if fault == "regulator_stuck":
            return "regulator_kpa" in self.filter.hookup.driven
        return fault == "overpressure" or fault in self.filter.process_faults

    def _places(self, fault: str) -> list[str]:
        """Where a fault can be; the first is its default."""
        if fault in SENSOR_FAULTS:
            return _ordered(self._sensors, _USUAL_SENSORS)
        if self.filter and fault in VALVE_FAULTS:
            return _ordered([v for v in VALVES if v in self.filter.hookup.driven], ["air_valve"])
        if self.filter and fault == "overpressure":
            return list(self.filter.hookup.trip_kpa)
        return []


def _ordered(names: Collection[str], first: Sequence[str]) -> list[str]:
    return [name for name in first if name in names] + [n for n in names if n not in first]
