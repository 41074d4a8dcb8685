"""The result of `size`: a fit or typed constants, carried through to a filter and its cycle."""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import msgspec
import numpy as np

from control.filtration.mass_balance import kept_as_moisture_m3_kg
from control.laboratory.sizing import (
    CakeConstants,
    FeedEnd,
    FiltrationCurve,
    OutOfReach,
    SizedCycle,
    cycle_for_flow,
    cycle_of_area,
    is_resolved,
)
from control.numerics.intervals import Estimate
from firmware_py.analysis.figures import Figure, figure_fields
from firmware_py.analysis.laboratory import LEAST_COMPRESSIBILITY, solids_kg_m3
from firmware_py.analysis.runs import Conditions
from firmware_py.errors import InputError
from firmware_py.protocol.messages import Payload
from firmware_py.text import marked_encoding
from hal.table import Positive

_SAME_PRESSURE = 1.1  # a ratio, as near as a hand-set regulator comes
_SAME_CAKE = 2.0  # thicker than this times the test's, a cake may clog or settle differently
_NO_LIMIT_PA = 1e9
_MOST_COMPRESSIBILITY = 0.999
_FIGURES = {
    "area_m2": ("Area", "m²"),
    "solids_t_h": ("Dry solids", "t/h"),
    "filtrate_m3_h": ("Filtrate", "m³/h"),
    "filtration_time_s": ("Filtration time", "s"),
    "cycle_time_s": ("Cycle time", "s"),
    "thickness_mm": ("Cake on each cloth", "mm"),
    "solids_kg": ("Dry solids in a cycle", "kg"),
    "filtrate_m3": ("Filtrate in a cycle", "m³"),
    "end_pressure_kpa": ("Pressure at the end", "kPa"),
    "end_flow_l_min": ("Flow at the end", "L/min"),
}


class KnownSlurry(msgspec.Struct, frozen=True, kw_only=True):
    """The fields of `fit --json` that `size` reads. Flags of the same names replace them."""

    alpha_m_kg: Positive | None = None
    reference_kpa: Positive | None = None
    compressibility: float | None = None
    medium_resistance_1_m: Annotated[float, msgspec.Meta(ge=0)] | None = None
    viscosity_pa_s: Positive | None = None
    solids_kg_m3: Positive | None = None
    cake_moisture_pct: Annotated[float, msgspec.Meta(gt=0, lt=100)] | None = None
    solids_density_kg_m3: Positive | None = None
    filtrate_density_kg_m3: Positive | None = None
    alpha_at_whole_pressure: bool = False
    tested_kpa: tuple[float, float] | None = None
    tested_solids_kg_m2: Positive | None = None
    intervals_95: dict[str, tuple[float | None, float | None]] = {}
    pooled_samples: tuple[str, ...] = ()
    samples: dict[str, "KnownSlurry"] = {}


@dataclass(frozen=True, kw_only=True)
class Duty:
    """What the user says of the filter."""

    area_m2: float | None = None
    solids_t_h: float | None = None
    filtrate_m3_h: float | None = None
    pressure_kpa: float | None = None
    flow_l_min: float | None = None
    pump: tuple[tuple[float, float], ...] = ()
    dead_time_s: float | None = None
    time_s: float | None = None
    thickness_mm: float | None = None
    filtrate_m3: float | None = None
    cake_porosity: float | None = None


class Sizing(NamedTuple):
    figures: list[Figure]
    ends_at_best: bool
    warnings: list[str]

    def payload(self) -> Payload:
        return figure_fields(self.figures) | {
            "ends_at_best": self.ends_at_best,
            "warnings": self.warnings,
        }


def read_fit(content: bytes, sample: str | None) -> KnownSlurry:
    try:  # PowerShell's > writes UTF-16
        text = content.decode(marked_encoding(content) or "utf-8", "replace")
        fit = msgspec.json.decode(text, type=KnownSlurry)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"it is not the output of `filterctl fit --json` ({error!s:.100}). Make that first."
        ) from None
    if (fit.samples or sample) and sample not in fit.samples:
        names = ", ".join(map(repr, fit.samples))
        raise InputError(
            f"give --sample one of: {names}." if names else "it has one sample. Drop --sample."
        )
    fit = fit.samples[sample] if sample else fit
    if not (fit.alpha_m_kg and fit.reference_kpa):
        raise InputError(
            "it gives no α. Fit runs that follow Ruth's law again, with their pressures, "
            "--area-m2, --viscosity-pa-s and --solids-kg-m3."
        )
    return fit


