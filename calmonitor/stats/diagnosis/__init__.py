"""Explaining a signal: gather.py collects the facts, each found by a module of facts/, and decide.py recommends."""
