"""What the latest scores imply if they are still calibrated, and how far they lie from the reference's.

These are figures to plot. Whether the inputs have changed is for `input_watch` to say.
"""

from dataclasses import dataclass

import numpy as np

from calmonitor.documents import Document
from calmonitor.errors import InputError
from calmonitor.stats.accuracy import answers
from calmonitor.stats.diagnosis.facts.questions import main_log_odds
from calmonitor.stats.log_odds import brier_terms
from calmonitor.stats.special import expit

_QUANTILES = np.linspace(0, 1, 201)


@dataclass(frozen=True)
class Hint(Document, name="hint", format=1):
    """The distance is None without a reference, and the realised figures without labels."""

    rows: int
    distance: float | None
    """The largest gap between the reference's and these rows' cumulative distributions, from 0 to 1."""
    implied_accuracy: float
    implied_brier: float
    labelled: int
    realised_accuracy: float | None
    realised_brier: float | None
    chance_distance: float | None = None
    """Set only before schema 0007."""


@dataclass(frozen=True)
class ScoreProfile(Document, name="profile of scores", format=1):
    """A summary of recalibrated reference scores: 201 quantiles and, with several classes, their shares."""

    rows: int
    points: list[float]
    shares: list[float]
    class_shares: list[float] | None

    @classmethod
    def of(cls, scores: np.ndarray) -> "ScoreProfile":
        values = np.sort(main_log_odds(scores))
        points = np.unique(np.quantile(values, _QUANTILES, method="nearest"))
        class_shares = _class_shares(scores).tolist() if scores.ndim == 2 else None
        return cls(len(values), points.tolist(), _cumulative_shares(values, points).tolist(), class_shares)


def hint(reference_profile: ScoreProfile | None, scores: np.ndarray, outcomes: np.ndarray | None = None) -> Hint:
    """Compare recalibrated scores with the reference. `outcomes` is -1 where the label hasn't come."""
    if len(scores) == 0:
        raise InputError("A hint needs at least one prediction.")
    if scores.ndim == 1:
        accuracy, brier = expit(np.abs(scores)), expit(scores) * expit(-scores)
    else:
        accuracy, brier = np.exp(scores.max(axis=1)), 1 - np.exp(2 * scores).sum(axis=1)
    if outcomes is None:
        outcomes = np.full(len(scores), -1)
    known = outcomes >= 0
    return Hint(
        rows=len(scores),
        distance=None if reference_profile is None else _distance(reference_profile, scores),
        implied_accuracy=float(accuracy.mean()),
        implied_brier=float(brier.mean()),
        labelled=int(known.sum()),
        realised_accuracy=float(accuracy_terms(scores[known], outcomes[known]).mean()) if known.any() else None,
        realised_brier=float(brier_terms(scores[known], outcomes[known]).mean()) if known.any() else None,
    )


def accuracy_terms(scores: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """1 where the likeliest outcome came true, else 0."""
    return (answers(scores) == outcomes).astype(np.float64)


def _distance(profile: ScoreProfile, scores: np.ndarray) -> float:
    """Kolmogorov's distance, over the main log odds and over the share of each top prediction."""
    shares = _cumulative_shares(np.sort(main_log_odds(scores)), np.array(profile.points))
    distance = np.abs(shares - profile.shares).max()
    if profile.class_shares is not None:
        distance = max(distance, np.abs(_class_shares(scores) - profile.class_shares).max())
    return float(distance)


def _cumulative_shares(ascending: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Just below and just above each point, so that tied scores count in full even if rounding has moved them."""
    margin = 1e-9 * (1 + np.abs(points))
    return np.searchsorted(ascending, np.concatenate([points - margin, points + margin])) / len(ascending)


def _class_shares(scores: np.ndarray) -> np.ndarray:
    return np.bincount(answers(scores), minlength=scores.shape[1]) / len(scores)
