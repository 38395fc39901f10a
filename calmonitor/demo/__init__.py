"""The whole story, on scikit-learn's handwritten digits."""
