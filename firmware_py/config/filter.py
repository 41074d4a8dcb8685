"""The config's `[filter]`, `[cycle]`, and the tables of the timed stages."""

from hal.table import NonNegative, Positive, Table


class Filter(Table, frozen=True, kw_only=True):
    area_m2: Positive | None = None
    chamber_volume_m3: Positive | None = None
    max_pressure_kpa: Positive | None = None
    trip_pressure_kpa: Positive | None = None
    open_below_kpa: Positive = 20
    valve_travel_s: Positive = 5
    response_time_s: Positive = 15

    def __post_init__(self) -> None:
        most, trip = self.max_pressure_kpa, self.trip_pressure_kpa
        if most is not None and trip is not None and trip <= most:
            raise ValueError(
                f"trip_pressure_kpa ({trip:g}) must be above max_pressure_kpa ({most:g}), or "
                "normal running would trip. Lower max_pressure_kpa."
            )


class Stage(Table, frozen=True, kw_only=True):
    time_s: Positive
    min_time_s: NonNegative | None = None
    max_time_s: Positive | None = None
    trip_pressure_kpa: Positive | None = None

    def __post_init__(self) -> None:
        if self.min_time_s is not None and self.time_s < self.min_time_s:
            raise ValueError(
                f"time_s ({self.time_s:g}) is below min_time_s ({self.min_time_s:g}). "
                "Choose a time within the bounds."
            )
        if self.max_time_s is not None and self.time_s > self.max_time_s:
            raise ValueError(
                f"time_s ({self.time_s:g}) is above max_time_s ({self.max_time_s:g}). "
                "Choose a time within the bounds."
            )


class Discharge(Stage, frozen=True, kw_only=True):
    vent_timeout_s: Positive = 60


class Cycle(Table, frozen=True, kw_only=True):
    repeat: bool = False
