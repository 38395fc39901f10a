"""Explaining a signal. Start at signals.py; diagnose.py ties the rest together."""
