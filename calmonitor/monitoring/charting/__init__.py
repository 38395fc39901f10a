"""Putting labelled predictions on their epoch's charts."""
