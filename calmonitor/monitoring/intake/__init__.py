"""Taking in what is new: images, tables of predictions, and labels."""
