"""Prefect tasks and per-monitor flows over the monitoring functions."""
