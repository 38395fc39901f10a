"""Taking in new predictions and labels. A row goes from `sources` to `store`, which has `identity` classify it."""
