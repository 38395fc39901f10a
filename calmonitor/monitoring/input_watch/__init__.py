"""Watching a monitor's inputs, with or without labels. A change in them opens no review, but may ask for labels."""
