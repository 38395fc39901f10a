"""A registered model and images in, logits out."""
