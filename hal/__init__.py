"""Wires to engineering values and back."""
