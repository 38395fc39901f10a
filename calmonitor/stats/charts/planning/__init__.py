"""A design's false-alarm rate and delays, worked out before it runs."""