def with_typed(slurry: KnownSlurry, typed: dict[str, float]) -> KnownSlurry:
    """A typed constant has no interval."""
    typed = dict(typed)
    fraction, alpha0 = typed.pop("solids_fraction", None), typed.pop("alpha0", None)
    if alpha0:
        exponent = typed.get("compressibility")
        if exponent is None or typed.keys() & {"alpha_m_kg", "reference_kpa"}:
            raise InputError(
                "--alpha0 needs --compressibility, and replaces --alpha-m-kg and --at-kpa."
            )
        typed |= {"alpha_m_kg": alpha0 * (1 - exponent), "reference_kpa": 1e-3}
    if "alpha_m_kg" in typed:
        slurry = msgspec.structs.replace(slurry, alpha_at_whole_pressure=False)
    intervals = {key: bounds for key, bounds in slurry.intervals_95.items() if key not in typed}
    slurry = msgspec.structs.replace(slurry, intervals_95=intervals, **typed)
    if fraction and "solids_kg_m3" not in typed:
        if not slurry.cake_moisture_pct:
            raise InputError("--solids-fraction needs --cake-moisture-pct. Add it.")
        given = Conditions(
            solids_fraction=fraction,
            cake_moisture_pct=slurry.cake_moisture_pct,
            filtrate_density_kg_m3=slurry.filtrate_density_kg_m3,
        )
        slurry = msgspec.structs.replace(slurry, solids_kg_m3=solids_kg_m3(given))
    return slurry


@np.errstate(all="ignore")  # absurd figures overflow, and are refused by their result
def size(slurry: KnownSlurry, duty: Duty) -> Sizing:
    cake, dry_kg_m3 = _constants(slurry), _dry_cake_kg_m3(slurry, duty)
    _check(duty, dry_kg_m3)
    try:
        cycle = _cycle(cake, duty, dry_kg_m3)
    except OutOfReach:
        raise InputError(
            "no area gives that throughput, since the feed or the cycle cannot bring so much. "
            "Raise the flow or the feed's end, or shorten --dead-time-s."
        ) from None
    if not (is_resolved(cycle) and cycle.end_pressure_pa < 0.99 * _NO_LIMIT_PA):
        raise InputError("these figures give no filter that could be built. Check their units.")
    values = _values(cycle, cake, dry_kg_m3)
    trials = [_trial(other, duty, dry_kg_m3) for other in _at_bounds(slurry, cake)]
    figures = [
        Figure(key, label, unit, _carried(key, values, trials) if key in values else None)
        for key, (label, unit) in _FIGURES.items()
    ]
    best = not (duty.time_s or duty.thickness_mm or duty.filtrate_m3)
    return Sizing(figures, best, _warnings(slurry, duty, values))


def _constants(slurry: KnownSlurry) -> CakeConstants:
    needed = ("alpha_m_kg", "medium_resistance_1_m", "viscosity_pa_s", "solids_kg_m3")
    if lacking := [key for key in needed if getattr(slurry, key) is None]:
        flags = ", ".join("--" + key.replace("_", "-") for key in lacking)
        raise InputError(f"the slurry is not known. Give a file from `fit --json`, or {flags}.")
    exponent = max(slurry.compressibility or 0.0, 0.0)
    if exponent >= 1:
        raise InputError(
            f"a compressibility of {exponent:.3g} is not below 1. Give --compressibility."
        )
    if exponent and not slurry.reference_kpa:
        raise InputError("a compressible cake's α holds at one pressure. Give it with --at-kpa.")
    alpha, medium, viscosity, solids = (getattr(slurry, key) for key in needed)
    share = float(not slurry.alpha_at_whole_pressure)
    return CakeConstants(
        alpha, 1000 * (slurry.reference_kpa or 1), exponent, medium, viscosity, solids, share
    )


