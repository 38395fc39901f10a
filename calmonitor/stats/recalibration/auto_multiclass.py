"""The default recalibration of K classes: one monotone curve h on all log probabilities, and a shift per class.

log q_k = h(log p_k) + b_k − log(normaliser)
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from calmonitor.stats.dependence import LagSums
from calmonitor.stats.log_odds import Floats, Integers, log_loss_terms
from calmonitor.stats.recalibration.adjustment import adjust
from calmonitor.stats.recalibration.auto import FLOOR_ERRORS, MonotoneFit, fit_log_odds_curve
from calmonitor.stats.recalibration.curve_fit import SAME_SCORE, SeparationError, require_two_outcomes
from calmonitor.stats.recalibration.monotone_curve import (
    Axis,
    Curve,
    fit_curve,
    knot_products,
    locate,
    onto_knots,
    sum_by,
)
from calmonitor.stats.recalibration.multiclass import MulticlassFit, class_sample
from calmonitor.stats.recalibration.newton import Iterate
from calmonitor.stats.recalibration.sample import scale_features
from calmonitor.stats.recalibration.softmax_fit import SoftmaxFit, fit_softmax, in_chunks
from calmonitor.stats.special import log_softmax
from calmonitor.stats.stored_arrays import ListedFloats, ListedMatrix

# To users an AutoMulticlassFit is a MulticlassFit. `register` tells `isinstance` so, and this their type checkers.
if TYPE_CHECKING:
    from calmonitor.stats.recalibration.multiclass import MulticlassFit as AllClassesFit
else:
    from calmonitor.stats.recalibration.multiclass import AllClassesFit


@MulticlassFit.register
@dataclass(frozen=True, eq=False, repr=False)
class AutoMulticlassFit(MonotoneFit, AllClassesFit):
    """A fitted monotone curve on the log probabilities of all classes, which `apply` follows, and their `shifts`.

    It has the attributes of `MulticlassFit`. `gamma` and the test are those of one scale in place of the curve.
    For two classes, the curve is of the second's log odds, and includes the shifts.
    """

    family = "auto_multiclass"

    scale_information: ListedMatrix  # Of the rows, on the coefficients of `scale_features`.
    scale_surplus: ListedFloats  # Those features' sums, observed less expected.

    @classmethod
    def fit(cls, scores: Floats, outcomes: Integers, design_effect: float = 1.0) -> Self:
        require_two_outcomes(outcomes)
        rows, classes = scores.shape
        line, fitted_on = _summarising_line(scores, outcomes)
        separable = bool(np.array_equal(scores.argmax(axis=1), outcomes)) and len(fitted_on[1]) > rows
        if classes == 2:
            shape, last = fit_log_odds_curve(scores[:, 1] - scores[:, 0], outcomes, design_effect), line
        else:
            shape, last = _fit_curve_and_shifts(*fitted_on, line, design_effect)
        recalibrated = _recalibrated(scores, shape, last.shifts, rows / design_effect)
        information, surplus = _scale_sums(recalibrated, outcomes)
        return cls(
            gamma=line.gamma,
            gamma_error=line.gamma_error * design_effect**0.5,
            shifts=last.shifts,
            shift_errors=last.shift_errors * design_effect**0.5,
            class_counts=np.bincount(outcomes, minlength=classes),
            lrt=(2 * float(log_loss_terms(scores, outcomes).sum()) if separable else line.lrt) / design_effect,
            degrees_of_freedom=line.degrees_of_freedom,
            rows=rows,
            sample=class_sample(recalibrated, outcomes),
            shape=shape,
            independent_rows=rows / design_effect,
            neighbours=LagSums.empty(),
            separable=separable,
            scale_information=information / design_effect,
            scale_surplus=surplus / design_effect,
        )

    @property
    def scale_sums(self) -> tuple[Floats, Floats]:
        return self.scale_information, self.scale_surplus

    def adjusted(self, adjustment: Floats) -> Self:
        # The curve of two classes includes their shifts.
        values = (
            adjust(self.shape.values, adjustment) if len(self.shifts) == 2 else (1 + adjustment[-1]) * self.shape.values
        )
        return replace(super().adjusted(adjustment), shape=Curve(self.shape.knots, values))

    def _map(self, scores: Floats) -> Floats:
        return _recalibrated(scores, self.shape, self.shifts, self.independent_rows)


def _recalibrated(scores: Floats, shape: Curve, shifts: Floats, rows: float) -> Floats:
    classes = scores.shape[1]
    logits = np.outer(shape(scores[:, 1] - scores[:, 0]), [0, 1]) if classes == 2 else shape(scores) + shifts
    floor = FLOOR_ERRORS / rows / (classes - 1)
    return np.log((np.exp(log_softmax(logits, axis=1)) + floor) / (1 + classes * floor))


def _summarising_line(scores: Floats, outcomes: Integers) -> tuple[SoftmaxFit, tuple[Floats, Integers]]:
    """The fit of one scale and the shifts, and the (scores, outcomes) that it was fitted on.

    Separated rows have no finite fit, so a typical row of the two commonest classes is then added with a wrong label.
    """
    try:
        return fit_softmax(scores, outcomes), (scores, outcomes)
    except SeparationError as error:
        if error.how == "backwards":
            raise
    typical = []
    for outcome in np.argsort(-np.bincount(outcomes), kind="stable")[:2]:
        row = log_softmax(scores[outcomes == outcome].mean(axis=0))
        typical.append((row, np.where(np.arange(len(row)) == outcome, -np.inf, row).argmax()))
    more = np.vstack([scores, *(row for row, _ in typical)]), np.append(outcomes, [wrong for _, wrong in typical])
    return fit_softmax(*more), more


def _fit_curve_and_shifts(
    scores: Floats, outcomes: Integers, line: SoftmaxFit, design_effect: float
) -> tuple[Curve, SoftmaxFit]:
    """The curve is fitted under the line's shifts. The shifts are then fitted again, with one scale on the curve."""
    if line.gamma_error == 0:
        ends = np.array([scores.min() - 1, 0])
        return Curve(ends, ends), line
    chosen, (second, top) = scores[np.arange(len(scores)), outcomes], np.partition(scores, -2, axis=1)[:, -2:].T
    wrong = chosen < top
    # Knots go half by the mistakes, which say most, and half by every row's likeliest mistake.
    telling = np.concatenate([chosen[wrong], top[wrong]])
    weights = np.append(np.full(len(telling), 1 / max(len(telling), 1)), np.full(len(second), 1 / len(second)))
    axis = Axis.of(scores.ravel(), top_may_saturate=False)
    knots = axis.knots(np.append(telling, second), weights, len(scores) / design_effect)
    likelihood = _CurveLikelihood(scores, outcomes, knots, line.shifts, design_effect)
    falling = line.gamma < -2 * line.gamma_error
    shape = fit_curve(likelihood, axis, knots, intercept=0, slope=line.gamma, falling=falling)
    try:
        last = fit_softmax(log_softmax(shape(scores), axis=1), outcomes)
    except SeparationError:
        return shape, line
    return Curve(knots, max(last.gamma, SAME_SCORE) * shape.values), last


