"""Explaining a signal. diagnose.py ties the rest together."""
