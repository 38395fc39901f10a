"""The PyTorch backend. `Scorer`, in scorer.py, ties the rest together."""

from calmonitor.scoring.refusals import require_pytorch

require_pytorch()
