"""`adapt`: a served fit that follows the labels, and the signals that it absorbs."""
