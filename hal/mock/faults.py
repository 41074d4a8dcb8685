"""The faults that a simulated plant can be given, and what each one's size means."""

from typing import NamedTuple


class InjectedFault(NamedTuple):
    size: float
    signal: str | None
    """The valve or sensor that has it."""
    since_s: float


class Kind(NamedTuple):
    size_means: str
    default_size: float = 1.0
    least: float = 0.0
    most: float = 1.0


KINDS = {
    "low_feed_pressure": Kind("Share of the pressure lost", 0.25),
    "feed_density_change": Kind("Share by which the solids fraction falls", 0.15, -0.2, 0.9),
    "cloth_clogged": Kind("Added resistance, in clean cloths", 2.0, most=1000),
    "cloth_torn": Kind("Share of the cloth's resistance lost; solids also pass", 0.7, most=0.99),
    "cake_cracked": Kind("1 is the worst that too little pressing can do", 0.6),
    "diaphragm_leak": Kind("Share of the pressing pressure lost; water joins the filtrate", 0.2),
    "valve_stuck": Kind("Share of the travel lost; 1 stays shut"),
    "sensor_drift": Kind(
        "Zero error, reached in 60 s, as a share of the span (600 kPa for the feed)", 0.025, -1
    ),
    "overpressure": Kind("Share above the trip limit, while that supply is open", 0.2, most=10),
    "regulator_stuck": Kind("What it gives whatever is asked, as a share of the trip limit", 0.3),
    "valve_stuck_open": Kind("The least opening"),
    "sensor_gain": Kind("Share by which it reads high", 0.08, least=-1),
    "sensor_failed": Kind("Nothing: it reads bad"),
    "sensor_frozen": Kind("Nothing: it repeats its last value"),
    "sensor_silent": Kind("Nothing: it gives no sample"),
    "estop": Kind("Nothing: the emergency stop is pressed"),
}
SENSOR_FAULTS = ("sensor_drift", "sensor_gain", "sensor_failed", "sensor_frozen", "sensor_silent")
VALVE_FAULTS = ("valve_stuck", "valve_stuck_open")


class Faults(dict[str, InjectedFault]):
    """The faults in force, by name."""

    def size(self, name: str, signal: str | None = None) -> float:
        """Zero unless that fault is in force, and on `signal` if one is given."""
        fault = self.get(name)
        return fault.size if fault and signal in (None, fault.signal) else 0.0
