"""Watching a monitor's inputs, with or without labels. A change in them is told of, and never opens a review."""
