"""The one reader for tables of predictions and of labels, as people really save them."""
