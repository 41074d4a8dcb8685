"""An industrial diaphragm press: its supplies, cloth, weighing and power, around a `Chamber`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from control.filtration.cake import Slurry
from hal.mock.chamber import Chamber, Material
from hal.mock.faults import Faults
from hal.mock.filter import Rig, SimulatedFilter
from hal.mock.machine import DIAPHRAGM_FAULTS, FEED_FAULTS, SimulatedCake
from hal.mock.parts import Diaphragms, Pressure, approach, conductivity_ms_cm

USUAL_AREA_M2 = 60.0
_EMPTY_KG_M2 = 900.0
_WASH_KPA = 400.0
_DRIVING_KPA = 5.0
_CRACKING_KPA = 100.0
_LEAK_KG_S_M2_KPA = 2e-5
_WEAR_PER_CYCLE = 0.002
_FOULING_PER_CYCLE = 0.08
_CLOTH_WASH_S = 4.0
_UNSEEN_KG, _UNSEEN_KPA = 0.5, 0.25  # under the noise of its instruments
_LONGEST_STRIDE_S = 1.0
_HARMLESS_OVERFILL = 0.005
_HEEL_PER_OVERFILL = 0.6
_HEEL_RESISTANCE = 50.0  # in clean cloths, for a heel as heavy as a whole cake


class Supplies(NamedTuple):
    press_kpa: float = 1600.0
    air_kpa: float = 600.0
    held: bool = False
    """The diaphragms keep their pressure until they are vented."""


class FeedType(NamedTuple):
    """Ratios to the rig's own slurry."""

    resistance: float
    solids_fraction: float
    creep: float
    residual_saturation: float


FEED_TYPES = (
    FeedType(1.0, 1.0, 1.0, 1.0),
    FeedType(1.4, 0.91, 1.3, 0.96),  # finer and thinner
    FeedType(0.65, 1.07, 0.8, 0.97),  # coarser and thicker
)


