"""Do labels come sooner for one outcome? Charted as they arrive, such labels make a healthy model signal."""

import numpy as np

from calmonitor.stats.diagnosis.facts.ranking import ranking
from calmonitor.stats.log_odds import chances_of, shortfall
from calmonitor.stats.ranks import mid_ranks
from calmonitor.stats.special import ndtr, pdtr

# The question is asked on every pass, so chance alone must almost never answer yes.
_FALSE_WARNING_RATE = 1e-6
# Among recent labels the slow ones are of older rows, so a drifting event rate alone ties delay loosely to outcome.
_LEAST_SHARE_SOONER = 0.8
_LEAST_DELAY_RATIO = 1.5
_LEAST_DELAY_GAP = 60.0
# Drift makes an outcome scarcer than predicted; only waiting for its labels makes it all but vanish.
_MOST_SHARE_OF_EXPECTED = 0.05
_LEAST_SHARE_LIKELIER = 0.55
_LEAST_EVENTS_DUE = 10
_REMEDY = "Charting labels as they arrive can then make a healthy model signal. Set label_wait to the longest delay."


def delay_depends_on_outcome(
    delays: np.ndarray, outcomes: np.ndarray, scores: np.ndarray, waiting_scores: np.ndarray, waiting_ages: np.ndarray
) -> str | None:
    """A warning in plain words, or None.

    The first three describe recent labelled rows, in any order; the last two, rows that still have no label. Delays
    and ages are in seconds, and scores are recalibrated.
    """
    known = np.isfinite(delays)
    if not known.any():
        return None
    delays, outcomes, scores = np.maximum(delays[known], 0), outcomes[known], scores[known]
    overdue = waiting_ages >= np.median(delays) - _LEAST_DELAY_GAP
    backlog = waiting_scores[overdue][np.argsort(waiting_ages[overdue])]
    finding = _unequal_delays(delays, outcomes, scores) or labels_favour_an_outcome(outcomes, scores, backlog)
    return finding and f"{finding} {_REMEDY}"


def labels_favour_an_outcome(outcomes: np.ndarray, scores: np.ndarray, unlabelled: np.ndarray) -> str | None:
    """What shows it, or None. `unlabelled` has the scores of the rows that could have had a label, in order of time."""
    if not len(unlabelled) or not len(outcomes):
        return None
    return _missing_outcomes(outcomes, scores, unlabelled) or _chosen_by_outcome(outcomes, scores, unlabelled)


def events_lacking(outcomes: np.ndarray, scores: np.ndarray) -> float:
    """How many fewer events there are than predicted, or 0 if chance may well explain it."""
    return float(np.sum(chances_of(scores, 1) - outcomes)) if shortfall(scores, outcomes) > 3 else 0.0


def longest_silence(reported: np.ndarray, scores: np.ndarray) -> slice | None:
    """The run of rows with no report in which most events were due, if even the others' rate can't explain it."""
    due = np.concatenate([[0], np.cumsum(chances_of(scores, 1))])
    starts, stops = np.append(0, np.flatnonzero(reported) + 1), np.append(np.flatnonzero(reported), len(reported))
    gaps = due[stops] - due[starts]
    longest = int(gaps.argmax())
    # Events that have become rarer leave long runs too.
    rate = min(1, len(gaps) / (due[-1] - gaps[longest] + 1))
    is_clear = gaps[longest] >= _LEAST_EVENTS_DUE and rate * gaps[longest] > np.log(1000 * len(gaps))
    return slice(starts[longest], stops[longest]) if is_clear else None


