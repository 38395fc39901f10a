"""CUSUM charts. `ChartSet`, in ensemble.py, ties the rest together."""
