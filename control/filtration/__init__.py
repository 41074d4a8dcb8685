"""Cake physics, its identification and forecast, and the laboratory fit."""
