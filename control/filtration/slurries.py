"""The papers' slurries by name, each with the cloth and the filter that it was measured on."""

import math
from dataclasses import replace
from typing import NamedTuple

from control.filtration.cake import PA_PER_BAR, Cloth, PorosityLaw, Slurry, SolidsLaw, VoidsRatioLaw


class Preset(NamedTuple):
    slurry: Slurry
    cloth: Cloth
    area_m2: float


_COPPER = Slurry(
    alpha0=1.7e9,
    compressibility=0.41,
    packing=SolidsLaw(0.37, 0.04),
    solids_fraction=0.6,
    solids_density_kg_m3=1820,
    lowest_pa=5e4,  # towards 1 kPa this cake is no denser than its slurry
)
_RECYCLED_COPPER = replace(
    _COPPER, alpha0=6.3e9, compressibility=0.33, packing=SolidsLaw(0.39, 0.04)
)
_CARBONATE = Slurry(
    alpha0=5.8e10,
    compressibility=0.10,
    packing=SolidsLaw(0.21, 0.08),
    solids_fraction=0.4,
    solids_density_kg_m3=2700,
)
_PILOT_CLOTH = Cloth(3.4e11)

# Tarleton gives α and e at 100 and at 600 kPa; the laws are drawn through those ends.
_CALCITE_N = math.log(1.5 / 1.1) / math.log(6)
_CALCITE_B1 = (1.74 - 1.44) / math.log10(6)
_CALCITE = Slurry(
    alpha0=1.1e10 / ((1 - _CALCITE_N) * 1e5**_CALCITE_N),
    compressibility=_CALCITE_N,
    packing=VoidsRatioLaw(1.74 + 5 * _CALCITE_B1, _CALCITE_B1),
    solids_fraction=0.2275,
    solids_density_kg_m3=2650,
)

# Beloglazov writes α = 1.791e10·Δp^0.154, in bar and without the (1−n).
_MAGNETITE = Slurry(
    alpha0=1.791e10 / ((1 - 0.154) * PA_PER_BAR**0.154),
    compressibility=0.154,
    packing=PorosityLaw(0.628, 0.497),
    solids_fraction=0.38,
    solids_density_kg_m3=3947,
    lowest_pa=PA_PER_BAR,  # his porosity passes 1 at 0.39 bar
)

PRESETS = {
    "calcite": Preset(_CALCITE, Cloth(2.6e10), 0.008),
    "copper": Preset(_COPPER, _PILOT_CLOTH, 1.6),
    "copper-recycled": Preset(_RECYCLED_COPPER, _PILOT_CLOTH, 1.6),
    "carbonate": Preset(_CARBONATE, _PILOT_CLOTH, 1.6),
    "carbonate-recycled": Preset(replace(_CARBONATE, alpha0=4.5e10), _PILOT_CLOTH, 1.6),
    "magnetite": Preset(_MAGNETITE, Cloth(2.5e11), 0.0022),
}
