"""The faults, symptoms and parts that the diagnosis knows."""

from dataclasses import dataclass

from firmware_py.config import Config


@dataclass(frozen=True)
class Catalogue:
    faults: tuple[str, ...]
    parts: tuple[str, ...]


def load_catalogue(config: Config) -> Catalogue:
    faults = (
        "low_feed_pressure feed_density_change cloth_clogged cloth_torn cake_cracked "
        "diaphragm_leak valve_stuck sensor_drift"
    )
    return Catalogue(tuple(faults.split()), ("cloth", "diaphragm"))
