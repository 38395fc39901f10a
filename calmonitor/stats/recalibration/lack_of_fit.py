"""Tests of whether scores are calibrated after a recalibration was fitted to those very rows.

Repeating the test of δ = γ = 1 would be vacuous: the fit made its statistic 0. Cross-fitting doesn't help, as the
folds' errors cancel. So these tests look in directions that the fit was not free to move in.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calmonitor.documents import Document
from calmonitor.stats.log_odds import Floats, Integers, log_loss_terms
from calmonitor.stats.recalibration.curve_fit import SAME_SCORE, bounded_exp
from calmonitor.stats.recalibration.interface import Fit
from calmonitor.stats.recalibration.newton import fit_logistic
from calmonitor.stats.special import chdtrc, expit, log_expit, softmax

# Where the curve may bend, as quantiles of the rows' information, which leaves every piece some of both outcomes.
KNOT_QUANTILES = (0.1, 0.5, 0.9)
# A prior on each coefficient, worth one row at even odds. It keeps a piece or a segment with one outcome finite, and
# the tests from rejecting too often in small samples.
PRIOR_INFORMATION = 0.25
# Smaller segments can show little, and testing them would cost the others power.
FEWEST_SEGMENT_ROWS = 20
LACK_OF_FIT_LEVEL = 0.01
# A large set shows any misfit. One smaller than this, about 10% in the odds, is no trouble to the charts.
LACK_OF_FIT_GAP = 0.1


@dataclass(frozen=True)
class CurveTest:
    statistic: float
    degrees_of_freedom: int
    p_value: float
    gap: float  # Between the scores and the bent curve: root mean square in log odds, weighted by information.

    @property
    def matters(self) -> bool:
        return self.p_value < LACK_OF_FIT_LEVEL and self.gap >= LACK_OF_FIT_GAP


@dataclass(frozen=True)
class SegmentTest(Document):
    segment: str
    rows: int
    events: int
    expected: float
    delta: float
    gamma: float
    p_value: float  # Holm-adjusted for the number of segments.


def misfit_test(fit: Fit, scores: Floats, outcomes: Integers) -> CurveTest:
    """Test whether `scores`, the log odds that `fit` gave to its own rows, still stray from the outcomes."""
    return bent_curve_test(scores, outcomes, line_was_fitted=fit.is_linear_in_log_odds, design_effect=fit.design_effect)


def bent_curve_test(
    scores: Floats, outcomes: Integers, *, line_was_fitted: bool, design_effect: float = 1.0
) -> CurveTest:
    """Likelihood ratio of recalibrated log odds against a curve of them with up to three bends.

    If the recalibration was a straight line in these log odds, only the bends count as degrees of freedom. Otherwise
    the line's two count as well, although the fit used some of them up, which errs toward silence.
    """
    weights = _weights(scores)
    bends = [np.maximum(scores - knot, 0) for knot in _knots(scores, weights)]
    columns = [*_slope(scores), *bends]
    degrees_of_freedom = len(bends) if line_was_fitted else 1 + len(columns)
    if degrees_of_freedom == 0:
        return CurveTest(0.0, 0, 1.0, 0.0)
    statistic, shift, slopes = _improve(scores, outcomes, columns)
    statistic /= design_effect
    change = shift + sum(slope * column for slope, column in zip(slopes, columns, strict=True))
    gap = float(np.sqrt(np.sum(weights * change**2)))
    return CurveTest(statistic, degrees_of_freedom, float(chdtrc(degrees_of_freedom, statistic)), gap)


def segment_tests(scores: Floats, outcomes: Integers, segments: Sequence[str | None]) -> list[SegmentTest]:
    """The test of δ = γ = 1 within each segment that has rows enough, the most suspect first."""
    members = defaultdict(list)
    for row, segment in enumerate(segments):
        if segment is not None:
            members[segment].append(row)
    tests = [
        _test_segment(segment, scores[rows], outcomes[rows])
        for segment, rows in members.items()
        if len(rows) >= FEWEST_SEGMENT_ROWS
    ]
    tests.sort(key=lambda test: (test.p_value, test.segment))
    adjusted = np.maximum.accumulate([min(1.0, test.p_value * (len(tests) - rank)) for rank, test in enumerate(tests)])
    return [replace(test, p_value=float(p_value)) for test, p_value in zip(tests, adjusted, strict=True)]


def _test_segment(segment: str, scores: Floats, outcomes: Integers) -> SegmentTest:
    statistic, shift, slopes = _improve(scores, outcomes, _slope(scores))
    return SegmentTest(
        segment=segment,
        rows=len(scores),
        events=int(outcomes.sum()),
        expected=float(expit(scores).sum()),
        delta=bounded_exp(shift),
        gamma=1 + float(slopes.sum()),
        p_value=float(chdtrc(1 + len(slopes), statistic)),
    )


def _slope(scores: Floats) -> list[Floats]:
    return [scores] if np.ptp(scores) >= SAME_SCORE else []


def _weights(scores: Floats) -> Floats:
    """Each row's share of the information, p(1 − p)."""
    return softmax(log_expit(scores) + log_expit(-scores))


def _knots(scores: Floats, weights: Floats) -> Floats:
    """Distinct scores strictly inside the range, so that each bend adds a dimension even if scores are few."""
    knots = np.unique(np.quantile(scores, KNOT_QUANTILES, weights=weights, method="inverted_cdf"))
    return knots[(knots > scores.min() + SAME_SCORE) & (knots < scores.max() - SAME_SCORE)]


def _improve(scores: Floats, outcomes: Integers, columns: list[Floats]) -> tuple[float, float, Floats]:
    """Fit a shift and a multiple of each column on top of the scores: (likelihood ratio, shift, multiples)."""
    weights = _weights(scores)
    features = np.reshape(columns, (len(columns), len(scores))).T
    centres = weights @ features
    features = features - centres
    precision = PRIOR_INFORMATION * np.append(1.0, weights @ features**2 + SAME_SCORE)
    point = fit_logistic(np.insert(features, 0, 1.0, axis=1), outcomes, offset=scores, precision=precision)
    gain = point.log_likelihood + log_loss_terms(scores, outcomes).sum()
    slopes = point.parameters[1:]
    return max(0.0, float(2 * gain)), float(point.parameters[0] - slopes @ centres), slopes
