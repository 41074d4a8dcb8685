"""Symptoms of a cycle, and the faults that explain them."""
