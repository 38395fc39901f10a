"""Recalibration, limits, charts, diagnosis and run lengths. Arrays in, values out; no I/O."""
