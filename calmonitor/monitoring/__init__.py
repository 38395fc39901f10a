"""Calibrate, run, review and retrain, as plain functions."""
