"""A loader for each of MLflow's flavors that can hold an image classifier."""

from calmonitor.scoring.refusals import require_pytorch

require_pytorch()
