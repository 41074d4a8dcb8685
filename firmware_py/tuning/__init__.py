"""The step test behind `filterctl tune`, and its results."""
