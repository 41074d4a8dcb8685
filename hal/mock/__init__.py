"""The mock HAL, its simulated plants, and emulated serial instruments."""
