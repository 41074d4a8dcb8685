"""Drivers of real instruments."""
