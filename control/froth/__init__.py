"""Froth height from pressure gauges, its correction, and the level loop."""
