"""What is wrong with a stretch of predictions: the fit, and the band of predictions that shows it best."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from calmonitor.documents import Document
from calmonitor.errors import InputError
from calmonitor.stats.diagnosis.facts.questions import Question
from calmonitor.stats.log_odds import Floats, Integers
from calmonitor.stats.recalibration.families import fit_recalibration
from calmonitor.stats.special import expit, rel_entr

# A log likelihood ratio, of about 2.5 standard errors. That is over the usual two, as a band is the worst of several.
_CLEAR_SURPRISE = 3.0
_BAND_EDGES = (0.1, 0.3, 0.5, 0.7, 0.9)
# Scores in a fit: a thousand classes by a hundred thousand rows would keep a review waiting.
_MOST_SCORES_FITTED = 500_000


@dataclass(frozen=True)
class Refit(Document):
    """δ and γ, each as (estimate, low, high) at 95%. δ is None for several classes, γ for constant predictions."""

    delta: tuple[float, float, float] | None
    gamma: tuple[float, float, float] | None
    p_value: float
    rows: int


@dataclass(frozen=True)
class Band(Document):
    """Predictions of about one size, and how many came true: of the event, the top class, or the named class."""

    predicted: float
    rows: int
    came_true: int
    class_name: str | None
    stratum: Literal["familiar", "unfamiliar"] | None = None
    """Where rows were picked by their novelty, the band is of one stratum's."""

    @property
    def is_clearly_off(self) -> bool:
        """Whether the share that came true differs from the prediction by more than chance explains."""
        seen, predicted = self.came_true / self.rows, min(self.predicted, 1 - 1e-16)
        return bool(self.rows * (rel_entr(seen, predicted) + rel_entr(1 - seen, 1 - predicted)) > _CLEAR_SURPRISE)


def refit(scores: Floats, outcomes: Integers) -> Refit | None:
    """Fit a linear-in-log-odds recalibration to the last 500,000 scores. None for one outcome or perfect separation."""
    latest = slice(-(_MOST_SCORES_FITTED // scores[0].size), None)
    try:
        fit = fit_recalibration(scores[latest], outcomes[latest])
    except InputError:
        return None
    low, high = fit.gamma_interval
    return Refit(fit.delta_estimate, (fit.gamma, low, high) if low < high else None, fit.p_value, fit.rows)


def clearest_band(questions: Sequence[Question]) -> Band:
    """Bin each question's predictions by probability, and return the bin whose observed rate is most surely off."""
    found = []
    for question in questions:
        # Round predictions such as 0.7 may come back from log odds a last bit short.
        bands = np.digitize(expit(question.log_odds) + 1e-12, _BAND_EDGES)
        for band in np.unique(bands):
            log_odds, happened = question.log_odds[bands == band], question.happened[bands == band]
            yes, no = (expit(sign * log_odds).mean() + 1e-300 for sign in (1, -1))
            surprise = len(happened) * (rel_entr(happened.mean(), yes) + rel_entr(1 - happened.mean(), no))
            found.append((surprise, Band(float(yes), len(happened), int(happened.sum()), question.class_name)))
    return max(found, key=lambda pair: pair[0])[1]
