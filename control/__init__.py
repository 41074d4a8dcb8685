"""Filtration and flotation mathematics: handed time and numbers, returns numbers."""
