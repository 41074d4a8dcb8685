"""What the optimiser adds to the `cycle` message."""

from typing import TypedDict


class OptimiserFields(TypedDict, total=False):
    feed_type: int | None
    """1, 2, ...; null for an unfamiliar feed."""
    moisture_estimate_pct: float | None
    """Needs a laboratory result. Before one it is the bare mass balance, which needs a familiar
    feed, both scales, the solids fraction and no wash."""
    moisture_estimate_sd_pct: float | None
    """Its standard deviation. Needs a laboratory result."""
    cake_kg: float | None
    """The wet cake. Needs load cells."""
    dry_solids_kg: float | None
    """Needs load cells and a moisture or its limit; or any scale or meter, with `[slurry]`'s solids
    fraction and density."""
    tonnes_per_h: float | None
    """Of dry solids."""
    energy_kwh: float | None
    """Needs `power_kw`."""
    kwh_per_tonne: float | None
    cost_per_tonne: float | None
    """Of electricity. Needs `tariff_per_kwh`."""
    knees_s: dict[str, float]
    """By stage: where its rate fell below a quarter of its mean so far. Needs a scale or a filtrate
    meter, as `cracked` does."""
    cracked: bool
    """It dried badly after a short press."""
    advice: str | None
    """The reason for the latest recipe."""
