"""The filter's cycle: stages, interlocks and the optimiser."""
