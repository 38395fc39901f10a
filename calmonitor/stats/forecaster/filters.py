"""Kalman filters that follow the adjustment which recent labels call for, each at a speed of its own."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from calmonitor.documents import Document
from calmonitor.stats.log_odds import Floats, Integers
from calmonitor.stats.recalibration.adjustment import as_blocks, newton_step, no_adjustment, slopes, vague_precision
from calmonitor.stats.stored_arrays import PackedFloats

# How far each filter expects a shift to wander, as a variance for each row. The scale wanders a tenth as much.
SPEEDS = np.array([0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2])
_SCALE_SPEED = 0.1
# A block is learned by one Newton step, which overshoots when its rows are far off.
_LONGEST_STEP = 3.0
# No recalibration should erase or reverse the model's order.
_LEAST_SCALE = 0.05


@dataclass
class Filters(Document):
    """Each array has an entry for each of `SPEEDS`. Rows are summed as they come, and learned a block at a time."""

    adjustments: PackedFloats
    precisions: PackedFloats
    gradients: PackedFloats
    informations: PackedFloats
    reference_rows: float
    """How many rows the fit in use is worth. It is 0 once the precisions include them."""
    rows: int = 0
    """In the block that is being summed. So are the sums of their weights, and of their squares."""
    weights: float = 0.0
    squared_weights: float = 0.0

    @classmethod
    def start(cls, scores_a_row: int, reference_rows: float) -> Self:
        none = no_adjustment(scores_a_row)
        adjustments = np.zeros((len(SPEEDS), len(none)))
        precisions = np.array([as_blocks(vague_precision(none))] * len(SPEEDS))
        return cls(adjustments, precisions, adjustments.copy(), np.zeros_like(precisions), reference_rows)

    def add(self, scores: Floats, outcomes: Integers, weights: Floats) -> Floats:
        """Add rows to the block, and return each filter's log loss on them."""
        losses, gradients, informations = zip(
            *(slopes(scores, outcomes, weights, a) for a in self.adjustments), strict=True
        )
        self.gradients, self.informations = self.gradients + gradients, self.informations + informations
        self.rows += len(outcomes)
        self.weights += float(weights.sum())
        self.squared_weights += float(weights @ weights)
        return np.array(losses)

    @property
    def worth(self) -> float:
        """The factor that makes the block's weights add up to the number of random rows that it is worth."""
        return self.weights / self.squared_weights if self.rows else 1.0

    def estimates(self) -> Floats:
        """Each filter's adjustment with the block so far taken in. Nothing is changed."""
        return self._moved(self._precisions_with_block()) if self.rows else self.adjustments

    def end_block(self) -> None:
        self.precisions = self._precisions_with_block()
        self.adjustments = self._moved(self.precisions)
        self.gradients, self.informations = np.zeros_like(self.gradients), np.zeros_like(self.informations)
        self.rows, self.weights, self.squared_weights, self.reference_rows = 0, 0.0, 0.0, 0.0

    def _moved(self, precisions: Floats) -> Floats:
        steps = newton_step(precisions, self.worth * self.gradients)
        moved = self.adjustments + steps / np.maximum(1, np.abs(steps).max(axis=1, keepdims=True) / _LONGEST_STEP)
        moved[:, -1] = np.maximum(moved[:, -1], _LEAST_SCALE - 1)
        return moved

    def _precisions_with_block(self) -> Floats:
        """What was known, less what wandering has made uncertain during the block, plus what the block says."""
        # The reference's rows are taken to be like the first block's.
        known = self.precisions + self.informations * self.reference_rows / self.weights
        wandering = as_blocks(np.append(np.ones(self.adjustments.shape[1] - 1), _SCALE_SPEED))
        variances = np.linalg.inv(known) + np.multiply.outer(SPEEDS * self.rows, wandering)
        return np.linalg.inv(variances) + self.worth * self.informations
