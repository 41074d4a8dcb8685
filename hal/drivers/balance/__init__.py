"""Balances: pure parsers, and a thin port."""
