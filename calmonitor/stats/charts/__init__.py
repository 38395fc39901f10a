"""CUSUM charts, their limits and their run lengths. ChartSet, in chart_set.py, ties the rest together."""
