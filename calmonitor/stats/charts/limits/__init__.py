"""Dynamic probability control limits: computed on a grid, or simulated as in the paper."""
