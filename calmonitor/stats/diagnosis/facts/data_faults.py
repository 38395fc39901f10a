"""Faults in the data that make a healthy model signal. Where there is one, the model is not blamed."""

import numpy as np

from calmonitor.stats.log_odds import Floats, Integers, Mask, chances_of, event_log_odds
from calmonitor.stats.special import expit, rel_entr

_LEAST_SHARE_ALIKE = 0.98  # All but a few slips.
_LEAST_ROWS = 3
# The rows were picked for a signal, but the others weren't, so this needs no wide margin.
_STANDARD_ERRORS = 2.5
# Rows are nearly all of one outcome if the others are under this share.
_RARE = 0.05
# Drift is taken to move the odds less than this, and the log likelihood ratio that shows that they have moved further.
_LARGEST_DRIFT, _BEYOND_DRIFT = 20, 5.0
_ROWS_NAMING_THE_OUTCOME = 50


def marks_one_outcome(chosen: Mask, scores: Floats, outcomes: Integers) -> bool:
    """Whether nearly all the `chosen` rows have one outcome, and the others have it less often than `scores` predict.

    A camera that fails puts its own rows off. A column that is filled in after the fact puts the rest off too.
    """
    if min(chosen.sum(), (~chosen).sum()) < _LEAST_ROWS:
        return False
    outcome = int(np.bincount(outcomes[chosen]).argmax())
    chances = chances_of(scores[~chosen], outcome)
    lacking = np.sum(chances - (outcomes[~chosen] == outcome)) / np.sqrt(np.sum(chances * (1 - chances)) + 1e-9)
    return bool(np.mean(outcomes[chosen] == outcome) >= _LEAST_SHARE_ALIKE and lacking > _STANDARD_ERRORS)


def segment_fault(in_segment: Mask, has_segment: Mask, scores: Floats, outcomes: Integers) -> dict[str, str]:
    """{"segments": a warning} if being in this segment, or having any segment, gives away a row's outcome. Else {}."""
    if not any(marks_one_outcome(chosen, scores, outcomes) for chosen in (in_segment, has_segment, ~has_segment)):
        return {}
    return {
        "segments": "The column in `segment_by` follows the outcome, as if it were filled in afterwards, so its "
        "segments look miscalibrated whatever the model does. Segment by something known when the prediction is made."
    }


def time_fault(has_time: Mask, scores: Floats, outcomes: Integers, setting: str) -> dict[str, str]:
    """{"times": a warning} if having a time gives away a row's outcome, else {}. It advises changing `setting`."""
    if not any(marks_one_outcome(chosen, scores, outcomes) for chosen in (has_time, ~has_time)):
        return {}
    return {
        "times": "Whether a row has a time depends on its outcome, so that column is not the prediction's time. "
        f"Name another with {setting}, or set it to none."
    }


def one_outcome_fault(scores: Floats, outcomes: Integers, change: int) -> dict[str, str]:
    """{"one_outcome": a warning} if a run of rows from `change` on nearly all have one outcome, whatever was predicted.

    The other outcomes must be clearly fewer than even a 20-fold shift in the odds would leave. That takes a run in
    which about 100 were due, so a rare event that is predicted to be rare is no such fault.
    """
    outcome = int(np.bincount(outcomes[change:][:_ROWS_NAMING_THE_OUTCOME]).argmax())
    against = -event_log_odds(scores, [outcome]) if scores.ndim == 2 else -scores if outcome else scores
    # Every run is tried, so that the fault still shows once healthy rows have followed it.
    others, left = np.cumsum(outcomes[change:] != outcome), np.cumsum(expit(against[change:] - np.log(_LARGEST_DRIFT)))
    are_few = (others < left) & (others < _RARE * np.arange(1, len(others) + 1))
    surprise = np.where(are_few, rel_entr(others, left) + left - others, 0)
    if surprise.max() < _BEYOND_DRIFT:
        return {}
    rows = int(surprise.argmax()) + 1
    return {
        "one_outcome": f"Of the first {rows:,} rows since the change, {rows - others[rows - 1]:,} have one outcome, "
        f"whatever was predicted: {expit(-against[change:][:rows]).sum():,.0f} were expected to. Check the labels, and "
        "which rows are kept."
    }


def share_of_evidence(rows: Mask, weights: Floats) -> float:
    """The masked `rows`' share of the summed log likelihood ratios, `weights`. The rest's sum is floored at 0."""
    return float(weights[rows].sum() / max(weights[rows].sum() + max(weights[~rows].sum(), 0), 1e-9))
