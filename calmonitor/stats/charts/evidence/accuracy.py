"""Evidence that accuracy has fallen: the error rate of all answers. The setting `accuracy_drop` starts it."""

import numpy as np

from calmonitor.stats.accuracy import Accuracy
from calmonitor.stats.charts.evidence.error_rate import ErrorRate
from calmonitor.stats.log_odds import Integers, Mask
from calmonitor.stats.recalibration.families import accuracy_of
from calmonitor.stats.recalibration.interface import Fit


class AccuracyEvidence(ErrorRate):
    """The error rate over every row, whatever its answer and outcome."""

    name = "accuracy"
    meaning = "the model is right less often than it was"

    def counts(self, answers: Integers, outcomes: Integers) -> Mask:
        return np.ones_like(outcomes, bool)

    def in_reference(self, reference: Fit) -> Accuracy:
        return accuracy_of(reference, self.threshold)


EVIDENCE = AccuracyEvidence
