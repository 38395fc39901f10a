"""Which column holds the id, the prediction, the label and the time."""
