"""Explaining a signal. diagnose, in diagnosis.py, ties the rest together."""