class _CurveLikelihood:
    """The log likelihood of the rows, as a function of the curve's values at its knots, with the shifts fixed."""

    def __init__(self, scores: Floats, outcomes: Integers, knots: Floats, shifts: Floats, design_effect: float) -> None:
        self.shifts, self.design_effect, self.pieces = shifts, design_effect, len(knots) - 1
        self.chunks = [locate(chunk, knots) for chunk in in_chunks(scores)]
        pieces, along = locate(scores[np.arange(len(scores)), outcomes], knots)
        self.observed = onto_knots(*(sum_by(pieces, terms, self.pieces) for terms in (np.ones(len(along)), along)))

    def __call__(self, values: Floats) -> Iterate:
        log_likelihood, gradient = float(self.observed @ values), self.observed
        information = np.zeros((len(values), len(values)))
        for pieces, along in self.chunks:
            logits = values[pieces] + along * np.diff(values)[pieces] + self.shifts
            top = logits.max(axis=1, keepdims=True)
            # The floor keeps products out of the subnormal numbers, which are very slow.
            q = np.exp(np.maximum(logits - top, -300))
            totals = q.sum(axis=1, keepdims=True)
            q /= totals
            log_likelihood -= float((top + np.log(totals)).sum())
            cells = pieces + self.pieces * np.arange(len(q))[:, None]
            sums = [
                sum_by(cells, terms, len(q) * self.pieces).reshape(len(q), -1) for terms in (q, q * along, q * along**2)
            ]
            means = onto_knots(*sums[:2])
            gradient = gradient - means.sum(axis=0)
            information += knot_products(*(each.sum(axis=0) for each in sums)) - means.T @ means
        effect = self.design_effect
        return Iterate(values, log_likelihood / effect, gradient / effect, information / effect)


def _scale_sums(scores: Floats, outcomes: Integers) -> tuple[Floats, Floats]:
    """The information matrix of the F `scale_features`, shape (F, F), and their sums less the expected, shape (F,)."""
    information, surplus = [], scale_features(scores[np.arange(len(scores)), outcomes]).sum(axis=1)
    for chunk in in_chunks(scores):
        features, chances = scale_features(chunk), np.exp(chunk)
        means = np.sum(features * chances, axis=2, keepdims=True)
        centred = (features - means) * np.sqrt(chances)
        information.append(np.tensordot(centred, centred, axes=([1, 2], [1, 2])))
        surplus -= means.sum(axis=(1, 2))
    return np.sum(information, axis=0), surplus
