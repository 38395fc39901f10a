"""All that a chart of recall takes, besides its setting. The tests put this folder in the package `evidence`."""

from calmonitor.stats.accuracy import Accuracy
from calmonitor.stats.charts.evidence.error_rate import ErrorRate
from calmonitor.stats.special import expit, logit


class Recall(ErrorRate):
    name = "recall"
    meaning = "the model misses more of the events than it did"

    def counts(self, answers, outcomes):
        return outcomes == 1

    def in_reference(self, reference):
        sample = reference.sample
        says_yes, expected = sample.scores > logit(self.threshold), sample.counts * expit(sample.scores)
        events, worth = sample.events.sum(), reference.effective_rows / sample.counts.sum()
        found, implied = sample.events[says_yes].sum() / events, expected[says_yes].sum() / expected.sum()
        return Accuracy(float(found), float(implied), int(events), float(worth * events))


EVIDENCE = Recall
