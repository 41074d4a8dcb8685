"""The result of `fit`: as JSON, as labelled figures, and as a `[slurry]` table."""

import math
from dataclasses import dataclass, field, replace
from statistics import median

from control.filtration.mass_balance import kept_as_moisture_m3_kg, solids_per_filtrate_kg_m3
from control.laboratory.slurry import (
    Compression,
    RunConditions,
    SlurryFit,
    fit_compression,
    fit_slurry,
    medium_resistance_1_m,
    specific_resistance_m_kg,
)
from firmware_py.analysis.figures import Figure, figure_fields
from firmware_py.analysis.runs import Conditions, LaboratoryRun, fit_logs
from firmware_py.errors import InputError
from firmware_py.logs.log import Log
from firmware_py.protocol.messages import Payload

LEAST_COMPRESSIBILITY = -0.05
"""Scatter alone may put a rigid cake's n this far below zero."""

_WATER_KG_M3 = 1000.0
_CARRIED = ("viscosity_pa_s", "cake_moisture_pct", "solids_density_kg_m3", "filtrate_density_kg_m3")
"""Conditions that go into the JSON, so that `size` need not ask for them again."""


@dataclass(frozen=True)
class Analysis:
    runs: list[LaboratoryRun]
    conditions: Conditions
    rig: RunConditions
    compression: Compression | None
    notes: list[str]
    samples: dict[str, "Analysis"] = field(default_factory=dict)
    """Where the runs are of several slurries, each one's own result."""
    pooled_samples: tuple[str, ...] = ()
    """The names of samples that were taken as portions of one slurry."""

    @property
    def slurry(self) -> SlurryFit | None:
        fits = [] if self.samples else [run.fit for run in self.runs]
        return fit_slurry(fits, self.rig, self.compression)

    def run_figures(self, run: LaboratoryRun) -> list[Figure]:
        alpha = specific_resistance_m_kg(run.fit, self.rig)
        medium = medium_resistance_1_m(run.fit, self.rig)
        figures = [
            Figure("ruth_a_s_l2", "a", "s/L²", run.fit.ruth_a_s_l2),
            Figure("ruth_b_s_l", "b", "s/L", run.fit.ruth_b_s_l),
            Figure("alpha_m_kg", "α, specific cake resistance", "m/kg", alpha),
            Figure("medium_resistance_1_m", "Rm, medium resistance", "1/m", medium),
        ]
        return [
            *figures,
            Figure("compressibility", "n, compressibility", "", run.fit.compressibility),
        ]

    def slurry_figures(self) -> list[Figure]:
        found, slurry = self.compression, self.slurry
        alpha = f"α at {slurry.reference_kpa:.4g} kPa" if slurry else "α"
        return [
            Figure("alpha_m_kg", alpha, "m/kg", slurry and slurry.alpha_m_kg),
            Figure(
                "medium_resistance_1_m",
                "Rm, medium resistance",
                "1/m",
                slurry and slurry.medium_1_m,
            ),
            Figure("compressibility", "n, compressibility", "", found and found.exponent),
            Figure("alpha0", "α₀", "m/kg per Paⁿ", found and found.alpha0),
        ]

    def slurry_table(self) -> str:
        """Only keys and values that a config accepts."""
        given = self.conditions
        values = {
            "viscosity_pa_s": given.viscosity_pa_s,
            "filtrate_density_kg_m3": given.filtrate_density_kg_m3 or _WATER_KG_M3,
            "solids_density_kg_m3": given.solids_density_kg_m3,
            "solids_fraction": given.solids_fraction,
            "solids_kg_m3": self.rig.solids_kg_m3 and float(f"{self.rig.solids_kg_m3:.6g}"),
        }
        lines = [f"{key} = {value:.12g}" for key, value in values.items() if value]
        return "\n".join(["[slurry]", *lines, *self._fitted_lines(), ""])

    def _fitted_lines(self) -> list[str]:
        lines = []
        if self.compression and LEAST_COMPRESSIBILITY < self.compression.exponent.value < 0.999:
            exponent, alpha0 = self.compression.exponent.value, self.compression.alpha0
            lines.append(f"compressibility = {exponent if exponent > 0 else 0:.4f}")
            if exponent < 0:  # a rigid cake's α₀ is its α
                alpha0 = slurry.alpha_m_kg if (slurry := self.slurry) else None
            if alpha0:
                lines.append(f"alpha0 = {alpha0.value:.3e}")
        sound = [run.fit for run in self.runs if not (run.fit.objections or self.samples)]
        media = [found.value for fit in sound if (found := medium_resistance_1_m(fit, self.rig))]
        if media and 0 < median(media) < math.inf:
            lines.append(f"medium_resistance_1_m = {median(media):.3e}")
        return lines

    def payload(self) -> Payload:
        return {
            "runs": [self._run_payload(run) for run in self.runs],
            **self._slurry_payload(),
            "samples": {name: own._slurry_payload() for name, own in self.samples.items()},
        }

    def _slurry_payload(self) -> Payload:
        slurry = self.slurry
        return {
            **figure_fields(self.slurry_figures()),
            "reference_kpa": slurry and slurry.reference_kpa,
            "alpha_at_whole_pressure": not any(run.fit.compressibility for run in self.runs),
            "tested_kpa": slurry and slurry.pressures_kpa,
            "tested_solids_kg_m2": slurry and slurry.solids_kg_m2,
            "solids_kg_m3": self.rig.solids_kg_m3,
            **{key: getattr(self.conditions, key) for key in _CARRIED},
            "pooled_samples": self.pooled_samples,
            "slurry_toml": self.slurry_table(),
            "notes": self.notes,
        }

    def _run_payload(self, run: LaboratoryRun) -> Payload:
        fit, time_s = run.fit, run.log.time_s
        return {
            "file": str(run.log.path).encode(errors="replace").decode(),
            "cycle": run.cycle,
            "name": run.label or None,
            "sample": run.sample or None,
            "mode": fit.mode,
            "pressure_kpa": fit.pressure_kpa,
            "filtrate_l": fit.filtrate_l,
            "follows_ruth": not fit.objections,
            "reason": " ".join(fit.objections) or None,
            **figure_fields(self.run_figures(run)),
            "fitted_from_s": float(time_s[fit.window.start]),
            "fitted_to_s": float(time_s[fit.window.stop - 1]),
            "fitted_rows": sum(stop - start for start, stop in fit.window.spans),
            "notes": run.notes,
            "read_as": run.log.notes,
        }


