"""Was this row seen before? `classify` answers for predictions, and `label_news` for labels."""
