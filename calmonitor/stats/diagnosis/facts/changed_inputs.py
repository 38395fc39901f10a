"""For a signal on the labels of a check: is the fault confined to the inputs that have changed?"""

from dataclasses import dataclass
from typing import Self

from calmonitor.documents import Document
from calmonitor.stats.charts.evidence.protocol import LabelledRows
from calmonitor.stats.diagnosis.facts.elsewhere import evidence_elsewhere
from calmonitor.stats.diagnosis.facts.questions import main_question

_FEW_AIMED = 0.4  # A check aims under this share of its labels only where most rows have changed.
_SHARED = 3.0  # The other rows are few, so it takes this log likelihood ratio to say that they share the fault.


@dataclass(frozen=True)
class ChangedInputs(Document):
    is_confined: bool
    """To one segment, or to rows of some kinds, while the labels of the whole stream don't show it."""
    have_gone_back: bool = False

    @classmethod
    def of(cls, since: LabelledRows) -> Self:
        """From all the labelled rows since the change."""
        aimed, others = since[is_aimed := since.picked_as("changed")], since[~is_aimed]
        if since.picked_as("changed/segment").any() or not len(others):
            return cls(is_confined=True)
        if len(aimed) < _FEW_AIMED * since.checks.sum():
            return cls(is_confined=False)
        questions = (main_question(rows.scores, rows.outcomes) for rows in (aimed, others))
        return cls(is_confined=evidence_elsewhere(*questions) < _SHARED)