def _dry_cake_kg_m3(slurry: KnownSlurry, duty: Duty) -> float | None:
    """Dry solids in each m³ of a saturated cake."""
    if not slurry.solids_density_kg_m3:
        return None
    if duty.cake_porosity:
        return slurry.solids_density_kg_m3 * (1 - duty.cake_porosity)
    if not slurry.cake_moisture_pct:
        return None
    liquid_m3_kg = kept_as_moisture_m3_kg(
        slurry.cake_moisture_pct / 100, slurry.filtrate_density_kg_m3 or 1000
    )
    return 1 / (1 / slurry.solids_density_kg_m3 + liquid_m3_kg)


def _check(duty: Duty, dry_kg_m3: float | None) -> None:
    asked = sum(map(bool, (duty.area_m2, duty.solids_t_h, duty.filtrate_m3_h)))
    ends = duty.time_s or duty.thickness_mm or duty.filtrate_m3
    pressures = [kpa for _, kpa in duty.pump]
    faults = {
        "give one of --area-m2, --solids-t-h and --filtrate-m3-h.": (
            asked > 1 or not (asked or (duty.time_s and duty.filtrate_m3))
        ),
        "say what feeds the filter: --pressure-kpa, --flow-l-min or --pump.": (
            not (duty.pressure_kpa or duty.flow_l_min or duty.pump)
        ),
        "--pump gives both the pressure and the flow. Drop --pressure-kpa and --flow-l-min.": (
            duty.pump and (duty.pressure_kpa or duty.flow_l_min)
        ),
        "--pump's pressure must fall as its flow rises. Check its pairs of L/min:kPa.": (
            pressures != sorted(pressures, reverse=True)
        ),
        "the best filtration time needs --dead-time-s. Or end the feed with --time-s, "
        "--thickness-mm or --filtrate-m3.": not (ends or duty.dead_time_s),
        "a constant rate has no best time without a limit. Give it with --pressure-kpa.": (
            not (ends or duty.pressure_kpa or duty.pump)
        ),
        "--thickness-mm needs --solids-density-kg-m3, and --cake-moisture-pct or "
        "--cake-porosity.": duty.thickness_mm and not dry_kg_m3,
    }
    for message, found in faults.items():
        if found:
            raise InputError(message)


def _cycle(cake: CakeConstants, duty: Duty, dry_kg_m3: float | None) -> SizedCycle:
    if duty.pump:
        slurry_per_filtrate = 1 + (cake.solids_kg_m3 / dry_kg_m3 if dry_kg_m3 else 0)
        flows = tuple(l_min / 6e4 / slurry_per_filtrate for l_min, _ in duty.pump)
        feed = FiltrationCurve(flows, tuple(1000 * kpa for _, kpa in duty.pump), flows[-1])
    else:
        limit_pa = 1000 * duty.pressure_kpa if duty.pressure_kpa else _NO_LIMIT_PA
        feed = FiltrationCurve((0.0,), (limit_pa,), (duty.flow_l_min or math.inf) / 6e4)
    solids_kg_m2 = duty.thickness_mm and dry_kg_m3 and duty.thickness_mm / 1000 * dry_kg_m3
    end, dead_s = FeedEnd(duty.time_s, solids_kg_m2, duty.filtrate_m3), duty.dead_time_s or 0.0
    if duty.area_m2:
        return cycle_of_area(cake, feed, end, dead_s, duty.area_m2)
    if duty.solids_t_h:
        return cycle_for_flow(cake, feed, end, dead_s, duty.solids_t_h / 3.6 / cake.solids_kg_m3)
    if duty.filtrate_m3_h:
        return cycle_for_flow(cake, feed, end, dead_s, duty.filtrate_m3_h / 3600)
    assert duty.filtrate_m3 and duty.time_s
    return cycle_for_flow(cake, feed, end, dead_s, duty.filtrate_m3 / (duty.time_s + dead_s))