class Press(SimulatedFilter):
    process_faults = (*FEED_FAULTS, *DIAPHRAGM_FAULTS)

    def __init__(
        self, rig: Rig, faults: Faults, seed: int, supplies: Supplies, material: Material
    ) -> None:
        super().__init__(rig, faults, seed)
        self.supplies = supplies
        self.material = material
        self.chamber = Chamber(rig.area_m2, rig.chamber_volume_m3, rig.slurry, rig.cloth)
        self.feed_type = 0
        self.feed_type_cycles: int | None = None
        """If set, the feed alternates between two types in blocks of so many cakes."""
        self.cloth_cycles = 0
        self.cracking = 0.0
        self.energy_kwh = 0.0
        self.discharged_kg = 0.0
        self._next_type = 0
        self._taken_kg = 0.0
        self._heel_dry_kg = self._heel_liquid_kg = self._heel_share = 0.0
        self._fouling = 0.0
        self._emptied_kg = 0.0
        self._blown = False
        self._scale = rig.area_m2 / USUAL_AREA_M2
        self._diaphragm = Diaphragms(supplies.held and "vent_valve" in rig.hookup.driven)
        self._air = Pressure()
        self._outputs: Mapping[str, float] = {}
        self._owed_s = self._stride_s = 0.0
        self.refresh()

    def set_feed_type(self, feed_type: int) -> None:
        """From the next cake on; at once if the chambers are empty."""
        if feed_type not in range(len(FEED_TYPES)):
            raise ValueError(f"There is no feed type {feed_type!r}. Use 0, 1 or 2.")
        self._next_type = feed_type
        if not self.chamber.solids_kg:
            self.feed_type = feed_type
            self.refresh()

    def replace_cloth(self) -> None:
        self.cloth_cycles, self._fouling = 0, 0.0
        self._faults.pop("cloth_clogged", None)
        self._faults.pop("cloth_torn", None)
        self.refresh()

    def refresh(self) -> None:
        super().refresh()
        kind, material = FEED_TYPES[self.feed_type], self.material
        self._slurry_kg_m3 = self.slurry.density_kg_m3
        self.chamber.slurry, self.chamber.cloth = self.slurry, self.cloth
        self.chamber.material = material._replace(
            creep_s=material.creep_s * kind.creep,
            residual_saturation=material.residual_saturation * kind.residual_saturation,
        )

    @property
    def held_kg(self) -> float:
        chamber, heel_kg = self.chamber, self._heel_dry_kg + self._heel_liquid_kg
        return chamber.solids_kg + chamber.liquid_kg + chamber.pool_kg + heel_kg

    @property
    def taken_kg(self) -> float:
        """All that has come in. It equals `held_kg + filtrate_kg + discharged_kg`."""
        return self._taken_kg + self.chamber.taken_kg

    @property
    def full(self) -> bool:
        return self.chamber.full

    def step(self, dt_s: float, outputs: Mapping[str, float], truth: dict[str, float]) -> None:
        """While no valve moves, time is saved up until it makes a change that could be seen."""
        if self._shut and outputs == self._settled_for:
            self._owed_s += dt_s
            if self._owed_s >= self._stride_s:
                self._catch_up(truth)
            return
        if self._owed_s:
            self._catch_up(truth)
        self._outputs, self._stride_s = dict(outputs), 0.0
        super().step(dt_s, outputs, truth)

    def _catch_up(self, truth: dict[str, float]) -> None:
        dt_s, self._owed_s = self._owed_s, 0.0
        moved_kg, arrived_kg = self.filtrate_kg + self.chamber.taken_kg, self._arrived_kg
        press_kpa, air_kpa = self._diaphragm.kpa, self._air.kpa
        super().step(dt_s, self._outputs, truth)
        moved_kg = abs(self.filtrate_kg + self.chamber.taken_kg - moved_kg)
        seen = (moved_kg + self._arrived_kg - arrived_kg) / (2 * _UNSEEN_KG * self._scale)
        seen += (abs(self._diaphragm.kpa - press_kpa) + abs(self._air.kpa - air_kpa)) / _UNSEEN_KPA
        self._stride_s = dt_s / max(seen, dt_s / _LONGEST_STRIDE_S) - 1e-6

    def _fed_slurry(self) -> Slurry:
        kind, slurry = FEED_TYPES[self.feed_type], self.rig.slurry
        return replace(
            slurry,
            alpha0=slurry.alpha0 * kind.resistance,
            solids_fraction=min(slurry.solids_fraction * kind.solids_fraction, 0.9),
        )

    def _cloth_ratio(self) -> float:
        worn = _WEAR_PER_CYCLE * self.cloth_cycles
        return 1 + worn + self._fouling + _HEEL_RESISTANCE * self._heel_share

    def _process(self, dt_s: float, feed_kpa: float, truth: dict[str, float]) -> None:
        valves, scale = self.valves, self._scale
        power_kw = 6 * scale + self._run_feed(dt_s, feed_kpa) if feed_kpa > 0 else 6 * scale
        if valves["press_valve"].opening or self._diaphragm.kpa:
            power_kw += scale * self._run_diaphragm(dt_s)
        if valves["wash_valve"].opening:
            power_kw += scale * self._run_wash(dt_s)
        if valves["air_valve"].opening or self._air.kpa:
            power_kw += scale * self._run_air(dt_s)
        if valves["discharge"].opening or valves["cloth_wash"].opening:
            power_kw += scale * self._run_discharge(dt_s)
        self.energy_kwh += power_kw * dt_s / 3600
        self._arrived_kg = self._pipe.step(dt_s, self.filtrate_kg)
        truth["filtrate_mass_kg"] = self._arrived_kg - self._emptied_kg
        truth["filter_mass_kg"] = _EMPTY_KG_M2 * self.rig.area_m2 + self.held_kg
        truth["press_pressure_kpa"] = self._diaphragm.kpa
        truth["air_pressure_kpa"] = self._air.kpa
        truth["slurry_density_kg_m3"] = self._slurry_kg_m3
        truth["filtrate_conductivity_ms_cm"] = conductivity_ms_cm(self.chamber.solute_left)
        truth["power_kw"] = power_kw

    # Each `_run` returns its power in kW; all but the feed's are for the usual area.

    def _run_feed(self, dt_s: float, feed_kpa: float) -> float:
        if not (self._feeding or self.valves["feed_valve"].opening):
            return 0.0
        before_kg = self.chamber.taken_kg
        self.filtrate_kg += self.chamber.feed(dt_s, 1000 * feed_kpa, self._solids_lost)
        flow_m3_s = (self.chamber.taken_kg - before_kg) / self.slurry.density_kg_m3 / dt_s
        self.fed_m3 += flow_m3_s * dt_s
        return feed_kpa * (flow_m3_s / 0.6 + 0.04 * self._scale)

    def _run_diaphragm(self, dt_s: float) -> float:
        opening = self.valves["press_valve"].opening
        leak = self._faults.size("diaphragm_leak")
        supply_kpa = self._overpressure_kpa("press_pressure_kpa") or self.supplies.press_kpa
        vent = self.valves["vent_valve"].opening
        kpa = self._diaphragm.inflate(dt_s, supply_kpa, opening, vent, leak)
        # Shut in, they keep their pressure but take no more of the cake's room.
        if kpa > _DRIVING_KPA and (opening or not self._diaphragm.hold):
            leaked_kg = leak * _LEAK_KG_S_M2_KPA * self.rig.area_m2 * kpa * dt_s
            self._taken_kg += leaked_kg
            self.filtrate_kg += leaked_kg + self.chamber.press(dt_s, 1000 * kpa)
        return opening * supply_kpa * (0.02 + 0.03 * leak)

    def _run_wash(self, dt_s: float) -> float:
        opening = self.valves["wash_valve"].opening
        self.filtrate_kg += self.chamber.wash(dt_s, 1000 * _WASH_KPA * opening)
        return 18 * opening

    def _run_air(self, dt_s: float) -> float:
        opening, chamber = self.valves["air_valve"].opening, self.chamber
        if self._air.kpa > _CRACKING_KPA and not self._blown:
            self._blown = True
            self.cracking = chamber.looseness(1000 * self.supplies.press_kpa)
        if self._blown:
            self.cracking = max(self.cracking, self._faults.size("cake_cracked"))
        # Cracks open as the cake gives up its first liquid.
        bypass = self.cracking * min(1.0, 10 * (1 - chamber.saturation))
        flow = chamber.air_flow() + 6 * bypass
        supply_kpa = self.supplies.air_kpa / (1 + 0.08 * flow)
        supply_kpa = self._overpressure_kpa("air_pressure_kpa") or supply_kpa
        vented = self.valves["vent_valve"].opening or "vent_valve" not in self.hookup.driven
        kpa = self._air.step(dt_s, supply_kpa * opening, 1.0 if opening or vented else 10.0)
        self.filtrate_kg += chamber.blow(dt_s, 1000 * kpa, bypass)
        return opening * (60 + 50 * math.sqrt(flow)) * kpa / 600

    def _run_discharge(self, dt_s: float) -> float:
        opening = self.valves["discharge"].opening
        if opening > 0.5:
            self._discharge()
        spray = self.valves["cloth_wash"].opening
        if spray and not self.chamber.solids_kg:
            self._fouling *= 1 - approach(dt_s * spray, _CLOTH_WASH_S)
            self._refresh_cloth()
            self.chamber.cloth = self.cloth
        return 22 * opening + 11 * spray

    def _discharge(self) -> None:
        chamber = self.chamber
        if not chamber.solids_kg:
            return
        # Overfilled, the cake's edges stick: they stay behind as a heel until the next discharge.
        overfill = chamber.overfill_kg / chamber.solids_kg
        heel = min(0.3, _HEEL_PER_OVERFILL * max(0.0, overfill - _HARMLESS_OVERFILL))
        dry_kg = (1 - heel) * chamber.solids_kg + self._heel_dry_kg
        held_kg = self.held_kg
        self._heel_share, self._heel_dry_kg = heel, heel * chamber.solids_kg
        self._heel_liquid_kg = heel * chamber.liquid_kg
        wet_kg = held_kg - self._heel_dry_kg - self._heel_liquid_kg
        self.discharged_kg += wet_kg
        self.cakes.append(
            SimulatedCake(
                self._next_cake_number(),
                dry_kg,
                100 * (1 - dry_kg / wet_kg),
                self.feed_type,
                self.cracking,
                overfill,
                chamber.solute_left,
            )
        )
        self._begin_cake(heel * (chamber.solids_m3 + chamber.pores_m3))

    def _begin_cake(self, heel_m3: float) -> None:
        rig = self.rig
        self._taken_kg += self.chamber.taken_kg
        self.chamber = Chamber(
            rig.area_m2, rig.chamber_volume_m3 - heel_m3, self.slurry, self.cloth
        )
        self.cracking, self._blown = 0.0, False
        self.cloth_cycles += 1
        if "cloth_wash" in self.hookup.driven:
            self._fouling += _FOULING_PER_CYCLE
        if "discharge" in self.hookup.driven:
            self._emptied_kg = self._arrived_kg
        if self.feed_type_cycles and self.cakes[-1].number % self.feed_type_cycles == 0:
            self._next_type = 0 if self.feed_type else 1
        self.feed_type = self._next_type
        self._scatter = self._draw_scatter()
        self.refresh()
