"""How much mass fills the chambers."""


def full_chambers_kg(
    volume_m3: float, solids_by_volume: float, solids_kg_m3: float, liquid_kg_m3: float
) -> float:
    """Chambers packed with cake whose pores are full of liquid."""
    return volume_m3 * (solids_by_volume * solids_kg_m3 + (1 - solids_by_volume) * liquid_kg_m3)