def _unequal_delays(delays: np.ndarray, outcomes: np.ndarray, scores: np.ndarray) -> str | None:
    """A rank-sum test of each outcome's delays against the rest."""
    rows = len(delays)
    values, groups, counts = np.unique(outcomes, return_inverse=True, return_counts=True)
    if len(values) < 2 or np.ptp(delays) == 0:
        return None
    ranks = mid_ranks(delays)
    excess = np.abs(np.bincount(groups, ranks - ranks.mean()))
    pairs = counts * (rows - counts)
    # The variance of untied ranks: with ties it is too large, which keeps a few late labels from looking like proof.
    error = np.sqrt(pairs * (rows + 1) / 12)
    clear = 2 * ndtr(-excess / error) < _FALSE_WARNING_RATE / len(values)
    clear &= 0.5 + (excess - 2 * error) / pairs >= _LEAST_SHARE_SOONER
    for outcome in values[clear][::-1]:
        own, rest = np.median(delays[outcomes == outcome]), np.median(delays[outcomes != outcome])
        if max(own, rest) >= max(_LEAST_DELAY_RATIO * min(own, rest), min(own, rest) + _LEAST_DELAY_GAP):
            name, others = _names(outcome, scores)
            return f"Labels take about {_duration(own)} for {name} but {_duration(rest)} for {others}."
    return None


def _missing_outcomes(outcomes: np.ndarray, scores: np.ndarray, backlog: np.ndarray) -> str | None:
    """Before the slow labels start to come there are no delays to compare, only one outcome and a backlog."""
    commonest = int(np.bincount(outcomes).argmax())
    others = int(np.sum(outcomes != commonest))
    chance_of_other = 1 - np.concatenate([chances_of(scores, commonest), chances_of(backlog, commonest)])
    # Were the labelled rows a fair sample, they would hold this many; and the backlog must be able to hide them.
    expected = min(len(outcomes) * chance_of_other.mean(), len(backlog))
    if others > _MOST_SHARE_OF_EXPECTED * expected or pdtr(others, expected) > _FALSE_WARNING_RATE:
        return None
    name, _ = _names(commonest, scores)
    return (
        f"Labels seem to come only or sooner for {name}: they are {len(outcomes) - others:,} of the last "
        f"{len(outcomes):,} labels, though only about {1 - chance_of_other.mean():.1%} of the predictions should be, "
        f"and {len(backlog):,} other predictions have none."
    )


def _chosen_by_outcome(outcomes: np.ndarray, scores: np.ndarray, backlog: np.ndarray) -> str | None:
    """Labels that favour an outcome show more of it than predicted, and also favour the rows where it was likely."""
    seen = np.unique(outcomes)
    excesses = [np.sum(outcomes == each) - chances_of(scores, each).sum() for each in seen]
    outcome = int(seen[np.argmax(excesses)])
    chances, occurred = chances_of(scores, outcome), int(np.sum(outcomes == outcome))
    if ndtr(shortfall(scores, outcomes, outcome)) > _FALSE_WARNING_RATE:
        return None
    # Scores that drift over time could set the labelled rows apart from one end of the backlog, but not from both.
    newest, _, oldest = np.array_split(chances_of(backlog, outcome), 3)
    for waiting in (newest, oldest):
        both = np.concatenate([chances, waiting])
        likelier = ranking(both, np.repeat([1, 0], [len(chances), len(waiting)]))
        if likelier is None or likelier.low < _LEAST_SHARE_LIKELIER:
            return None
        # Outcomes set rows apart only as well as the scores tell them. More means a choice by score, which is fair.
        ranks = mid_ranks(both) / len(both)
        power = np.average(ranks, weights=both + 1e-12) - np.average(ranks, weights=1 - both + 1e-12)
        if likelier.low > 0.52 + power * occurred / len(outcomes):
            return None
    return (
        f"Labels seem to come only or sooner for {_names(outcome, scores)[0]}: the last {len(outcomes):,} labels hold "
        f"{occurred:,} where {chances.sum():,.0f} were predicted, and the rows without one look less like them."
    )


def _names(outcome: int, scores: np.ndarray) -> tuple[str, str]:
    if scores.ndim == 2:
        return f"rows of class number {outcome + 1}", "the other classes"
    return ("events", "non-events") if outcome else ("non-events", "events")


def _duration(seconds: float) -> str:
    units = (("day", 86_400), ("hour", 3_600), ("minute", 60))
    unit, size = next(((unit, size) for unit, size in units if seconds >= size), ("second", 1))
    count = round(seconds / size)
    return f"{count} {unit}{'' if count == 1 else 's'}"