def describe(run: LaboratoryRun) -> str:
    fit, log = run.fit, run.log
    pressure = ""
    if fit.pressure_kpa:
        pressure = f"{' of' if fit.points.steady else ', ending at'} {fit.pressure_kpa:.4g} kPa"
    first, last = (log.label(log.time_s[row]) for row in (fit.window.start, fit.window.stop - 1))
    return (
        f"{fit.filtrate_l:.4g} L of filtrate at a {fit.mode.replace('_', ' ')}{pressure}; "
        f"fitted from {first} to {last}."
    )


def verdict(run: LaboratoryRun) -> str:
    if run.fit.objections:
        return f"It does NOT follow Ruth's law: do not rely on it. {' '.join(run.fit.objections)}"
    return "It follows Ruth's law."


def analyse(logs: list[Log], conditions: Conditions) -> Analysis:
    rig = _rig(conditions)
    return _by_sample(*fit_logs(logs, conditions), conditions, rig)


def analyse_runs(runs: list[LaboratoryRun], conditions: Conditions) -> Analysis:
    return _by_sample(runs, [], conditions, _rig(conditions))


def _rig(conditions: Conditions) -> RunConditions:
    return RunConditions(conditions.area_m2, conditions.viscosity_pa_s, solids_kg_m3(conditions))


def _by_sample(
    runs: list[LaboratoryRun], notes: list[str], conditions: Conditions, rig: RunConditions
) -> Analysis:
    names = list(dict.fromkeys(run.sample for run in runs))
    if len(names) < 2:
        return _together(runs, notes, conditions, rig)
    samples = {
        name or "unnamed": _together(
            [run for run in runs if run.sample == name], [], conditions, rig
        )
        for name in names
    }
    # A series of pressures with a name for each portion, unless no one cake would give its n.
    note = "No sample was run at two pressures, so all the samples are taken as one slurry."
    pooled = _together(runs, [*notes, note], conditions, rig)
    is_series = pooled.compression and _is_of_a_cake(pooled.compression)
    if is_series and not any(own.compression for own in samples.values()):
        return replace(pooled, pooled_samples=tuple(samples))
    note = "The runs are of several samples, so each sample has its own result."
    return Analysis(runs, conditions, rig, None, [*notes, note], samples)


def _is_of_a_cake(compression: Compression) -> bool:
    return compression.exponent.high > LEAST_COMPRESSIBILITY and compression.exponent.low < 1


def _together(
    runs: list[LaboratoryRun], notes: list[str], conditions: Conditions, rig: RunConditions
) -> Analysis:
    compression = fit_compression([run.fit for run in runs], rig)
    needs = {
        "--pressure-kpa": all(run.fit.pressure_kpa for run in runs),
        "--area-m2": rig.area_m2,
        "--viscosity-pa-s": rig.viscosity_pa_s,
        "--solids-kg-m3": rig.solids_kg_m3,
    }
    if lacking := [flag for flag, known in needs.items() if not known]:
        figures = "α" if lacking == ["--solids-kg-m3"] else "α and Rm"
        notes.append(f"For {figures}, add {', '.join(lacking)}.")
    return Analysis(runs, conditions, rig, compression, notes + _compression_notes(compression))


def solids_kg_m3(given: Conditions) -> float | None:
    if given.solids_kg_m3 or not given.solids_fraction or given.cake_moisture_pct is None:
        return given.solids_kg_m3
    moisture = given.cake_moisture_pct / 100
    if given.solids_fraction >= 1 - moisture:
        raise InputError(
            "--cake-moisture-pct makes the cake as wet as the slurry of --solids-fraction. "
            "Check both: each is by mass, of the wet whole."
        )
    density_kg_m3 = given.filtrate_density_kg_m3 or _WATER_KG_M3
    kept_m3_kg = kept_as_moisture_m3_kg(moisture, density_kg_m3)
    return solids_per_filtrate_kg_m3(given.solids_fraction, kept_m3_kg, density_kg_m3)


def _compression_notes(compression: Compression | None) -> list[str]:
    if compression is None:
        return ["For the compressibility, fit sound runs at pressures that differ by 20% or more."]
    notes = []
    if compression.across_runs and compression.runs == 2:
        notes.append("With two runs, the interval of n leaves out how samples of slurry differ.")
    if compression.across_runs and compression.exponent.low > 0.1:
        notes.append("Under so compressible a cake, a constant pressure understates Rm by up to n.")
    if compression.exponent.high < 0 or compression.exponent.value >= 1:
        notes.append("n should lie between 0 and 1. Check that each pressure belongs to its run.")
    return notes
