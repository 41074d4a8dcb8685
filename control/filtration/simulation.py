"""A whole filtration, stepped in volume or in time."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from control.filtration.cake import (
    Cloth,
    Flow,
    Slurry,
    filtrate_gain_m,
    flow_at_pressure,
    moisture_pct,
    thickness_m,
)

_MAX_PRESSURE_PA = 1e9


class Run(NamedTuple):
    """A row for the start, and one for each step."""

    time_s: NDArray[np.float64]
    filtrate_m3: NDArray[np.float64]
    pressure_pa: NDArray[np.float64]
    flow_m3_s: NDArray[np.float64]
    cake_pa: NDArray[np.float64]
    thickness_m: NDArray[np.float64]
    moisture_pct: NDArray[np.float64]


class _Point(NamedTuple):
    time_s: float
    filtrate_m: float
    pressure_pa: float
    flow: Flow


def step_in_volume(
    slurry: Slurry,
    cloth: Cloth,
    area_m2: float,
    pressure_pa: float,
    filtrate_m3: float,
    steps: int = 200,
) -> Run:
    """Constant pressure, until `filtrate_m3` has passed."""
    _require_positive(
        area_m2=area_m2, pressure_pa=pressure_pa, filtrate_m3=filtrate_m3, steps=steps
    )
    step_m, time_s = filtrate_m3 / area_m2 / steps, 0.0
    points = [_point(slurry, cloth, 0.0, 0.0, pressure_pa)]
    for step in range(1, steps + 1):
        midway = flow_at_pressure(slurry, cloth, pressure_pa, (step - 0.5) * step_m)
        time_s += step_m / midway.flux_m_s
        points.append(_point(slurry, cloth, time_s, step * step_m, pressure_pa))
    return _tabulate(slurry, area_m2, points)


def step_in_time(
    slurry: Slurry,
    cloth: Cloth,
    area_m2: float,
    pressure_pa: float | Callable[[float], float],
    duration_s: float,
    steps: int = 200,
) -> Run:
    """A constant pressure, or any function of time, for `duration_s`."""
    _require_positive(area_m2=area_m2, duration_s=duration_s, steps=steps)

    def pressure_at(time_s: float) -> float:
        return max(0.0, pressure_pa(time_s) if callable(pressure_pa) else pressure_pa)

    step_s, filtrate_m = duration_s / steps, 0.0
    points = [_point(slurry, cloth, 0.0, 0.0, pressure_at(0.0))]
    for step in range(1, steps + 1):
        midway_pa = pressure_at((step - 0.5) * step_s)
        impulse = midway_pa * step_s / slurry.viscosity_pa_s
        gain_m = 0.0
        for _ in range(3):  # each pass takes the cake's properties nearer to the step's middle
            flow = flow_at_pressure(slurry, cloth, midway_pa, filtrate_m + gain_m / 2)
            growth = flow.alpha_m_kg * flow.solids_kg_m3
            gain_m = filtrate_gain_m(impulse, growth * filtrate_m + flow.medium_1_m, growth)
        filtrate_m += gain_m
        points.append(_point(slurry, cloth, step * step_s, filtrate_m, pressure_at(step * step_s)))
    return _tabulate(slurry, area_m2, points)


def at_constant_rate(
    slurry: Slurry,
    cloth: Cloth,
    area_m2: float,
    flow_m3_s: float,
    duration_s: float,
    steps: int = 200,
) -> Run:
    """The pressure that holds `flow_m3_s`, for `duration_s`."""
    _require_positive(area_m2=area_m2, flow_m3_s=flow_m3_s, duration_s=duration_s, steps=steps)
    flux_m_s = flow_m3_s / area_m2
    points = []
    for step in range(steps + 1):
        time_s = duration_s * step / steps
        pressure_pa = _pressure_for(slurry, cloth, flux_m_s, flux_m_s * time_s)
        points.append(_point(slurry, cloth, time_s, flux_m_s * time_s, pressure_pa))
    return _tabulate(slurry, area_m2, points)


def _pressure_for(slurry: Slurry, cloth: Cloth, flux_m_s: float, filtrate_m: float) -> float:
    drag = slurry.viscosity_pa_s * flux_m_s
    low_pa, high_pa = 0.0, _MAX_PRESSURE_PA
    for _ in range(60):
        cake_pa = (low_pa + high_pa) / 2
        load = slurry.solids_kg_m3(cake_pa) * filtrate_m
        short = drag * slurry.alpha_m_kg(cake_pa, load) * load > cake_pa
        low_pa, high_pa = (cake_pa, high_pa) if short else (low_pa, cake_pa)
    if high_pa == _MAX_PRESSURE_PA:
        raise ValueError("No pressure can hold this flow. Lower it, or shorten the run.")
    return cake_pa + drag * cloth.resistance_1_m(load)


def _point(
    slurry: Slurry, cloth: Cloth, time_s: float, filtrate_m: float, pressure_pa: float
) -> _Point:
    flow = flow_at_pressure(slurry, cloth, pressure_pa, filtrate_m)
    return _Point(time_s, filtrate_m, pressure_pa, flow)


def _tabulate(slurry: Slurry, area_m2: float, points: Sequence[_Point]) -> Run:
    rows = []
    for time_s, filtrate_m, pressure_pa, flow in points:
        by_volume = slurry.cake_by_volume(flow.cake_pa)
        rows.append(
            (
                time_s,
                filtrate_m * area_m2,
                pressure_pa,
                flow.flux_m_s * area_m2,
                flow.cake_pa,
                thickness_m(flow.load_kg_m2, by_volume, slurry.solids_density_kg_m3),
                moisture_pct(by_volume, slurry.solids_density_kg_m3, slurry.filtrate_density_kg_m3),
            )
        )
    return Run(*np.array(rows).T)


def _require_positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < value < float("inf"):
            raise ValueError(f"{name} cannot be {value}. Give a number above 0.")
