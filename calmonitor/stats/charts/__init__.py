"""CUSUM charts. `ChartSet`, in ensemble.py, draws them; evidence/ has what they watch."""
