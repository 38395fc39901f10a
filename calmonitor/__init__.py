"""Tell when a classifier's probabilities stop being true, at a false-alarm rate you chose."""