def _values(cycle: SizedCycle, cake: CakeConstants, dry_kg_m3: float | None) -> dict[str, float]:
    solids_kg = cycle.filtrate_m3 * cake.solids_kg_m3
    return {
        "area_m2": cycle.area_m2,
        "solids_t_h": 3.6 * solids_kg / cycle.cycle_s,
        "filtrate_m3_h": 3600 * cycle.mean_flow_m3_s,
        "filtration_time_s": cycle.filtration_s,
        "cycle_time_s": cycle.cycle_s,
        "solids_kg": solids_kg,
        "filtrate_m3": cycle.filtrate_m3,
        "end_pressure_kpa": cycle.end_pressure_pa / 1000,
        "end_flow_l_min": 6e4 * cycle.end_flow_m3_s,
    } | ({"thickness_mm": 1000 * solids_kg / cycle.area_m2 / dry_kg_m3} if dry_kg_m3 else {})


def _at_bounds(slurry: KnownSlurry, cake: CakeConstants) -> list[CakeConstants | None]:
    """Each constant in turn at each end of its interval; None where that has no end."""
    ranges = {
        "alpha_m_kg": ("alpha_m_kg", 1.0, math.inf),
        "compressibility": ("compressibility", 0.0, _MOST_COMPRESSIBILITY),
        "medium_resistance_1_m": ("medium_1_m", 0.0, math.inf),
    }
    return [
        None if bound is None else cake._replace(**{field: min(max(bound, least), most)})
        for key, (field, least, most) in ranges.items()
        for bound in slurry.intervals_95.get(key, ())
    ]


def _trial(cake: CakeConstants | None, duty: Duty, dry_kg_m3: float | None) -> dict[str, float]:
    try:
        return _values(_cycle(cake, duty, dry_kg_m3), cake, dry_kg_m3) if cake else {}
    except OutOfReach:
        return {}


def _carried(key: str, values: dict[str, float], trials: list[dict[str, float]]) -> Estimate:
    """α is given where its error is independent of n's, so the ratios add as squares."""
    value = values[key]
    if not all(trials):
        return Estimate(value, 0.0, math.inf)
    logs = [math.log(trial[key] / value) for trial in trials]
    down, up = (math.hypot(*(log for log in logs if sign * log > 0)) for sign in (-1, 1))
    return Estimate(value, value * math.exp(-down), value * math.exp(up))


def _warnings(slurry: KnownSlurry, duty: Duty, values: dict[str, float]) -> list[str]:
    warnings, kpa = [], values["end_pressure_kpa"]
    low_kpa, high_kpa = slurry.tested_kpa or (0, math.inf)
    if not low_kpa / _SAME_PRESSURE <= kpa <= high_kpa * _SAME_PRESSURE:
        tested = " to ".join(dict.fromkeys(f"{bound:.4g}" for bound in (low_kpa, high_kpa)))
        warnings.append(
            f"Extrapolated: the feed ends at {kpa:.4g} kPa, but the runs were at {tested} kPa."
        )
    same_pressure = 1 / _SAME_PRESSURE <= kpa / (slurry.reference_kpa or kpa) <= _SAME_PRESSURE
    if slurry.compressibility is None and not (same_pressure and slurry.reference_kpa):
        warnings.append("No compressibility is known, so α is taken as the same at any pressure.")
    if (slurry.compressibility or 0) < LEAST_COMPRESSIBILITY:
        warnings.append(
            f"The fit's n is {slurry.compressibility:.2g}, which no cake has, and 0 is used. "
            "Check that each pressure belongs to its run."
        )
    if slurry.pooled_samples:
        names = ", ".join(map(repr, slurry.pooled_samples))
        warnings.append(f"The fit takes the samples {names} as one slurry.")
    ratio = values["solids_kg"] / values["area_m2"] / (slurry.tested_solids_kg_m2 or math.inf)
    if ratio > _SAME_CAKE:
        warnings.append(
            f"Extrapolated: the cake is {ratio:.1f} times as thick as any that was fitted."
        )
    if not duty.dead_time_s:
        warnings.append("With no --dead-time-s, the throughput leaves out all but the filtration.")
    if "thickness_mm" not in values:
        pumped = " Until then the pump's flow is taken as all filtrate." * bool(duty.pump)
        warnings.append(
            "For the thickness, add --solids-density-kg-m3, and --cake-moisture-pct or "
            f"--cake-porosity.{pumped}"
        )
    return warnings
