"""Joining labels to their predictions, whichever came first."""
