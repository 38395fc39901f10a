"""The PyTorch backend. `Scorer`, in scorer.py, ties the rest together."""
