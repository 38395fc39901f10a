"""From a column of text cells to numbers, scores, labels or times."""
